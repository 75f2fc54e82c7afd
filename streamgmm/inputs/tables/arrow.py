"""Describes Arrow columns and converts them to numbers, whether from a file or from memory."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.roles import Column, find_all
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.grids.variables import pick_columns
from streamgmm.inputs.tables.table import ChosenColumn, Table
from streamgmm.io.remote import input_errors


class ArrowTable(Table):
    """A table that is read as Arrow data. Its columns are read by name."""

    schema: Any

    def assign_roles(self, columns: Sequence[Column], selection: Selection, named: bool) -> None:
        """Choose the columns, and refuse a chosen name that several columns share."""
        super().assign_roles(columns, selection, named)
        self.chosen_names = list(dict.fromkeys(each.name for each in self.chosen))
        counts = Counter(each.name for each in columns)
        if twice := [name for name in self.chosen_names if counts[name] > 1]:
            raise InputError(f"{self.name} has several columns named {twice[0]!r}. Rename them.")

    def find_fields(self, keys: Sequence[str | int]) -> Any:
        """Return the schema of the columns with these names or positions."""
        positions = find_all(list(map(Column, self.schema.names)), keys, self.name)
        return pa.schema([self.schema.field(i) for i in positions])


def describe_columns(schema: Any, read_head: Callable[[list[str]], Any]) -> list[Column]:
    """Return a ``Column`` for each field of an Arrow schema.

    ``read_head`` returns the first rows of the named columns. It is used to find the length of
    lists.
    """
    # The columns of a saved pandas index are not features by default.
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    lists = [each.name for each in schema if _is_list(each.type)]
    head: Any = read_head(lists) if lists else None
    return [
        Column(
            each.name,
            usable=_is_numeric(each.type),
            default=each.name not in index and not each.name.startswith("__index_level_"),
            list_length=_list_length(head[each.name]) if each.name in lists else 0,
        )
        for each in schema
    ]


def to_numbers(column: Any, chosen: ChosenColumn, source: str) -> Array:
    """Return an Arrow column as a 2-D array of floats. A missing list gives a row of NaN."""
    column, length = _unwrap_tensors(column), chosen.list_length
    if not length:
        with input_errors(f"Column {chosen.name!r} of {source} does not hold real numbers"):
            return _floats(column)[:, None]
    lengths = pc.list_value_length(column).to_numpy(zero_copy_only=False)
    present = ~np.isnan(lengths)
    if (wrong := lengths[present & (lengths != length)]).size:
        raise InputError(
            f"Column {chosen.name!r} of {source} has lists of both {length} and "
            f"{wrong[0]:.0f} numbers. All must be of one length."
        )
    values = _floats(pc.list_flatten(column)).reshape(-1, length)
    if not present.all():
        values, lists = np.full((len(present), length), np.nan), values
        values[present] = lists
    return pick_columns(values, chosen.items)


def _is_numeric(kind: Any) -> bool:
    checks = pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal
    return any(check(kind) for check in checks)


def _is_list(kind: Any) -> bool:
    """Return whether an Arrow type is a list of numbers. A tensor is stored as one."""
    kind = kind.storage_type if isinstance(kind, pa.FixedShapeTensorType) else kind
    checks = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list
    return any(check(kind) for check in checks) and _is_numeric(kind.value_type)


def _unwrap_tensors(column: Any) -> Any:
    """Return a column of tensors as a column of flat lists. Other columns are unchanged."""
    is_tensor = isinstance(column.type, pa.FixedShapeTensorType)
    return column.cast(column.type.storage_type) if is_tensor else column


def _list_length(column: Any) -> int:
    """Return the length of the first list in a column, or else the length in its type, or 0."""
    column = _unwrap_tensors(column)
    lengths = pc.list_value_length(column).drop_null()
    return int(lengths[0].as_py() if len(lengths) else getattr(column.type, "list_size", 0))


def _floats(column: Any) -> Array:
    """Convert an Arrow column to NumPy floats. float32 is kept, and others become float64."""
    if column.type != pa.float32():
        column = column.cast(pa.float64(), safe=False)
    return np.asarray(column.to_numpy(zero_copy_only=False))
