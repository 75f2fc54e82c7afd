"""Turns a grid's variables into passthrough columns, and decodes their dates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from streamgmm.core.arrays import Array
from streamgmm.inputs.columns.keys import plain
from streamgmm.inputs.columns.roles import Column, find_all
from streamgmm.inputs.grids import cf
from streamgmm.inputs.grids.variables import StoredArray, Variable


class _Times(StoredArray):
    """Decodes times that are stored as numbers."""

    def __init__(self, variable: Variable) -> None:
        self._stored, self._attributes = variable.data, variable.attributes
        self.shape, self.portable = variable.data.shape, variable.data.portable

    def read(self, box: tuple[slice, ...]) -> tuple[Array, int]:
        return cf.times(self._stored.read(box)[0], self._attributes), 0


class _Indices(StoredArray):
    """Gives 0, 1, 2… for a dimension that has no coordinate."""

    def __init__(self, size: int) -> None:
        self.shape = (size,)

    def read(self, box: tuple[slice, ...]) -> tuple[Array, int]:
        return np.arange(box[0].start, box[0].stop), 0


def columns_of(
    offered: Sequence[Variable], sizes: dict[str, int], keys: Sequence[str | int], source: str
) -> list[Variable]:
    """Return a variable for each column that ``keys`` name. A sample dimension may be named too.

    ``sizes`` has the length of each sample dimension. ``source`` names the input in errors.
    """
    columns = []
    for each in offered:
        own = each.own_shape(sizes)
        if cf.is_time(each.attributes) and isinstance(each.data, StoredArray):
            each = replace(each, data=_Times(each))
        if not own:
            columns.append(each)
        elif len(own) == 1 and len(each.dims) > 1:
            names = (f"{each.name}[{i}]" if each.name else str(i) for i in range(own[0]))
            columns += [replace(each, name=name, picks=(i,)) for i, name in enumerate(names)]
    taken = {each.name for each in columns}
    columns += [
        Variable(dim, (dim,), _Indices(n)) for dim, n in sizes.items() if dim in set(keys) - taken
    ]
    return [columns[i] for i in find_all([Column(each.name) for each in columns], keys, source)]


def to_arrow(columns: dict[str, Array]) -> Any:
    return pa.table({name: _to_arrow_array(values) for name, values in columns.items()})


def _to_arrow_array(values: Array) -> Any:
    """Convert an array to Arrow. Objects and bytes become text, and NaN becomes null."""
    if values.dtype.kind in "OSTU":
        items = map(plain, values.tolist())
        return pa.array([None if each is None else str(each) for each in items], pa.string())
    return pa.array(values.astype(values.dtype.newbyteorder("=")), from_pandas=True)
