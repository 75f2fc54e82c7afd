"""The step in which each column was recorded. No density finer than that means anything."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import float64

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import Pointer, helper, kernel, reads, writes
from streamgmm.core.compile.simd import address
from streamgmm.core.model.packed import line_of

# So many gaps in a row show a spacing. Fewer may be chance, or values that were filled in.
RUN = 8
_NOISE = 1e-6  # of that spacing: gaps below it are arithmetic's, as between 0.1 + 0.2 and 0.3
_ROUNDING = 4 * np.finfo(float).eps
_WRITTEN_DIGITS = 6  # that float32 keeps
_FRACTION_DIGITS = 3  # of a fraction: more are likelier computed than recorded


class Spacing(NamedTuple):
    """What the gaps between its distinct values show of each column.

    The ``step`` is their lower quartile, or the spacing of the closest run of values if that is
    finer, so that a narrow cluster is not mistaken for one value. ``finest_run`` bounds it from a
    few values, and is infinite if they are too few. The ``robust_variance`` is the squared extent
    once the widest gaps are closed up: neither a wild value nor the distance between clusters can
    inflate it. It and the step are 0 for a constant column.
    """

    step: Array
    finest_run: Array
    robust_variance: Array

    @classmethod
    def of(cls, locations: Array) -> Spacing:
        lines = np.array(locations.T, float, order="C")
        lines.sort()
        return cls.of_ascending(lines)

    @classmethod
    def of_ascending(cls, lines: Array) -> Spacing:
        """From a line for each column, with NaN or infinity after its values."""
        found = np.zeros((3, len(lines)))
        _describe(lines, np.empty(lines.shape[1]), found)
        return cls(*found)


@kernel(reads(float64, 2), writes(float64, 1), writes(float64, 2))
def _describe(lines: Any, work: Any, out: Any) -> None:
    gaps = address(work)
    for j in range(len(lines)):
        values, count = line_of(lines, j), 0
        for i in range(1, lines.shape[1]):
            gaps[count] = values[i] - values[i - 1]
            count += gaps[count] > _ROUNDING * abs(values[i])
        out[1, j] = _spacing(gaps, count, RUN)
        if not count:
            continue
        spacing = out[1, j] if count >= 2 * RUN else _spacing(gaps, count, (count + 1) // 2)
        n_noise = n_finer = 0
        for i in range(count):
            n_noise += gaps[i] <= _NOISE * spacing
            n_finer += gaps[i] < spacing
        quartile = n_noise + (count - n_noise - 1) // 4
        out[0, j] = _ranked(gaps, count, quartile) if quartile < n_finer else spacing
        out[2, j] = (_ranked(gaps, count, 3 * (count - 1) // 4) * count) ** 2


@helper
def _spacing(gaps: Pointer, count: int, run: int) -> float:
    """The least bound on ``run`` gaps in a row."""
    least, start = math.inf, 0
    while start + run <= count:
        widest, at = 0.0, start + run - 1
        while at >= start and gaps[at] < least:
            widest, at = max(widest, gaps[at]), at - 1
        least, start = (widest, start + 1) if at < start else (least, at + 1)
    return least


@helper
def _ranked(values: Pointer, count: int, rank: int) -> float:
    """The value of this rank from 0, by Hoare's selection. The values change places."""
    low, high = 0, count
    while True:
        pivot, below = values[low + (high * 40503 + low) % (high - low)], low
        for i in range(low, high):
            values[i], values[below] = values[below], values[i]
            below += values[below] < pivot
        if rank < below:
            high = below
            continue
        for i in range(below, high):
            values[i], values[below] = values[below], values[i]
            below += values[below] == pivot
        if rank < below:
            return pivot  # type: ignore[no-any-return]
        low = below


def written_step(value: float) -> float:
    """The place of a value's last digit: 1 for 0 or 1200, and 0.01 for 2.54."""
    if abs(value) < 1e-130:
        return 1.0
    mantissa, exponent = f"{value:.{_WRITTEN_DIGITS - 1}e}".split("e")
    decimals = len(mantissa.rstrip("0").partition(".")[2])
    place = min(int(exponent) - min(decimals, _FRACTION_DIGITS - 1), 0)
    return 10.0 ** max(place, int(exponent) - _WRITTEN_DIGITS + 1)
