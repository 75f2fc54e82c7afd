"""Merges equal rows, so that data with few distinct rows becomes a small weighted table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import float64, int64, uint32, uint64

from streamgmm.core.arrays import Array, as_bits
from streamgmm.core.compile.jit import helper, kernel, reads, writes
from streamgmm.core.data.rows import Rows
from streamgmm.search.sampling import RankedRows


@dataclass(frozen=True, eq=False)
class Distinct:
    """A ``table`` of the distinct rows, each with its summed weight and its first position.

    The table is None if there are more than ``most`` distinct rows.
    """

    table: RankedRows | None
    most: int

    @classmethod
    def of(cls, rows: Rows, positions: Array, most: int) -> Distinct:
        """Merge the rows that are equal bit for bit. ``positions`` locate them in the input."""
        size, locations = min(len(rows), most), rows.table
        slots = np.zeros(1 << (2 * size).bit_length(), np.uint32)
        firsts, weights = np.empty(size, np.int64), np.zeros((size, 2))
        count = _tabulate(*as_bits(locations), rows.alpha, slots, firsts, weights)
        if count < 0:
            return cls(None, most)
        firsts, sums = firsts[:count], weights[:count].sum(axis=1)
        places = locations[firsts].astype(float, copy=False)
        table = RankedRows(places, sums, positions[firsts], sums, rows.exponent, rows.auxiliary)
        return cls(table, most)

    def __add__(self, other: Distinct) -> Distinct:
        most = min(self.most, other.most)
        if self.table is None or other.table is None:
            return Distinct(None, most)
        both = self.table.joined(other.table)
        return Distinct.of(both.rows, both.positions, most)


@helper
def _slot_of(bits: Any, i: int, slots: Any, firsts: Any) -> int:
    """Return row ``i``'s slot in a hash table whose entries are 1 + an index of ``firsts``."""
    odd, mask, mixed = uint64(0x9E3779B97F4A7C15), len(slots) - 1, uint64(0)
    for j in range(bits.shape[1]):
        mixed = (mixed + uint64(bits[i, j])) * odd
        mixed ^= mixed >> uint64(32)
    slot = int64((mixed * odd) >> uint64(33)) & mask
    while slots[slot]:
        first, j = firsts[slots[slot] - 1], 0
        while j < bits.shape[1] and bits[first, j] == bits[i, j]:
            j += 1
        if j == bits.shape[1]:
            break
        slot = (slot + 1) & mask
    return int(slot)


@kernel(
    reads(uint64, 2, "A"), reads(uint32, 2, "A"), reads(float64, 1, "A"),
    writes(uint32, 1), writes(int64, 1), writes(float64, 2),
)  # fmt: skip
def _tabulate(doubles: Any, singles: Any, alpha: Any, slots: Any, firsts: Any, sums: Any) -> int:
    """Write each distinct row's first index to ``firsts``, and its total weight to ``sums``.

    Return their number, or -1 if ``firsts`` is too short. The rows' bits are in either ``doubles``
    or ``singles``. Each long sum keeps its rounding error beside it (Knuth's two-sum).
    """
    count = 0
    for i in range(len(alpha)):
        if len(doubles):
            slot = _slot_of(doubles, i, slots, firsts)
        else:
            slot = _slot_of(singles, i, slots, firsts)
        if not slots[slot]:
            if count == len(firsts):
                return -1
            firsts[count] = i
            count += 1
            slots[slot] = count
        at = slots[slot] - 1
        total = sums[at, 0] + alpha[i]
        part = total - sums[at, 0]
        sums[at, 1] += (sums[at, 0] - (total - part)) + (alpha[i] - part)
        sums[at, 0] = total
    return count
