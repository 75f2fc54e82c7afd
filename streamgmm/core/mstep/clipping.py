"""The kernel that gives covariances their type, and raises those that are below the floor."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import float64, int64

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import Pointer, helper, kernel, reads, writes
from streamgmm.core.compile.lapack import eigendecompose
from streamgmm.core.compile.pointers import copy, line_of
from streamgmm.core.compile.simd import address, advance
from streamgmm.core.model.packed import (
    MEAN,
    PACKED_OUT,
    WEIGHT,
    factorize,
    on_diagonal,
    precision_along,
    size_of,
)

# The table of limits has an entry for each column in each of these lines: the least variance along
# the column; the same for a mixture of one Gaussian; the least variance in an oblique direction;
# 1 if the column is constant; and the variance that the M-step adds.
AXES, SINGLE, OBLIQUE, CONSTANT, ADDED = range(5)
# These are the flags of an M-step. POOLED means tied covariances, and ISOTROPIC spherical ones.
# With a RIDGE, only a covariance that is not positive definite is raised. If STRICT, such a
# covariance is refused. OVER_BINS is explained at ``MStep``.
POOLED, ISOTROPIC, RIDGE, STRICT, OVER_BINS = 1, 2, 4, 8, 16
# These say that the last component is a background, that constraints apply, and that a prior does.
BACKGROUND, CONSTRAINED, SHRINKS = 32, 64, 128
# The oblique floor stays between these multiples of a component's own variance. The lower bound
# (times D) lets a very wide component be factorized. The upper bound protects a very narrow one.
_LEAST_OBLIQUE, _MOST_OBLIQUE = 1e-13, 1e-6

LIMITS, WORK = reads(float64, 2), writes(float64, 1)


def work_for(mixture: Array, d: int) -> Array:
    """Allocate the scratch array that the M-step's kernels need for this packed mixture."""
    return np.empty(len(mixture) + 4 + 14 * d + 2 * mixture.shape[1])


@helper
def _pool(mixture: Any, d: int, size: int) -> None:
    """Write the weighted average of the covariances in place of the first component's."""
    pooled, total = advance(address(mixture), MEAN + d), 0.0
    for m in range(len(mixture)):
        total += line_of(mixture, m)[WEIGHT]
    for m in range(len(mixture)):
        line = line_of(mixture, m)
        for at in range(size):
            pooled[at] = line[WEIGHT] / total * line[MEAN + d + at] + (pooled[at] if m else 0.0)


@helper
def _set_floor(covariance: Pointer, size: int, limits: Any, axes: int, floor: Pointer) -> None:
    """Write the least variances of one covariance, using the line ``axes`` of the limits."""
    d = limits.shape[1]
    for j in range(d):
        own = covariance[on_diagonal(j, d, size)]
        oblique = min(line_of(limits, OBLIQUE)[j], _MOST_OBLIQUE * own)
        floor[j] = max(line_of(limits, axes)[j], max(oblique, _LEAST_OBLIQUE * d * own))


@helper
def _clip(covariance: Pointer, size: int, limits: Any, work: Pointer, apply: bool) -> int:
    """Count the directions in which a covariance is below the floor, and raise them if ``apply``.

    ``work`` begins with the floor, which is overwritten. Constant columns are not counted.
    """
    d, count, constant = limits.shape[1], 0, line_of(limits, CONSTANT)
    for j in range(d):  # A constant column has no covariances, so it needs no eigenvalues.
        at = on_diagonal(j, d, size)
        if covariance[at] < work[j] and (constant[j] or size == d):
            count += not constant[j]
            covariance[at] = work[j] if apply else covariance[at]
    if size == d:
        return count
    values, vectors = advance(work, d), advance(work, 2 * d)
    for i in range(d):
        work[i] = math.sqrt(work[i])
        for j in range(i + 1):
            vectors[i * d + j] = covariance[i * d + j] / (work[i] * work[j])
        vectors[i * d + i] += constant[i]
    if not eigendecompose(vectors, d, values, advance(vectors, size)):
        return 0
    while count < d and values[count] < 1:
        lacking, vector = 1 - values[count], advance(vectors, count * d)
        for i in range(d if apply else 0):
            for j in range(d):
                covariance[i * d + j] += lacking * (vector[i] * work[i] * (vector[j] * work[j]))
        count += 1
    return count


@helper
def _is_well_above(line: Pointer, size: int, limits: Any, floor: Pointer) -> bool:
    """Return whether tr(Σ⁻¹ floor) ≤ 1. This cheap test often saves an eigendecomposition."""
    d, bound = limits.shape[1], 0.0
    for j in range(d):
        ratio = precision_along(advance(line, MEAN + d + size), j, d, size) * floor[j]
        bound += 0.0 if line_of(limits, CONSTANT)[j] else ratio
    return bound <= 1


@kernel(PACKED_OUT, LIMITS, int64, WORK)
def apply_floor(mixture: Any, limits: Any, flags: int, work: Any) -> bool:
    """Raise a mixture to the floor and factorize it, in place. Return whether it is valid.

    ``work`` then begins with the number of directions in which each component was raised.
    """
    d, counts, floor = limits.shape[1], address(work), advance(address(work), len(mixture))
    size, mixture = size_of(mixture, d), mixture[: len(mixture) - (flags & BACKGROUND > 0)]
    if flags & POOLED:
        _pool(mixture, d, size)
    for m in range(len(mixture)):
        line, counts[m] = line_of(mixture, m), 0
        covariance = advance(line, MEAN + d)
        if flags & POOLED and m:
            copy(advance(address(mixture), MEAN + d), covariance, size)
            counts[m] = counts[0]
            if not factorize(mixture, d, m, m + 1):
                return False
            continue
        if flags & ISOTROPIC:
            total = 0.0
            for j in range(d):
                total += covariance[j]
            for j in range(d):
                covariance[j] = total / d
        _set_floor(covariance, size, limits, AXES, floor)
        for j in range(0 if flags & RIDGE else d):
            if line_of(limits, CONSTANT)[j]:
                at = on_diagonal(j, d, size)
                covariance[at] = max(covariance[at], floor[j])
        is_valid = factorize(mixture, d, m, m + 1)
        if not is_valid and flags & STRICT:
            return False
        if not (is_valid and (flags & RIDGE or _is_well_above(line, size, limits, floor))):
            _set_floor(covariance, size, limits, SINGLE, floor)
            if len(mixture) > 1 or not is_valid or _clip(covariance, size, limits, floor, False):
                _set_floor(covariance, size, limits, AXES, floor)
                counts[m] = _clip(covariance, size, limits, floor, True)
                if not factorize(mixture, d, m, m + 1):
                    return False
    return True
