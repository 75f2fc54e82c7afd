"""Computes how much each row still counts under exponential forgetting.

A row of weight α covers an interval of length α. It counts for the integral of the decay over that
interval, so splitting a row changes nothing. A row with a stamp fades by its age instead.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numba import float64

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import kernel, reads, writes
from streamgmm.core.data.rows import Rows

_LN2 = math.log(2)
_SMALL = 2.0**-9  # Below this x, a short series gives 1 - exp(-x) accurately.
_OLDEST = 64.0  # Ages are limited to this many half-lives, to avoid underflow.


@dataclass(frozen=True, eq=False, kw_only=True)
class TimedRows(Rows):
    """Rows with their ``ages``, and the time ``elapsed`` since the previous update."""

    ages: Array
    elapsed: float


class Decayed(NamedTuple):
    """The result of applying forgetting to the rows of one update."""

    rows: Rows  # Their weights have faded to the time of the last row.
    factor: float  # This multiplies the weight of all earlier rows.
    half_lives: float  # The stream has aged by this much.


def decayed(rows: Rows, half_life: float | None, longest: float, rate: float = 1.0) -> Decayed:
    """Fade the rows' weights at ``rate`` times the usual speed.

    A row without a stamp ages the stream by at most ``longest`` half-lives, whatever its weight.
    """
    if half_life is None:
        return Decayed(rows, 1.0, 0.0)
    if isinstance(rows, TimedRows):
        faded = rows.alpha * np.exp2(-rate * np.minimum(rows.ages / half_life, _OLDEST))
        elapsed = min(rows.elapsed / half_life, _OLDEST)
        return Decayed(rows.reweighted(faded, rows.exponent), 2.0 ** (-rate * elapsed), elapsed)
    weights, (mantissa, exponent) = np.empty(len(rows)), math.frexp(half_life)
    shift = min(max(rows.exponent - exponent, -2000), 2000)
    halves = math.ldexp(1.0, shift // 2), math.ldexp(1 / mantissa, shift - shift // 2)
    half_lives, scale = _integrate(
        rows.alpha, *halves, longest, rate * _LN2, mantissa / (rate * _LN2), weights
    )
    counted = rows.reweighted(weights, exponent + 1 - math.frexp(scale)[1])
    return Decayed(counted, math.exp(-half_lives * rate * _LN2), half_lives)


@kernel(reads(float64, 1, "A"), float64, float64, float64, float64, float64, writes(float64, 1))
def _integrate(
    alpha: Any, first: float, second: float, longest: float, rate: float, capacity: float, out: Any
) -> tuple[float, float]:
    """Write the faded weights to ``out``, scaled by a power of two that brings them near 1.

    Return the half-lives that the rows cover, and that scale. A weight times ``first`` times
    ``second`` is in half-lives; the two factors are separate because their product might overflow.
    ``rate`` is the decay constant per half-life, and ``capacity`` is what an endless stream weighs.
    """
    half_lives, largest, left = 0.0, 0.0, capacity
    for i in range(len(out) - 1, -1, -1):
        span = min(max(alpha[i] * first * second, 1e-300), longest)
        x, half_lives = span * rate, half_lives + span
        if x < _SMALL:  # This is the Taylor series of 1 - exp(-x).
            out[i] = left * (x * (1 - x / 2 * (1 - x * (1 / 3 - x * (1 / 12 - x * (1 / 60))))))
            left -= out[i]
        else:
            out[i], left = left * -math.expm1(-x), left * math.exp(-x)
        largest = max(largest, out[i])
    scale = 2.0 ** -math.floor(math.log2(largest))
    for i in range(len(out)):
        out[i] *= scale
    return half_lives, scale
