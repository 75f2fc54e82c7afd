"""Results as Parquet or CSV, in the order of the input's blocks."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamgmm.cli.writers.job import Job
from streamgmm.core.exceptions import InputError
from streamgmm.engine.predictions import DENOISED
from streamgmm.mixture.text import printable

_FORMULA = r"^( *([=@]|[-+]($|[^\d.]|.*[^\d.])))"  # a signed number is none
# Control characters, and those that reverse the direction of text.
_CONTROL = re.compile("[\\x00-\\x1f\\x7f-\\x9f\u202a-\u202e\u2066-\u2069]")


def parquet(path: str, job: Job) -> None:
    from pyarrow.parquet import ParquetWriter

    _write(job, lambda schema: ParquetWriter(path, schema), pa.table)


def csv(path: str, job: Job) -> None:
    from pyarrow.csv import CSVWriter

    if nested := [name for name, kind in job.kept.types.items() if pa.types.is_nested(kind)]:
        raise InputError(f"CSV cannot hold the lists in {nested[0]!r}. Write .parquet to keep it.")
    _write(job, lambda schema: CSVWriter(path, schema), _inert_table)


def _write(job: Job, open_writer: Callable[[Any], Any], table_of: Callable[[Any], Any]) -> None:
    with contextlib.ExitStack() as stack:
        writer, features = None, job.predictions.reader.samples.features
        for _, results in job.in_order():
            columns: dict[str, Any] = {}
            for name, values in results.items():
                if isinstance(values, np.ndarray) and values.ndim == 2:
                    ends = (name in DENOISED and features) or range(values.shape[1])
                    columns |= {f"{name}_{end}": values[:, j] for j, end in enumerate(ends)}
                else:
                    columns[name] = values
            table = table_of(columns)
            writer = writer or stack.enter_context(open_writer(table.schema))
            writer.write_table(table)


def _inert_table(columns: dict[str, Any]) -> Any:
    table = pa.table(columns)
    values = [_inert(c.cast(pa.string())) if _is_text(c.type) else c for c in table.columns]
    return pa.table(values, _inert(pa.array(table.column_names)).to_pylist())


def _is_text(kind: Any) -> bool:
    if pa.types.is_dictionary(kind):
        return _is_text(kind.value_type)
    return "string" in str(kind) or "binary" in str(kind)


def _inert(text: Any) -> Any:
    """Text that a spreadsheet will not run as a formula, nor a terminal act on."""
    if pc.any(pc.match_substring_regex(text, _CONTROL.pattern)).as_py():
        cells = [
            each and _CONTROL.sub(lambda m: printable(m[0]), each) for each in text.to_pylist()
        ]
        text = pa.array(cells, pa.string())
    return pc.replace_substring_regex(text, _FORMULA, r"'\1", max_replacements=1)
