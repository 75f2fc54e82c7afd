"""A mixture as kernels hold it: a line for each component.

A line has the weight, its logarithm, the log of the peak, the mean, the covariance and the factor
of the precision. The last two are D by D, or D long if they are diagonal.
"""

from __future__ import annotations

import math
from typing import Any

from numba import float64, int64

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import Pointer, helper, inlined, kernel, reads, writes
from streamgmm.core.compile.lapack import (
    LEFT,
    NO,
    RIGHT,
    TRANSPOSED,
    UPPER,
    dpotrf,
    dtrmm,
    dtrsm,
    dtrtri,
)
from streamgmm.core.compile.simd import address, advance

WEIGHT, LOG_WEIGHT, LOG_PEAK, MEAN = range(4)
LEAST_WEIGHT = 1e-300  # keeps the logarithm of a starved component's weight finite
_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)

PACKED, PACKED_OUT = reads(float64, 2), writes(float64, 2)


def is_diagonal(packed: Array, d: int) -> bool:
    """Whether its lines are too short for matrices. With one feature they never are."""
    return bool(packed.shape[1] < MEAN + d + 2 * d * d)


@inlined
def line_of(matrix: Any, m: int) -> Pointer:
    return advance(address(matrix), m * matrix.shape[1])


@inlined
def size_of(mixture: Any, d: int) -> int:
    """How many numbers a covariance has."""
    return (mixture.shape[1] - MEAN - d) // 2  # type: ignore[no-any-return]


@inlined
def on_diagonal(j: int, d: int, size: int) -> int:
    return j if size == d else j * d + j


@inlined
def copy(source: Pointer, target: Pointer, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@kernel(PACKED_OUT, int64, int64, int64)
def factorize(mixture: Any, d: int, first: int, stop: int) -> bool:
    """Complete these lines from their weights and covariances; whether those are sound."""
    size = size_of(mixture, d)
    for m in range(first, stop):
        line = line_of(mixture, m)
        covariance, factor = advance(line, MEAN + d), advance(line, MEAN + d + size)
        if size == d:
            for j in range(d):
                factor[j] = 1 / math.sqrt(covariance[j])
        else:
            for i in range(d):
                for j in range(d):
                    factor[i * d + j] = covariance[i * d + j] if j <= i else 0.0
            if dpotrf((UPPER, d, factor, d, 0)) or dtrtri((UPPER, NO, d, factor, d, 0)):
                return False
        log_height = -d * _HALF_LOG_2PI
        for j in range(d):
            log_height += math.log(factor[on_diagonal(j, d, size)])
        line[LOG_WEIGHT] = math.log(LEAST_WEIGHT if line[WEIGHT] < LEAST_WEIGHT else line[WEIGHT])
        line[LOG_PEAK] = line[LOG_WEIGHT] + log_height
        if not math.isfinite(line[LOG_PEAK]):
            return False
    return True


@helper
def precision_along(factor: Pointer, j: int, d: int, size: int) -> float:
    """An entry of the precision's diagonal, short of overflow."""
    precision = 0.0
    for at in range(on_diagonal(j, d, size), size, d):
        entry = min(abs(factor[at]), 1e150)
        precision += entry * entry
    return precision


@helper
def whiten(factor: Pointer, d: int, size: int, values: Pointer, undo: bool) -> None:
    """Take a symmetric matrix, and the vector after it, into a component's sds or out of them."""
    if size == d:
        for j in range(d):
            scale = 1 / factor[j] if undo else factor[j]
            values[j] = values[j] * scale * scale
            values[d + j] *= scale
    elif undo:
        dtrsm((LEFT, UPPER, TRANSPOSED, NO, d, d + 1, 1.0, factor, d, values, d))
        dtrsm((RIGHT, UPPER, NO, NO, d, d, 1.0, factor, d, values, d))
    else:
        dtrmm((LEFT, UPPER, TRANSPOSED, NO, d, d + 1, 1.0, factor, d, values, d))
        dtrmm((RIGHT, UPPER, NO, NO, d, d, 1.0, factor, d, values, d))
