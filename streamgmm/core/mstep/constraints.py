"""The constraints of an M-step: fixed parameters, a prior, and partly shared covariances.

They are applied to the unconstrained weights, means and covariances that ``maximize`` gives. Those
are equivalent to the statistics, so a correction (``optimize/correction.py``) can be added first.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numba import int64

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import Pointer, helper, kernel
from streamgmm.core.compile.pointers import copy, line_of
from streamgmm.core.compile.simd import advance
from streamgmm.core.model.family import Components, Family
from streamgmm.core.model.packed import (
    LEAST_WEIGHT,
    LOG_PEAK,
    LOG_WEIGHT,
    MEAN,
    PACKED,
    PACKED_OUT,
    WEIGHT,
    factorize,
    size_of,
)
from streamgmm.core.model.uniform import Uniform
from streamgmm.core.mstep.clipping import (
    ADDED,
    BACKGROUND,
    CONSTRAINED,
    LIMITS,
    SHRINKS,
    STRICT,
    WORK,
    apply_floor,
)
from streamgmm.core.mstep.shared_covariance import PARTLY_SHARED, flags_of, reshape

# These are the offsets of the numbers that ``Constraints.lines`` appends to the table of limits.
_STRENGTH, _SCARCITY, _N_MARKED, _MARKS = range(4)


class Fixed(NamedTuple):
    """The user's fixed weights, means and covariances, in ``values``.

    The (K, 3) mask ``marks`` says which of the three are fixed for each component.
    """

    marks: Array
    values: tuple[Array | None, Array | None, Array | None]

    def put_into(self, mixture: Components) -> Components:
        """Return the mixture with the fixed values in place of its own."""
        parts = [mixture.weights.copy(), mixture.means.copy(), mixture.covariances.copy()]
        for part, marks, values in zip(parts, self.marks.T, self.values, strict=True):
            if values is not None:
                part[np.flatnonzero(marks)] = values[marks]
        return replace(mixture, weights=parts[0], means=parts[1], covariances=parts[2])


def n_not_fixed(mixture: Components, fixed: Fixed | None) -> int:
    """Return the number of the mixture's parameters that are not fixed."""
    if not fixed:
        return mixture.n_free
    (k, d), (weights, means, covariances) = mixture.means.shape, fixed.marks.sum(axis=0).tolist()
    of_covariances = mixture.family.n_parameters(k, d) - (k - 1) - k * d
    weights = min(weights, k - 1 + bool(mixture.background))
    return int(mixture.n_free - weights - means * d - of_covariances * covariances // k)


@dataclass(frozen=True, eq=False)
class Constraints:
    """What an M-step must obey: a prior, fixed parameters and a uniform background.

    ``strength`` is the number of rows that the prior is worth, divided by the number in the data.
    ``scarcity`` is the fraction of the rows needed for a full covariance that the data lacks. The
    prior's correlations are reduced by that fraction.
    """

    strength: float = 0.0
    scarcity: float = 0.0
    fixed: Fixed | None = None
    background: Uniform | None = None

    def flags(self, family: Family) -> int:
        """Return the kernel flags for these constraints and for what the covariance type shares."""
        flags = flags_of(family)
        if self.strength:
            flags |= SHRINKS
        if self.background:
            flags |= BACKGROUND
        return flags | CONSTRAINED if flags or self.fixed else 0

    def lines(self, d: int) -> Array:
        """Return the prior and the marks as lines of ``d`` numbers, for the table of limits."""
        marks = self.fixed.marks if self.fixed else np.empty((0, 3))
        numbers = np.r_[self.strength, self.scarcity, len(marks), marks.ravel()]
        return np.pad(numbers, (0, -len(numbers) % d)).reshape(-1, d)


FREE = Constraints()


@helper
def _shrink(mixture: Any, d: int, size: int, strength: float, scarcity: float) -> None:
    """Apply the prior, as if each component had extra rows with the pooled covariance."""
    for at in range(size):
        pooled = total = 0.0
        for m in range(len(mixture)):
            line = line_of(mixture, m)
            pooled, total = pooled + line[WEIGHT] * line[MEAN + d + at], total + line[WEIGHT]
        pooled *= (1 - scarcity if size > d and at % (d + 1) else 1.0) / total
        for m in range(len(mixture)):
            line = line_of(mixture, m)
            share = strength / (strength + line[WEIGHT])
            line[MEAN + d + at] += share * (pooled - line[MEAN + d + at])


@helper
def _restore_fixed_mean(line: Pointer, held: Pointer, d: int, size: int) -> None:
    """Put back the fixed mean from the line ``held``, and take the covariance about that mean."""
    for at in range(size):
        i, j = (at, at) if size == d else divmod(at, d)
        line[MEAN + d + at] += (line[MEAN + i] - held[MEAN + i]) * (line[MEAN + j] - held[MEAN + j])
    copy(advance(held, MEAN), advance(line, MEAN), d)


@helper
def _restore_fixed_weights(mixture: Any, previous: Any, marks: Pointer, n_marked: int) -> None:
    """Put the fixed weights back. The other components share the remaining weight in proportion."""
    rest, free = 1.0, 0.0
    for m in range(len(mixture)):
        if m < n_marked and marks[3 * m]:
            rest -= line_of(previous, m)[WEIGHT]
        else:
            free += line_of(mixture, m)[WEIGHT]
    for m in range(len(mixture)):
        line, is_held = line_of(mixture, m), m < n_marked and marks[3 * m] > 0
        shared = max(line[WEIGHT] / free * rest, LEAST_WEIGHT)
        line[WEIGHT] = line_of(previous, m)[WEIGHT] if is_held else shared


@kernel(PACKED, LIMITS, int64, WORK, PACKED_OUT)
def apply_constraints(previous: Any, limits: Any, flags: int, work: Any, mixture: Any) -> bool:
    """Constrain a mixture in place, and return whether it is valid.

    The fixed values and the background's shape are copied from ``previous``.
    """
    if not flags & CONSTRAINED:
        return True
    d, rules = limits.shape[1], line_of(limits, ADDED + 1)
    k = len(mixture) - 1 if flags & BACKGROUND else len(mixture)
    size, marks, n_marked = size_of(mixture, d), advance(rules, _MARKS), int(rules[_N_MARKED])
    for m in range(n_marked):
        if marks[3 * m + 1]:
            _restore_fixed_mean(line_of(mixture, m), line_of(previous, m), d, size)
    if flags & SHRINKS:
        _shrink(mixture[:k], d, size, rules[_STRENGTH], rules[_SCARCITY])
    if flags & PARTLY_SHARED and not reshape(mixture[:k], previous, d, flags, work):
        return False
    if not apply_floor(mixture, limits, flags & ~STRICT, work):
        return False
    for m in range(n_marked):
        held, own = advance(line_of(previous, m), MEAN + d), advance(line_of(mixture, m), MEAN + d)
        copy(held, own, size if marks[3 * m + 2] else 0)
    if n_marked:
        _restore_fixed_weights(mixture, previous, marks, n_marked)
    for m in range(k, len(mixture)):
        line = line_of(mixture, m)
        copy(advance(line_of(previous, m), MEAN), advance(line, MEAN), d + 2 * size)
        line[LOG_WEIGHT] = math.log(line[WEIGHT])
        line[LOG_PEAK] = line[LOG_WEIGHT] + line[MEAN + d]
    return factorize(mixture, d, 0, k if n_marked else 0)  # type: ignore[no-any-return]
