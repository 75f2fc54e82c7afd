"""The M-step: statistics in, parameters out. Types, floor, ridge and restraints meet here."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numba import int64

from streamgmm.core.arrays import Array, broadcastable, plus_diagonal
from streamgmm.core.compile.jit import Pointer, helper, kernel
from streamgmm.core.compile.simd import advance
from streamgmm.core.model.covariance import CovarianceType
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.moments import MOMENTS, Moments
from streamgmm.core.model.packed import (
    LEAST_WEIGHT,
    LOG_PEAK,
    LOG_WEIGHT,
    MEAN,
    PACKED,
    PACKED_OUT,
    WEIGHT,
    copy,
    line_of,
    on_diagonal,
    precision_along,
    size_of,
)
from streamgmm.core.mstep.clipping import (
    ADDED,
    CONSTRAINED,
    LIMITS,
    OVER_BINS,
    SHRINKS,
    TIED,
    WORK,
    apply_floor,
    work_for,
)
from streamgmm.core.mstep.constraints import FREE, Constraints, apply_constraints
from streamgmm.core.mstep.floor import Floor

# A component whose weight falls by this factor in one step has lost its rows. What is
# left of its mass is the far tail of other clusters, and says nothing about it.
_STARVED = 1e-12
_FIRST_BACKGROUND = 0.1  # its weight in a start
LEAST_BACKGROUND = 1e-9  # weights that leave it less than this sum to 1, but for rounding


@dataclass(frozen=True, eq=False)
class MStep:
    """The paper's M-step or, ``over_bins``, that of the search's objective.

    There each row is spread over its cell, a box with covariance R = diag(h²/12) for steps h.
    Its expected log-density under a component is that of its centre, less ½ tr(Σ⁻¹R). The step
    that maximises this adds R, so it needs no floor but arithmetic's.
    """

    family: CovarianceType
    floor: Floor
    over_bins: bool = False
    constraints: Constraints = FREE

    def __call__(self, moments: Moments, previous: Gaussians) -> Gaussians:
        return self.constrained(self.averages(moments, previous), previous)

    def averages(self, moments: Moments, previous: Gaussians) -> Gaussians:
        """Weighted by ηα: as a rule, the whole step. A starved component stays where it was."""
        d, packed = previous.n_features, np.empty(previous.packed.shape)
        work = work_for(packed, d)
        is_valid = maximize(
            *moments.stacked, previous.packed, self.limits, self.flags, work, packed
        )
        return Gaussians.of_packed(self.family, packed, d, is_valid, previous.background)

    def constrained(self, averages: Gaussians, previous: Gaussians, without: int = 0) -> Gaussians:
        """The rest of the step."""
        if not self.flags & CONSTRAINED:
            return averages
        packed, flags = averages.packed.copy(), self.flags & ~without
        work = work_for(packed, previous.n_features)
        is_valid = apply_constraints(previous.packed, self.limits, flags, work, packed)
        return averages.repacked(packed, is_valid)

    def imposed(self, start: Gaussians, share: float = _FIRST_BACKGROUND) -> Gaussians:
        """A ``start`` that obeys the restraints.

        A background gets what the weights leave, or else this ``share``.
        """
        if background := self.constraints.background:
            left = 1 - start.weights.sum()
            rest = left if left > LEAST_BACKGROUND else share
            weights = start.weights * ((1 - rest) / start.weights.sum())
            start = replace(start, weights=weights, background=background.weighing(rest))
        if self.constraints.fixed:
            start = self.constraints.fixed.put_into(start)
        return self.constrained(start, start, without=SHRINKS)

    @property
    def is_off_maximum(self) -> bool:
        """A ridge or a prior moves the fixed point, so that a step may lose likelihood."""
        return bool(self.floor.ridge or self.constraints.strength)

    def n_parameters(self, n_components: int) -> int:
        """The free parameters of a whole mixture."""
        return self.family.n_parameters(n_components, len(self.floor.scale))

    def for_e_step(self, mixture: Gaussians) -> Gaussians:
        """``mixture`` with the log-prior in its densities, so that a sweep gives the objective."""
        if not self.over_bins:
            return mixture
        packed = mixture.packed.copy()
        add_log_priors(packed, self.limits)
        return mixture.repacked(packed)

    @property
    def bound(self) -> Floor:
        """The floor that the results keep to."""
        return self.floor.arithmetic if self.over_bins else self.floor

    def build(self, weights: Array, means: Array, covariances: Array) -> Gaussians:
        """A valid mixture near these parameters."""
        mixture = self.bound.build(self.family, weights, means, covariances)
        return self.imposed(mixture, LEAST_BACKGROUND)

    def widened(self, covariances: Array, times: float = 1) -> Array:
        """With what this step adds to the rows' own covariances."""
        return plus_diagonal(covariances, times * self.limits[ADDED])

    def implied_moments(self, mixture: Gaussians, mass: float) -> Moments:
        """Statistics of total ``mass`` that give ``mixture``."""
        masses, covariances = mixture.weights * mass, self.widened(mixture.covariances, -1)
        return Moments(masses, mixture.means, broadcastable(masses, covariances) * covariances)

    def collapsed(self, moments: Moments, previous: Gaussians) -> list[int]:
        """The components that have rows, but no spread in some direction."""
        mass, covariances = moments.mass[: len(previous)], moments.covariances()
        if self.flags & CONSTRAINED:  # they may lend it some
            covariances = self.widened(self(moments, previous).covariances * (1 - 1e-6), -1)
        is_flat = self.floor.collapsed(self.family, mass, covariances)
        return np.flatnonzero(is_flat & (mass > 0)).tolist()

    @cached_property
    def flags(self) -> int:
        flags = self.floor.flags(self.family) | self.constraints.flags(self.family)
        return flags | OVER_BINS * self.over_bins

    @cached_property
    def limits(self) -> Array:
        """The floor's table, with what this step adds."""
        floor, limits = self.floor, self.bound.limits(self.family).copy()
        limits[ADDED] = floor.ridge or 0.0
        if self.over_bins and floor.resolution is not None:
            cells = floor.resolution**2 / 12
            limits[ADDED] += floor.for_spheres(cells) if self.family.spherical else cells
        if self.flags & CONSTRAINED:
            return np.vstack([limits, self.constraints.lines(limits.shape[1])])
        return limits


@kernel(*MOMENTS, PACKED, LIMITS, int64, WORK, PACKED_OUT)
def maximize(
    mass: Any, means: Any, scatter: Any, previous: Any, limits: Any, flags: int, work: Any, out: Any
) -> bool:
    """The averages, from the lower triangle of a padded ``scatter``; whether they are sound."""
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
            copy(advance(line_of(previous, m), MEAN), mean, d if flags & TIED else d + size)
        line[WEIGHT] = max(weight, LEAST_WEIGHT)
    return apply_floor(out, limits, flags, work)  # type: ignore[no-any-return]


@helper
def log_prior(line: Pointer, size: int, limits: Any) -> float:
    """-½ tr(Σ⁻¹R), where R is what the M-step adds."""
    d, trace = limits.shape[1], 0.0
    for j in range(d):
        precision = precision_along(advance(line, MEAN + d + size), j, d, size)
        trace += precision * line_of(limits, ADDED)[j]
    return -0.5 * trace


@kernel(PACKED_OUT, LIMITS)
def add_log_priors(mixture: Any, limits: Any) -> None:
    for m in range(len(mixture)):
        line = line_of(mixture, m)
        prior = log_prior(line, size_of(mixture, limits.shape[1]), limits)
        line[LOG_WEIGHT] += prior
        line[LOG_PEAK] += prior
