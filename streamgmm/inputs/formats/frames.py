"""Reads Arrow tables, and the data frames that narwhals supports, such as those of polars."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pyarrow as pa

from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.source import Passthrough
from streamgmm.inputs.tables.arrow import ArrowTable, describe_columns, to_numbers
from streamgmm.inputs.tables.table import HEAD_ROWS, ColumnRead, LoadedTable, passthrough_of
from streamgmm.io.remote import input_errors


def open_object(data: Any, selection: Selection) -> LoadedTable:
    return LoadedTable(NarwhalsTable(data, selection), selection)


class NarwhalsTable(ArrowTable):
    """A frame or series that narwhals supports. A lazy one computes only the chosen columns."""

    def __init__(self, data: Any, selection: Selection) -> None:
        with input_errors("X cannot be read as a table"):
            self._frame, named = _as_frame(data)
            head = _collect(self._frame.head(HEAD_ROWS))
            self._backend, head = head.implementation, head.to_arrow()
        self.schema = head.schema
        self.assign_roles(describe_columns(head.schema, head.select), selection, named)

    def _select(self, names: list[str]) -> Any:
        """Compute the named columns, and return them as an Arrow table."""
        with input_errors("X cannot be read as a table"):
            return _collect(self._frame.select(names)).to_arrow()

    def reader(self, span: slice, block_rows: int) -> ColumnRead:
        table = self._select(self.chosen_names)[span]
        return lambda: [[to_numbers(table[each.name], each, self.name) for each in self.chosen]]

    def passthrough(self, keys: Sequence[str | int]) -> Passthrough:
        return passthrough_of(self._select(self.find_fields(keys).names))

    def label(self, values: Any, name: str) -> Any:
        values = np.asarray(values)
        if values.ndim == 1:
            return nw.new_series(name, values, backend=self._backend).to_native()
        columns = {str(k): np.ascontiguousarray(each) for k, each in enumerate(values.T)}
        return nw.from_dict(columns, backend=self._backend).to_native()


def _collect(frame: Any) -> Any:
    """Compute a frame if it is lazy."""
    return frame.collect() if isinstance(frame, nw.LazyFrame) else frame


def _as_frame(data: Any) -> tuple[Any, bool]:
    """Return a narwhals frame, and whether its columns have names that a user gave them."""
    if isinstance(data, pa.Array):
        data = pa.chunked_array([data])
    frame = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(frame, nw.Series):
        return frame.alias(frame.name or "values").to_frame(), bool(frame.name)
    if frame is data or nw.get_level(frame) == "interchange":
        frame = nw.from_native(pa.table(data))
    schema = frame.collect_schema()
    if wide := [name for name, kind in schema.items() if kind in (nw.Int128, nw.UInt128)]:
        frame = frame.with_columns(nw.col(*wide).cast(nw.Float64))  # Arrow has no such type.
    return frame, schema.names() != [f"column_{i}" for i in range(len(schema))]
