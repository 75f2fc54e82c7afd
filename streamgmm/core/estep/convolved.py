"""A Gaussian component convolved with each row's measurement errors: T = Σ + S = L P Lᵀ.

Σ is the component's covariance, and S that of the errors. L is unit lower triangular, and P is the
diagonal of pivots. Each vector lane holds another row, with its own factorization. A missing value
counts as an infinite error: the reciprocal of its pivot is zero, so it affects nothing else.

A *band* is a tile of ``BAND`` rows. After the table's columns, it has a line for each feature that
is 1 where the value is present. A *slot* has lines for 1/P, for L⁻¹(x - μ), and for the entries of
L below its diagonal.
"""

from __future__ import annotations

import math
from typing import Any

from numba import int64, types

from streamgmm.core.compile.jit import Pointer, helper, inlined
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
from streamgmm.core.model.packed import MEAN, on_diagonal

STRIDE = BAND + LANES  # ``absorb`` needs room to append a row.
_LARGE, _LARGEST = 1e100, 1e200  # These bound a product and its next factor, against overflow.

# A shape has four numbers: of features, of entries in a covariance, of columns of errors, and last
# 1 if the errors are covariances or 0 if they are standard deviations.
Shape = tuple[int, int, int, int]
SHAPE = types.UniTuple(int64, 4)


@inlined
def at(lines: Pointer, i: int) -> Any:
    """Return line ``i`` of a band."""
    return load_band(lines, i * STRIDE)


@inlined
def put(lines: Pointer, i: int, values: Any) -> None:
    """Write line ``i`` of a band."""
    store(lines, i * STRIDE, values)


@inlined
def after(lines: Pointer, count: int) -> Pointer:
    """Return the pointer moved forward by ``count`` lines."""
    return advance(lines, count * STRIDE)


@inlined
def line_of_factor(slot: Pointer, d: int, i: int) -> Pointer:
    """Return a pointer to the entries of row ``i`` of L in a slot."""
    return after(slot, 2 * d + i * (i - 1) // 2)


@inlined
def error_at(band: Pointer, shape: Shape, i: int, j: int) -> Any:
    """Return entry (i, j) of each row's error covariance S, where j ≤ i."""
    d, _, n_errors, are_covariances = shape
    if are_covariances:
        return at(band, d + (i * d if n_errors == d * d else i * (i + 1) // 2) + j)
    return at(band, d + min(i, n_errors - 1)) if n_errors and i == j else fill_band(0.0)


@helper
def mark_missing(band: Pointer, shape: Shape) -> None:
    """Record which values are present, set the others to zero, and square standard deviations."""
    d, _, n_errors, are_covariances = shape
    zero, least = fill_band(0.0), fill_band(-math.inf)
    for j in range(d):
        put(band, d + n_errors + j, where_greater(at(band, j), least, fill_band(1.0), zero))
        put(band, j, where_greater(at(band, j), least, at(band, j), zero))
    for j in range(d, d if are_covariances else d + n_errors):
        put(band, j, at(band, j) * at(band, j))


@helper
def convolve(
    line: Pointer, shape: Shape, band: Pointer, slot: Pointer, spare: Pointer, out: Pointer
) -> None:
    """Factorize T into the slot, and write -2 log(N(x | μ, T) / N(μ | μ, Σ)) to ``out``.

    ``line`` is the packed component, and ``spare`` is work space. A missing value counts as if it
    lay at the peak of the density. Each pivot of T is computed as a ratio to the pivot of Σ, and
    that ratio is at least 1.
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
            lower = entry * at(slot, j)  # The factor is held negated, so that sums only add.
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
    put(out, 0, distance + log(product))
