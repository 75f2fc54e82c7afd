"""Samples held in arrays with named dimensions: the form that most inputs reduce to.

Dimensions are flattened, and weights broadcast, inside each block and never for the whole.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.validation import as_floats
from streamgmm.core.exceptions import InputError
from streamgmm.inputs.grids import dask_arrays
from streamgmm.inputs.grids.variables import StoredArray, Variable
from streamgmm.inputs.source import (
    Block,
    Carried,
    LocalRead,
    Part,
    Plan,
    Region,
    Source,
    rows_per_block,
)

_LARGEST_ALIGNED_BYTES = 2**28  # of a block grown to hold a whole chunk of every variable

_Read = Callable[[], tuple[Array, int]]  # returns what ``StoredArray.read`` does


class _Layout(NamedTuple):
    """How one variable's share of a block is fetched and laid out."""

    read: _Read | None  # None if dask supplies the values
    axes: tuple[int | None, ...]  # for each sample dimension, then the features: its own axis
    picks: tuple[int, ...] | None

    def flattened(self, values: Array, shape: tuple[int, ...] | None) -> Array:
        """As (rows, columns), for a box of this ``shape``."""
        named = [axis for axis in self.axes if axis is not None]
        values = values.transpose(named + [i for i in range(values.ndim) if i not in named])
        if values.ndim > len(named):  # a matrix for each row
            values = values.reshape(*values.shape[:-2], math.prod(values.shape[-2:]))
        values = values[tuple(None if axis is None else slice(None) for axis in self.axes)]
        if self.picks is not None:
            values = values[..., list(self.picks)]
        if shape is not None:
            values = np.broadcast_to(values, (*shape, values.shape[-1]))
        return values.reshape(math.prod(values.shape[:-1]), values.shape[-1])


@dataclass(frozen=True, repr=False)
class _ReadBox:
    layouts: tuple[_Layout, ...]
    weighted: bool
    shape: tuple[int, ...] | None

    def __call__(self, *supplied: Array) -> Iterator[Block]:
        from_dask = iter(supplied)
        absent, tables = 0, []
        for layout in self.layouts:
            values, count = layout.read() if layout.read else (next(from_dask), 0)
            absent += count
            tables.append(layout.flattened(as_floats(values), self.shape))
        if len({len(table) for table in tables}) > 1:
            raise InputError(
                "The chunks of the locations and the weights have different lengths "
                f"({len(tables[0])} and {len(tables[-1])}). Filter both with the same mask."
            )
        weights = tables.pop()[:, 0] if self.weighted else None
        locations = tables[0] if len(tables) == 1 else np.concatenate([t.T for t in tables]).T
        yield Block(locations, weights, absent)


