"""A source made of arrays with named dimensions. Most inputs are read in this form.

Dimensions are flattened, and weights are broadcast, inside each block and never for a whole array.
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
from streamgmm.inputs.grids.variables import StoredArray, Variable, pick_columns
from streamgmm.inputs.source import (
    Block,
    LocalRead,
    Part,
    Passthrough,
    Plan,
    Region,
    Source,
    already_read,
    even_spans,
)

_LARGEST_ALIGNED_BYTES = 2**28  # A block may grow to this size to hold whole chunks.

_Read = Callable[[], tuple[Array, int]]  # It returns values, and how many chunks were absent.


class _Layout(NamedTuple):
    """Says how to read one variable for a block, and how to arrange its axes.

    ``axes`` gives the variable's axis for each sample dimension, and then for the features. An
    entry is None if the variable lacks that dimension. ``picks`` are the features to keep.
    """

    read: _Read | None  # None if dask supplies the values
    axes: tuple[int | None, ...]
    picks: tuple[int, ...] | None

    def flattened(self, values: Array, shape: tuple[int, ...] | None) -> Array:
        """Return the values as (rows, columns), for a box of this ``shape``."""
        named = [axis for axis in self.axes if axis is not None]
        values = values.transpose(named + [i for i in range(values.ndim) if i not in named])
        if values.ndim > len(named):  # Each row holds a matrix.
            values = values.reshape(*values.shape[:-2], math.prod(values.shape[-2:]))
        values = values[tuple(None if axis is None else slice(None) for axis in self.axes)]
        values = pick_columns(values, self.picks)
        if shape is not None:
            values = np.broadcast_to(values, (*shape, values.shape[-1]))
        return values.reshape(math.prod(values.shape[:-1]), values.shape[-1])


@dataclass(frozen=True, repr=False)
class _ReadBox:
    """Reads a box of every variable as one block."""

    layouts: tuple[_Layout, ...]
    weighted: bool
    shape: tuple[int, ...] | None  # the shape of the box, or None if dask does not know it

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
        yield Block.of(tables, self.weighted)._replace(absent_chunks=absent)


class Grid(Source):
    """Features and weights that share the sample dimensions ``dims``."""

    coordinates: Callable[[], Any] | None = None  # loads xarray's coordinates, if there are any
    offered: Sequence[Variable] = ()  # all of the input's variables

    def __init__(
        self, name: str, variables: list[Variable], weight: Variable | None, dims: tuple[str, ...]
    ) -> None:
        self.name, self.dims = name, dims
        self._set_variables(variables, weight)

    def append(self, variable: Variable) -> None:
        """Add auxiliary columns after the features."""
        weight = self.variables.pop() if self.weighted else None
        self._set_variables([*self.variables, variable], weight)

    def _set_variables(self, variables: list[Variable], weight: Variable | None) -> None:
        """Store the variables, with the weights last, and derive the grid's shape and flags."""
        self.weighted = weight is not None
        everything = [*variables, weight] if weight else variables
        self.variables = dask_arrays.with_comparable_lengths(everything)
        # A growing store's arrays may differ in length. That is refused later, by _check_lengths.
        self.shape = tuple(
            min(v.sizes[dim] for v in self.variables if dim in v.dims) for dim in self.dims
        )
        self.n_features = sum(
            math.prod(each.own_shape(self.dims)) if each.picks is None else len(each.picks)
            for each in variables
        )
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
        """Refuse variables that differ in length along a sample dimension."""
        for dim in self.dims:
            first, *others = (each for each in self.variables if dim in each.dims)
            for other in others:
                if other.sizes[dim] != first.sizes[dim] and self.n_rows is not None:
                    raise InputError(
                        f"The lengths do not match: {other.name} has {other.sizes[dim]:,} values "
                        f"along {dim!r} but {first.name} has {first.sizes[dim]:,}."
                    )

    def plan(self, output_width: int | None = None) -> Plan:
        """Divide the grid into parts to read, for results with this many values in each row."""
        self._check_lengths()
        rows = self.block_rows(output_width)
        if any(dask_arrays.is_dask(variable.data) for variable in self.variables):
            joined_rows = None if output_width else rows  # Results keep the input's chunks.
            chunks = dask_arrays.AlignedChunks(self.variables, self.dims, joined_rows)
            parts = [Part(self._reader(at), at, nodes) for at, nodes in chunks.boxes(self.shape)]
            return Plan(parts, dask_arrays.graph_for(chunks.graph, parts))
        boxes = itertools.product(*map(even_spans, self.shape, self._block_shape(rows)))
        regions = (Region(self.shape, box) for box in boxes)
        return Plan([Part(self._reader(region), region) for region in regions])

    def read_rows(self, start: int, stop: int) -> Block:
        """Read some rows of a grid that has one dimension and no dask arrays."""
        return next(self._reader(Region(self.shape, (slice(start, stop),)))())

    def reader_of(self, box: tuple[slice, ...]) -> Callable[[], Iterator[Block]]:
        """Return a function that reads a box. It computes its own dask data, which saves memory."""
        self._check_lengths()
        return self._reader(Region(self.shape, box), alone=True)

    def chunk_shapes(self) -> Iterator[list[int]]:
        """Yield the shape of each variable's stored chunks, with 1 where it has no chunks."""
        for each in self.variables:
            sides = getattr(each.data, "chunksize", None) or getattr(each.data, "chunks", None)
            chunks = dict(zip(each.dims, sides or (), strict=False))
            yield [
                max(min(chunks.get(dim, 1), size), 1)
                for dim, size in zip(self.dims, self.shape, strict=True)
            ]

    def _block_shape(self, rows: int) -> list[int]:
        """Return the shape of a block of about ``rows`` that consists of whole stored chunks."""
        shape, *others = self.chunk_shapes()
        for other in others:
            grown = list(map(max, shape, other))
            if math.prod(grown) * self.n_features * 8 <= _LARGEST_ALIGNED_BYTES:
                shape = grown
        for axis in reversed(range(len(shape))):
            size, most = max(self.shape[axis], 1), max(1, rows // math.prod(shape))
            n_chunks = math.ceil(size / shape[axis])
            n_blocks = math.ceil(n_chunks / most)
            in_a_block = math.ceil(n_chunks / n_blocks)  # This makes the blocks equally long.
            shape[axis] = min(size, shape[axis] * in_a_block)
        return shape

    def _layout(self, variable: Variable, region: Region | None, alone: bool) -> _Layout:
        """Plan how to read one variable in a region.

        If ``alone``, the read computes a dask array itself, and depends on no other dask task.
        """
        sides = dict(zip(self.dims, region.box, strict=True)) if region else {}
        box = tuple(sides.get(dim, slice(0, size)) for dim, size in variable.sizes.items())
        own = next((dim for dim in variable.dims if dim not in self.dims), None)
        axes = tuple(
            variable.dims.index(d) if d in variable.dims else None for d in (*self.dims, own)
        )
        data = variable.data
        read: _Read | None = None
        if isinstance(data, StoredArray):
            read = partial(data.read, box) if data.portable else LocalRead(partial(data.read, box))
        elif not dask_arrays.is_dask(data):
            read = partial(already_read, (data[box], 0))
        elif alone:
            read = dask_arrays.reader_of(data[box])
        return _Layout(read, axes, variable.picks)

    def _reader(self, region: Region | None, alone: bool = False) -> _ReadBox:
        """Return a read of all variables in a region. ``_layout`` explains ``alone``."""
        layouts = tuple(self._layout(variable, region, alone) for variable in self.variables)
        return _ReadBox(layouts, self.weighted, region and region.shape)

    def passthrough(self, keys: Sequence[str | int]) -> Passthrough:
        """Return a reader of the passthrough columns that ``keys`` names.

        Each is a variable, or a dimension, which gives its coordinate or else its indices.
        """
        from streamgmm.inputs.grids.passthrough import columns_of

        if self.n_rows is None:
            raise InputError(f"The length of {self.name} is unknown. Call compute_chunk_sizes().")
        sizes = dict(zip(self.dims, self.shape, strict=True))
        variables = columns_of(self.offered, sizes, keys, self.name)

        def reader(region: Region) -> Callable[[], Any]:
            layouts = {each.name: self._layout(each, region, alone=True) for each in variables}
            return partial(_read_passthrough, layouts, region.shape)

        corner = Region(self.shape, tuple(slice(0, min(n, 1)) for n in self.shape))
        return Passthrough(reader(corner)().schema, reader)

    def locate(self, part: Part, row_in_part: int, row: int) -> str:
        """Describe a row's position, for an error message."""
        if len(self.dims) == 1 or part.region is None:
            return f"row {row}"
        indices = zip(self.dims, part.region.indices(np.array([row_in_part])), strict=True)
        return "index " + ", ".join(f"{dim}={at[0]}" for dim, at in indices)

    def bare_coordinates(self, dims: tuple[str, ...]) -> Any:
        """Return the coordinates over some dimensions, as a Dataset to write with results."""
        from streamgmm.inputs.grids.xarray_objects import bare_coordinates

        assert self.coordinates is not None
        return bare_coordinates(self.coordinates(), dims)

    def label(self, values: Any, name: str) -> Any:
        """Attach the input's xarray coordinates to the results, if it has any."""
        if not self.coordinates:
            return values
        from streamgmm.inputs.grids.xarray_objects import on_grid

        return on_grid(self.coordinates(), self.dims, values, name)


def _read_passthrough(layouts: dict[str, _Layout], shape: tuple[int, ...]) -> Any:
    """Read the passthrough columns of a box of this ``shape``, as an Arrow table."""
    from streamgmm.inputs.grids.passthrough import to_arrow

    values = {name: np.asarray(each.read()[0]) for name, each in layouts.items() if each.read}
    return to_arrow({name: layouts[name].flattened(values[name], shape)[:, 0] for name in values})
