"""The keys of a grid's cells, and the cell that a key names."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.keys import Key, Keys, identity, plain
from streamgmm.inputs.grids.grid import Grid
from streamgmm.inputs.samples import Samples, sources_of

Box = tuple[slice, ...]  # a rectangular region of a grid, with a slice for each dimension
UNKNOWN = -1  # the index for a key that no group has


def shape_of(box: Sequence[slice]) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in box)


class CellGrid:
    """The cells of a grid, numbered in C order. ``coordinates`` is an xarray Dataset.

    A cell's key is its coordinates. If a dimension has no coordinate, the index is used.
    """

    def __init__(self, dims: Sequence[str], shape: Sequence[int], coordinates: Any) -> None:
        self.dims, self.shape, self.coordinates = tuple(dims), tuple(shape), coordinates
        self.size = math.prod(shape)
        self.axes = [
            coordinates[dim].to_numpy() if dim in coordinates.coords else np.arange(size)
            for dim, size in zip(dims, shape, strict=True)
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        return CellGrid, (self.dims, self.shape, self.coordinates)

    @cached_property
    def _values(self) -> list[list[Key]]:
        """For each dimension, its coordinate in the form that keys have."""
        return [list(map(plain, axis)) for axis in self.axes]

    def keys(self, box: Box | None = None) -> Iterator[Key]:
        """Iterate over the keys of the cells in a ``box``, or of all cells."""
        sides = box or [slice(None)] * len(self.dims)
        parts = [values[side] for values, side in zip(self._values, sides, strict=True)]
        return itertools.product(*parts) if len(parts) > 1 else iter(parts[0])

    def key_at(self, indices: Sequence[Any]) -> Key:
        """Return the key of the cell that has these indices along the dimensions."""
        return next(self.keys(tuple(slice(i, i + 1) for i in indices)))

    @cached_property
    def _lookups(self) -> list[dict[Key, int]]:
        """For each dimension, a dict from each value of its coordinate to the index."""
        lookups = [{identity(v): i for i, v in enumerate(values)} for values in self._values]
        for dim, size, lookup in zip(self.dims, self.shape, lookups, strict=True):
            if len(lookup) < size:
                raise InputError(f"The coordinate {dim!r} repeats a value, so it names no cell.")
        return lookups

    def index_of(self, key: Any) -> int:
        """Return the index of the cell that has this key, or ``UNKNOWN``."""
        parts = key if isinstance(key, tuple | list) and len(self.dims) > 1 else [key]
        pairs = zip(self._lookups, parts, strict=False)
        found = [lookup.get(identity(plain(part)), -1) for lookup, part in pairs]
        is_known = len(parts) == len(self.dims) and min(found) >= 0
        return int(np.ravel_multi_index(found, self.shape)) if is_known else UNKNOWN

    def indices_of(self, keys: Keys) -> Array:
        """Return the index of each row's cell, or ``UNKNOWN``."""
        found = [
            np.array([*(lookup.get(identity(value), -1) for value in values), -1])[codes]
            for lookup, values, codes in zip(self._lookups, keys.values, keys.codes, strict=True)
        ]
        indices = np.asarray(np.ravel_multi_index(found, self.shape, mode="clip"))
        indices[np.min(found, axis=0) < 0] = UNKNOWN
        return indices

    def check_matches(self, samples: Samples) -> None:
        """Refuse a new input if it is a grid whose cells cannot be matched to the fitted cells.

        Where the fitted grid has a coordinate, the input needs one. Elsewhere, sizes must be equal.
        """
        for grid in sources_of(samples):
            if not (isinstance(grid, Grid) and grid.coordinates):
                continue
            sizes, theirs = dict(zip(grid.dims, grid.shape, strict=True)), grid.coordinates()
            for dim, size in zip(self.dims, self.shape, strict=True):
                is_labelled = dim in self.coordinates.coords
                if dim in sizes and not (dim in theirs if is_labelled else sizes[dim] == size):
                    lacking = grid.name if is_labelled else "the fitted grid"
                    raise InputError(
                        f"The cells of {grid.name} cannot be identified along {dim!r}: {lacking} "
                        "has no coordinate there. Assign one to both."
                    )
