"""Lays out a table of text as lines of a given width. The first row of a table is its header."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from rich.cells import cell_len

Table = list[list[str]]
# A field may be split into two lines at the space before "±", "to" or "by".
_BREAK = re.compile(r" (?=(?:±|to|by) )")


def within(table: Table, width: int, n_keys: int) -> list[str]:
    """Return the table as lines of at most ``width`` characters, if any layout allows that.

    It tries the table and its transpose, then both with fields split into two lines, and last one
    field per line. The first ``n_keys`` columns identify a row.
    """
    stacked = map(_stacked, with_transpose(table))
    lines = first_that_fits(with_transpose(table), width) or first_that_fits(stacked, width)
    return lines or aligned(_one_field_per_line(table, n_keys))


def with_transpose(table: Table) -> Iterator[Table]:
    """Yield the table, and then its transpose."""
    yield table
    yield list(map(list, zip(*table, strict=True)))


def first_that_fits(tables: Iterable[Table], width: int) -> list[str] | None:
    """Return the lines of the first table that is at most ``width`` characters wide, or None."""
    return next((each for each in map(aligned, tables) if max(map(cell_len, each)) <= width), None)


def aligned(table: Table) -> list[str]:
    """Return one line for each row, with the columns aligned to the right."""
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join(" " * (n - cell_len(field)) + field for field, n in zip(row, widths, strict=True))
        for row in table
    ]


def _stacked(table: Table) -> Table:
    """Make a table narrower by splitting fields, so that "± sd" goes on a line under its mean."""
    lines = table[:1]
    for key, *fields in table[1:]:
        parts = ([*_BREAK.split(field, 1), ""][:2] for field in fields)
        upper, lower = zip(*parts, strict=True)
        lines.append([key, *upper])
        if any(lower):
            lines.append(["", *lower])
    return lines


def _one_field_per_line(table: Table, n_keys: int) -> Table:
    """Return a narrow table with one field per row, after its row's keys and its column's name."""
    header, *body = table
    lines = [[*header[:n_keys], "", ""]]
    for row in body:
        for j in range(n_keys, len(row)):
            keys = row[:n_keys] if j == n_keys else [""] * n_keys
            if row[j]:
                lines.append([*keys, header[j], row[j]])
    return lines
