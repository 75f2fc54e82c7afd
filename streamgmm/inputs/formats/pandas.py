"""Reads pandas and dask DataFrames."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.inputs import arrays
from streamgmm.inputs.columns.keys import plain
from streamgmm.inputs.columns.roles import IN_MEMORY, Column, find
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.grids import dask_arrays
from streamgmm.inputs.source import Part, Passthrough, Plan, Source
from streamgmm.inputs.tables.table import (
    HEAD_ROWS,
    ChosenColumn,
    ColumnRead,
    LoadedTable,
    Table,
    passthrough_of,
)
from streamgmm.io.remote import input_errors

_WEIGHT = "__sample_weight__"
_NUMERIC_OBJECTS = "floating", "integer", "mixed-integer-float", "decimal", "boolean"


def open_object(data: Any, selection: Selection) -> Source:
    """Open a pandas or dask DataFrame or Series, together with any separate weights."""
    frame, weights = data.to_frame() if data.ndim == 1 else data, selection.weight_array
    if isinstance(frame, pd.DataFrame):
        arrays.check_order({"X": frame, "sample_weight": weights})
        return LoadedTable(PandasTable(frame, selection), selection)
    if weights is None:
        return DaskTable(frame, selection)
    if arrays.is_instance(weights, "dask.dataframe", "Series"):
        with input_errors("The index of sample_weight does not match that of X", TypeError):
            return DaskTable(frame, selection)
    if selection.keys_and_time:
        raise InputError(
            "With by or times, the weights of a dask DataFrame must be a column or a Series."
        )
    # An array of weights is matched by position, so the length of each partition is needed.
    table = PandasTable(frame, selection)
    columns = frame[[frame.columns[each.position] for each in table.chosen]]
    only_weights = Selection(weights=weights, storage_options=selection.storage_options)
    grid = arrays.source(columns.astype(float).to_dask_array(lengths=True), only_weights)
    grid.adopt(table.choice)
    return grid


class PandasTable(Table):
    """A pandas DataFrame. An integer means the column of that name, or else a position."""

    def __init__(self, frame: Any, selection: Selection) -> None:
        self._frame = frame
        columns = [self._describe(i, *each) for i, each in enumerate(frame.dtypes.items())]
        # Numbers such as years count as column names, but pandas' default 0, 1, 2… do not.
        named = set(frame.columns) != set(range(len(columns)))
        by_label = selection.with_keys(lambda key: str(key) if key in frame.columns else key)
        self.assign_roles(columns, by_label, named)

    def _describe(self, position: int, label: Any, dtype: Any) -> Column:
        """Describe one column. In a column of objects, the values show whether it is numeric."""
        is_numeric, length = dtype.kind in "biuf" or str(dtype).startswith("decimal"), 0
        if dtype.kind == "O" and isinstance(self._frame, pd.DataFrame):
            column = self._frame.iloc[:, position]
            length = _list_length(column)
            if dtype == np.dtype(object):
                found = pd.api.types.infer_dtype(column, skipna=True)
                is_numeric = found in _NUMERIC_OBJECTS
        return Column(str(label), is_numeric, list_length=length)

    def reader(self, span: slice, block_rows: int) -> ColumnRead:
        columns = self._frame.iloc[span].iloc
        return lambda: [[_to_numbers(columns[:, each.position], each) for each in self.chosen]]

    def passthrough(self, keys: Sequence[str | int]) -> Passthrough:
        return passthrough_of(_to_arrow(self._frame, keys))

    def label(self, values: Any, name: str) -> Any:
        return _with_index(np.asarray(values), self._frame.index, name)


class DaskTable(PandasTable):
    """A dask DataFrame, with a part for each partition.

    All columns are selected at once, because dask may partition two selections differently.
    """

    def __init__(self, frame: Any, selection: Selection) -> None:
        super().__init__(frame, selection)
        if selection.weight_array is not None:
            frame, self.weighted = frame.assign(**{_WEIGHT: selection.weight_array}), True
            self.chosen.append(ChosenColumn(-1, _WEIGHT))
        self._labels = [frame.columns[each.position] for each in self.chosen]
        labels = [*frame.columns, *_index_levels(frame._meta)]
        self._keys = [labels[i] for i in _find_positions(frame._meta, selection.keys_and_time)]
        wanted = [*self._labels, *(key for key in self._keys if key in frame.columns)]
        self._frame = frame[list(dict.fromkeys(wanted))].optimize()

    def reader(self, span: slice, block_rows: int) -> ColumnRead:
        return partial(_read_partition, self._labels, self.chosen)

    def plan(self, output_width: int | None = None) -> Plan:
        graph, keys = dict(self._frame.__dask_graph__()), self._frame.__dask_keys__()
        read = self.block_reader(slice(None), 0)
        parts = [Part(read, None, (dask_arrays.inlined(graph, key),)) for key in keys]
        return Plan(parts, dask_arrays.graph_for(graph, parts))

    def passthrough(self, keys: Sequence[str | int]) -> Passthrough:
        """Return the key and time columns, whatever ``keys`` is. No others were kept."""
        read = partial(_to_arrow, keys=self._keys)
        return Passthrough(read(self._frame._meta).schema, lambda _: read, takes_dependencies=True)

    def label(self, values: Any, name: str) -> Any:
        import dask
        import dask.dataframe as dd

        indices = self._frame.index.to_delayed(optimize_graph=False)
        pieces = zip(values.to_delayed().ravel(), indices, strict=True)
        labelled = [dask.delayed(_with_index)(piece, index, name) for piece, index in pieces]
        empty = np.empty((0, *values.shape[1:]), values.dtype)
        meta = _with_index(empty, self._frame._meta.index, name)
        divisions = self._frame.divisions if self._frame.known_divisions else None
        return dd.from_delayed(labelled, meta=meta, divisions=divisions)


def _read_partition(labels: list[Any], chosen: list[ChosenColumn], frame: Any) -> list[list[Array]]:
    """Return a partition's chosen columns as one block. ``labels`` are their names in pandas."""
    return [[_to_numbers(frame[label], each) for label, each in zip(labels, chosen, strict=True)]]


