"""A grid's cells in tiles, each of which is read over all of its other dimensions at once."""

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
from streamgmm.grouped.maps import free_name
from streamgmm.inputs.grids.grid import Grid
from streamgmm.inputs.samples import Samples, keys_of, missing_codes, sources_of
from streamgmm.inputs.source import Block

Box = tuple[slice, ...]

_LONGEST_CELL = 2**23  # values; a longer one is better fitted in passes, as a table's group is
_LEAST_BYTES = 2**24  # of a tile, where the chunks leave the choice
_TILES_IN_MEMORY = 4  # a tile, and a copy while it is read, on two threads
_MOST_REREADS = 16  # of a stored chunk, without a warning


class Tile(NamedTuple):
    """Locations (cells, n, D), and weights (cells, n) or None."""

    locations: Array
    weights: Array | None
    absent_chunks: int

    def block(self, cell: int) -> Block:
        return Block(self.locations[cell], None if self.weights is None else self.weights[cell])

    @property
    def fingerprint(self) -> int:
        """Of the values, and of which cell has them."""
        blocks = map(self.block, range(len(self.locations)))
        # 52 bits of each cell's, which a float holds exactly.
        marks = [[fingerprint(b.locations, b.weights) >> 12, i] for i, b in enumerate(blocks)]
        return fingerprint(np.array(marks, float), None)


class _Share(NamedTuple):
    """One input's part of a tile: its read, its shape, and where the cells' dimensions are."""

    read: Callable[[], Iterator[Block]]
    shape: list[int]
    axes: list[int]

    def by_cell(self, values: Array) -> Array:
        trailing, n_cells = values.shape[1:], math.prod(self.shape[axis] for axis in self.axes)
        values = np.moveaxis(
            values.reshape(*self.shape, *trailing), self.axes, range(len(self.axes))
        )
        return np.ascontiguousarray(values, float).reshape(n_cells, -1, *trailing)


@dataclass(frozen=True, repr=False)
class ReadTile:
    shares: list[_Share]
    codes: tuple[float, ...]
    token: Any

    def __dask_tokenize__(self) -> Any:
        return self.token

    def __call__(self) -> Tile:
        locations, weights, absent = [], [], 0
        for share in self.shares:
            (block,) = share.read()
            block = block.masked(self.codes) if self.codes else block
            locations.append(share.by_cell(block.locations))
            weights += [] if block.weights is None else [share.by_cell(block.weights)]
            absent += block.absent_chunks
        return Tile(_in_turn(locations), _in_turn(weights) if weights else None, absent)


def _in_turn(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def grid_of(samples: Samples) -> Any:
    """The coordinates of the first input, if the keys are dimensions of it; or else None."""
    first, dims = sources_of(samples)[0], tuple(map(str, keys_of(samples)))
    if not (isinstance(first, Grid) and first.coordinates and set(dims) < set(first.dims)):
        return None
    if taken := [dim for dim in dims if free_name(dim) != dim]:
        raise InputError(f"The maps have a {taken[0]!r} of their own. Rename that dimension.")
    return first.bare_coordinates(dims).compute()


def are_cells(samples: Samples) -> bool:
    """Whether the keys are dimensions of a grid, and others are left to fit over."""
    sources, by = sources_of(samples), set(keys_of(samples))
    grids = [s for s in sources if isinstance(s, Grid) and s.coordinates and by < set(s.dims)]
    if len(grids) < len(sources) or not samples.n_rows:
        return False
    n_cells = math.prod(
        n for dim, n in zip(grids[0].dims, grids[0].shape, strict=True) if dim in by
    )
    return samples.n_rows // n_cells * samples.n_features <= _LONGEST_CELL


class Tiling:
    """Several inputs follow one another in each cell, so they must have the same cells."""

    def __init__(self, samples: Samples, n_bytes: int) -> None:
        grids = [each for each in sources_of(samples) if isinstance(each, Grid)]
        self._grids, self._codes = grids, missing_codes(samples)
        self.dims = tuple(map(str, keys_of(samples)))
        self.shape = tuple(self._on_cells(grids[0], grids[0].shape))
        self.coordinates = self._common_coordinates()
        self.n_rows = samples.n_rows or 0
        self.is_weighted, self.in_memory = grids[0].weighted, all(each.in_memory for each in grids)
        self.cell_length = self.n_rows // math.prod(self.shape)
        cell_bytes = 8 * self.cell_length * (grids[0].n_features + grids[0].weighted)
        most = max(n_bytes // _TILES_IN_MEMORY // cell_bytes, 1)
        stored = np.max([self._on_cells(g, each) for g in grids for each in g.chunk_shapes()], 0)
        tile = _fitted_to(stored.tolist(), self.shape, min(_LEAST_BYTES // cell_bytes, most), most)
        self.sides = [
            [slice(at, min(at + step, size)) for at in range(0, size, step)]
            for size, step in zip(self.shape, tile, strict=True)
        ]
        if (rereads := np.ceil(stored / tile).prod()) > _MOST_REREADS:
            warn(
                f"A chunk of {grids[0].name} spans far more cells than can be held at once, so it "
                f"is read {rereads:,.0f} times. Raise sample_memory, or store smaller tiles."
            )

    def _on_cells(self, grid: Grid, values: Sequence[int]) -> list[int]:
        return [values[grid.dims.index(dim)] for dim in self.dims]

    def _common_coordinates(self) -> Any:
        first, *others = (each.bare_coordinates(self.dims) for each in self._grids)
        scalars = [name for name, each in first.coords.items() if others and not each.dims]
        first = first.drop_vars(scalars).compute()
        for grid, other in zip(self._grids[1:], others, strict=True):
            is_alike = tuple(self._on_cells(grid, grid.shape)) == self.shape and all(
                dim in other.coords and other[dim].variable.equals(first[dim].variable)
                for dim in first.indexes
            )
            if not is_alike:
                raise InputError(f"{grid.name} has other cells than {self._grids[0].name}.")
        return first

    def boxes(self) -> Iterator[tuple[tuple[int, ...], Box]]:
        """Each tile's index and its cells."""
        indices = itertools.product(*(range(len(side)) for side in self.sides))
        return zip(indices, itertools.product(*self.sides), strict=True)

    def reader(self, box: Box, token: Any) -> ReadTile:
        shares, sides = [], dict(zip(self.dims, box, strict=True))
        for grid in (each for each in self._grids if each.n_rows):
            own = tuple(
                sides.get(d, slice(0, n)) for d, n in zip(grid.dims, grid.shape, strict=True)
            )
            shape, axes = [s.stop - s.start for s in own], self._on_cells(grid, range(len(own)))
            shares.append(_Share(grid.reader_of(own), shape, axes))
        return ReadTile(shares, self._codes, token)


def _fitted_to(chunk: list[int], shape: Sequence[int], least: int, most: int) -> list[int]:
    """A stored chunk, cut evenly to ``most`` cells or repeated to about ``least``."""
    tile = list(chunk)
    for axis, side in enumerate(chunk):
        longest = max(most * side // math.prod(tile), 1)
        tile[axis] = math.ceil(side / math.ceil(side / longest))
    for axis in reversed(range(len(tile))):
        tile[axis] = min(tile[axis] * max(least // math.prod(tile), 1), shape[axis])
    return tile
