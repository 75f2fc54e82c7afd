"""Lines to numbers, many at a time, with Arrow doing the bulk of the work."""

from __future__ import annotations

import csv
import itertools
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamgmm.core.arrays import Array
from streamgmm.inputs.text.dialect import (
    NUMBER,
    SPACES,
    Dialect,
    NotationError,
    is_number,
    reader,
    split,
)
from streamgmm.inputs.text.lines import MAX_LINE, Fault
from streamgmm.inputs.text.totals import LABEL, SUMMARY, Labelled
from streamgmm.inputs.text.units import unit_in

_FILLER = " \t\xa0\x1a\ufeff"
_NOTE = r"^\s*([*†‡©]|\(?\w\) |\[\d\]|\d [A-Z][a-z]+ [a-z]|[A-Z][A-Za-z ()]+ ?: )"  # as "Source: "
_SENTENCE = r"^\S+( \S+)*( [a-z]+){2} \S"


class Parsed(NamedTuple):
    """A ``table`` of the chosen columns, and the line on which each of its rows starts.

    ``n_lines`` lines were dealt with. The ``n_left`` after them end inside a quoted field.
    ``fields`` are those of the table's rows. ``labelled`` lines may be totals.
    """

    table: Array
    lines: Array
    faults: list[Fault]
    n_lines: int
    n_left: int
    fields: Any
    labelled: dict[int, Labelled]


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
    labelled = {
        int(lines[i]): Labelled(table[i], is_summary)
        for i, is_summary in _labels(fields, dialect, columns, faults)
    }
    for i in _padded_notes(fields, table):
        faults.setdefault(int(lines[i]), Fault(int(lines[i]), "is a note among the rows"))
    if faults:
        bad = np.isin(lines, list(faults))
        for i in np.flatnonzero(bad).tolist():
            record, line = fields[i].as_py(), int(lines[i])
            faults[line] = faults[line]._replace(is_prose=_is_prose(record, dialect))
            if _is_heading(record, dialect):
                del faults[line]
        table, lines, fields = table[~bad], lines[~bad], fields.filter(~bad)
    every_fault = [*records.faults, *faults.values()]
    return Parsed(table, lines, every_fault, records.n_lines, records.n_left, fields, labelled)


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
            faults[line] = Fault(
                line, f"has {len(record)} fields, not {width}", is_prose=_is_prose(record, dialect)
            )
    return faults


def _is_heading(record: list[str], dialect: Dialect) -> bool:
    """Files that were joined, and loggers that restart, repeat their names and units."""
    fields = [field.strip() for field in record]
    return fields == dialect.names or [unit_in(each) for each in fields] == list(dialect.units)


def _is_prose(record: list[str], dialect: Dialect) -> bool:
    """Whether a line that is no row reads like a footnote, and not like a row gone wrong."""
    filled = [field.strip() for field in record if field.strip()]
    n_numbers = sum(map(is_number, filled))
    if re.match(_NOTE, " ".join(filled)):
        return len(record) != len(dialect.names) or 2 * n_numbers < len(filled)
    if not n_numbers and len(re.findall(r"\b[^\W\d]{2,}\b", " ".join(filled))) > 1:
        return len(filled) == 1 or dialect.delimiter == SPACES or len(filled) != len(dialect.names)
    is_like_a_row = len(filled) == len(dialect.names) or re.match(r"[-+.]?\d", filled[0])
    return not is_like_a_row and 3 * n_numbers < len(filled)


def _padded_notes(fields: Any, table: Array) -> Iterator[int]:
    """A spreadsheet pads a footnote with empty cells, so that it parses as a row of gaps."""
    blank = np.flatnonzero(np.isnan(table[:, 0]))
    blank = blank[np.isnan(table[blank]).all(axis=1)]
    if len(blank):
        firsts = pc.list_element(fields.take(blank), 0)
        is_note = pc.match_substring_regex(firsts, f"{_NOTE}|{_SENTENCE}")
        for i in blank[is_note.to_numpy(zero_copy_only=False)].tolist():
            if not "".join(fields[i].as_py()[1:]).strip():
                yield i


def _labels(
    fields: Any, dialect: Dialect, columns: list[int], faults: Any
) -> list[tuple[int, bool]]:
    """The records that are labelled like totals, and whether each label is a summary's alone.

    A label is in the first column of text, or in the first of all if that has words in it.
    """
    texts = [j for j in range(dialect.required) if not (dialect.numeric[j] or dialect.blank[j])]
    places = {*texts[:1], *([0] if faults or 0 not in columns else [])} if len(fields) else set()
    found: dict[int, bool] = {}
    for cells in (pc.list_element(fields, j) for j in places):
        at = pc.indices_nonzero(pc.match_substring_regex(cells, LABEL))
        are_summaries = pc.match_substring_regex(cells.take(at), SUMMARY)
        found |= zip(at.to_pylist(), are_summaries.to_pylist(), strict=True)
    return sorted(found.items())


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
