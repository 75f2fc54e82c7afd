"""One component as a band of rows sees it, each through its own errors: T = Σ + S = L P Lᵀ.

Rows lie along the lanes, so each has a factorisation of its own. A missing value is an infinite
error: the reciprocal of its pivot is zero, and it then touches nothing else.

A *band* has a line for each column of the table, and then one for each feature that is 1 where
its value is there. A *slot* has lines for 1/P, for L⁻¹(x - μ), and for L below its diagonal.
"""

from __future__ import annotations

import math
from typing import Any

from numba import float32, float64

from streamgmm.core.compile.jit import Pointer, helper, inlined, reads
from streamgmm.core.compile.simd import (
    BAND,
    LANES,
    advance,
    fill_band,
    fma,
    lanes_greater,
    load_band,
    log,
    store,
    where_greater,
)
from streamgmm.core.estep.complete import transpose
from streamgmm.core.model.packed import LOG_PEAK, MEAN, on_diagonal

STRIDE = BAND + LANES  # as ``absorb`` appends a row
TABLE = reads(float64, 2, "A"), reads(float32, 2, "A")  # of which one is empty
_LARGE, _LARGEST = 1e100, 1e200  # a product of ratios, and one ratio, that cannot overflow

# The features, the numbers in a covariance, the columns of errors, and 1 if those are covariances.
Shape = tuple[int, int, int, int]


@inlined
def at(lines: Pointer, i: int) -> Any:
    return load_band(lines, i * STRIDE)


@inlined
def put(lines: Pointer, i: int, values: Any) -> None:
    store(lines, i * STRIDE, values)


@inlined
def after(lines: Pointer, count: int) -> Pointer:
    return advance(lines, count * STRIDE)


@inlined
def line_of_factor(slot: Pointer, d: int, i: int) -> Pointer:
    return after(slot, 2 * d + i * (i - 1) // 2)


@inlined
def error_at(band: Pointer, shape: Shape, i: int, j: int) -> Any:
    """An entry of S, on or below its diagonal."""
    d, _, n_errors, are_covariances = shape
    if are_covariances:
        return at(band, d + (i * d if n_errors == d * d else i * (i + 1) // 2) + j)
    return at(band, d + min(i, n_errors - 1)) if n_errors and i == j else fill_band(0.0)


@helper
def load(doubles: Any, singles: Any, start: int, n: int, shape: Shape, band: Pointer) -> None:
    d, _, n_errors, are_covariances = shape
    if len(doubles):
        transpose(doubles, start, n, BAND, band, STRIDE)
    else:
        transpose(singles, start, n, BAND, band, STRIDE)
    zero, least = fill_band(0.0), fill_band(-math.inf)
    for j in range(d):
        put(band, d + n_errors + j, where_greater(at(band, j), least, fill_band(1.0), zero))
        put(band, j, where_greater(at(band, j), least, at(band, j), zero))
    for j in range(d, d if are_covariances else d + n_errors):
        put(band, j, at(band, j) * at(band, j))


@helper
def factorize(
    line: Pointer, shape: Shape, band: Pointer, slot: Pointer, spare: Pointer, out: Pointer
) -> None:
    """Fill the slot, and ``out`` with log w·N(x | μ, T), as if each gap had the density's peak.

    Each pivot is taken over that of Σ, which it cannot be below.
    """
    d, size, n_errors, _ = shape
    covariance, factor = advance(line, MEAN + d), advance(line, MEAN + d + size)
    zero, one = fill_band(0.0), fill_band(1.0)
    distance, product = zero, one
    for i in range(d):
        own, diagonal = line_of_factor(slot, d, i), on_diagonal(i, d, size)
        pivot = fill_band(covariance[diagonal]) + error_at(band, shape, i, i)
        rest = at(band, i) - fill_band(line[MEAN + i])
        for j in range(i if size > d else 0):
            entry = zero - fill_band(covariance[i * d + j]) - error_at(band, shape, i, j)
            other = line_of_factor(slot, d, j)
            for p in range(j):
                entry = fma(at(spare, p), at(other, p), entry)
            lower = entry * at(slot, j)  # the factor is held negated, so that sums only add
            put(spare, j, entry)
            put(own, j, lower)
            pivot, rest = pivot - entry * lower, fma(lower, at(slot, d + j), rest)
        precision, seen = fill_band(factor[diagonal] ** 2), at(band, d + n_errors + i)
        ratio = pivot * precision * seen
        ratio = where_greater(ratio, one, ratio, one)
        ratio = where_greater(ratio, fill_band(_LARGEST), fill_band(_LARGEST), ratio)
        reciprocal = seen * precision / ratio
        put(slot, i, reciprocal)
        put(slot, d + i, rest)
        distance, product = fma(rest * reciprocal, rest, distance), product * ratio
        if lanes_greater(product, fill_band(_LARGE)):
            distance, product = distance + log(product), one
    put(out, 0, fma(distance + log(product), fill_band(-0.5), fill_band(line[LOG_PEAK])))
