"""Lays out a table of text as lines of a given width. The first row of a table is its header."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from rich.cells import cell_len

Table = list[list[str]]
_BREAK = re.compile(r" (?=(?:±|to|by) )")  # A field may continue on a second line here.


def within(table: Table, width: int, n_keys: int) -> list[str]:
    """Return the lines of the first layout that fits. The first ``n_keys`` columns name a row."""
    stacked = map(_stacked, either_way(table))
    lines = fitting(either_way(table), width) or fitting(stacked, width)
    return lines or aligned(_long(table, n_keys))


def either_way(table: Table) -> Iterator[Table]:
    """Yield the table, and then its transpose."""
    yield table
    yield list(map(list, zip(*table, strict=True)))


def fitting(tables: Iterable[Table], width: int) -> list[str] | None:
    """Return the lines of the first table that fits, or None."""
    return next((each for each in map(aligned, tables) if max(map(cell_len, each)) <= width), None)


def aligned(table: Table) -> list[str]:
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join(" " * (n - cell_len(field)) + field for field, n in zip(row, widths, strict=True))
        for row in table
    ]


def _stacked(table: Table) -> Table:
    """Put each sd on a line under its mean."""
    lines = table[:1]
    for key, *fields in table[1:]:
        parts = ([*_BREAK.split(field, 1), ""][:2] for field in fields)
        upper, lower = zip(*parts, strict=True)
        lines.append([key, *upper])
        if any(lower):
            lines.append(["", *lower])
    return lines


def _long(table: Table, n_keys: int) -> Table:
    """Give each field a line of its own, apart from the keys."""
    header, *body = table
    lines = [[*header[:n_keys], "", ""]]
    for row in body:
        for j in range(n_keys, len(row)):
            keys = row[:n_keys] if j == n_keys else [""] * n_keys
            if row[j]:
                lines.append([*keys, header[j], row[j]])
    return lines
