"""A Gaussian mixture in the form that kernels read: a matrix with one line for each component.

A line holds the mixing weight, its logarithm, the logarithm of the peak w·N(μ; μ, C), the mean, the
covariance and the Cholesky factor of the precision. The last two each have ``size`` numbers, which
is D·D, or D if the covariances are diagonal.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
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
from streamgmm.core.compile.pointers import line_of
from streamgmm.core.compile.simd import advance
from streamgmm.core.model.family import Family

WEIGHT, LOG_WEIGHT, LOG_PEAK, MEAN = range(4)
LEAST_WEIGHT = 1e-300  # This keeps the logarithm of an empty component's weight finite.
_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)

PACKED, PACKED_OUT = reads(float64, 2), writes(float64, 2)


def empty_lines(k: int, d: int, diagonal: bool) -> Array:
    """Return lines of zeros, in which a kernel can write a mixture."""
    return np.zeros((k, MEAN + d + 2 * (d if diagonal else d * d)))


def pack(weights: Array, means: Array, covariances: Array) -> Array:
    """Return the packed lines of a mixture. ``factorize`` must still add the logs and factors."""
    (k, d), size = means.shape, covariances[0].size
    packed = np.empty((k, MEAN + d + 2 * size))
    packed[:, WEIGHT], packed[:, MEAN : MEAN + d] = weights, means
    packed[:, MEAN + d : -size] = covariances.reshape(k, size)
    return packed


def unpack(packed: Array, d: int, family: Family) -> tuple[Array, Array, Array]:
    """Return copies of the weights, means and covariances, of one mixture or of a stack of them."""
    shape = *packed.shape[:-1], *((d,) if family.diagonal else (d, d))
    covariances = packed[..., MEAN + d : (packed.shape[-1] + MEAN + d) // 2].copy().reshape(shape)
    return packed[..., WEIGHT].copy(), packed[..., MEAN : MEAN + d].copy(), covariances


def is_diagonal(packed: Array, d: int) -> bool:
    """Return whether the lines hold diagonal covariances. With one feature, it returns False."""
    return bool(packed.shape[1] < MEAN + d + 2 * d * d)


@inlined
def size_of(mixture: Any, d: int) -> int:
    """Return how many numbers each covariance has."""
    return (mixture.shape[1] - MEAN - d) // 2  # type: ignore[no-any-return]


@inlined
def on_diagonal(j: int, d: int, size: int) -> int:
    """Return the place of diagonal entry ``j`` in a covariance or a factor."""
    return j if size == d else j * d + j


@kernel(PACKED_OUT, int64, int64, int64)
def factorize(mixture: Any, d: int, first: int, stop: int) -> bool:
    """Fill in the logarithms and Cholesky factors of lines ``first`` to ``stop - 1``.

    Return False if a covariance is not finite and positive definite.
    """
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
    """Return diagonal entry ``j`` of the precision, limited so that it cannot overflow."""
    precision = 0.0
    for at in range(on_diagonal(j, d, size), size, d):
        entry = min(abs(factor[at]), 1e150)
        precision += entry * entry
    return precision


@helper
def whiten(factor: Pointer, d: int, size: int, values: Pointer, undo: bool) -> None:
    """Transform a symmetric matrix A and the vector v after it in ``values`` to F A Fᵀ and F v.

    F is the component's ``factor``, so its covariance would become the identity. ``undo`` applies
    the inverse.
    """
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
