"""Turn many lines of a table into numbers at once. Arrow does most of the work."""

from __future__ import annotations

import csv
import itertools
import math
import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.inputs.text import totals
from streamgmm.inputs.text.dialect import (
    NUMBER,
    SPACES,
    Dialect,
    NotationError,
    csv_reader,
    is_number,
    split,
)
from streamgmm.inputs.text.lines import MAX_LINE, BadLine
from streamgmm.inputs.text.units import unit_in

_BLANKS = " \t\xa0\x1a\ufeff"
# A footnote starts with a mark such as "*", "(a)" or "Source: ", or it is a sentence.
_NOTE = r"^\s*([*†‡©]|\(?\w\) |\[\d\]|\d [A-Z][a-z]+ [a-z]|[A-Z][A-Za-z ()]+ ?: )"
_SENTENCE = r"^\S+( \S+)*( [a-z]+){2} \S"


class ParsedLines:
    """The records and the faults that were found in ``n_lines`` lines of text.

    Another ``n_left`` lines were left unread, because they end inside a quoted field.
    """

    def __init__(
        self, fields: Any, lines: Array, faults: list[BadLine], n_lines: int, n_left: int = 0
    ) -> None:
        self.fields = fields  # an Arrow list of strings for each record
        self.lines = lines  # the number of the line on which each record starts
        self.table = np.empty((len(lines), 0))  # the values of the chosen columns
        self.possible_totals: dict[int, totals.PossibleTotal] = {}  # by line number
        self.faults, self.n_lines, self.n_left = faults, n_lines, n_left

    def drop(self, lines: Collection[int]) -> None:
        """Remove the records that start on these line numbers."""
        if lines:
            kept = ~np.isin(self.lines, list(lines))
            self.table, self.lines = self.table[kept], self.lines[kept]
            self.fields = self.fields.filter(kept)


def parse(
    text: str, first: int, dialect: Dialect, columns: list[int], max_waiting_lines: float
) -> ParsedLines:
    """Read the chosen ``columns`` from whole lines. ``first`` is the number of the first line.

    If the text ends inside a quoted field, that record is left for the next call, provided that it
    has at most ``max_waiting_lines`` lines.
    """
    if '"' in text:
        parsed = _split_quoted(text, first, dialect, max_waiting_lines)
    else:
        parsed = _split_unquoted(text, first, dialect)
    faults = _wrong_lengths(parsed, dialect, columns)
    parsed.drop(faults)
    fields, lines = parsed.fields, parsed.lines
    parsed.table = table = np.empty((len(lines), len(columns)))
    for j, column in enumerate(columns if len(lines) else ()):
        table[:, j] = _column_values(parsed, dialect, column, faults)
    # A name such as "Total" is in the first column of text, or else it is a word in column 0.
    texts = [j for j in range(dialect.required) if not (dialect.numeric[j] or dialect.blank[j])]
    name_columns = {*texts[:1], *([0] if faults or 0 not in columns else [])}
    parsed.possible_totals = totals.find_possible_totals(fields, table, lines, name_columns)
    for line in _padded_notes(parsed):
        faults.setdefault(line, BadLine(line, "is a note among the rows"))
    unusable = list(faults)
    for i in np.flatnonzero(np.isin(lines, unusable)).tolist():
        record, line = fields[i].as_py(), int(lines[i])
        faults[line] = faults[line]._replace(is_prose=_is_prose(record, dialect))
        if _repeats_header(record, dialect):
            del faults[line]
    parsed.drop(unusable)
    parsed.faults += faults.values()
    return parsed


def _split_unquoted(text: str, first: int, dialect: Dialect) -> ParsedLines:
    """Split lines that have no quotes into fields. Leave out blank lines and comments."""
    lines = pc.split_pattern(pa.array([text]), "\n").values[:-1]
    trimmed = pc.utf8_trim(lines, _BLANKS + dialect.delimiter)
    keep = pc.binary_length(trimmed).to_numpy() > 0
    if "#" in text:
        for i in np.flatnonzero(pc.starts_with(trimmed, "#").to_numpy(zero_copy_only=False)):
            keep[i] = not dialect.is_comment(lines[int(i)].as_py())
    if dialect.delimiter == SPACES:
        fields = pc.utf8_split_whitespace(trimmed.filter(keep))
    else:
        fields = pc.split_pattern(lines.filter(keep), dialect.delimiter)
    return ParsedLines(fields, np.flatnonzero(keep) + first, [], len(lines))


class _OpenQuoteError(csv.Error):
    """The lines end inside a quoted field."""


