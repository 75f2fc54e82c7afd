"""The M-step: statistics in, parameters out. Types, floor, ridge and restraints meet here."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numba import int64

from streamgmm.core.arrays import Array, broadcastable, plus_diagonal
from streamgmm.core.constraints import (
    ADDED,
    LIMITS,
    OVER_CELLS,
    RESTRAINED,
    SHRINKS,
    TIED,
    WORK,
    constrain,
    work_for,
)
from streamgmm.core.covariance import CovarianceType
from streamgmm.core.floor import Floor
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.jit import Pointer, helper, kernel
from streamgmm.core.moments import MOMENTS, Moments
from streamgmm.core.packed import (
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
from streamgmm.core.restraints import FREE, Restraints, restrain
from streamgmm.core.simd import advance

# A component whose weight falls by this factor in one step has lost its rows. What is
# left of its mass is the far tail of other clusters, and says nothing about it.
_STARVED = 1e-12
_FIRST_BACKGROUND = 0.1  # its weight in a start
LEAST_BACKGROUND = 1e-9  # weights that leave it less than this sum to 1, but for rounding


@dataclass(frozen=True, eq=False)
class MStep:
    """The paper's M-step or, ``over_cells``, that of the search's objective.

    There each row is spread over its cell, a box with covariance R = diag(h²/12) for steps h.
    Its expected log-density under a component is that of its centre, less ½ tr(Σ⁻¹R). The step
    that maximises this adds R, so it needs no floor but arithmetic's.
    """

    kind: CovarianceType
    floor: Floor
    over_cells: bool = False
    restraints: Restraints = FREE

    def __call__(self, moments: Moments, previous: Gaussians) -> Gaussians:
        return self.restrained(self.averages(moments, previous), previous)

    def averages(self, moments: Moments, previous: Gaussians) -> Gaussians:
        """Weighted by ηα: as a rule, the whole step. A starved component stays where it was."""
        d, packed = previous.n_features, np.empty(previous.packed.shape)
        work = work_for(packed, d)
        is_valid = maximise(
            *moments.stacked, previous.packed, self.limits, self.flags, work, packed
        )
        return Gaussians.of_packed(self.kind, packed, d, is_valid, previous.background)

    def restrained(self, averages: Gaussians, previous: Gaussians, without: int = 0) -> Gaussians:
        """The rest of the step."""
        if not self.flags & RESTRAINED:
            return averages
        packed, flags = averages.packed.copy(), self.flags & ~without
        work = work_for(packed, previous.n_features)
        is_valid = restrain(previous.packed, self.limits, flags, work, packed)
        return averages.repacked(packed, is_valid)

    def imposed(self, start: Gaussians, share: float = _FIRST_BACKGROUND) -> Gaussians:
        """A ``start`` that obeys the restraints.

        A background gets what the weights leave, or else this ``share``.
        """
        if background := self.restraints.background:
            left = 1 - start.weights.sum()
            rest = left if left > LEAST_BACKGROUND else share
            weights = start.weights * ((1 - rest) / start.weights.sum())
            start = replace(start, weights=weights, background=background.weighing(rest))
        if self.restraints.fixed:
            start = self.restraints.fixed.put_into(start)
        return self.restrained(start, start, without=SHRINKS)

    @property
    def is_off_maximum(self) -> bool:
        """A ridge or a prior moves the fixed point, so that a step may lose likelihood."""
        return bool(self.floor.ridge or self.restraints.strength)

    def n_parameters(self, n_components: int) -> int:
        """The free parameters of a whole mixture."""
        return self.kind.n_parameters(n_components, len(self.floor.scale))

    def for_e_step(self, mixture: Gaussians) -> Gaussians:
        """``mixture`` with the log-prior in its densities, so that a sweep gives the objective."""
        if not self.over_cells:
            return mixture
        packed = mixture.packed.copy()
        add_log_priors(packed, self.limits)
        return mixture.repacked(packed)

    @property
    def bound(self) -> Floor:
        """The floor that the results keep to."""
        return self.floor.arithmetic if self.over_cells else self.floor

    def build(self, weights: Array, means: Array, covariances: Array) -> Gaussians:
        """A valid mixture near these parameters."""
        mixture = self.bound.build(self.kind, weights, means, covariances)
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
        if self.flags & RESTRAINED:  # they may lend it some
            covariances = self.widened(self(moments, previous).covariances * (1 - 1e-6), -1)
        is_flat = self.floor.collapsed(self.kind, mass, covariances)
        return np.flatnonzero(is_flat & (mass > 0)).tolist()

    @cached_property
    def flags(self) -> int:
        flags = self.floor.flags(self.kind) | self.restraints.flags(self.kind)
        return flags | OVER_CELLS * self.over_cells

    @cached_property
    def limits(self) -> Array:
        """The floor's table, with what this step adds."""
        floor, limits = self.floor, self.bound.limits(self.kind).copy()
        limits[ADDED] = floor.ridge or 0.0
        if self.over_cells and floor.resolution is not None:
            cells = floor.resolution**2 / 12
            limits[ADDED] += floor.for_spheres(cells) if self.kind.spherical else cells
        if self.flags & RESTRAINED:
            return np.vstack([limits, self.restraints.lines(limits.shape[1])])
        return limits


@kernel(*MOMENTS, PACKED, LIMITS, int64, WORK, PACKED_OUT)
def maximise(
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
    return constrain(out, limits, flags, work)  # type: ignore[no-any-return]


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
