"""Write predictions to one Parquet, CSV or NetCDF file, in the order of the input."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamgmm.cli.writers.job import OutputJob, refusals_of
from streamgmm.cli.writers.kept import as_stored, cast
from streamgmm.core.exceptions import InputError
from streamgmm.engine.predictions import DENOISED
from streamgmm.grouped.cell_grid import shape_of
from streamgmm.io import remote
from streamgmm.mixture.text import printable

_NETCDF_ERRORS = ValueError, TypeError, RuntimeError
# This matches text that a spreadsheet would run as a formula. A signed number does not match.
_FORMULA = r"^( *([=@]|[-+]($|[^\d.]|.*[^\d.])))"
# This matches control characters, and those that reverse the direction of text.
_CONTROL = re.compile("[\\x00-\\x1f\\x7f-\\x9f\u202a-\u202e\u2066-\u2069]")


def _write_parquet(path: str, job: OutputJob) -> None:
    from pyarrow.parquet import ParquetWriter

    _write_tables("Parquet", ParquetWriter, path, _tables(job))


def _write_csv(path: str, job: OutputJob) -> None:
    from pyarrow.csv import CSVWriter

    if nested := [name for name, each in job.kept.types.items() if pa.types.is_nested(each)]:
        raise InputError(f"CSV cannot hold the lists in {nested[0]!r}. Write .parquet to keep it.")
    _write_tables("CSV", CSVWriter, path, map(_escape_table, _tables(job)))


def _write_netcdf(path: str, job: OutputJob) -> None:
    """Write the grid's coordinates, create the variables, and fill them one piece at a time."""
    library = remote.require("netCDF4", "Writing NetCDF", "netcdf")
    if job.layout.coordinates is None:
        raise InputError(
            "NetCDF output is for inputs with named dimensions that form one grid. "
            "Write .zarr, .parquet or .csv."
        )
    with refusals_of("NetCDF", _NETCDF_ERRORS):
        job.layout.coordinates.to_netcdf(path, engine="netcdf4")
    with library.Dataset(path, "a") as file:
        for name, array in job.arrays().items():
            with refusals_of("NetCDF", _NETCDF_ERRORS):
                for dim, size in zip(array.dims, array.shape, strict=True):
                    if dim not in file.dimensions or len(file.dimensions[dim]) != size:
                        file.createDimension(dim, size)
                variable = file.createVariable(name, array.dtype, array.dims, fill_value=array.fill)
                variable.setncatts(array.attributes)
        for box, columns in job.in_order():
            for name, column in columns.items():
                if len(values := as_stored(name, column)):
                    file.variables[name][box] = values.reshape(shape_of(box) + values.shape[1:])


FILE_WRITERS = {
    ".parquet": _write_parquet,
    ".pq": _write_parquet,
    ".csv": _write_csv,
    ".nc": _write_netcdf,
}


def _write_tables(format_name: str, writer_class: Any, path: str, tables: Iterator[Any]) -> None:
    """Write Arrow tables to one file, with pyarrow's Parquet or CSV writer."""
    first = next(tables)
    with writer_class(path, first.schema) as writer:
        for table in itertools.chain([first], tables):
            with refusals_of(format_name):
                writer.write_table(table)


def _tables(job: OutputJob) -> Iterator[Any]:
    """Yield an Arrow table for each piece. A result with several values gets a column for each."""
    features = job.predictions.reader.samples.features
    for _, results in job.in_order():
        columns: dict[str, Any] = {}
        for name, values in results.items():
            if isinstance(values, np.ndarray) and values.ndim == 2:
                suffixes = (name in DENOISED and features) or range(values.shape[1])
                columns |= {f"{name}_{suffix}": values[:, j] for j, suffix in enumerate(suffixes)}
            else:
                columns[name] = values
        yield pa.table(columns)


def _escape_table(table: Any) -> Any:
    """Apply ``_escape`` to the column names and to every column of text."""
    columns = [
        _escape(cast(name, column, pa.string())) if _is_text(column.type) else column
        for name, column in zip(table.column_names, table.columns, strict=True)
    ]
    return pa.table(columns, _escape(pa.array(table.column_names)).to_pylist())


def _is_text(arrow_type: Any) -> bool:
    """Return whether an Arrow type holds strings or bytes, which may be dictionary-encoded."""
    return "string" in str(arrow_type) or "binary" in str(arrow_type)


def _escape(text: Any) -> Any:
    """Change text so that a spreadsheet does not run it, and a terminal does not act on it."""
    if pc.any(pc.match_substring_regex(text, _CONTROL.pattern)).as_py():
        values = [v and _CONTROL.sub(lambda m: printable(m[0]), v) for v in text.to_pylist()]
        text = pa.array(values, pa.string())
    return pc.replace_substring_regex(text, _FORMULA, r"'\1", max_replacements=1)
