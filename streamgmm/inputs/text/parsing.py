"""Lines to numbers, many at a time, with Arrow doing the bulk of the work."""

from __future__ import annotations

import csv
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamgmm.core.arrays import Array
from streamgmm.inputs.text.dialect import NUMBER, SPACES, Dialect, NotationError, reader, split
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
    """A stray quote costs its own line at most: reading starts again on the next."""
    lines = text.split("\n")[:-1]
    lines = ["" if "#" in line and dialect.is_comment(line) else line for line in lines]
    found: dict[int, list[str]] = {}
    faults, done = [], 0
    while done < len(lines):
        try:
            for record, stop in _well_quoted(lines, done, dialect):
                found[first + done], done = record, stop
        except csv.Error as error:
            is_open = "end of data" in str(error) and not _holds_rows(lines[done:], dialect)
            if is_open and len(lines) - done <= most_left and len("".join(lines[done:])) < MAX_LINE:
                break
            record = split(lines[done], dialect.delimiter)
            in_a_number = dialect.numeric[-1] and lines[done].count('"') % 2
            if len(record) == len(dialect.names) and not in_a_number:
                found[first + done] = record
            else:
                faults.append(Fault(first + done, "has a stray quote"))
            done += 1
    found = {line: each for line, each in found.items() if "".join(each).strip(_FILLER)}
    fields = pa.array(list(found.values()), pa.list_(pa.string()))
    return _Records(fields, np.array(list(found), int), faults, done, len(lines) - done)


def _well_quoted(lines: list[str], start: int, dialect: Dialect) -> Iterator[tuple[list[str], int]]:
    """Each record from ``start`` on, and the line after it. Raises ``csv.Error`` at a bad quote."""
    records = reader((lines[i] for i in range(start, len(lines))), dialect.delimiter, strict=True)
    done = start
    for record in records:
        stop = start + records.line_num
        if stop > done + 1 and _holds_rows(lines[done:stop], dialect):
            raise csv.Error("two stray quotes enclose rows")
        yield record, stop
        done = stop


def _holds_rows(lines: list[str], dialect: Dialect) -> bool:
    """Whether, quotes aside, several of these lines are rows. Those of one record make one."""

    def is_row(line: str) -> bool:
        fields = split(line.replace('"', ""), dialect.delimiter)
        numbers = itertools.compress(fields, dialect.numeric)
        return len(fields) == len(dialect.names) and all(map(NUMBER.fullmatch, numbers))

    return len(list(itertools.islice(filter(is_row, lines), 2))) == 2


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
