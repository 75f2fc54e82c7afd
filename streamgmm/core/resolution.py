"""The step in which each column was recorded. No density finer than that means anything."""

from __future__ import annotations

import math
from functools import reduce

import numpy as np

from streamgmm.core.arrays import Array

# So many gaps in a row show a spacing. Fewer may be chance, or values that were filled in.
RUN = 8
_NOISE = 1e-6  # of that spacing: gaps below it are arithmetic's, as between 0.1 + 0.2 and 0.3
_ROUNDING = 4 * np.finfo(float).eps
_WRITTEN_DIGITS = 6  # that float32 keeps
_FRACTION_DIGITS = 3  # of a fraction: more are likelier computed than recorded


def resolution_of(locations: Array) -> Array:
    """Each column's step; 0 where it has fewer than two distinct values.

    That is the lower quartile of the gaps between its distinct values, or the spacing of its
    closest run of values if that is finer. So a narrow cluster is not mistaken for one value.
    """
    return np.array([_step(gaps) for gaps in map(_gaps, locations.T)])


def finest_run(column: Array) -> float:
    """An upper bound on a column's step from a few of its values; infinite if they are too few."""
    gaps = _gaps(column)
    return _spacing(gaps, RUN) if len(gaps) >= RUN else math.inf


def _gaps(column: Array) -> Array:
    ascending = np.sort(column)
    gaps = np.diff(ascending)
    return gaps[gaps > _ROUNDING * np.abs(ascending[1:])]


def _step(gaps: Array) -> float:
    if not len(gaps):
        return 0.0
    spacing = _spacing(gaps, min(RUN, (len(gaps) + 1) // 2))
    return min(spacing, _quantile(gaps[gaps > _NOISE * spacing], 0.25))


def _quantile(values: Array, fraction: float) -> float:
    at = int(fraction * (len(values) - 1))
    return float(np.partition(values, at)[at])


def _spacing(gaps: Array, run: int) -> float:
    """The least bound on ``run`` gaps in a row."""
    count = len(gaps) - run + 1
    return float(reduce(np.maximum, (gaps[i : i + count] for i in range(run))).min())


def written_step(value: float) -> float:
    """The place of a value's last digit: 1 for 0 or 1200, and 0.01 for 2.54."""
    if abs(value) < 1e-130:
        return 1.0
    mantissa, exponent = f"{value:.{_WRITTEN_DIGITS - 1}e}".split("e")
    decimals = len(mantissa.rstrip("0").partition(".")[2])
    place = min(int(exponent) - min(decimals, _FRACTION_DIGITS - 1), 0)
    return 10.0 ** max(place, int(exponent) - _WRITTEN_DIGITS + 1)


def robust_variances(locations: Array) -> Array:
    """Each column's squared extent once its widest gaps are closed up; 0 if it is constant.

    Neither a wild value nor the distance between clusters can inflate it.
    """
    result = np.zeros(locations.shape[1])
    for j, gaps in enumerate(map(_gaps, locations.T)):
        if len(gaps):
            result[j] = (_quantile(gaps, 0.75) * len(gaps)) ** 2
    return result
