"""Kernels for the arithmetic on a mixture's parameters, which every EM step repeats.

On a small sample NumPy's cost for each call exceeds the E-step. Covariances and factors come as
``stacked`` gives them: (K, D, D), or (K, 1, D) for diagonals.
"""

from __future__ import annotations

import math
from typing import Any

from numba import boolean, float64

from streamgmm.core.arrays import Array
from streamgmm.core.jit import helper, kernel, reads, writes

LEAST_WEIGHT = 1e-300  # keeps the logarithm of a starved component's weight finite

_VECTOR, _MATRIX, _STACK = (reads(float64, ndim, "A") for ndim in (1, 2, 3))


def stacked(covariances: Array) -> Array:
    return covariances if covariances.ndim == 3 else covariances[:, None]


@helper
def _variance(stack: Any, m: int, j: int) -> float:
    return stack[m, j if stack.shape[1] > 1 else 0, j]  # type: ignore[no-any-return]


@kernel(_STACK, writes(float64, 3))
def factorise(covariances: Any, factors: Any) -> None:
    """Fill zeroed ``factors`` with the inverses of Cholesky's. A failure leaves NaN or infinity."""
    k, n_lines, d = covariances.shape
    for m in range(k):
        for j in range(d if n_lines == 1 else 0):
            factors[m, 0, j] = 1 / math.sqrt(covariances[m, 0, j])
        for i in range(d if n_lines > 1 else 0):
            for j in range(i + 1):
                rest = covariances[m, i, j]
                for at in range(j):
                    rest -= factors[m, i, at] * factors[m, j, at]
                factors[m, i, j] = math.sqrt(rest) if i == j else rest / factors[m, j, j]
        for i in range(d if n_lines > 1 else 0):
            reciprocal = 1 / factors[m, i, i]
            for j in range(i):
                product = 0.0
                for at in range(j, i):
                    product -= factors[m, i, at] * factors[m, at, j]
                factors[m, i, j] = product * reciprocal
            factors[m, i, i] = reciprocal


@kernel(_VECTOR, _STACK, writes(float64, 1), writes(float64, 1))
def take_logarithms(weights: Any, factors: Any, log_weights: Any, log_peaks: Any) -> float:
    """Returns the sum of the peaks, which is finite only if every factor is sound."""
    total, d = 0.0, factors.shape[2]
    for m in range(len(weights)):
        log_weights[m] = math.log(LEAST_WEIGHT if weights[m] < LEAST_WEIGHT else weights[m])
        log_determinant = 0.0
        for j in range(d):
            log_determinant += math.log(_variance(factors, m, j))
        log_peaks[m] = log_weights[m] + log_determinant - 0.5 * d * math.log(2 * math.pi)
        total += log_peaks[m]
    return total


@kernel(_STACK, writes(float64, 2))
def sum_squares(factors: Any, out: Any) -> None:
    """Add the diagonal of each precision to ``out``, short of overflow."""
    for m in range(len(factors)):
        for i in range(factors.shape[1]):
            for j in range(factors.shape[2]):
                out[m, j] += min(abs(factors[m, i, j]), 1e150) ** 2


@kernel(_STACK, _VECTOR, _VECTOR, float64, float64, writes(float64, 2))
def bound_levels(
    covariances: Any, axes: Any, oblique: Any, least: float, most: float, out: Any
) -> None:
    """``oblique``, kept between these multiples of each variance, and no lower than ``axes``."""
    for m in range(len(out)):
        for j in range(len(axes)):
            own = _variance(covariances, m, j)
            out[m, j] = max(min(oblique[j], most * own), least * own, axes[j])


@kernel(
    _MATRIX, _STACK, reads(float64, 4, "A"), boolean,
    writes(float64, 2), writes(float64, 3),
)  # fmt: skip
def combine(
    fractions: Any, means: Any, covariances: Any, diagonal: bool, shift: Any, out: Any
) -> None:
    """Pool each component over the terms, by ``fractions`` that may be negative.

    The outputs start as zeros. Means are taken about the first term's, so nothing cancels.
    """
    n_terms, k, n_lines, d = covariances.shape
    for m in range(k):
        for t in range(n_terms):
            for j in range(d):
                shift[m, j] += fractions[t, m] * (means[t, m, j] - means[0, m, j])
        for t in range(n_terms):
            for i in range(n_lines):
                down = means[t, m, i] - means[0, m, i] - shift[m, i]
                for j in range(d):
                    across = means[t, m, j] - means[0, m, j] - shift[m, j]
                    between = across * (across if diagonal else down)
                    out[m, i, j] += fractions[t, m] * (covariances[t, m, i, j] + between)


@kernel(
    _VECTOR, _MATRIX, _STACK, _VECTOR, _MATRIX, _STACK, _VECTOR, _STACK, writes(float64, 2),
)  # fmt: skip
def difference(
    weights: Any, means: Any, covariances: Any, to_weights: Any, to_means: Any, to_covariances: Any,
    scale_weights: Any, scale: Any, out: Any,
) -> None:  # fmt: skip
    """A line for each component: its weight's move, its mean's and its covariance's, in sds."""
    k, n_lines, d = covariances.shape
    for m in range(k):
        root = math.sqrt(scale_weights[m])
        out[m, 0] = 2 * (math.sqrt(to_weights[m]) - math.sqrt(weights[m]))
        for j in range(d):  # the sds wait where the means' moves will go
            out[m, 1 + j] = math.sqrt(_variance(scale, m, j))
        for i in range(n_lines):
            for j in range(d):
                cell = out[m, 1 + j] * out[m, 1 + (i if n_lines > 1 else j)]
                change = to_covariances[m, i, j] - covariances[m, i, j]
                out[m, 1 + d + i * d + j] = change / cell * root / math.sqrt(2)
        for j in range(d):
            out[m, 1 + j] = (to_means[m, j] - means[m, j]) / out[m, 1 + j] * root
