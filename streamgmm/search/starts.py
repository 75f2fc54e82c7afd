"""Starting parameters. Every method respects the weights."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from streamgmm.core.arrays import Array, broadcastable
from streamgmm.core.gaussians import Gaussians, nearest_centre
from streamgmm.core.rows import Outputs, Rows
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
            base = from_labels(objective, _nearest(objective.standardized, centres), len(centres))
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
        eta = rng.random((len(weights), k))
        return from_responsibilities(objective, (eta / eta.sum(axis=1, keepdims=True)).T)
    points = objective.standardized
    if method == "ranges":
        points = points / np.maximum(np.ptp(points, axis=0), 1)
    elif method != "auto":
        points = points * objective.units
    if method == "random_from_data":
        seeds = np.argsort(np.log(rng.exponential(size=len(weights))) - np.log(weights))[:k]
    else:
        seeds = _spread_out(points, weights, k, rng)
    labels = _nearest(points, points[seeds])
    labels[seeds] = np.arange(k)
    if method in _LLOYD_STEPS:
        return from_labels(objective, _lloyd(points, weights, labels, k, _LLOYD_STEPS[method]), k)
    means = objective.rows.filled(objective.centre)[seeds]
    return replace(from_labels(objective, labels, k), means=means)


def from_labels(objective: SampleObjective, labels: Array, k: int) -> Gaussians:
    return from_responsibilities(objective, labels == np.arange(k)[:, None])


def from_responsibilities(objective: SampleObjective, eta: Array) -> Gaussians:
    """The M-step from (K, n) responsibilities.

    A component with none takes all of the rows, faintly.
    """
    rows, kind = objective.rows, objective.kind
    locations = rows.filled(objective.centre)
    parts = []
    for own_eta in eta:
        own = np.flatnonzero(own_eta)
        weights = rows.alpha[own] * own_eta[own] if len(own) else rows.alpha * 1e-6
        points = locations[own] if len(own) else locations
        mass, anchor = weights.sum(), points[weights.argmax()]
        mean = anchor + weights @ (points - anchor) / mass
        scaled = (points - mean) * np.sqrt(weights / mass)[:, None]
        parts.append((mass, mean, (scaled**2).sum(axis=0) if kind.diagonal else scaled.T @ scaled))
    masses, means, covariances = map(np.array, zip(*parts, strict=True))
    weights = masses / masses.sum()
    pooled = (broadcastable(weights, covariances) * covariances).sum(axis=0)
    covariances = objective.m_step.widened(covariances + _SHRINKAGE * (pooled - covariances))
    return objective.m_step.build(weights, means, covariances)


def _nearest(points: Array, centres: Array) -> Array:
    # Rows on a lattice are often as near to one centre as to another. The nudge, and not
    # rounding, settles it, so that the labels do not depend on the units.
    nudge = 1e-9 * np.cos(np.arange(centres.size)).reshape(centres.shape) * centres.std(axis=0)
    return Rows(points).sweep(nearest_centre(centres + nudge), Outputs(label=True)).label


def _spread_out(points: Array, weights: Array, k: int, rng: np.random.Generator) -> Array:
    """Greedy weighted k-means++ (Arthur & Vassilvitskii, 2007)."""
    seeds: list[int] = []
    nearest = np.full(len(points), np.inf)
    for _ in range(k):
        chances = weights * nearest if seeds else weights.copy()
        chances[seeds] = 0
        if not chances.any():
            chances = (~np.isin(np.arange(len(points)), seeds)).astype(float)
        running = chances.cumsum()
        trials = running.searchsorted(
            rng.random(2 + int(math.log(k)) if seeds else 1) * running[-1], "right"
        )
        distances = np.minimum(cdist(points[trials], points, "sqeuclidean"), nearest)
        costs = distances @ weights
        best = int((costs <= costs.min() * (1 + 1e-6)).argmax())
        seeds.append(int(trials[best]))
        nearest = distances[best]
    return np.array(seeds)


def _lloyd(points: Array, weights: Array, labels: Array, k: int, steps: int) -> Array:
    weighted = (points * weights[:, None]).T
    for _ in range(steps):
        sums = np.array([np.bincount(labels, column, k) for column in weighted]).T
        moved = _nearest(points, sums / np.bincount(labels, weights, k)[:, None])
        if (moved == labels).all() or not np.bincount(moved, minlength=k).all():
            break
        labels = moved
    return labels
