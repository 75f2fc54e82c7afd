"""Convert an ``.xlsx`` sheet to a text table, so that both are read by the same rules."""

from __future__ import annotations

import itertools
import tempfile
import warnings
from collections.abc import Iterator
from typing import IO, Any

import openpyxl

from streamgmm.core.exceptions import InputError
from streamgmm.core.notices import warn
from streamgmm.inputs.columns.selection import join_names
from streamgmm.inputs.text.dialect import GROUPED
from streamgmm.io.remote import input_errors

MAX_ROWS, MAX_CELLS = 2**20, 2**26  # The first limit is Excel's own. Empty cells count too.
_HEAD_ROWS = 200  # This many first rows show whether a sheet holds data.
_TABLE_ROWS = 10  # A cover sheet has fewer rows of numbers than this.
_ON_ONE_LINE = str.maketrans("\t\r\n", "   ")


def as_text(stream: IO[bytes], name: str) -> IO[bytes]:
    """Return the likeliest table among the visible sheets as tab-separated text, a line a row."""
    with (
        # openpyxl passes on whatever its parsers raise, and it warns of styles and extensions.
        input_errors(f"{name} is a damaged spreadsheet, or not .xlsx", Exception),
        warnings.catch_warnings(action="ignore"),
    ):
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        visible = [each for each in book.worksheets if each.sheet_state == "visible"]
        sheet, *others = _sheets_with_tables(visible)
        text = _write_padded(_rows(sheet), name)
    if others:
        warn(
            f"Only the sheet {sheet.title!r} of {name} is read. To use "
            f"{join_names([each.title for each in others])}, save it as a file of its own.",
        )
    return text


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # The size that a file states is often wrong.
    yield from sheet.iter_rows(values_only=True)


def _sheets_with_tables(sheets: list[Any]) -> list[Any]:
    """Return the sheets with numbers, the likeliest table first. At least one is returned."""

    def n_rows(sheet: Any) -> int:
        """Count a sheet's first rows that have a number, up to ``_TABLE_ROWS``."""
        head = itertools.islice(_rows(sheet), _HEAD_ROWS)
        return min(sum(any(type(v) in (int, float) for v in row) for row in head), _TABLE_ROWS)

    counted = sorted(((n_rows(each), each) for each in sheets), key=lambda pair: -pair[0])
    return [sheet for i, (count, sheet) in enumerate(counted) if count > 1 or not i]


def _write_padded(rows: Iterator[tuple[Any, ...]], name: str) -> IO[bytes]:
    """Write the rows to a temporary file, all with the same number of fields and a final tab."""
    text, width = tempfile.TemporaryFile(prefix="streamgmm-"), 0  # noqa: SIM115
    with tempfile.TemporaryFile(prefix="streamgmm-") as ragged:
        for count, row in enumerate(rows, 1):
            width = max(width, len(row))
            if count > MAX_ROWS or count * width > MAX_CELLS:
                raise InputError(
                    f"{name} is over the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells, "
                    "counting empty ones. Save its table as CSV."
                )
            ragged.write("\t".join(map(_as_field, row)).encode() + b"\n")
        ragged.seek(0)
        text.writelines(line[:-1] + b"\t" * (width - line.count(b"\t")) + b"\n" for line in ragged)
    text.seek(0)
    return text


def _as_field(value: Any) -> str:
    """Return a cell's value as text that the table reader cannot misread."""
    if value is None:
        return ""
    text = str(value).translate(_ON_ONE_LINE)
    if isinstance(value, float):  # 1.234 could be read as 1234, but 1.2340 cannot.
        return text + "0" if GROUPED[","].fullmatch(text) else text
    return '"' + text.replace('"', '""') + '"' if '"' in text or text[:1] == "#" else text
