"""Finds the resolution of each column: the step in which its values were recorded."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import float64

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import Pointer, helper, kernel, reads, writes
from streamgmm.core.compile.pointers import line_of
from streamgmm.core.compile.simd import address

# A spacing counts only if this many consecutive differences between sorted values are that small.
# Fewer may be small by chance, or come from filled-in values.
RUN = 8
_NOISE = 1e-6  # A difference below this fraction of the spacing is rounding error.
_ROUNDING = 4 * np.finfo(float).eps  # Values within this relative difference count as equal.
_WRITTEN_DIGITS = 6  # A float32 keeps this many digits.
_FRACTION_DIGITS = 3  # A fraction with more digits was probably computed, not recorded.


class Spacing(NamedTuple):
    """What the differences between neighbouring distinct values show about each column.

    ``finest_run`` is the spacing of the densest run of values, or infinity if there are too few
    values. ``step`` is the lower quartile of the differences, or that spacing if it is finer, so
    that a narrow cluster is not mistaken for one value. ``robust_variance`` is the squared range
    that the column would have if every difference were the upper quartile. Outliers and the
    distance between clusters cannot inflate it.
    For a constant column, ``step`` and ``robust_variance`` are 0.
    """

    step: Array
    finest_run: Array
    robust_variance: Array

    @classmethod
    def of(cls, locations: Array) -> Spacing:
        """Measure each column of an (n, D) array of rows."""
        lines = np.array(locations.T, float, order="C")
        lines.sort()
        return cls.of_ascending(lines)

    @classmethod
    def of_ascending(cls, lines: Array) -> Spacing:
        """Measure columns that are already sorted. Each is one line, with any NaN or inf last."""
        found = np.zeros((3, len(lines)))
        _describe(lines, np.empty(lines.shape[1]), found)
        return cls(*found)


@kernel(reads(float64, 2), writes(float64, 1), writes(float64, 2))
def _describe(lines: Any, work: Any, out: Any) -> None:
    """Measure each sorted line, and write the three fields of ``Spacing`` to ``out``."""
    differences = address(work)
    for j in range(len(lines)):
        values, count = line_of(lines, j), 0
        for i in range(1, lines.shape[1]):
            differences[count] = values[i] - values[i - 1]
            count += differences[count] > _ROUNDING * abs(values[i])
        out[1, j] = _densest_spacing(differences, count, RUN)
        if not count:
            continue
        spacing = (
            out[1, j]
            if count >= 2 * RUN
            else _densest_spacing(differences, count, (count + 1) // 2)
        )
        n_noise = n_finer = 0
        for i in range(count):
            n_noise += differences[i] <= _NOISE * spacing
            n_finer += differences[i] < spacing
        quartile = n_noise + (count - n_noise - 1) // 4
        out[0, j] = _ranked(differences, count, quartile) if quartile < n_finer else spacing
        out[2, j] = (_ranked(differences, count, 3 * (count - 1) // 4) * count) ** 2


@helper
def _densest_spacing(differences: Pointer, count: int, run: int) -> float:
    """Find the largest of every ``run`` consecutive differences, and return the least of those."""
    least, start = math.inf, 0
    while start + run <= count:
        widest, at = 0.0, start + run - 1
        while at >= start and differences[at] < least:
            widest, at = max(widest, differences[at]), at - 1
        least, start = (widest, start + 1) if at < start else (least, at + 1)
    return least


@helper
def _ranked(values: Pointer, count: int, rank: int) -> float:
    """Return ``sorted(values)[rank]``, by Hoare's quickselect. The values are reordered."""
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
    """Guess a step from one value's last digit: 1 for 0 or 1200, and 0.01 for 2.54.

    A constant column needs this, because it has no differences to measure.
    """
    if abs(value) < 1e-130:
        return 1.0
    mantissa, exponent = f"{value:.{_WRITTEN_DIGITS - 1}e}".split("e")
    decimals = len(mantissa.rstrip("0").partition(".")[2])
    place = min(int(exponent) - min(decimals, _FRACTION_DIGITS - 1), 0)
    return 10.0 ** max(place, int(exponent) - _WRITTEN_DIGITS + 1)
