"""An ``.xlsx`` sheet as a text table, so that both are read by the same rules."""

from __future__ import annotations

import itertools
import tempfile
import warnings
from collections.abc import Iterator
from typing import IO, Any

import openpyxl

from streamgmm.core.notices import warn
from streamgmm.inputs.selection import listing

MAX_ROWS, MAX_CELLS = 2**20, 2**26  # the first is Excel's own; empty cells count
_HEAD_ROWS = 200  # in which a sheet shows whether it holds data
_ON_ONE_LINE = str.maketrans("\t\r\n", "   ")


def as_text(stream: IO[bytes], name: str) -> IO[bytes]:
    """The first visible sheet that has numbers. A line is a row, and has its number."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            visible = [each for each in book.worksheets if each.sheet_state == "visible"]
            sheet, *others = [each for each in visible if _has_numbers(each)] or visible[:1]
            text = _padded(_rows(sheet), name)
    except _TooLargeError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise ValueError(f"{name} is a damaged spreadsheet, or not .xlsx: {error}") from None
    if others:
        warn(
            f"Only the sheet {sheet.title!r} of {name} is read. To use "
            f"{listing([each.title for each in others])}, save it as a file of its own.",
        )
    return text


class _TooLargeError(ValueError):
    pass


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # the size that a file states is often wrong
    yield from sheet.iter_rows(values_only=True)


def _has_numbers(sheet: Any) -> bool:
    """A sheet of notes has a year or a version here and there; a table has a column of them."""
    head = itertools.islice(_rows(sheet), _HEAD_ROWS)
    return sum(any(type(value) in (int, float) for value in row) for row in head) > 2


def _padded(rows: Iterator[tuple[Any, ...]], name: str) -> IO[bytes]:
    """Each line has as many fields as the longest, and a tab after the last."""
    text, width = tempfile.TemporaryFile(prefix="streamgmm-"), 0  # noqa: SIM115
    with tempfile.TemporaryFile(prefix="streamgmm-") as ragged:
        for count, row in enumerate(rows, 1):
            width = max(width, len(row))
            if count > MAX_ROWS or count * width > MAX_CELLS:
                raise _TooLargeError(
                    f"{name} is over the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells, "
                    "counting empty ones. Save its table as CSV."
                )
            ragged.write("\t".join(map(_field, row)).encode() + b"\n")
        ragged.seek(0)
        text.writelines(line[:-1] + b"\t" * (width - line.count(b"\t")) + b"\n" for line in ragged)
    text.seek(0)
    return text


def _field(value: Any) -> str:
    if value is None:
        return ""
    text = str(value).translate(_ON_ONE_LINE)
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
