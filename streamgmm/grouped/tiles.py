"""Reads a grid in tiles. A tile is a rectangular region of cells, with all of their rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.validation import fingerprint
from streamgmm.core.exceptions import InputError
from streamgmm.core.notices import warn
from streamgmm.grouped.cell_grid import Box, CellGrid, shape_of
from streamgmm.grouped.maps import free_name
from streamgmm.inputs.grids.grid import Grid
from streamgmm.inputs.samples import Samples, keys_of, missing_codes, sources_of
from streamgmm.inputs.source import Block

_LONGEST_CELL = 2**23  # A cell with more values is fitted in passes, like a group of a table.
_LEAST_BYTES = 2**24  # small chunks are joined into tiles of about this size
_TILES_IN_MEMORY = 4  # each of two threads has a tile, and a copy of it while it is read
_MOST_REREADS = 16  # A stored chunk may be read this many times without a warning.


class Tile(NamedTuple):
    """The values and weights of some cells. Each cell has n rows of D features."""

    locations: Array  # (cells, n, D)
    weights: Array | None  # (cells, n)
    absent_chunks: int  # the number of chunks that the store did not have

    def block(self, cell: int) -> Block:
        return Block(self.locations[cell], None if self.weights is None else self.weights[cell])

    @property
    def fingerprint(self) -> int:
        """A hash that changes if a value changes, or if it moves to another cell."""
        blocks = map(self.block, range(len(self.locations)))
        # A float holds 52 bits of each cell's hash exactly.
        hashes = [[fingerprint(b.locations, b.weights) >> 12, i] for i, b in enumerate(blocks)]
        return fingerprint(np.array(hashes, float), None)


class _TilePart(NamedTuple):
    """The region of one input that belongs to a tile. ``axes`` are the dimensions of the keys."""

    read: Callable[[], Iterator[Block]]
    shape: tuple[int, ...]
    axes: list[int]

    def by_cell(self, rows: Array) -> Array:
        """Rearrange the rows that were read, so that the first axis is the cell."""
        trailing, n_cells = rows.shape[1:], math.prod(self.shape[axis] for axis in self.axes)
        rows = np.moveaxis(rows.reshape(*self.shape, *trailing), self.axes, range(len(self.axes)))
        return np.ascontiguousarray(rows, float).reshape(n_cells, -1, *trailing)


@dataclass(frozen=True, repr=False)
class ReadTile:
    """The task that reads one tile."""

    parts: list[_TilePart]
    missing_codes: tuple[float, ...]  # numbers that stand for a missing value
    token: Any  # the name of this task for dask

    def __dask_tokenize__(self) -> Any:
        return self.token

    def __call__(self) -> Tile:
        locations, weights, absent = [], [], 0
        for part in self.parts:
            (block,) = part.read()
            block = block.masked(self.missing_codes) if self.missing_codes else block
            locations.append(part.by_cell(block.locations))
            weights += [] if block.weights is None else [part.by_cell(block.weights)]
            absent += block.absent_chunks
        return Tile(_join_rows(locations), _join_rows(weights) if weights else None, absent)


def _join_rows(parts: list[Array]) -> Array:
    """Join arrays from several inputs, so that each cell has its rows from all of them."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def _grids_in(samples: Samples) -> list[Grid]:
    """Return the inputs up to the first one that is not a grid of cells.

    In a grid of cells, the keys are dimensions, and at least one other dimension has the rows.
    """
    by, grids = set(keys_of(samples)), []
    for source in sources_of(samples):
        if not (isinstance(source, Grid) and source.coordinates and by < set(source.dims)):
            break
        grids.append(source)
    return grids


def grid_of(samples: Samples) -> Any:
    """Return the first input's coordinates for the keys, or None if the keys are not dimensions."""
    grids, dims = _grids_in(samples), tuple(map(str, keys_of(samples)))
    if grids and (taken := [dim for dim in dims if free_name(dim) != dim]):
        raise InputError(f"The maps have a {taken[0]!r} of their own. Rename that dimension.")
    return grids[0].bare_coordinates(dims).compute() if grids else None


