"""Weighted samples that can be merged, and that do not depend on how the rows were chunked."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numba import float64, int64, uint64

from streamgmm.core.arrays import Array, in_user_units, rows_at
from streamgmm.core.compile.jit import helper, kernel, reads, writes
from streamgmm.core.data.auxiliary import NO_AUXILIARY, Auxiliary, places_of_each
from streamgmm.core.data.rows import Rows

_ROWS_OF_EACH_LABEL = 64  # A sample keeps this many, however rare a label is.


@dataclass(frozen=True, eq=False)
class RankedRows:
    """Rows with their positions in the input, and ranks that say which are most worth keeping.

    Weights and ranks are in units of 2**``exponent``.
    """

    table: Array
    weights: Array
    positions: Array
    ranks: Array
    exponent: int
    auxiliary: Auxiliary = NO_AUXILIARY

    @classmethod
    def of(cls, rows: Rows, positions: Array, ranks: Array, index: Array) -> RankedRows:
        """Take the rows at ``index``, with their entries of ``positions`` and ``ranks``."""
        table = rows_at(rows.table, index).astype(float, copy=False)
        chosen = rows.alpha[index], positions[index], ranks[index]
        return cls(table, *chosen, rows.exponent, rows.auxiliary)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def locations(self) -> Array:
        """The features, without the auxiliary columns."""
        return self.auxiliary.locations(self.table)

    @property
    def rows(self) -> Rows:
        is_incomplete = bool(np.isnan(self.table).any())
        return Rows(self.table, self.weights, self.exponent, is_incomplete, self.auxiliary)

    def take(self, index: Array) -> RankedRows:
        chosen = self.weights[index], self.positions[index], self.ranks[index]
        return RankedRows(self.table.take(index, axis=0), *chosen, self.exponent, self.auxiliary)

    def without(self, other: RankedRows) -> RankedRows:
        """Return the rows whose positions are not among those of the ``other``."""
        return self.take(np.flatnonzero(~np.isin(self.positions, other.positions)))

    def with_weight(self) -> RankedRows:
        """Return the rows whose weight has not underflowed to zero."""
        return self.take(np.flatnonzero(self.weights > 0))

    def scaled(self, factor: float) -> RankedRows:
        """Return these rows with their weights and ranks multiplied by the factor."""
        if factor == 1:
            return self
        return replace(self, weights=self.weights * factor, ranks=self.ranks * factor)

    def joined(self, other: RankedRows) -> RankedRows:
        """Return these rows and then the others, with common units and auxiliary columns."""
        if not len(other) or not len(self):
            return self if len(self) else other
        exponent = max(self.exponent, other.exponent)
        auxiliary = self.auxiliary.common_with(other.auxiliary, self.locations.shape[1])
        both = [each.scaled(2.0 ** (each.exponent - exponent)) for each in (self, other)]
        table = np.concatenate([each.auxiliary.converted(each.table, auxiliary) for each in both])
        weights, positions, ranks = (
            np.concatenate([getattr(each, name) for each in both])
            for name in ("weights", "positions", "ranks")
        )
        return RankedRows(table, weights, positions, ranks, exponent, auxiliary)


def highest(ranks: Array, count: int) -> Array:
    """Return the ascending indices of the ``count`` highest ranks. The earliest wins a tie."""
    if len(ranks) <= count:
        return np.arange(len(ranks))
    least = np.partition(ranks, -count)[-count]
    keep = ranks > least
    keep[np.flatnonzero(ranks == least)[: count - keep.sum()]] = True
    return np.flatnonzero(keep)


@dataclass(frozen=True, eq=False)
class TopK:
    """The ``size`` rows of highest rank."""

    ranked: RankedRows
    size: int

    def scaled(self, factor: float) -> TopK:
        return TopK(self.ranked.scaled(factor), self.size)

    def threshold(self, exponent: int) -> float:
        """Return the rank that a new row must beat, in units of 2**``exponent``."""
        return float(in_user_units(self._least_rank, self.ranked.exponent - exponent))

    @cached_property
    def _least_rank(self) -> float:
        """The lowest rank that is kept, or 0 while there is room for more rows."""
        return 0.0 if len(self.ranked) < self.size else float(self.ranked.ranks.min())

    def cut(self, size: int) -> TopK:
        """Return the same sample, reduced to at most this size."""
        ranked, size = self.ranked, min(size, self.size)
        kept = ranked if len(ranked) <= size else ranked.take(highest(ranked.ranks, size))
        return TopK(kept, size)

    def __add__(self, other: TopK) -> TopK:
        return TopK(self.ranked.joined(other.ranked), self.size).cut(other.size)


def priority_sample(rows: Rows, positions: Array, size: int, seed: int, above: float = 0.0) -> TopK:
    """Draw a priority sample (Duffield, Lund and Thorup, 2007) of at most ``size`` rows.

    A row's random number depends only on its position and the seed. Only rows with a priority over
    ``above`` are kept, so a caller can skip those that an earlier sample would reject.
    """
    priorities = np.empty(len(rows))
    _prioritize(rows.alpha, positions, seed, priorities)
    index = (priorities > above).nonzero()[0]
    if len(index) > size:
        index = index[highest(priorities[index], size)]
    return TopK(RankedRows.of(rows, positions, priorities, index), size)


def is_drawn(positions: Array, seed: int, fraction: float) -> Array:
    """Return a mask that samples this ``fraction`` of the rows. Smaller fractions give subsets.

    It uses the same random numbers as the priority sample.
    """
    priorities = np.empty(len(positions))
    _prioritize(np.broadcast_to(fraction, positions.shape), positions, seed, priorities)
    return priorities >= 1


def estimated(sample: TopK, certain: RankedRows | None = None) -> RankedRows:
    """Reweight a priority sample so that its sums estimate those of all rows without bias.

    The ``certain`` rows are always included, with their own weights.
    """
    ranked = sample.ranked
    if len(ranked) == sample.size:
        threshold = ranked.ranks.min()
        ranked = ranked.take(np.flatnonzero(ranked.ranks > threshold))
        ranked = replace(ranked, weights=np.maximum(ranked.weights, threshold))
    if certain is not None:
        ranked = ranked.without(certain).joined(certain)
    return ranked.with_weight()


@dataclass(frozen=True, eq=False)
class Extremes:
    """The rows at either end of each column, where a tiny and distant cluster would be."""

    ranked: RankedRows

    @classmethod
    def of(cls, rows: Rows, positions: Array) -> Extremes:
        return cls(RankedRows.of(rows, positions, rows.alpha, extreme_rows(rows)))

    def __add__(self, other: Extremes) -> Extremes:
        both = self.ranked.joined(other.ranked)
        both = both.take(both.positions.argsort())
        return Extremes(both.take(extreme_rows(both.rows)))


def extreme_rows(rows: Rows) -> Array:
    """Return the indices of up to about 2,000 extreme rows, and of some rows of each label."""
    d = rows.locations.shape[1]
    count = min(max(1024 // d, 1), 128)
    values, found = np.full((2 * d, count), -np.inf), np.full((2 * d, count), -1)
    _find_extremes(rows.locations.astype(float, copy=False), values, found)
    labelled = [each[:_ROWS_OF_EACH_LABEL] for each in places_of_each(rows.labels)]
    return np.unique(np.concatenate([found[found >= 0], *labelled]))


def merged(rows: Rows, marks: Array | None = None) -> tuple[Rows, Array]:
    """Merge equal rows and sort them. Also return a mask of those with a copy set in ``marks``.

    The summed weights are divided by the largest. In this form a data set is the same however it
    was ordered, and however its weights were split.
    """
    table, weights = rows.table, rows.alpha
    is_missing = np.isnan(table)
    keys = np.where(is_missing, np.inf, table) if is_missing.any() else table
    order = keys[:, 0].argsort()
    starts = np.arange(len(order))
    if not np.diff(keys[order, 0].clip(max=1e300)).all():
        order = np.lexsort([weights, *keys.T[::-1]])
        starts = np.flatnonzero(np.r_[True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1)])
    totals = np.add.reduceat(weights[order], starts)
    marked = np.zeros(len(starts), bool)
    if marks is not None:
        marked = np.logical_or.reduceat(marks[order], starts)
    distinct = table[order[starts]] + 0.0  # Adding 0 turns -0.0 into 0.0.
    return Rows(distinct, totals / totals.max(), 0, bool(is_missing.any()), rows.auxiliary), marked


def thinned(rows: Rows, size: int, keep: Array | None = None) -> Rows:
    """Return a priority sample of ``size`` rows, plus the extreme rows and those in ``keep``."""
    if len(rows) <= size:
        return rows
    positions = np.arange(len(rows))
    rare = extreme_rows(rows)
    rare = rare if keep is None else np.union1d(rare, np.flatnonzero(keep))
    certain = RankedRows.of(rows, positions, rows.alpha, rare)
    ranked = estimated(priority_sample(rows, positions, size, 0), certain)
    return rows.take(ranked.positions, ranked.weights)


@kernel(reads(float64, 1, "A"), reads(int64, 1), int64, writes(float64, 1))
def _prioritize(weights: Any, positions: Any, seed: int, out: Any) -> None:
    """Write each row's priority: its weight over a uniform SplitMix64 hash of its position."""
    for i in range(len(out)):
        bits = uint64(positions[i]) + uint64(seed) * uint64(0xD1342543DE82EF95)
        bits *= uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> uint64(27))) * uint64(0x94D049BB133111EB)
        bits = bits ^ (bits >> uint64(31))
        out[i] = weights[i] * 2.0**53 / (int64(bits >> uint64(11)) + 1)


@helper
def _replace_root(values: Any, rows: Any, heap: int, value: float, row: int) -> None:
    """Replace the lowest value of the min-heap ``values[heap]``, and its index in ``rows[heap]``.

    Of equal values, that of the latest row is replaced first.
    """
    at, size = 0, values.shape[1]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size:
            left, right = values[heap, child], values[heap, child + 1]
            child += right < left or (right == left and rows[heap, child + 1] > rows[heap, child])
        if values[heap, child] >= value:
            break
        values[heap, at], rows[heap, at], at = values[heap, child], rows[heap, child], child
    values[heap, at], rows[heap, at] = value, row


@kernel(reads(float64, 2, "A"), writes(float64, 2), writes(int64, 2))
def _find_extremes(locations: Any, values: Any, rows: Any) -> None:
    """Keep the highest and the lowest values of each column, in two heaps for each."""
    for i in range(len(locations)):
        for j in range(locations.shape[1]):
            value = locations[i, j]
            if value > values[2 * j, 0]:
                _replace_root(values, rows, 2 * j, value, i)
            if -value > values[2 * j + 1, 0]:
                _replace_root(values, rows, 2 * j + 1, -value, i)
