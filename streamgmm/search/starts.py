"""Starting parameters. Every method respects the weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numba import float64, int64

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import kernel, writes
from streamgmm.core.compile.simd import address
from streamgmm.core.estep.complete import SWEEP, sweep
from streamgmm.core.estep.outputs import Outputs
from streamgmm.core.model.gaussians import Gaussians, unfilled
from streamgmm.core.model.packed import MEAN, PACKED_OUT, WEIGHT, line_of
from streamgmm.core.mstep.clipping import LIMITS, WORK, work_for
from streamgmm.core.mstep.maximize import maximize
from streamgmm.search import kmeans
from streamgmm.search.objective import SampleObjective

METHODS = "auto", "kmeans", "k-means++", "random", "random_from_data"

LLOYD_STEPS = {"auto": 4, "ranges": 8, "kmeans": 50}
_SHRINKAGE = 0.02  # towards the pooled covariance, so that no component starts as a spike
_FAINTLY = 1e-6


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
            base = from_labels(objective.free, labels, len(centres))
        start = Gaussians(
            base.family,
            base.weights if self.weights is None else self.weights,
            base.means if self.means is None else self.means,
            base.covariances if self.covariances is None else self.covariances,
        )
        return objective.final_step.imposed(start)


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
    labels = kmeans.lloyd(points, weights, seeds, LLOYD_STEPS.get(method, 0))
    if method in LLOYD_STEPS:
        return from_labels(objective, labels, k)
    start = from_labels(objective.free, labels, k)
    return objective.placed(replace(start, means=objective.filled.locations[seeds]))


def from_labels(objective: SampleObjective, labels: Array, k: int) -> Gaussians:
    return from_responsibilities(objective, labels == np.arange(k)[:, None])


def from_responsibilities(objective: SampleObjective, eta: Array) -> Gaussians:
    """The M-step from (K, n) responsibilities.

    A component with none takes all of the rows, faintly.
    """
    rows, m_step, d = objective.filled, objective.free.m_step, objective.rows.locations.shape[1]
    eta, packed = eta.astype(float, order="C"), unfilled(len(eta), d, objective.family.diagonal)
    swept = rows.for_kernel(packed, d, Outputs(moments=True), eta)
    is_valid = start_from(eta, *swept, m_step.limits, m_step.flags, work_for(packed, d), packed)
    return objective.placed(Gaussians.of_packed(objective.family, packed, d, is_valid))


@kernel(writes(float64, 2), *SWEEP, LIMITS, int64, WORK, PACKED_OUT)
def start_from(
    eta: Any, doubles: Any, singles: Any, weights: Any, given: Any, tiles: Any, sparse_below: int,
    mass: Any, means: Any, scatter: Any, log_density: Any, label: Any, responsibility: Any,
    limits: Any, flags: int, work: Any, out: Any,
) -> bool:  # fmt: skip
    """``given`` is ``eta``. A component's sums are taken about its heaviest row."""
    for m in range(len(eta)):
        shares, heaviest, most = line_of(eta, m), -1, -1.0
        for t in range(len(doubles)):
            weight = shares[t] * (weights[t] if len(weights) else 1.0)
            if weight > most and shares[t]:
                heaviest, most = t, weight
        for t in range(len(doubles) if heaviest < 0 else 0):
            shares[t] = _FAINTLY
        line_of(out, m)[WEIGHT] = 0.0
        for j in range(doubles.shape[1]):
            line_of(out, m)[MEAN + j] = doubles[max(heaviest, 0), j]
    sweep(
        out, doubles, singles, weights, given, tiles, sparse_below,
        mass, means, scatter, log_density, label, responsibility,
    )  # fmt: skip
    size = scatter.size // len(mass)
    for at in range(size):
        pooled = total = 0.0
        for m in range(len(mass)):
            pooled, total = pooled + address(scatter)[m * size + at], total + mass[m]
        for m in range(len(mass)):
            own = address(scatter)[m * size + at]
            address(scatter)[m * size + at] += _SHRINKAGE * (mass[m] / total * pooled - own)
    return maximize(mass, means, scatter, out, limits, flags, work, out)  # type: ignore[no-any-return]
