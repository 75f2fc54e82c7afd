"""Copy passthrough columns from the input to the output, beside the results."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from streamgmm.cli.writers.layout import OutputLayout, alike_grids
from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.engine.tasks import Piece
from streamgmm.inputs.source import Source
from streamgmm.io import system

_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


class KeptColumns:
    """The input columns that are copied to the output.

    They are those that --keep names (``keys``), and a grid's coordinates if the grid is written as
    rows. A column whose name is ``taken`` by a result gets "input_" in front. ``is_table`` is true
    for Parquet and CSV output.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        keys: Sequence[str],
        layout: OutputLayout,
        taken: Collection[str],
        is_table: bool,
    ) -> None:
        if layout.coordinates is None and (grids := alike_grids(sources)):
            keys = [*_scalar_coordinates(grids), *grids[0].dims, *keys]
        self._passthrough = [each.passthrough(keys) for each in sources] if keys else []
        self._column_indices: dict[str, int] = {}
        self.types: dict[str, Any] = {}
        names = self._passthrough[0].schema.names if keys else []
        present = [] if layout.coordinates is None else [*layout.coordinates.coords, *layout.dims]
        # A store has a folder for each name, and some file systems ignore upper and lower case.
        fold = str if is_table else system.folded
        for name in (name for name in dict.fromkeys(names) if name not in present):
            i, output_name = names.index(name), name if is_table else name.replace("/", "_")
            while (
                fold(output_name) in map(fold, (*taken, *self._column_indices))
                or re.fullmatch(r"probability_\d+|denoised_(mean|sd)_.+", output_name)
                or output_name in set(names) - {name}
            ):
                output_name = f"input_{output_name}"
            self._column_indices[output_name] = i
            self.types[output_name] = _common_type(
                [p.schema.field(i).type for p in self._passthrough]
            )

    def __call__(self, piece: Piece) -> Callable[[], dict[str, Any]]:
        """Return a function that reads these columns for one piece, on any worker."""
        if not self.types or piece.part.region is None:
            return dict
        read = self._passthrough[piece.source].reader(piece.part.region)
        return partial(_read_columns, read, self._column_indices, self.types)


def _scalar_coordinates(grids: Sequence[Any]) -> list[str]:
    """Return the names of the coordinates with one value for each file, such as its time."""
    coordinates = [grid.coordinates() for grid in grids] if len(grids) > 1 else [{}]
    offered = [{each.name for each in grid.offered if not each.dims} for grid in grids]
    return [name for name in coordinates[0] if all(name in each for each in offered)]


def _read_columns(
    read: Callable[[], Any], column_indices: dict[str, int], types: dict[str, Any]
) -> Any:
    """Read one piece's passthrough columns, and give them their output names and types."""
    table = read()
    return {name: cast(name, table.column(i), types[name]) for name, i in column_indices.items()}


def cast(name: str, column: Any, arrow_type: Any) -> Any:
    """Convert an Arrow column to another type. The ``name`` is for the error message."""
    try:
        return column.cast(arrow_type)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(f"The column {name!r} cannot be kept as {arrow_type}: {error}") from None


def _common_type(types: list[Any]) -> Any:
    """Return an Arrow type that can hold the values of all of these types."""
    types = [each.value_type if pa.types.is_dictionary(each) else each for each in types]
    schemas = [pa.schema([("column", each)]) for each in types]
    if len(set(types)) > 1 and {pa.int64(), pa.uint64()} & set(types):
        signed = all(map(pa.types.is_signed_integer, types))
        return pa.int64() if signed else pa.string()  # A float would round a long id.
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.string()


def stored_type(name: str, arrow_type: Any) -> tuple[Any, dict[str, Any]]:
    """Return the dtype and the CF attributes that a kept column has in zarr and NetCDF."""
    if pa.types.is_date(arrow_type) or pa.types.is_timestamp(arrow_type):
        unit = _TIME_UNITS[getattr(arrow_type, "unit", "s")]
        return np.int64, {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
    if pa.types.is_duration(arrow_type):
        unit = arrow_type.unit
        return np.int64, {"units": _TIME_UNITS[unit], "dtype": f"timedelta64[{unit}]"}
    if pa.types.is_boolean(arrow_type):
        return np.int8, {"dtype": "bool"}
    if pa.types.is_integer(arrow_type) or pa.types.is_floating(arrow_type):
        return arrow_type.to_pandas_dtype(), {}
    if pa.types.is_nested(arrow_type):
        raise InputError(f"The kept column {name!r} holds {arrow_type}. Write .parquet to keep it.")
    return str, {}


def as_stored(name: str, column: Any) -> Array:
    """Convert a kept column to its ``stored_type``. A NumPy array is a result, and is unchanged."""
    if isinstance(column, np.ndarray):
        return column
    dtype, attributes = stored_type(name, column.type)
    if dtype is str:
        return np.array(cast(name, column, pa.string()).fill_null("").to_pylist(), object)
    if "units" in attributes:
        column = column.cast(pa.timestamp("s")) if pa.types.is_date(column.type) else column
        return np.asarray(column.to_numpy().view(np.int64))
    if column.null_count and not pa.types.is_floating(column.type):
        raise InputError(
            f"The kept column {name!r} has missing values, which its type cannot have in this "
            "format. Write .parquet or .csv."
        )
    return np.asarray(column.to_numpy(), dtype)
