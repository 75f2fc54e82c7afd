"""A table of text as lines of a given width, always as one table. Its first row is the header."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from rich.cells import cell_len

Table = list[list[str]]
_BREAK = re.compile(r" (?=(?:±|to|by) )")  # where a cell may go on in a second line


def within(table: Table, width: int, n_keys: int) -> list[str]:
    """The first form that fits. The first ``n_keys`` columns say whose a row is."""
    stacked = map(_stacked, either_way(table))
    lines = fitting(either_way(table), width) or fitting(stacked, width)
    return lines or aligned(_long(table, n_keys))


def either_way(table: Table) -> Iterator[Table]:
    yield table
    yield list(map(list, zip(*table, strict=True)))


def fitting(tables: Iterable[Table], width: int) -> list[str] | None:
    return next((each for each in map(aligned, tables) if max(map(cell_len, each)) <= width), None)


def aligned(table: Table) -> list[str]:
    widths = [max(map(cell_len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join(" " * (n - cell_len(cell)) + cell for cell, n in zip(row, widths, strict=True))
        for row in table
    ]


def _stacked(table: Table) -> Table:
    """With each sd under its mean."""
    lines = table[:1]
    for key, *cells in table[1:]:
        parts = ([*_BREAK.split(cell, 1), ""][:2] for cell in cells)
        upper, lower = zip(*parts, strict=True)
        lines.append([key, *upper])
        if any(lower):
            lines.append(["", *lower])
    return lines


def _long(table: Table, n_keys: int) -> Table:
    """A line for each of the other cells."""
    header, *body = table
    lines = [[*header[:n_keys], "", ""]]
    for row in body:
        for j in range(n_keys, len(row)):
            keys = row[:n_keys] if j == n_keys else [""] * n_keys
            if row[j]:
                lines.append([*keys, header[j], row[j]])
    return lines