class Grid(Source):
    """Features and weights over common sample dimensions."""

    labeller: Callable[[Any, str], Any] | None = None
    coordinates: Callable[[], Any] | None = None  # given where the dimensions have real names
    offered: Sequence[Variable] = ()  # all of the input's variables
    table: Callable[[Sequence[Any]], Any] | None = None  # or else its columns, as Arrow's

    def __init__(
        self,
        name: str,
        variables: Sequence[Variable],
        weight: Variable | None,
        dims: tuple[str, ...],
    ) -> None:
        self.name, self.dims = name, dims
        self._hold(variables, weight)

    def append(self, variable: Variable) -> None:
        """More columns after the features."""
        weight = self.variables.pop() if self.weighted else None
        self._hold([*self.variables, variable], weight)

    def _hold(self, variables: Sequence[Variable], weight: Variable | None) -> None:
        self.weighted = weight is not None
        everything = [*variables, weight] if weight else list(variables)
        self.variables = dask_arrays.with_comparable_lengths(everything)
        # The arrays of a store differ in length while it is appended to. Only plan() minds.
        self.shape = tuple(
            min(v.sizes[dim] for v in self.variables if dim in v.dims) for dim in self.dims
        )
        self.n_features = sum(self._width(variable) for variable in variables)
        arrays = [variable.data for variable in everything]
        self.in_memory = all(isinstance(array, np.ndarray) for array in arrays)
        self.remote = any(getattr(array, "remote", False) for array in arrays)
        # Sending a client's array to workers on every pass would cost more than the pass.
        self.portable = not self.in_memory and all(getattr(a, "portable", True) for a in arrays)

    @property
    def n_rows(self) -> int | None:
        count = math.prod(self.shape)
        return None if math.isnan(count) else count

    def _check_lengths(self) -> None:
        for dim in self.dims:
            first, *others = (each for each in self.variables if dim in each.dims)
            for other in others:
                if other.sizes[dim] != first.sizes[dim] and self.n_rows is not None:
                    raise InputError(
                        f"The lengths do not match: {other.name} has {other.sizes[dim]:,} values "
                        f"along {dim!r} but {first.name} has {first.sizes[dim]:,}."
                    )

    def _width(self, variable: Variable) -> int:
        own = [size for dim, size in variable.sizes.items() if dim not in self.dims]
        return math.prod(own) if variable.picks is None else len(variable.picks)

    def plan(self, output_width: int | None = None) -> Plan:
        self._check_lengths()
        rows = rows_per_block(self.n_rows or 0, max(self.n_features, output_width or 0))
        if any(dask_arrays.is_dask(variable.data) for variable in self.variables):
            chunks = dask_arrays.AlignedChunks(
                self.variables, self.dims, None if output_width else rows
            )
            parts = [self._part(region, nodes) for region, nodes in chunks.boxes(self.shape)]
            return Plan(parts, chunks.graph_for(parts))
        sides = [
            [slice(start, min(start + step, size)) for start in range(0, max(size, 1), step)]
            for size, step in zip(self.shape, self._block_shape(rows), strict=True)
        ]
        return Plan([self._part(Region(self.shape, box), ()) for box in itertools.product(*sides)])

    def read_rows(self, start: int, stop: int) -> Block:
        """Some rows of a table that dask has no part in."""
        (block,) = self._part(Region(self.shape, (slice(start, stop),)), ()).read()
        return block

    def reader_of(self, box: tuple[slice, ...]) -> Callable[[], Iterator[Block]]:
        """A read of any box. It needs no other task, so it holds little more than that box."""
        self._check_lengths()
        region = Region(self.shape, box)
        layouts = tuple(self._layout(each, region, alone=True) for each in self.variables)
        return _ReadBox(layouts, self.weighted, region.shape)

    def chunk_shapes(self) -> Iterator[list[int]]:
        """Of each variable as it is stored, with 1 where it has none."""
        for each in self.variables:
            sides = getattr(each.data, "chunksize", None) or getattr(each.data, "chunks", None)
            chunks = dict(zip(each.dims, sides or (), strict=False))
            yield [
                max(min(chunks.get(dim, 1), size), 1)
                for dim, size in zip(self.dims, self.shape, strict=True)
            ]

    def _block_shape(self, rows: int) -> list[int]:
        """Whole stored chunks, as many as make up about ``rows``."""
        shape, *others = self.chunk_shapes()
        for other in others:
            grown = list(map(max, shape, other))
            if math.prod(grown) * self.n_features * 8 <= _LARGEST_ALIGNED_BYTES:
                shape = grown
        for axis in reversed(range(len(shape))):
            size, most = max(self.shape[axis], 1), max(1, rows // math.prod(shape))
            n_chunks = math.ceil(size / shape[axis])
            n_blocks = math.ceil(n_chunks / most)
            in_a_block = math.ceil(n_chunks / n_blocks)  # as many blocks, but of equal length
            shape[axis] = min(size, shape[axis] * in_a_block)
        return shape

    def _layout(self, variable: Variable, region: Region | None, alone: bool = False) -> _Layout:
        sides = dict(zip(self.dims, region.box, strict=True)) if region else {}
        box = tuple(sides.get(dim, slice(0, size)) for dim, size in variable.sizes.items())
        own = next((dim for dim in variable.dims if dim not in self.dims), None)
        axes = tuple(
            variable.dims.index(d) if d in variable.dims else None for d in (*self.dims, own)
        )
        read = _reader(variable.data, box)
        if alone and read is None:
            read = dask_arrays.reader_of(variable.data[box])
        return _Layout(read, axes, variable.picks)

    def _part(self, region: Region | None, dependencies: tuple[Any, ...]) -> Part:
        layouts = [self._layout(variable, region) for variable in self.variables]
        return Part(
            _ReadBox(tuple(layouts), self.weighted, region and region.shape), region, dependencies
        )

    def carried(self, keys: Sequence[str | int]) -> Carried:
        """A dimension's name gives its coordinate, or else the index along it."""
        from streamgmm.inputs.grids.passthrough import columns_of, table_of

        if self.table:
            whole = self.table(keys)
            return Carried(whole.schema, lambda region: partial(whole.__getitem__, *region.box))
        if self.n_rows is None:
            raise InputError(f"The length of {self.name} is unknown. Call compute_chunk_sizes().")
        sizes = dict(zip(self.dims, self.shape, strict=True))
        variables = columns_of(self.offered, sizes, keys, self.name)

        def reader(region: Region) -> Callable[[], Any]:
            layouts = {each.name: self._layout(each, region, alone=True) for each in variables}
            return partial(table_of, partial(_columns, layouts, region.shape))

        corner = Region(self.shape, tuple(slice(0, min(n, 1)) for n in self.shape))
        return Carried(reader(corner)().schema, reader)

    def locate(self, part: Part, row_in_part: int, row: int) -> str:
        if len(self.dims) == 1 or part.region is None:
            return f"row {row}"
        indices = part.region.indices(np.array([row_in_part]))
        return "index " + ", ".join(
            f"{dim}={at[0]}" for dim, at in zip(self.dims, indices, strict=True)
        )

    def bare_coordinates(self, dims: tuple[str, ...]) -> Any:
        """Those over some of the dimensions, as a Dataset to write beside results."""
        from streamgmm.inputs.grids.coordinates import bare_coordinates

        assert self.coordinates is not None
        return bare_coordinates(self.coordinates(), dims)

    def label(self, values: Any, name: str) -> Any:
        if self.coordinates:
            from streamgmm.inputs.grids.coordinates import on_grid

            return on_grid(self.coordinates(), self.dims, values, name)
        return self.labeller(values, name) if self.labeller else values


def _columns(layouts: dict[str, _Layout], shape: tuple[int, ...]) -> dict[str, Array]:
    return {
        name: layout.flattened(np.asarray(layout.read()[0]), shape)[:, 0]
        for name, layout in layouts.items()
        if layout.read
    }


def _reader(data: Any, box: tuple[slice, ...]) -> _Read | None:
    if isinstance(data, StoredArray):
        read = partial(data.read, box)
        return read if data.portable else LocalRead(read)
    return None if dask_arrays.is_dask(data) else partial(_already_read, data[box])


def _already_read(values: Array) -> tuple[Array, int]:
    return values, 0
