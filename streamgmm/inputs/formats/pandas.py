"""pandas and dask DataFrames."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.inputs import arrays
from streamgmm.inputs.columns.keys import plain
from streamgmm.inputs.columns.roles import Choice, Column, choose, find
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.grids import dask_arrays
from streamgmm.inputs.grids.grid import Grid
from streamgmm.inputs.grids.variables import ROWS, Variable
from streamgmm.inputs.source import Block, Carried, Part, Plan, Source

_WEIGHT = "__sample_weight__"
_HEAD_ROWS = 256  # in which a column shows whether it holds lists


def open_object(data: Any, selection: Selection) -> Source:
    frame = data.to_frame() if data.ndim == 1 else data
    is_pandas = isinstance(frame, pd.DataFrame)
    return _pandas_source(frame, selection) if is_pandas else _dask_source(frame, selection)


def _choose(frame: Any, selection: Selection) -> Choice:
    offer = [
        Column(str(name), _is_numeric(frame, i, kind))
        for i, (name, kind) in enumerate(frame.dtypes.items())
    ]
    return choose(offer, _by_label(selection, frame), "X", _is_named(frame))


def _is_named(frame: Any) -> bool:
    """Labels such as years are names too. Those that pandas gives by itself are not."""
    return set(frame.columns) != set(range(len(frame.columns)))


def _by_label(selection: Selection, frame: Any) -> Selection:
    """An integer is a label where the frame has it as one, as in pandas; else a position."""
    return selection.with_keys(lambda key: str(key) if key in frame.columns else key)


def _is_numeric(frame: Any, position: int, dtype: Any) -> bool:
    if dtype == np.dtype(object) and isinstance(frame, pd.DataFrame):
        found = pd.api.types.infer_dtype(frame.iloc[:, position], skipna=True)
        return found in ("floating", "integer", "mixed-integer-float", "decimal", "boolean")
    return dtype.kind in "biuf" or str(dtype).startswith("decimal")


def _values(series: Any) -> Array:
    is_plain = isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf"
    return np.asarray(series.to_numpy() if is_plain else series.to_numpy(float, na_value=np.nan))


def _indexed(values: Array, index: Any, name: str) -> Any:
    return pd.Series(values, index, name=name) if values.ndim == 1 else pd.DataFrame(values, index)


def _pandas_source(frame: pd.DataFrame, selection: Selection) -> Grid:
    arrays.check_order({"X": frame, "sample_weight": selection.weights})
    has_lists = any(
        _holds_lists(frame.iloc[:, i]) for i, dtype in enumerate(frame.dtypes) if dtype.kind == "O"
    )
    grid = _with_lists(frame, selection) if has_lists else _plain(frame, selection)
    grid.labeller = lambda values, name: _indexed(np.asarray(values), frame.index, name)
    grid.table = partial(_columns, frame)
    return grid


def _places(frame: Any, keys: Sequence[Any]) -> list[int]:
    """Of some columns. The levels of the index follow the frame's own."""
    levels = [name for name in getattr(frame, "_meta", frame).index.names if name is not None]
    offer = [Column(str(name)) for name in [*frame.columns, *levels]]
    own = {each.name: i for i, each in reversed(list(enumerate(offer)))}
    return [
        own[str(key)] if str(key) in own else find(offer[: len(frame.columns)], key, "X")[0]
        for key in keys
    ]


def _columns(frame: pd.DataFrame, keys: Sequence[Any]) -> Any:
    """As an Arrow table."""
    import pyarrow as pa

    def converted(place: int) -> Any:
        extra, levels = place - frame.shape[1], [n for n in frame.index.names if n is not None]
        column = frame.iloc[:, place] if extra < 0 else frame.index.get_level_values(levels[extra])
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            return pa.array(column, from_pandas=True)
        codes, distinct = pd.factorize(column)
        values = [plain(each) for each in distinct]
        is_mixed = len(set(map(type, values))) != 1
        values = pa.array(list(map(str, values)), pa.string()) if is_mixed else pa.array(values)
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), values)

    return pa.table(list(map(converted, _places(frame, keys))), list(map(str, keys)))


def _holds_lists(column: Any) -> bool:
    first = next(iter(column.iloc[:_HEAD_ROWS].dropna()), None)
    if not isinstance(first, list | tuple | np.ndarray) or not len(first):
        return False
    return isinstance(first[0], int | float | np.number)


