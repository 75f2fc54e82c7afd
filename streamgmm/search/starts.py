"""Starting parameters. Every method respects the weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streamgmm.core.arrays import Array, broadcastable
from streamgmm.core.gaussians import Gaussians
from streamgmm.search import kmeans
from streamgmm.search.objective import SampleObjective

METHODS = "auto", "kmeans", "k-means++", "random", "random_from_data"

_LLOYD_STEPS = {"auto": 4, "ranges": 8, "kmeans": 50}
_SHRINKAGE = 0.02  # towards the pooled covariance, so that no component starts as a spike


@dataclass(frozen=True, eq=False)
class Start:
    """Given starting parameters, any of which may be absent.

    Covariances have the internal shape.
    """

    weights: Array | None = None
    means: Array | None = None
    covariances: Array | None = None

    @property
    def parts(self) -> list[bool]:
        return [each is not None for each in (self.weights, self.means, self.covariances)]

    def completed(
        self, objective: SampleObjective, otherwise: Callable[[], Gaussians]
    ) -> Gaussians:
        """The rest comes from the rows nearest each given mean, or else from ``otherwise``."""
        if self.means is None:
            base = otherwise()
        else:
            centres = (self.means - objective.centre) / objective.units
            labels = kmeans.nearest(objective.standardized, centres)
            base = from_labels(objective, labels, len(centres))
        return Gaussians(
            base.kind,
            base.weights if self.weights is None else self.weights,
            base.means if self.means is None else self.means,
            base.covariances if self.covariances is None else self.covariances,
        )


def draw(objective: SampleObjective, k: int, method: str, rng: np.random.Generator) -> Gaussians:
    """One start by one of scikit-learn's methods, or by a short k-means that is free of units.

    For that, "auto" scales each column by its sd, and "ranges" by its range, which does not
    magnify a column that is nearly constant.
    """
    weights = objective.rows.alpha
    if method == "random":
        eta = rng.random((k, len(weights)))
        return from_responsibilities(objective, eta / eta.sum(axis=0))
    points = objective.standardized
    if method == "ranges":
        points = points / np.maximum(np.ptp(points, axis=1), 1)[:, None]
    elif method != "auto":
        points = points * objective.units[:, None]
    if method == "random_from_data":
        seeds = np.argsort(np.log(rng.exponential(size=len(weights))) - np.log(weights))[:k]
    else:
        seeds = kmeans.spread_out(points, weights, k, rng)
    labels = kmeans.lloyd(points, weights, seeds, _LLOYD_STEPS.get(method, 0))
    start = from_labels(objective, labels, k)
    if method in _LLOYD_STEPS:
        return start
    return replace(start, means=objective.filled.locations[seeds])


def from_labels(objective: SampleObjective, labels: Array, k: int) -> Gaussians:
    return from_responsibilities(objective, labels == np.arange(k)[:, None])


def from_responsibilities(objective: SampleObjective, eta: Array) -> Gaussians:
    """The M-step from (K, n) responsibilities.

    A component with none takes all of the rows, faintly.
    """
    eta, has_none = eta.astype(float), ~eta.any(axis=1)
    eta[has_none] = 1e-6
    moments = objective.filled.moments_given(eta, objective.kind.diagonal)
    weights, covariances = moments.mass / moments.mass.sum(), moments.covariances()
    pooled = (broadcastable(weights, covariances) * covariances).sum(axis=0)
    covariances = objective.m_step.widened(covariances + _SHRINKAGE * (pooled - covariances))
    return objective.m_step.build(weights, moments.means, covariances)
