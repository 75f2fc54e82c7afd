"""Lines to numbers, many at a time, with Arrow doing the bulk of the work."""

from __future__ import annotations

import csv
import math
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamgmm.core.arrays import Array
from streamgmm.inputs.text.dialect import SPACES, Dialect, NotationError, reader
from streamgmm.inputs.text.lines import MAX_LINE, Fault

_FILLER = " \t\xa0\x1a\ufeff"


class Parsed(NamedTuple):
    """A ``table`` of the chosen columns, and the line on which each of its rows starts.

    ``n_lines`` lines were dealt with. The ``n_left`` after them end inside a quoted field.
    """

    table: Array
    lines: Array
    faults: list[Fault]
    n_lines: int
    n_left: int


class _Records(NamedTuple):
    """The fields of each record that is not blank, as Arrow lists; the rest as in ``Parsed``."""

    fields: Any
    lines: Array
    faults: list[Fault]
    n_lines: int
    n_left: int = 0


def parse(text: str, first: int, dialect: Dialect, columns: list[int], most_left: float) -> Parsed:
    """Parse whole lines, numbered from ``first``.

    An open quote is left for the next call while it spans at most ``most_left`` lines.
    """
    if '"' in text:
        records = _quoted(text, first, dialect, most_left)
    else:
        records = _unquoted(text, first, dialect)
    fields, lines = records.fields, records.lines
    faults = _wrong_lengths(fields, lines, dialect, columns)
    if faults:
        kept = ~np.isin(lines, list(faults))
        fields, lines = fields.filter(kept), lines[kept]
    table = np.empty((len(lines), len(columns)))
    for j, column in enumerate(columns if len(lines) else ()):
        table[:, j] = _numbers(fields, lines, dialect, column, faults)
    if faults:
        bad = np.isin(lines, list(faults))
        for i in np.flatnonzero(bad):
            if _is_header(fields[int(i)].as_py(), dialect):
                del faults[int(lines[i])]
        table, lines = table[~bad], lines[~bad]
    every_fault = [*records.faults, *faults.values()]
    return Parsed(table, lines, every_fault, records.n_lines, records.n_left)


def _unquoted(text: str, first: int, dialect: Dialect) -> _Records:
    lines = pc.split_pattern(pa.array([text]), "\n").values[:-1]
    trimmed = pc.utf8_trim(lines, _FILLER + dialect.delimiter)
    keep = pc.binary_length(trimmed).to_numpy() > 0
    if "#" in text:
        for i in np.flatnonzero(pc.starts_with(trimmed, "#").to_numpy(zero_copy_only=False)):
            keep[i] = not dialect.is_comment(lines[int(i)].as_py())
    if dialect.delimiter == SPACES:
        fields = pc.utf8_split_whitespace(trimmed.filter(keep))
    else:
        fields = pc.split_pattern(lines.filter(keep), dialect.delimiter)
    return _Records(fields, np.flatnonzero(keep) + first, [], len(lines))


def _quoted(text: str, first: int, dialect: Dialect, most_left: float) -> _Records:
    """A stray quote costs its own line only: reading starts again on the next."""
    lines = text.split("\n")[:-1]
    lines = ["" if "#" in line and dialect.is_comment(line) else line for line in lines]
    kept, numbers, faults, done = [], [], [], 0
    while done < len(lines):
        start = done
        records = reader((lines[i] for i in range(start, len(lines))), dialect.delimiter, True)
        try:
            for record in records:
                if any(field.strip(_FILLER) for field in record):
                    kept.append(record)
                    numbers.append(first + done)
                done = start + records.line_num
        except csv.Error as error:
            is_open = "end of data" in str(error)
            if is_open and len(lines) - done <= most_left and len("".join(lines[done:])) < MAX_LINE:
                break
            faults.append(Fault(first + done, f"has a stray quote ({error})"))
            done += 1
    fields = pa.array(kept, pa.list_(pa.string()))
    return _Records(fields, np.array(numbers, int), faults, done, len(lines) - done)


def _wrong_lengths(
    fields: Any, lines: Array, dialect: Dialect, columns: list[int]
) -> dict[int, Fault]:
    lengths, width = pc.list_value_length(fields).to_numpy(), len(dialect.names)
    least = max(dialect.required, max(columns) + 1)
    faults = {}
    for i in np.flatnonzero((lengths < least) | (lengths > width)):
        record, line = fields[int(i)].as_py(), int(lines[i])
        if len(record) < least or any(field.strip() for field in record[width:]):
            faults[line] = Fault(line, f"has {len(record)} fields, not {width}")
    return faults


def _is_header(record: list[str], dialect: Dialect) -> bool:
    """Files that were joined, and loggers that restart, repeat their header."""
    return [field.strip() for field in record] == dialect.names


def _numbers(
    fields: Any, lines: Array, dialect: Dialect, column: int, faults: dict[int, Fault]
) -> Array:
    """One column. A cell that is no number reads as NaN, and adds to the ``faults``."""
    cells = pc.list_element(fields, column)
    plain = dialect.decimal == "."
    if plain and (values := _cast(cells)) is not None:
        return values
    tidy = pc.utf8_trim_whitespace(cells)
    tidy = pc.if_else(pc.is_in(pc.utf8_lower(tidy), pa.array(dialect.missing)), None, tidy)
    if not plain and not pc.any(pc.match_substring(tidy, ".")).as_py():
        tidy, plain = pc.replace_substring(tidy, ",", "."), True
    if plain and (values := _cast(tidy)) is not None:
        return values
    label, numbers = dialect.names[column] or str(column), []
    for cell, line in zip(cells.to_pylist(), lines.tolist(), strict=True):
        try:
            numbers.append(dialect.number(cell))
        except ValueError as error:
            numbers.append(math.nan)
            subject = f"value {cell.strip()[:60]!r} in column {label!r}"
            fault = Fault(line, str(error), subject, isinstance(error, NotationError))
            faults.setdefault(line, fault)
    return np.array(numbers)


def _cast(cells: Any) -> Array | None:
    try:
        return np.asarray(cells.cast(pa.float64()).to_numpy(zero_copy_only=False))
    except pa.ArrowInvalid:
        return None