def are_cells(samples: Samples) -> bool:
    """Return whether the groups are cells of a grid, and are short enough to be read in tiles."""
    grids = _grids_in(samples)
    if len(grids) < len(sources_of(samples)) or not samples.n_rows:
        return False
    n_cells = math.prod(grids[0].shape[grids[0].dims.index(str(d))] for d in keys_of(samples))
    return samples.n_rows // n_cells * samples.n_features <= _LONGEST_CELL


class Tiling:
    """Cuts a grid into tiles, so that the tiles in memory at one time fit in ``n_bytes``.

    ``coordinates`` come from ``grid_of``. ``sides`` has the tiles' slices along each dimension,
    ``boxes`` has the region of each tile, and ``cell_length`` is the number of rows in a cell.
    """

    def __init__(self, samples: Samples, coordinates: Any, n_bytes: int) -> None:
        grids = self._grids = _grids_in(samples)
        self._dims, self._missing_codes = tuple(map(str, keys_of(samples))), missing_codes(samples)
        self.grid, self.n_rows = self._common_cells(coordinates), samples.n_rows or 0
        self.is_weighted, self.in_memory = grids[0].weighted, all(each.in_memory for each in grids)
        self.cell_length, shape = self.n_rows // self.grid.size, self.grid.shape
        cell_bytes = 8 * self.cell_length * (grids[0].n_features + grids[0].weighted)
        most = max(n_bytes // _TILES_IN_MEMORY // cell_bytes, 1)
        chunk = np.max([self._along_keys(g, each) for g in grids for each in g.chunk_shapes()], 0)
        tile = _tile_shape(chunk.tolist(), shape, min(_LEAST_BYTES // cell_bytes, most), most)
        self.sides = [
            [slice(at, min(at + step, size)) for at in range(0, size, step)]
            for size, step in zip(shape, tile, strict=True)
        ]
        indices = np.ndindex(*map(len, self.sides))
        self.boxes = dict(zip(indices, itertools.product(*self.sides), strict=True))
        if (rereads := np.ceil(chunk / tile).prod()) > _MOST_REREADS:
            warn(
                f"A chunk of {grids[0].name} spans far more cells than can be held at once, so it "
                f"is read {rereads:,.0f} times. Raise sample_memory, or store smaller tiles."
            )

    def _along_keys(self, grid: Grid, values: Sequence[int]) -> list[int]:
        """From one value for each dimension of the ``grid``, pick those of the keys."""
        return [values[grid.dims.index(dim)] for dim in self._dims]

    def _common_cells(self, coordinates: Any) -> CellGrid:
        """Return the cells of the first input, and check that all inputs have the same cells."""
        first, *others = self._grids
        shape = self._along_keys(first, first.shape)
        for grid in others:
            theirs = grid.bare_coordinates(self._dims)
            if self._along_keys(grid, grid.shape) != shape or not all(
                dim in theirs.coords and theirs[dim].variable.equals(coordinates[dim].variable)
                for dim in coordinates.indexes
            ):
                raise InputError(f"{grid.name} has other cells than {first.name}.")
        scalars = [name for name, each in coordinates.coords.items() if others and not each.dims]
        return CellGrid(self._dims, shape, coordinates.drop_vars(scalars))

    def reader(self, box: Box, token: Any) -> ReadTile:
        """Return the task that reads the tile at ``box``. ``token`` names it for dask."""
        parts, sides = [], dict(zip(self._dims, box, strict=True))
        for grid in (each for each in self._grids if each.n_rows):
            sizes = zip(grid.dims, grid.shape, strict=True)
            region = tuple(sides.get(dim, slice(0, size)) for dim, size in sizes)
            axes = self._along_keys(grid, range(len(region)))
            parts.append(_TilePart(grid.reader_of(region), shape_of(region), axes))
        return ReadTile(parts, self._missing_codes, token)


def _tile_shape(chunk: list[int], shape: Sequence[int], least: int, most: int) -> list[int]:
    """Return the shape of a tile, from that of a stored ``chunk`` in a grid of this ``shape``.

    A large chunk is cut evenly to at most ``most`` cells. A small one is repeated up to ``least``.
    """
    tile = list(chunk)
    for axis, side in enumerate(chunk):
        longest = max(most * side // math.prod(tile), 1)
        tile[axis] = math.ceil(side / math.ceil(side / longest))
    for axis in reversed(range(len(tile))):
        tile[axis] = min(tile[axis] * max(least // math.prod(tile), 1), shape[axis])
    return tile
