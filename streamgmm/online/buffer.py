"""Holds rows until a stream's next update. It merges adjacent copies, and drops zero weights."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import float64, int64

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import kernel, reads, writes

_LEAST_CAPACITY = 256


class Buffer(NamedTuple):
    """The waiting rows: the first ``size`` rows of two arrays. A buffer never changes.

    To make appending fast, the longer buffer shares the arrays and writes after those rows. The
    last row's weight grows when a copy of that row arrives, so each buffer has its own
    ``last_weight``. If you append to the same buffer twice, only the second result is valid.
    """

    all_locations: Array
    all_weights: Array
    size: int
    last_weight: float

    @classmethod
    def of(cls, locations: Array, weights: Array, capacity: int = 0) -> Buffer:
        """Copy these rows into new arrays that have space for at least ``capacity`` rows."""
        size = len(weights)
        all_locations = np.empty((max(capacity, size), locations.shape[1]))
        all_weights = np.empty(len(all_locations))
        all_locations[:size], all_weights[:size] = locations, weights
        return cls(all_locations, all_weights, size, float(weights[-1]) if size else 0.0)

    @property
    def locations(self) -> Array:
        return self.all_locations[: self.size]

    @property
    def weights(self) -> Array:
        weights = self.all_weights[: self.size].copy()
        weights[-1:] = self.last_weight
        return weights

    def emptied(self) -> Buffer:
        return Buffer.of(self.all_locations[:0], self.all_weights[:0])

    def appended(
        self, locations: Array, weights: Array, done: int, limit: int
    ) -> tuple[Buffer, int]:
        """Append the rows from ``done`` on, until the size is ``limit``.

        Return the new buffer, and the index of the next row. Empty ``weights`` mean all ones.
        """
        buffer = self
        while True:
            all_locations, all_weights, size, last = buffer
            room = min(len(all_weights), limit)
            done, size, last = _append(
                locations, weights, done, all_locations, all_weights, size, last, room
            )
            buffer = Buffer(all_locations, all_weights, size, last)
            if done == len(locations) or size >= limit:
                return buffer, done
            wanted = max(2 * size, size + len(locations) - done, _LEAST_CAPACITY)
            buffer = Buffer.of(buffer.locations, buffer.weights, min(wanted, limit))


@kernel(
    reads(float64, 2, "A"), reads(float64, 1, "A"), int64,
    writes(float64, 2), writes(float64, 1), int64, float64, int64,
)  # fmt: skip
def _append(
    locations: Any, weights: Any, start: int,
    buffer: Any, totals: Any, size: int, last_weight: float, room: int,
) -> tuple[int, int, float]:  # fmt: skip
    """Append the rows from ``start`` on to ``buffer``, and their weights to ``totals``.

    A copy of the last row only adds its weight. Stop when a new row would exceed ``room`` rows.
    Return the index of the next row, the new size and the last row's weight.
    """
    d = locations.shape[1]
    for i in range(start, len(locations)):
        weight = weights[i] if len(weights) else 1.0
        if weight == 0:
            continue
        same = size > 0
        for j in range(d if same else 0):
            value, last = locations[i, j], buffer[size - 1, j]
            if value != last and not (math.isnan(value) and math.isnan(last)):
                same = False
                break
        if same:
            last_weight += weight
        elif size >= room:
            return i, size, last_weight
        else:
            if size:
                totals[size - 1] = last_weight
            for j in range(d):
                buffer[size, j] = locations[i, j]
            size, last_weight = size + 1, weight
    return len(locations), size, last_weight
