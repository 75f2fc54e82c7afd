"""Arrow tables, and the data frames that narwhals knows, such as those of polars."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pyarrow as pa

from streamgmm.core.arrays import Array
from streamgmm.inputs import arrays
from streamgmm.inputs.columns.roles import Column, find_all
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.grids.grid import Grid
from streamgmm.inputs.grids.variables import ROWS, Variable
from streamgmm.inputs.tables.arrow import HEAD_ROWS, Field, choose_fields, index_columns


def open_object(data: Any, selection: Selection) -> Grid:
    """Of a lazy frame, the chosen columns are collected."""
    frame, named = _as_frame(data)

    def table(part: Any) -> Any:
        return (part.collect() if isinstance(part, nw.LazyFrame) else part).to_arrow()

    head = table(frame.head(HEAD_ROWS))
    grid = of_arrow(head, lambda names: table(frame.select(names)), selection, named)
    backend = (frame.head(0).collect() if isinstance(frame, nw.LazyFrame) else frame).implementation
    grid.labeller = partial(_in_kind, backend)
    offer = list(map(Column, head.column_names))
    grid.table = lambda keys: table(
        frame.select([offer[i].name for i in find_all(offer, keys, "X")])
    )
    return grid


def _as_frame(data: Any) -> tuple[Any, bool]:
    """And whether its columns have names of their own."""
    if isinstance(data, pa.Array):
        data = pa.chunked_array([data])
    frame = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(frame, nw.Series):
        return frame.alias(frame.name or "values").to_frame(), bool(frame.name)
    if frame is data or nw.get_level(frame) == "interchange":
        frame = nw.from_native(pa.table(data))
    schema = frame.collect_schema()
    if wide := [name for name, kind in schema.items() if kind in (nw.Int128, nw.UInt128)]:
        frame = frame.with_columns(nw.col(*wide).cast(nw.Float64))  # Arrow has no such type
    return frame, schema.names() != [f"column_{i}" for i in range(len(schema))]


def of_arrow(
    head: Any, select: Callable[[list[str]], Any], selection: Selection, named: bool
) -> Grid:
    """A table that starts with ``head``. ``select`` gives whole columns."""
    chosen = choose_fields(
        head.schema, head.select, selection, "X", index_columns(head.schema), named
    )
    table = select(chosen.names)

    def variable(field: Field) -> Variable:
        values = field.values(table, "X")
        if values.shape[1] == 1:
            return Variable(repr(field.name), (ROWS,), values[:, 0])
        return Variable(repr(field.name), (ROWS, f"{field.name} item"), values)

    weight = (
        variable(chosen.weight) if chosen.weight else arrays.weight_variable(selection, (ROWS,))
    )
    grid = Grid("X", [variable(each) for each in chosen.features], weight, (ROWS,))
    grid.adopt(chosen.choice)
    return grid


def _in_kind(backend: Any, values: Array, name: str) -> Any:
    values = np.asarray(values)
    if values.ndim == 1:
        return nw.new_series(name, values, backend=backend).to_native()
    columns = {str(k): np.ascontiguousarray(each) for k, each in enumerate(values.T)}
    return nw.from_dict(columns, backend=backend).to_native()