def _is_numpy_number(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _list_length(column: Any) -> int:
    """Return the length of the lists of numbers in a column, or 0 if it holds anything else."""
    first = next(iter(column.iloc[:HEAD_ROWS].dropna()), None)
    if not isinstance(first, list | tuple | np.ndarray) or not len(first):
        return 0
    return len(first) if isinstance(first[0], int | float | np.number) else 0


def _to_numbers(column: Any, chosen: ChosenColumn) -> Array:
    """Return a Series as a 2-D array. A Series of a NumPy number type is not copied."""
    if _is_numpy_number(column.dtype):
        return np.asarray(column.to_numpy())[:, None]
    with input_errors(f"Column {chosen.name!r} of X does not hold real numbers"):
        if not chosen.list_length:
            return np.asarray(column.to_numpy(float, na_value=np.nan))[:, None]
        import pyarrow as pa

        from streamgmm.inputs.tables.arrow import to_numbers

        return to_numbers(pa.array(column), chosen, IN_MEMORY)


def _with_index(values: Array, index: Any, name: str) -> Any:
    """Return results as a Series, or as a DataFrame if they are 2-D, with the input's index."""
    return pd.Series(values, index, name=name) if values.ndim == 1 else pd.DataFrame(values, index)


def _index_levels(frame: pd.DataFrame) -> list[Any]:
    """Return the names of the index levels that have a name."""
    return [name for name in frame.index.names if name is not None]


def _find_positions(frame: pd.DataFrame, keys: Sequence[Any]) -> list[int]:
    """Return the positions of the columns ``keys``. Named index levels follow the columns."""
    names = list(map(str, [*frame.columns, *_index_levels(frame)]))
    offer = list(map(Column, names[: frame.shape[1]]))
    return [
        names.index(str(key)) if str(key) in names else find(offer, key, IN_MEMORY)[0]
        for key in keys
    ]


def _to_arrow(frame: pd.DataFrame, keys: Sequence[Any]) -> Any:
    """Return some columns or index levels as an Arrow table."""
    import pyarrow as pa

    def convert(position: int) -> Any:
        """Convert one column. Unless it holds NumPy numbers, it is dictionary encoded."""
        if (level := position - frame.shape[1]) < 0:
            column = frame.iloc[:, position]
        else:
            column = frame.index.get_level_values(_index_levels(frame)[level])
        if _is_numpy_number(column.dtype):
            return pa.array(column, from_pandas=True)
        codes, distinct = pd.factorize(column)
        values = [plain(each) for each in distinct]
        is_mixed = len(set(map(type, values))) != 1
        values = pa.array(list(map(str, values)), pa.string()) if is_mixed else pa.array(values)
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), values)

    return pa.table(list(map(convert, _find_positions(frame, keys))), list(map(str, keys)))
