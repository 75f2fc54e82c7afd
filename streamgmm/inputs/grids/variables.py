"""Defines a variable: an array with named dimensions, wherever its values are stored."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array

ROWS, COLUMNS = "row", "column"  # the dimensions of an array that names none


class StoredArray:
    """An array that is stored outside this process. It is read one box at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...] | None = None
    portable = True  # A worker on another machine can read it.
    remote = False  # It is read over a network.

    def read(self, box: tuple[slice, ...]) -> tuple[Array, int]:
        """Return the values, and how many absent chunks were read as a finite fill value."""
        raise NotImplementedError


@dataclass(frozen=True)
class Variable:
    """A NumPy, dask or stored array with named dimensions."""

    name: str
    dims: tuple[str, ...]
    data: Any
    picks: tuple[int, ...] | None = None  # the indices of the features to use, or None for all
    attributes: Mapping[Any, Any] = field(default_factory=dict)

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.data.shape, strict=True))

    @property
    def is_numeric(self) -> bool:
        return self.data.dtype.kind in "biuf"

    def own_shape(self, sample_dims: Collection[str]) -> list[int]:
        """Return the shape of the values that belong to one sample."""
        return [size for dim, size in self.sizes.items() if dim not in sample_dims]

    def load(self) -> Array:
        """Return all of the values. Use this only for small variables."""
        if isinstance(self.data, StoredArray):
            return self.data.read(tuple(slice(0, n) for n in self.data.shape))[0]
        return np.asanyarray(self.data)


def pick_columns(values: Array, picks: tuple[int, ...] | None) -> Array:
    """Take some indices along the last axis. Nothing is copied if all are taken in order."""
    takes_all = picks is None or picks == tuple(range(values.shape[-1]))
    return values if takes_all else values[..., picks]
