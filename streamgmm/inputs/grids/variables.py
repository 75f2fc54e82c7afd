"""Arrays with named dimensions, wherever their values are kept."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array

ROWS, COLUMNS = "row", "column"  # the dimensions of an array that names none


class StoredArray:
    """An array that lives outside this process and is read a box at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...] | None = None
    portable = True
    remote = False

    def read(self, box: tuple[slice, ...]) -> tuple[Array, int]:
        """The values, and how many absent chunks read as a finite fill value."""
        raise NotImplementedError


@dataclass(frozen=True)
class Variable:
    """A NumPy, dask or stored array. ``picks`` chooses along its feature dimension."""

    name: str
    dims: tuple[str, ...]
    data: Any
    picks: tuple[int, ...] | None = None
    attributes: Mapping[Any, Any] = field(default_factory=dict)

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.data.shape, strict=True))

    @property
    def is_numeric(self) -> bool:
        return self.data.dtype.kind in "biuf"

    def load(self) -> Array:
        """All of the values; for small variables only."""
        if isinstance(self.data, StoredArray):
            return self.data.read(tuple(slice(0, n) for n in self.data.shape))[0]
        return np.asanyarray(self.data)


def picking(
    variables: Sequence[Variable], columns: Sequence[tuple[int, int | None]]
) -> list[Variable]:
    """The variables that yield these (variable, column within it) pairs, in order."""
    result = []
    for index, run in itertools.groupby(columns, key=lambda column: column[0]):
        variable, picks = variables[index], tuple(at for _, at in run if at is not None)
        result.append(replace(variable, picks=picks) if picks else variable)
    return result
