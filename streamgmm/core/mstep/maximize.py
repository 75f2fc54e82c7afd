"""The M-step: it turns sufficient statistics into parameters, within the floor and constraints."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numba import int64

from streamgmm.core.arrays import Array, broadcastable
from streamgmm.core.compile.jit import Pointer, helper, kernel
from streamgmm.core.compile.pointers import copy, line_of
from streamgmm.core.compile.simd import advance
from streamgmm.core.model.family import Components, Family
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.packed import (
    LEAST_WEIGHT,
    LOG_PEAK,
    LOG_WEIGHT,
    MEAN,
    PACKED,
    PACKED_OUT,
    WEIGHT,
    on_diagonal,
    precision_along,
    size_of,
)
from streamgmm.core.model.statistics import MOMENTS, FamilySums, Moments
from streamgmm.core.mstep.clipping import (
    ADDED,
    CONSTRAINED,
    LIMITS,
    OVER_BINS,
    POOLED,
    SHRINKS,
    WORK,
    apply_floor,
    work_for,
)
from streamgmm.core.mstep.constraints import FREE, Constraints, apply_constraints
from streamgmm.core.mstep.floor import Floor

# A component whose weight falls by this factor in one step has lost its rows. What is
# left of its mass is the far tail of other clusters, and says nothing about it.
_STARVED = 1e-12
_FIRST_BACKGROUND = 0.1  # A background starts with this weight.
LEAST_BACKGROUND = 1e-9  # If the weights leave less than this for a background, it is rounding.

Model = TypeVar("Model", bound=Components)


@dataclass(frozen=True, eq=False)
class MStep:
    """The paper's M-step or, if ``over_bins``, the M-step of the search's objective.

    In that objective each row is spread evenly over its bin: a box whose sides are the recording
    steps h, with the covariance R = diag(h²/12). The row's expected log-density under a Gaussian is
    that of its centre, less ½ tr(Σ⁻¹R). The step that maximizes this adds R to each covariance.
    """

    family: Family
    floor: Floor
    over_bins: bool = False
    constraints: Constraints = FREE

    def __call__(self, statistics: Moments | FamilySums, previous: Model) -> Model:
        """Return the next mixture, from the statistics of an E-step on ``previous``."""
        if isinstance(statistics, Moments):  # Moments come from a compiled E-step.
            assert isinstance(previous, Gaussians)
            return self.constrained(self.averages(statistics, previous), previous)  # type: ignore[return-value]
        total, k = statistics.mass.sum(), len(previous)
        mass = np.maximum(statistics.mass, LEAST_WEIGHT * total)
        stepped = previous.maximize(statistics.sums, mass[:k], self)
        background = previous.background and previous.background.with_weight(mass[k] / total)
        return replace(stepped, weights=mass[:k] / total, background=background)

    def averages(self, moments: Moments, previous: Gaussians) -> Gaussians:
        """Return the M-step before any constraints: the averages weighted by ηα, with the floor."""
        d, packed = previous.n_features, np.empty(previous.packed.shape)
        work = work_for(packed, d)
        is_valid = maximize(
            *moments.stacked, previous.packed, self.limits, self.flags, work, packed
        )
        return Gaussians.of_packed(self.family, packed, d, is_valid, previous.background)

    def constrained(self, averages: Gaussians, previous: Gaussians, without: int = 0) -> Gaussians:
        """Apply the constraints to the averages, except those whose flags are in ``without``."""
        if not self.flags & CONSTRAINED:
            return averages
        packed, flags = averages.packed.copy(), self.flags & ~without
        work = work_for(packed, previous.n_features)
        is_valid = apply_constraints(previous.packed, self.limits, flags, work, packed)
        return averages.repacked(packed, is_valid)

    def imposed(self, start: Components, share: float = _FIRST_BACKGROUND) -> Components:
        """Return ``start`` with the background, the fixed values and the covariance type imposed.

        A background gets the weight that the other components leave, or ``share`` if they leave
        none.
        """
        if background := self.constraints.background:
            left = 1 - start.weights.sum()
            rest = left if left > LEAST_BACKGROUND else share
            weights = start.weights * ((1 - rest) / start.weights.sum())
            start = replace(start, weights=weights, background=background.with_weight(rest))
        if self.constraints.fixed:
            start = self.constraints.fixed.put_into(start)
        return self.constrained(start, start, SHRINKS) if isinstance(start, Gaussians) else start

    @property
    def is_off_maximum(self) -> bool:
        """Whether a ridge or a prior keeps EM from the maximum, so a step may lose likelihood."""
        return bool(self.floor.ridge or self.constraints.strength)

    def n_parameters(self, n_components: int) -> int:
        """Return the number of free parameters in a mixture of this size."""
        return self.family.n_parameters(n_components, len(self.floor.scale))

    def for_e_step(self, mixture: Model) -> Model:
        """Return the mixture for the E-step: if ``over_bins``, with its bin penalties added."""
        if not (self.over_bins and isinstance(mixture, Gaussians)):
            return mixture
        packed = mixture.packed.copy()
        add_bin_penalties(packed, self.limits)
        return mixture.repacked(packed)  # type: ignore[return-value]

    @property
    def bound(self) -> Floor:
        """The floor to clip at. A step ``over_bins`` adds R, so its floor leaves R out."""
        return self.floor.arithmetic if self.over_bins else self.floor

    def build(self, weights: Array, means: Array, covariances: Array) -> Components:
        """Return a mixture of these parameters, changed to obey the floor and the constraints."""
        mixture = self.bound.build(self.family, weights, means, covariances)
        return self.imposed(mixture, LEAST_BACKGROUND)

    def widened(self, covariances: Array, times: float = 1) -> Array:
        """Add the ridge and the bin variances, as this step does. ``times=-1`` removes them."""
        added = times * self.limits[ADDED]
        return np.asarray(covariances + (added if covariances.ndim == 2 else np.diag(added)))

    def implied_moments(self, mixture: Gaussians, mass: float) -> Moments:
        """Undo the M-step: return statistics of this total ``mass`` that would give ``mixture``."""
        masses, covariances = mixture.weights * mass, self.widened(mixture.covariances, -1)
        return Moments(masses, mixture.means, broadcastable(masses, covariances) * covariances)

    def collapsed(self, moments: Moments | FamilySums, previous: Components) -> list[int]:
        """Return the indices of the Gaussians that have rows, but no spread in some direction."""
        if not isinstance(moments, Moments):
            return []
        mass, covariances = moments.mass[: len(previous)], moments.covariances()
        if self.flags & CONSTRAINED:  # Shared parameters or a prior may widen a component.
            covariances = self.widened(self(moments, previous).covariances * (1 - 1e-6), -1)
        is_flat = self.floor.collapsed(self.family, mass, covariances)
        return np.flatnonzero(is_flat & (mass > 0)).tolist()

    @cached_property
    def flags(self) -> int:
        """The bit flags (see ``clipping.py``) that describe this step to the kernels."""
        flags = self.floor.flags(self.family) | self.constraints.flags(self.family)
        return flags | OVER_BINS * self.over_bins

    @cached_property
    def limits(self) -> Array:
        """The floor's table of limits, with the variances to add and the constraints' numbers."""
        floor, limits = self.floor, self.bound.limits(self.family).copy()
        limits[ADDED] = floor.ridge or 0.0
        if self.over_bins and floor.resolution is not None:
            bins = floor.resolution**2 / 12
            limits[ADDED] += floor.for_spheres(bins) if self.family.spherical else bins
        if self.flags & CONSTRAINED:
            return np.vstack([limits, self.constraints.lines(limits.shape[1])])
        return limits


@kernel(*MOMENTS, PACKED, LIMITS, int64, WORK, PACKED_OUT)
def maximize(
    mass: Any, means: Any, scatter: Any, previous: Any, limits: Any, flags: int, work: Any, out: Any
) -> bool:
    """Write the paper's M-step to ``out``, and return whether the mixture is valid.

    It reads the lower triangle of ``scatter``. A component that has lost its rows does not move.
    """
    d, total = limits.shape[1], 0.0
    size = size_of(out, d)
    for m in range(len(out)):
        total += mass[m]
    for m in range(len(out)):
        line, weight = line_of(out, m), mass[m] / total
        mean, covariance = advance(line, MEAN), advance(line, MEAN + d)
        divisor = mass[m] if mass[m] > 0 else 1.0
        for i in range(d):
            mean[i] = means[m, i]
            for j in range(0 if size == d else i):
                covariance[i * d + j] = covariance[j * d + i] = scatter[m, i, j] / divisor
            variance = scatter[m, 0 if size == d else i, i] / divisor
            covariance[on_diagonal(i, d, size)] = variance + line_of(limits, ADDED)[i]
        if weight <= max(_STARVED * line_of(previous, m)[WEIGHT], LEAST_WEIGHT):
            copy(advance(line_of(previous, m), MEAN), mean, d if flags & POOLED else d + size)
        line[WEIGHT] = max(weight, LEAST_WEIGHT)
    return apply_floor(out, limits, flags, work)  # type: ignore[no-any-return]


@helper
def bin_penalty(line: Pointer, size: int, limits: Any) -> float:
    """Return -½ tr(Σ⁻¹R), where R holds the variances that the M-step adds."""
    d, trace = limits.shape[1], 0.0
    for j in range(d):
        precision = precision_along(advance(line, MEAN + d + size), j, d, size)
        trace += precision * line_of(limits, ADDED)[j]
    return -0.5 * trace


@kernel(PACKED_OUT, LIMITS)
def add_bin_penalties(mixture: Any, limits: Any) -> None:
    """Add each component's ``bin_penalty`` to its log-density, in place."""
    for m in range(len(mixture)):
        line = line_of(mixture, m)
        penalty = bin_penalty(line, size_of(mixture, limits.shape[1]), limits)
        line[LOG_WEIGHT] += penalty
        line[LOG_PEAK] += penalty
