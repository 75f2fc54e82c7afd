"""The input's columns that go to the output beside the results."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from streamgmm.cli.writers.layout import Layout, alike_grids
from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.engine.tasks import Piece
from streamgmm.inputs.source import Source
from streamgmm.io import system

_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


class Kept:
    """Rows from a grid start with their coordinates. A grid has those already."""

    def __init__(
        self,
        sources: Sequence[Source],
        keys: Sequence[str],
        layout: Layout,
        taken: Collection[str],
        is_table: bool,
    ) -> None:
        if layout.coordinates is None and (grids := alike_grids(sources)):
            keys = [*_scalars(grids), *grids[0].dims, *keys]
        self._carried = [each.carried(keys) for each in sources] if keys else []
        self._places: dict[str, int] = {}
        self.types: dict[str, Any] = {}
        names = self._carried[0].schema.names if keys else []
        present = (
            set() if layout.coordinates is None else {*layout.coordinates.coords, *layout.dims}
        )
        fold = str if is_table else system.folded  # a store has a folder for each name
        for name in (name for name in dict.fromkeys(names) if name not in present):
            i, own = names.index(name), name if is_table else name.replace("/", "_")
            while (
                fold(own) in map(fold, (*taken, *self._places))
                or re.fullmatch(r"probability_\d+|denoised_(mean|sd)_.+", own)
                or own in set(names) - {name}
            ):
                own = f"input_{own}"
            self._places[own] = i
            self.types[own] = _common([each.schema.field(i).type for each in self._carried])

    def __call__(self, piece: Piece) -> Callable[[], dict[str, Any]]:
        if not self.types or piece.part.region is None:
            return dict
        read = self._carried[piece.source].reader(piece.part.region)
        return partial(_columns, read, self._places, self.types)


def _scalars(grids: Sequence[Any]) -> list[str]:
    """Coordinates that tell the files apart, such as the time of each."""
    everyones = [grid.coordinates() for grid in grids] if len(grids) > 1 else [{}]
    offered = [{each.name for each in grid.offered if not each.dims} for grid in grids]
    return [name for name in everyones[0] if all(name in each for each in offered)]


def _columns(read: Callable[[], Any], places: dict[str, int], types: dict[str, Any]) -> Any:
    table = read()
    return {name: table.column(i).cast(types[name]) for name, i in places.items()}


def _common(types: list[Any]) -> Any:
    types = [each.value_type if pa.types.is_dictionary(each) else each for each in types]
    schemas = [pa.schema([("column", each)]) for each in types]
    if len(set(types)) > 1 and {pa.int64(), pa.uint64()} & set(types):
        signed = all(map(pa.types.is_signed_integer, types))
        return pa.int64() if signed else pa.string()  # a float would round a long key
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.string()


def stored_type(name: str, kind: Any) -> tuple[Any, dict[str, Any]]:
    """For zarr and NetCDF: the dtype of a kept column, and its CF attributes."""
    if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        unit = _TIME_UNITS[getattr(kind, "unit", "s")]
        return np.int64, {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
    if pa.types.is_duration(kind):
        return np.int64, {"units": _TIME_UNITS[kind.unit], "dtype": f"timedelta64[{kind.unit}]"}
    if pa.types.is_boolean(kind):
        return np.int8, {"dtype": "bool"}
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return kind.to_pandas_dtype(), {}
    if pa.types.is_nested(kind):
        raise InputError(f"The kept column {name!r} holds {kind}. Write .parquet to keep it.")
    return str, {}


def as_stored(name: str, column: Any) -> Array:
    """A result or a kept column, in its ``stored_type``."""
    if isinstance(column, np.ndarray):
        return column
    dtype, attributes = stored_type(name, column.type)
    if dtype is str:
        return np.array(column.cast(pa.string()).fill_null("").to_pylist(), object)
    if "units" in attributes:
        column = column.cast(pa.timestamp("s")) if pa.types.is_date(column.type) else column
        return np.asarray(column.to_numpy().view(np.int64))
    if column.null_count and not pa.types.is_floating(column.type):
        raise InputError(
            f"The kept column {name!r} has gaps, which its type cannot have in this format. "
            "Write .parquet or .csv."
        )
    return np.asarray(column.to_numpy(), dtype)
