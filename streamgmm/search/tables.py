"""Prepares many small data sets at once, each as ``sampling.merged`` prepares one."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import float64, int64

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import kernel, reads, writes
from streamgmm.core.data.resolution import Spacing


class Tables(NamedTuple):
    """Many data sets: the sorted distinct ``rows`` of each, and ``weights`` scaled to at most 1.

    Set g has ``lengths[g]`` rows, and the rest is padding. The other fields describe each column
    of each set.
    """

    rows: Array
    weights: Array
    lengths: Array
    means: Array
    variances: Array
    ranges: Array
    spacing: Spacing

    @classmethod
    def of(cls, locations: Array, weights: Array) -> Tables:
        """Prepare (sets, n, D) values with (sets, n) weights. Rows of zero weight are ignored."""
        count, n, d = locations.shape
        keys = np.where(weights > 0, locations[..., 0], np.inf)
        order = keys.argsort(axis=1)
        if d > 1:
            firsts = np.take_along_axis(keys, order, axis=1)
            is_tied = (firsts[:, 1:] == firsts[:, :-1]) & (firsts[:, 1:] < np.inf)
            for g in np.flatnonzero(is_tied.any(axis=1)):
                order[g] = np.lexsort([*locations[g].T[:0:-1], keys[g]])
        rows, summed = np.empty((count, n, d)), np.zeros((count, n))
        lengths, columns = np.zeros(count, np.int64), np.ones((3, count, d))
        _merge(locations, weights, order, rows, summed, lengths, columns)
        lines = rows.transpose(0, 2, 1).copy() if d > 1 else rows.reshape(count, 1, n)
        lines[:, 1:].sort()
        means, variances, ranges = columns
        spacing = Spacing.of_ascending(lines.reshape(-1, n))
        return cls(rows, summed, lengths, means, variances, ranges, spacing)


@kernel(
    reads(float64, 3, "A"), reads(float64, 2, "A"), reads(int64, 2),
    writes(float64, 3), writes(float64, 2), writes(int64, 1), writes(float64, 3), on_demand=True,
)  # fmt: skip
def _merge(
    locations: Any, weights: Any, order: Any, rows: Any, summed: Any, lengths: Any, columns: Any
) -> None:
    """Merge each set's equal rows, taken in ``order``, into ``rows``, ``summed`` and ``lengths``.

    Write the means, variances and ranges of each set's columns to ``columns``.
    """
    _, n, d = rows.shape
    for g in range(len(rows)):
        x, w, length, largest, total = rows[g], summed[g], 0, 0.0, 0.0
        for i in order[g]:
            if not weights[g, i] > 0:
                break
            is_new = not length
            for j in range(d):
                x[length, j] = locations[g, i, j]
                is_new |= x[length, j] != x[length - 1, j]
            length += is_new
            w[length - 1] += weights[g, i]
            largest = max(largest, w[length - 1])
        for t in range(length):
            w[t] /= largest
            total += w[t]
        lengths[g] = length
        for j in range(d):
            for t in range(length, n):
                x[t, j] = math.inf
        for j in range(d if length else 0):
            shift, spread, low, high = 0.0, 0.0, math.inf, -math.inf
            for t in range(length):
                shift += w[t] * (x[t, j] - x[0, j])
                low, high = min(low, x[t, j]), max(high, x[t, j])
            mean = x[0, j] + shift / total
            for t in range(length):
                spread += w[t] * (x[t, j] - mean) ** 2
            columns[0, g, j], columns[1, g, j], columns[2, g, j] = mean, spread / total, high - low
