"""The interface of every input: it plans its parts, and each part is read as blocks of rows.

A *read* is a function that is made during planning, and is called later to load the data. A *box*
is a rectangular region of an array, given as one slice for each dimension.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamgmm.core.arrays import Array, rows_at
from streamgmm.inputs.columns.keys import Keys
from streamgmm.inputs.columns.roles import IN_MEMORY, Choice

# These limit the size of a block as float64. The lower limit keeps dask's overhead for a task
# small compared with the computation, and the upper limit keeps a thread's memory small. They do
# not depend on the number of workers, so a result does not either.
_LEAST_BYTES, _MOST_BYTES = 2**22, 2**24
_MOST_ROWS = 2**20
_BLOCKS_WANTED = 16  # An input is cut into this many blocks, if the limits above allow it.


def rows_per_block(n_rows: int, width: int) -> int:
    """Return the rows in one block, for an input of ``n_rows`` rows and ``width`` columns."""
    row_bytes = 8 * max(width, 1)
    size = min(max(n_rows * row_bytes // _BLOCKS_WANTED, _LEAST_BYTES), _MOST_BYTES)
    return max(1, min(size // row_bytes, _MOST_ROWS))


def even_spans(length: int, step: int) -> list[slice]:
    """Cut ``range(length)`` into slices of ``step``. A length of zero gives one empty slice."""
    return [slice(start, min(start + step, length)) for start in range(0, max(length, 1), step)]


def join_chunks(lengths: Sequence[int], rows: int | None) -> Iterator[tuple[range, slice]]:
    """Join consecutive chunks of these ``lengths`` into runs of at least ``rows`` rows.

    Yield each run's chunk indices and its slice of rows. With ``rows=None``, nothing is joined.
    """
    first = start = stop = 0
    for index, length in enumerate(lengths, start=1):
        stop += length
        if rows is None or stop - start >= rows or index == len(lengths):
            yield range(first, index), slice(start, stop)
            first, start = index, stop


class Block(NamedTuple):
    """Rows in memory, not yet validated. Any auxiliary columns follow the features."""

    locations: Array  # (n, columns), as floats
    weights: Array | None = None  # (n,)
    absent_chunks: int = 0  # how many chunks were not in the store, and were read as a fill value
    keys: Keys | None = None
    times: Array | None = None  # in seconds

    @classmethod
    def of(cls, columns: list[Array], weighted: bool, dtype: Any = None) -> Block:
        """Join 2-D arrays side by side. If ``weighted``, the last array holds the weights."""
        weights = np.asarray(columns.pop()[:, 0], dtype) if weighted else None
        if len(columns) == 1:
            return cls(np.asarray(columns[0], dtype), weights)
        return cls(np.concatenate([each.T for each in columns], dtype=dtype).T, weights)

    def take(self, index: Array) -> Block:
        """Return some of the rows, without their keys."""
        weights = None if self.weights is None else self.weights[index]
        times = None if self.times is None else self.times[index]
        return Block(rows_at(self.locations, index), weights, times=times)

    def masked(self, codes: Sequence[float]) -> Block:
        """Return the block with NaN in place of ``codes``, the numbers that mean "missing"."""
        with np.errstate(over="ignore"):  # A column may have been converted from float32.
            singles = np.array(codes, np.float32)
            all_codes = np.r_[codes, singles[np.isfinite(singles) & (singles != 0)]]

        def mask(values: Array) -> Array:
            return np.where(np.isin(values, all_codes), np.nan, values)

        weights = None if self.weights is None else mask(self.weights)
        return self._replace(locations=mask(self.locations), weights=weights)


class Region(NamedTuple):
    """The rows that a part covers: a box within a grid. A table is a grid of one dimension."""

    grid: tuple[int, ...]  # the shape of the whole grid
    box: tuple[slice, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(side.stop - side.start for side in self.box)

    @property
    def n_rows(self) -> int:
        return math.prod(self.shape)

    def indices(self, rows: Array) -> tuple[Array, ...]:
        """Return the grid indices of some rows of the flattened box."""
        inside = (rows,) if len(self.box) == 1 else np.unravel_index(rows, self.shape)
        return tuple(index + side.start for index, side in zip(inside, self.box, strict=True))

    def row_at(self, position: int) -> int:
        """Return which row of the box is at this position in the flattened grid, or -1."""
        try:
            indices = np.unravel_index(position, self.grid)
            inside = [at - side.start for at, side in zip(indices, self.box, strict=True)]
            return int(np.ravel_multi_index(inside, self.shape))
        except ValueError:  # NumPy raises this for an index that is out of range.
            return -1

    def positions(self, rows: Array) -> Array:
        """Return the positions in the flattened grid of some rows of the box."""
        at = self.indices(rows)
        return at[0] if len(at) == 1 else np.asarray(np.ravel_multi_index(at, self.grid))


class Part(NamedTuple):
    """Rows that are read together. ``read`` takes the results of the dask ``dependencies``."""

    read: Callable[..., Iterable[Block]]
    region: Region | None  # None where dask does not know the length
    dependencies: tuple[Any, ...] = ()


@dataclass(frozen=True, repr=False)
class LocalRead:
    """A read that only this process can do. Pickling does the read, and stores its result.

    A user may compute a lazy result on any cluster, so its graph must be picklable.
    """

    read: Callable[[], Any]

    def __call__(self) -> Any:
        return self.read()

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (already_read, self.read())


def already_read(value: Any) -> Any:
    """Return ``value``. With ``partial``, this makes a picklable read of data in memory."""
    return value


@dataclass(frozen=True)
class Plan:
    """The parts of an input in order, and the dask graph that they depend on."""

    parts: list[Part]
    graph: dict[Any, Any] = field(default_factory=dict)


class Passthrough(NamedTuple):
    """Columns that keep their stored types: keys, times, and columns to copy to an output."""

    schema: Any  # an Arrow schema
    reader: Callable[[Region], Callable[..., Any]]  # Its read returns a region as an Arrow table.
    takes_dependencies: bool = False  # whether that read takes the arguments of ``Part.read``


class Source(ABC):
    """One input, with its columns chosen. It is either a ``Table`` or a ``Grid``."""

    name: str = IN_MEMORY
    features: tuple[str, ...] | None = None
    n_features: int  # includes the auxiliary columns that the source reads
    weighted: bool = False  # whether the source reads weights
    weight_name: str | None = None
    notes: tuple[str, ...] = ()  # warnings about choices that were made for the user
    units: Mapping[str, str] = {}
    settled: Mapping[str, Any] = {}  # settings found here that also apply to later inputs
    in_memory: bool = False  # Results are computed at once, and the content cannot change.
    portable: bool = True  # A worker on another machine can read it.
    remote: bool = False  # It is read over a network, so reading ahead is useful.
    reopenable: bool = True  # It can be opened a second time, which a pipe cannot.

    def adopt(self, choice: Choice) -> None:
        """Set this source's feature names, counts, units and notes from the chosen columns."""
        self.features, self.n_features = choice.names, len(choice.locations)
        self.notes, self.units = choice.notes, choice.units
        self.weighted |= choice.weight is not None

    @property
    def n_rows(self) -> int | None:
        """The number of rows, or None if it takes a pass to count them."""
        return None

    def block_rows(self, output_width: int | None) -> int:
        """Return the rows in one block, allowing for ``output_width`` results in each row."""
        return rows_per_block(self.n_rows or 0, max(self.n_features, output_width or 0))

    @abstractmethod
    def plan(self, output_width: int | None = None) -> Plan:
        """Plan the parts for a pass, or for results of ``output_width`` numbers in each row."""

    @abstractmethod
    def passthrough(self, keys: Sequence[str | int]) -> Passthrough:
        """Return the columns with these names or positions, as passthrough columns."""

    def locate(self, part: Part, row_in_part: int, row: int) -> str:
        """Return a row's place for an error message. ``row`` counts from the input's start."""
        return f"row {row}"

    def label(self, values: Any, name: str) -> Any:
        """Wrap per-row results like the input, such as in a Series with the input's index."""
        return values