def _with_lists(frame: pd.DataFrame, selection: Selection) -> Grid:
    """Arrow takes the lists apart."""
    import pyarrow as pa

    from streamgmm.inputs.formats.frames import of_arrow

    def table(rows: pd.DataFrame, names: list[str]) -> Any:
        def converted(i: int) -> Any:
            column = rows.iloc[:, i]
            if _holds_lists(column):
                return pa.array(column)
            return _values(column) if _is_numeric(frame, i, column.dtype) else pa.nulls(len(rows))

        return pa.table([converted(labels.index(name)) for name in names], names)

    labels = list(map(str, frame.columns))
    head = table(frame.iloc[:_HEAD_ROWS], labels)
    return of_arrow(head, partial(table, frame), _by_label(selection, frame), _is_named(frame))


def _plain(frame: pd.DataFrame, selection: Selection) -> Grid:
    choice = _choose(frame, selection)

    def variable(position: int) -> Variable:
        return Variable(repr(frame.columns[position]), (ROWS,), _values(frame.iloc[:, position]))

    weight = (
        arrays.weight_variable(selection, (ROWS,))
        if choice.weight is None
        else variable(choice.weight)
    )
    grid = Grid("X", [variable(i) for i in choice.features], weight, (ROWS,))
    grid.adopt(choice)
    return grid


@dataclass(frozen=True)
class _ReadPartition:
    features: tuple[Any, ...]
    weight: Any

    def __call__(self, frame: Any) -> Iterator[Block]:
        locations = np.array([_values(frame[name]) for name in self.features], float).T
        yield Block(
            locations, None if self.weight is None else _values(frame[self.weight]).astype(float)
        )


class DaskFrame(Source):
    """Features and weights are selected together: selected apart, dask may partition them apart."""

    def __init__(self, frame: Any, selection: Selection) -> None:
        choice = _choose(frame, selection)
        self.adopt(choice)
        features = tuple(frame.columns[i] for i in choice.features)
        weight = None if choice.weight is None else frame.columns[choice.weight]
        if selection.weight_array is not None:
            frame, weight = frame.assign(**{_WEIGHT: selection.weight_array}), _WEIGHT
        names = [*frame.columns, *(name for name in frame._meta.index.names if name is not None)]
        self._keys = [names[i] for i in _places(frame, selection.carried)]
        keys = [key for key in self._keys if key in frame.columns]
        wanted = dict.fromkeys([*features, *([] if weight is None else [weight]), *keys])
        self._frame = frame[list(wanted)].optimize()
        self._read = _ReadPartition(features, weight)

    @property
    def n_rows(self) -> None:
        return None

    def plan(self, output_width: int | None = None) -> Plan:
        graph = dict(self._frame.__dask_graph__())
        keys = self._frame.__dask_keys__()
        parts = [Part(self._read, None, (dask_arrays.inlined(graph, key),)) for key in keys]
        return Plan(parts, dask_arrays.graph_for(graph, parts))

    def carried(self, keys: Sequence[str | int]) -> Carried:
        """Only the keys and the time are kept beside the features."""
        read = partial(_columns, keys=self._keys)
        return Carried(read(self._frame._meta).schema, lambda _: read, takes_part=True)

    def label(self, values: Any, name: str) -> Any:
        import dask
        import dask.dataframe as dd

        indices = self._frame.index.to_delayed(optimize_graph=False)
        pieces = zip(values.to_delayed().ravel(), indices, strict=True)
        meta = _indexed(
            np.empty((0, *values.shape[1:]), values.dtype), self._frame._meta.index, name
        )
        labelled = [dask.delayed(_indexed)(piece, index, name) for piece, index in pieces]
        divisions = self._frame.divisions if self._frame.known_divisions else None
        return dd.from_delayed(labelled, meta=meta, divisions=divisions)


def _dask_source(frame: Any, selection: Selection) -> Source:
    weights = selection.weight_array
    if weights is None or arrays.is_instance(weights, "dask.dataframe", "Series"):
        return DaskFrame(frame, selection)
    if selection.carried:
        raise InputError(
            "With by or times, the weights of a dask DataFrame must be a column or a Series."
        )
    choice = _choose(frame, selection)  # weights go by position, so the lengths are needed
    table = (
        frame[[frame.columns[i] for i in choice.features]].astype(float).to_dask_array(lengths=True)
    )
    grid = arrays.source(
        table, Selection(weights=weights, storage_options=selection.storage_options)
    )
    grid.adopt(choice)
    return grid
