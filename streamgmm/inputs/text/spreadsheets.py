"""An ``.xlsx`` sheet as a text table, so that both are read by the same rules."""

from __future__ import annotations

import itertools
import tempfile
import warnings
from collections.abc import Iterator
from typing import IO, Any

import openpyxl

from streamgmm.core.exceptions import InputError
from streamgmm.core.notices import warn
from streamgmm.inputs.columns.selection import listing
from streamgmm.inputs.text.dialect import GROUPED

MAX_ROWS, MAX_CELLS = 2**20, 2**26  # the first is Excel's own; empty cells count
_HEAD_ROWS = 200  # in which a sheet shows whether it holds data
_TABLE_ROWS = 10  # with numbers: a cover sheet has fewer
_ON_ONE_LINE = str.maketrans("\t\r\n", "   ")


def as_text(stream: IO[bytes], name: str) -> IO[bytes]:
    """The first visible sheet with a table. A line is a row, and has its number."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            visible = [each for each in book.worksheets if each.sheet_state == "visible"]
            sheet, *others = _by_promise(visible)
            text = _padded(_rows(sheet), name)
    except _TooLargeError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{name} is a damaged spreadsheet, or not .xlsx: {error}") from None
    if others:
        warn(
            f"Only the sheet {sheet.title!r} of {name} is read. To use "
            f"{listing([each.title for each in others])}, save it as a file of its own.",
        )
    return text


class _TooLargeError(InputError):
    pass


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # the size that a file states is often wrong
    yield from sheet.iter_rows(values_only=True)


def _by_promise(sheets: list[Any]) -> list[Any]:
    """Those with numbers, the likeliest table first. There is always one."""

    def n_rows(sheet: Any) -> int:
        head = itertools.islice(_rows(sheet), _HEAD_ROWS)
        return min(sum(any(type(v) in (int, float) for v in row) for row in head), _TABLE_ROWS)

    counted = sorted(((n_rows(each), each) for each in sheets), key=lambda pair: -pair[0])
    return [sheet for i, (count, sheet) in enumerate(counted) if count > 1 or not i]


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
    if isinstance(value, float):  # with a fourth decimal, no decimal mark makes thousands of it
        return text + "0" if GROUPED[","].fullmatch(text) else text
    return '"' + text.replace('"', '""') + '"' if '"' in text or text[:1] == "#" else text
