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
_SMALL = 2.0**-9
_OLDEST = 64.0  # half-lives; to fade further would only risk underflow


@dataclass(frozen=True, eq=False, kw_only=True)
class TimedRows(Rows):
    """Rows with their ``ages``, and the time ``elapsed`` since the previous update."""

    ages: Array
    elapsed: float


class Decayed(NamedTuple):
    rows: Rows  # with the weights that they have after the last of them
    factor: float  # multiplies the weight of all earlier rows
    half_lives: float  # the length that the rows cover


def decayed(rows: Rows, half_life: float | None, longest: float, rate: float = 1.0) -> Decayed:
    """Fade the rows, ``rate`` times as fast. Each covers ``longest`` half-lives at most."""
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
    """
    half_lives, largest, left = 0.0, 0.0, capacity
    for i in range(len(out) - 1, -1, -1):
        span = min(max(alpha[i] * first * second, 1e-300), longest)
        x, half_lives = span * rate, half_lives + span
        if x < _SMALL:  # the series of 1 - exp(-x)
            out[i] = left * (x * (1 - x / 2 * (1 - x * (1 / 3 - x * (1 / 12 - x * (1 / 60))))))
            left -= out[i]
        else:
            out[i], left = left * -math.expm1(-x), left * math.exp(-x)
        largest = max(largest, out[i])
    scale = 2.0 ** -math.floor(math.log2(largest))
    for i in range(len(out)):
        out[i] *= scale
    return half_lives, scale
