"""What every kind of input provides: a plan of parts, each of which reads as blocks."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamgmm.core.arrays import Array, rows_at
from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.keys import Keys
from streamgmm.inputs.columns.roles import Choice

# Sizes of a block as float64. The least keeps dask's cost a task small beside the kernel's;
# the most keeps a thread's memory small. They do not depend on the number of workers,
# so neither do the bits of a result.
_LEAST_BYTES, _MOST_BYTES = 2**22, 2**24
_MOST_ROWS = 2**20
_BLOCKS_WANTED = 16


def rows_per_block(n_rows: int, width: int) -> int:
    """How many rows of ``width`` numbers to process at once."""
    row_bytes = 8 * max(width, 1)
    size = min(max(n_rows * row_bytes // _BLOCKS_WANTED, _LEAST_BYTES), _MOST_BYTES)
    return max(1, min(size // row_bytes, _MOST_ROWS))


def runs(chunks: Sequence[int], rows: int | None) -> Iterator[tuple[range, slice]]:
    """Consecutive chunks of at least ``rows`` together: their indices and their span."""
    first = start = stop = 0
    for index, length in enumerate(chunks, start=1):
        stop += length
        if rows is None or stop - start >= rows or index == len(chunks):
            yield range(first, index), slice(start, stop)
            first, start = index, stop


class Block(NamedTuple):
    """Float locations, with any extras after them, and weights (n,) or None; not yet screened."""

    locations: Array
    weights: Array | None = None
    absent_chunks: int = 0
    keys: Keys | None = None
    times: Array | None = None  # in seconds

    def take(self, index: Array) -> Block:
        """Some of the rows, without their keys."""
        weights = None if self.weights is None else self.weights[index]
        times = None if self.times is None else self.times[index]
        return Block(rows_at(self.locations, index), weights, times=times)

    def masked(self, codes: Sequence[float]) -> Block:
        """With NaN in place of these codes for a missing value."""
        with np.errstate(over="ignore"):  # a column may have been stored as float32, and widened
            singles = np.array(codes, np.float32)
            spellings = np.r_[codes, singles[np.isfinite(singles) & (singles != 0)]]

        def mask(values: Array) -> Array:
            return np.where(np.isin(values, spellings), np.nan, values)

        weights = None if self.weights is None else mask(self.weights)
        return self._replace(locations=mask(self.locations), weights=weights)


class Region(NamedTuple):
    """A box within a grid of samples. A table is a grid of one dimension."""

    grid: tuple[int, ...]
    box: tuple[slice, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(side.stop - side.start for side in self.box)

    @property
    def n_rows(self) -> int:
        return math.prod(self.shape)

    def indices(self, rows: Array) -> tuple[Array, ...]:
        """The grid indices of the box's flattened rows."""
        inside = (rows,) if len(self.box) == 1 else np.unravel_index(rows, self.shape)
        return tuple(index + side.start for index, side in zip(inside, self.box, strict=True))

    def row_at(self, position: int) -> int:
        """Which of the box's rows is at this position in the flattened grid; -1 if none."""
        try:
            indices = np.unravel_index(position, self.grid)
            inside = [at - side.start for at, side in zip(indices, self.box, strict=True)]
            return int(np.ravel_multi_index(inside, self.shape))
        except ValueError:
            return -1

    def positions(self, rows: Array) -> Array:
        """Where the box's rows fall in the flattened grid."""
        indices = self.indices(rows)
        return (
            indices[0]
            if len(indices) == 1
            else np.asarray(np.ravel_multi_index(indices, self.grid))
        )


class Part(NamedTuple):
    """Rows that are read together. ``read`` takes the results of the dask ``dependencies``."""

    read: Callable[..., Iterable[Block]]
    region: Region | None  # None where dask does not know the length
    dependencies: tuple[Any, ...] = ()


@dataclass(frozen=True, repr=False)
class LocalRead:
    """A read that only this process can make. Pickling makes it, and sends what was read.

    A lazy result is computed wherever its user chooses, so its graph must be able to travel.
    """

    read: Callable[[], Any]

    def __call__(self) -> Any:
        return self.read()

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (_identity, self.read())


def _identity(value: Any) -> Any:
    return value


@dataclass(frozen=True)
class Plan:
    """The parts of an input in order, and the dask graph that they depend on."""

    parts: list[Part]
    graph: dict[Any, Any] = field(default_factory=dict)


class Carried(NamedTuple):
    """Columns as they are stored: their Arrow ``schema``, and a read of them for a part."""

    schema: Any
    reader: Callable[[Region], Callable[..., Any]]  # what it returns gives an Arrow table
    takes_part: bool = False  # given the results of the part's dependencies, and no region


class Source(ABC):
    """One input, with its columns chosen."""

    name: str = "X"
    features: tuple[str, ...] | None = None
    n_features: int  # with the extras that it reads
    notes: tuple[str, ...] = ()  # choices made on the user's behalf
    units: Mapping[str, str] = {}
    settled: Mapping[str, Any] = {}  # what it shows of how to read the inputs that follow it
    weight_name: str | None = None
    in_memory: bool = False  # results are eager, and the content cannot change
    portable: bool = True  # a worker can read it
    remote: bool = False  # worth reading ahead
    reopenable: bool = True  # unlike a pipe

    def adopt(self, choice: Choice) -> None:
        self.features, self.n_features = choice.names, len(choice.features)
        self.notes, self.units = choice.notes, choice.units

    @property
    @abstractmethod
    def n_rows(self) -> int | None:
        """None if only a pass can tell."""

    @abstractmethod
    def plan(self, output_width: int | None = None) -> Plan:
        """Parts for a reduction, or for results of ``output_width`` numbers a row."""

    def carried(self, keys: Sequence[str | int]) -> Carried:
        """Any of the input's columns, to set beside its results."""
        raise InputError(f"{self.name} has no other columns than its features.")

    def locate(self, part: Part, row_in_part: int, row: int) -> str:
        """Where a user would look for a row."""
        return f"row {row}"

    def label(self, values: Any, name: str) -> Any:
        """Results, one for each row in the grid's shape, in the input's own kind of container."""
        return values