def _split_quoted(text: str, first: int, dialect: Dialect, max_waiting_lines: float) -> ParsedLines:
    """Split lines that have quotes. After a stray quote, reading starts again on the next line."""
    lines = text.split("\n")[:-1]
    lines = ["" if "#" in line and dialect.is_comment(line) else line for line in lines]
    found: dict[int, list[str]] = {}
    faults, done = [], 0

    def remaining() -> Iterator[str]:
        """Yield the unread lines. Raise an error if the reader wants more to finish a record."""
        yield from map(lines.__getitem__, range(done, len(lines)))
        if done < len(lines):
            raise _OpenQuoteError

    while done < len(lines):
        start, records = done, csv_reader(remaining(), dialect.delimiter, strict=True)
        try:
            for record in records:
                stop = start + records.line_num
                if stop > done + 1 and _has_two_complete_rows(lines[done:stop], dialect):
                    raise csv.Error("two stray quotes enclose rows")
                found[first + done], done = record, stop
        except csv.Error as error:
            is_open = isinstance(error, _OpenQuoteError) and not _has_two_complete_rows(
                lines[done:], dialect
            )
            if (
                is_open
                and len(lines) - done <= max_waiting_lines
                and len("".join(lines[done:])) < MAX_LINE
            ):
                break
            record = split(lines[done], dialect.delimiter)
            has_quote_in_number = dialect.numeric[-1] and lines[done].count('"') % 2
            if len(record) == len(dialect.names) and not has_quote_in_number:
                found[first + done] = record
            else:
                faults.append(BadLine(first + done, "has a stray quote"))
            done += 1
    found = {line: each for line, each in found.items() if "".join(each).strip(_BLANKS)}
    fields = pa.array(list(found.values()), pa.list_(pa.string()))
    return ParsedLines(fields, np.array(list(found), int), faults, done, len(lines) - done)


def _has_two_complete_rows(lines: list[str], dialect: Dialect) -> bool:
    """Return whether two lines are complete rows, and so not the inside of a quoted field."""

    def is_row(line: str) -> bool:
        fields = split(line.replace('"', ""), dialect.delimiter)
        numbers = itertools.compress(fields, dialect.numeric)
        return len(fields) == len(dialect.names) and all(map(NUMBER.fullmatch, numbers))

    return len(list(itertools.islice(filter(is_row, lines), 2))) == 2


def _wrong_lengths(parsed: ParsedLines, dialect: Dialect, columns: list[int]) -> dict[int, BadLine]:
    """Return a fault for each record that has too few fields or too many, by its line."""
    lengths, width = pc.list_value_length(parsed.fields).to_numpy(), len(dialect.names)
    least = max(dialect.required, max(columns) + 1)
    faults = {}
    for i in np.flatnonzero((lengths < least) | (lengths > width)).tolist():
        record, line = parsed.fields[i].as_py(), int(parsed.lines[i])
        if len(record) < least or any(field.strip() for field in record[width:]):
            problem = f"has {len(record)} fields, not {width}"
            faults[line] = BadLine(line, problem, is_prose=_is_prose(record, dialect))
    return faults


def _repeats_header(record: list[str], dialect: Dialect) -> bool:
    """Return whether a record repeats the names or units, as happens in joined files."""
    fields = [field.strip() for field in record]
    return fields == dialect.names or [unit_in(each) for each in fields] == list(dialect.units)


def _is_prose(record: list[str], dialect: Dialect) -> bool:
    """Return whether an unusable record looks like a footnote, and not like a damaged row."""
    filled = [field.strip() for field in record if field.strip()]
    text, n_numbers = " ".join(filled), sum(map(is_number, filled))
    if re.match(_NOTE, text):
        return len(record) != len(dialect.names) or 2 * n_numbers < len(filled)
    if not n_numbers and len(re.findall(r"\b[^\W\d]{2,}\b", text)) > 1:
        return len(filled) == 1 or dialect.delimiter == SPACES or len(filled) != len(dialect.names)
    is_like_a_row = len(filled) == len(dialect.names) or re.match(r"[-+.]?\d", text)
    return not is_like_a_row and 3 * n_numbers < len(filled)


def _padded_notes(parsed: ParsedLines) -> Iterator[int]:
    """Yield the lines of footnotes that a spreadsheet padded with empty fields."""
    blank = np.flatnonzero(np.isnan(parsed.table[:, 0]))
    blank = blank[np.isnan(parsed.table[blank]).all(axis=1)]
    if len(blank):
        firsts = pc.list_element(parsed.fields.take(blank), 0)
        is_note = pc.match_substring_regex(firsts, f"{_NOTE}|{_SENTENCE}")
        for i in blank[is_note.to_numpy(zero_copy_only=False)].tolist():
            if not "".join(parsed.fields[i].as_py()[1:]).strip():
                yield int(parsed.lines[i])


def _column_values(
    parsed: ParsedLines, dialect: Dialect, column: int, faults: dict[int, BadLine]
) -> Array:
    """Return one column as floats. A field that is not a number gives NaN, and adds a fault."""
    fields = pc.list_element(parsed.fields, column)
    has_points = dialect.decimal == "."
    if has_points and (values := _cast_to_float(fields)) is not None:
        return values
    tidy = pc.utf8_trim_whitespace(fields)
    tidy = pc.if_else(pc.is_in(pc.utf8_lower(tidy), pa.array(dialect.missing)), None, tidy)
    if not has_points and not pc.any(pc.match_substring(tidy, ".")).as_py():
        tidy, has_points = pc.replace_substring(tidy, ",", "."), True
    if has_points and (values := _cast_to_float(tidy)) is not None:
        return values
    name, numbers = dialect.names[column] or str(column), []
    for field, line in zip(fields.to_pylist(), parsed.lines.tolist(), strict=True):
        try:
            numbers.append(dialect.to_float(field))
        except InputError as error:
            numbers.append(math.nan)
            subject = f"value {field.strip()[:60]!r} in column {name!r}"
            fault = BadLine(line, str(error), subject, isinstance(error, NotationError))
            faults.setdefault(line, fault)
    return np.array(numbers)


def _cast_to_float(fields: Any) -> Array | None:
    try:
        return np.asarray(fields.cast(pa.float64()).to_numpy(zero_copy_only=False))
    except pa.ArrowInvalid:
        return None
