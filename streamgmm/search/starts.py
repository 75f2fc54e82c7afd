"""Starting parameters for EM. Every method respects the weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numba import float64, int64

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import kernel, writes
from streamgmm.core.compile.pointers import line_of
from streamgmm.core.compile.simd import address
from streamgmm.core.estep.base import Outputs
from streamgmm.core.estep.complete import BUFFERS, buffers, sweep_complete
from streamgmm.core.estep.driver import INPUTS, inputs_of
from streamgmm.core.model.family import Components
from streamgmm.core.model.gaussians import Gaussians, as_family, gaussian_family
from streamgmm.core.model.packed import MEAN, PACKED_OUT, WEIGHT, empty_lines
from streamgmm.core.mstep.clipping import LIMITS, WORK, work_for
from streamgmm.core.mstep.maximize import maximize
from streamgmm.search import kmeans
from streamgmm.search.objective import SampleObjective

METHODS = "auto", "kmeans", "k-means++", "random", "random_from_data"

LLOYD_STEPS = {"auto": 4, "ranges": 8, "kmeans": 50}
_SHRINKAGE = 0.02  # A start blends in this much pooled covariance, so that none is too narrow.
_EMPTY_ETA = 1e-6  # A component with no rows starts with this responsibility for every row.


@dataclass(frozen=True, eq=False)
class Start:
    """The starting parameters that a user gave, with covariances in the internal shape."""

    weights: Array | None = None
    means: Array | None = None
    covariances: Array | None = None

    @property
    def parts(self) -> list[bool]:
        """Whether the weights, the means and the covariances are each given."""
        return [each is not None for each in (self.weights, self.means, self.covariances)]

    def completed(
        self, objective: SampleObjective, otherwise: Callable[[], Components]
    ) -> Components:
        """Return a whole mixture, with the parameters that the user did not give filled in.

        They come from the rows nearest each given mean or, without means, from ``otherwise()``.
        """
        if self.means is None:
            base = otherwise()
        else:
            centres = (self.means - objective.centre) / objective.units
            labels = kmeans.nearest(objective.standardized, centres)
            base = from_labels(objective.free, labels, len(centres))
        given = {name: value for name, value in vars(self).items() if value is not None}
        return objective.final_step.imposed(replace(base, background=None, **given))


def draw(objective: SampleObjective, k: int, method: str, rng: np.random.Generator) -> Components:
    """Draw one start by one of scikit-learn's methods, or by a short k-means that is free of units.

    For the latter, "auto" divides each column by its sd, and "ranges" by its range, which does not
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
    labels = kmeans.lloyd(points, weights, seeds, LLOYD_STEPS.get(method, 0))
    if method in LLOYD_STEPS:
        return from_labels(objective, labels, k)
    start = from_labels(objective.free, labels, k)
    return objective.placed(replace(start, means=objective.filled.locations[seeds]))


def from_labels(objective: SampleObjective, labels: Array, k: int) -> Components:
    """Return the start in which each row belongs wholly to the component that ``labels`` names."""
    return from_responsibilities(objective, labels == np.arange(k)[:, None])


def from_responsibilities(objective: SampleObjective, eta: Array) -> Components:
    """Return the start that has the weights, means and covariances of (K, n) responsibilities."""
    rows, m_step, d = objective.filled, objective.free.m_step, objective.rows.locations.shape[1]
    family = gaussian_family(objective.family)
    packed = empty_lines(len(eta), d, family.diagonal)
    eta, allocated = eta.astype(float, order="C"), buffers(len(rows), packed, d, Outputs(True))
    rules = m_step.limits, m_step.flags, work_for(packed, d)
    is_valid = start_from(eta, inputs_of(rows.locations, rows.weights), allocated, *rules, packed)
    start = Gaussians.of_packed(family, packed, d, is_valid)
    return objective.placed(as_family(objective.family, start))


@kernel(writes(float64, 2), INPUTS, BUFFERS, LIMITS, int64, WORK, PACKED_OUT)
def start_from(
    eta: Any, inputs: Any, allocated: Any, limits: Any, flags: int, work: Any, out: Any
) -> bool:
    """Write the start for (K, n) responsibilities ``eta``, and return whether it is valid.

    For accuracy, each component's sums are taken about its heaviest row.
    """
    (doubles, singles, weights, _), (mass, means, scatter) = inputs, allocated[2][:3]
    for m in range(len(eta)):
        shares, heaviest, most = line_of(eta, m), -1, -1.0
        for t in range(len(doubles)):
            weight = shares[t] * (weights[t] if len(weights) else 1.0)
            if weight > most and shares[t]:
                heaviest, most = t, weight
        for t in range(len(doubles) if heaviest < 0 else 0):
            shares[t] = _EMPTY_ETA
        line_of(out, m)[WEIGHT] = 0.0
        for j in range(doubles.shape[1]):
            line_of(out, m)[MEAN + j] = doubles[max(heaviest, 0), j]
    sweep_complete(out, (doubles, singles, weights, eta), allocated)
    size = scatter.size // len(mass)
    for at in range(size):
        pooled = total = 0.0
        for m in range(len(mass)):
            pooled, total = pooled + address(scatter)[m * size + at], total + mass[m]
        for m in range(len(mass)):
            own = address(scatter)[m * size + at]
            address(scatter)[m * size + at] += _SHRINKAGE * (mass[m] / total * pooled - own)
    return maximize(mass, means, scatter, out, limits, flags, work, out)  # type: ignore[no-any-return]
