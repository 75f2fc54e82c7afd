"""Find a text table's dialect from its first lines."""

from __future__ import annotations

import contextlib
import re
import statistics
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

from streamgmm.core.exceptions import InputError
from streamgmm.core.limits import check_features
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.text.dialect import (
    GROUPED,
    IN_DOUBT,
    MISSING_WORDS,
    NUMBER,
    SPACES,
    Dialect,
    SplitLine,
    is_number,
    split,
)
from streamgmm.inputs.text.heading import HeaderFinder

_DELIMITER_LINES = 50  # The delimiter is found from this many lines.
_MOST_CHARACTERS = 320_000  # More lines are examined only while they fit in this size.
_DELIMITERS = "\t", ";", "|", ","
_OTHER_MARK = {",": ".", ".": ","}


def sniff(lines: Sequence[str], name: str, selection: Selection) -> Dialect:
    """Return the dialect of the table that starts with ``lines``.

    A model remembers the ``header`` and ``skip_rows`` of its fit, but this file may not need them.
    So the lines are read first without these settings and then with them, until the model's feature
    names are found.
    """
    layout: dict[str, Any] = {key: selection.remembered.get(key) for key in ("header", "skip_rows")}
    if (selection.header, selection.skip_rows) != (None, None) or set(layout.values()) == {None}:
        return _sniff_as_given(lines, name, selection)
    expected = set(selection.expected_names or ())
    if layout["header"] is not False:
        for attempt in selection, replace(selection, **layout):
            with contextlib.suppress(InputError):
                dialect = _sniff_as_given(lines, name, attempt)
                if expected and expected <= set(dialect.names):
                    return dialect
    if expected and not "".join(expected).isdecimal():
        return _sniff_as_given(lines, name, selection)
    dialect = _sniff_as_given(lines, name, replace(selection, **layout))
    note = f"The first {layout['skip_rows']} lines of {name} are skipped, as in the fit."
    return replace(dialect, notes=[*dialect.notes, note]) if layout["skip_rows"] else dialect


def _sniff_as_given(lines: Sequence[str], name: str, selection: Selection) -> Dialect:
    """Return the dialect, using the ``header`` and ``skip_rows`` of this selection only."""
    missing = [*MISSING_WORDS, *(each.strip().casefold() for each in selection.na_values)]
    numbered = list(enumerate(lines))[selection.skip_rows :]
    filled = [(i, line) for i, line in numbered if line.strip(' \t\xa0,;|"\x1a')]
    uncommented = [(i, line) for i, line in filled if not line.lstrip().startswith("#")]
    body = uncommented if any(re.search(r"\d", line) for _, line in uncommented) else filled
    longest = max((len(line) for _, line in body[:_DELIMITER_LINES]), default=1)
    body = body[: max(_DELIMITER_LINES, _MOST_CHARACTERS // longest)]
    decimal = selection.decimal or selection.remembered.get("decimal")
    delimiter = _find_delimiter([line for _, line in body], decimal)
    rows = [SplitLine(i, split(line, delimiter)) for i, line in body]
    with_numbers = [row for row in rows if row.has_number]
    if not with_numbers:
        raise InputError(f"{name} has no rows of numbers.")
    width = statistics.mode(len(row.fields) for row in reversed(with_numbers))
    check_features(width - 1)
    table = [row for row in with_numbers if len(row.fields) == width]
    typical = table[1:] if len(table) > 2 else table  # The first may be a header with numbers.
    columns = [[row.fields[j] for row in typical] for j in range(width)]
    present = [[f for f in column if f.casefold() not in MISSING_WORDS] for column in columns]
    numeric = [_is_numeric(column, missing) for column in present]
    comments = [(i, line.lstrip().lstrip("#")) for i, line in filled if line.lstrip()[:1] == "#"]
    finder = HeaderFinder(
        name, rows, comments, delimiter, numeric, columns, missing, selection.asked_names, notes=[]
    )
    names, units, skip = finder.find(selection.header)
    data = [row for row in table if row.number >= skip]
    if not data:
        raise InputError(f"{name} has no rows of numbers.")
    decimal, grouped = _find_notation(data, numeric, delimiter, selection, name)
    return Dialect(
        delimiter=delimiter,
        decimal=decimal,
        names=names,
        named=any(names),
        numeric=numeric,
        blank=[not column for column in present],
        required=max(j + 1 for j in range(width) if any(columns[j]) or names[j] or j == 0),
        skip=skip,
        missing=missing,
        grouped=grouped,
        units=units,
        notes=finder.notes,
    )


def _is_numeric(column: list[str], missing: list[str]) -> bool:
    """Return whether at least half of the values are numbers, so a stray word loses no column."""
    numbers = sum(map(is_number, column))
    return numbers > 0 and 2 * numbers >= sum(field.casefold() not in missing for field in column)


def _find_delimiter(lines: list[str], decimal: str | None) -> str:
    """Return the first delimiter that splits most of the lines with digits, and gives numbers."""
    sample = [line for line in lines if re.search(r"\d", line)][-_DELIMITER_LINES:]

    def score(delimiter: str) -> int:
        """Return how many characters are in fields that are numbers."""
        rows = [split(line, delimiter) for line in sample]
        if 2 * sum(len(row) > 1 for row in rows) < len(rows) or all(len(row) < 2 for row in rows):
            return 0
        return sum(len(field) for row in rows for field in row if NUMBER.fullmatch(field))

    is_sheet = all(line.endswith("\t") for line in lines)
    if is_sheet and len({line.count("\t") for line in lines}) == 1 and score("\t"):
        return "\t"
    found = next((each for each in _DELIMITERS if score(each)), None)
    if found == "\t":  # Tabs that only align the columns give uneven rows or crowded fields.
        by_tab, by_blank = ([split(line, each) for line in sample] for each in ("\t", SPACES))
        uneven = len({len(row) for row in by_tab}) > 1 and len({len(row) for row in by_blank}) == 1
        crowded = any(
            " " in f and all(map(NUMBER.fullmatch, f.split())) and not is_number(f)
            for row in by_tab
            for f in row
        )
        return SPACES if uneven or crowded else found
    if found == ",":  # The commas may be decimal marks, if the header has none.
        header_lacks_commas = "," not in lines[0] and not any(
            "," in line for line in lines if line not in sample and not re.search(r"\d", line)
        )
        one_column = all(NUMBER.fullmatch(line.strip()) for line in sample[1:])
        if one_column and (
            decimal == "," or (header_lacks_commas and not is_number(lines[0].strip()))
        ):
            return ";"
        if score(SPACES) > score(",") and (
            header_lacks_commas or all(map(is_number, sample[-1].split()))
        ):
            return SPACES
    return found or (SPACES if score(SPACES) else ";")


def _find_notation(
    rows: list[SplitLine], numeric: list[bool], delimiter: str, selection: Selection, source: str
) -> tuple[str, bool]:
    """Return the decimal mark, and whether the other mark is known to separate thousands."""
    if selection.decimal:
        return selection.decimal, True
    fields = {f: row.number for row in reversed(rows) for f in compress(row.fields, numeric)}
    marked = [f for f in fields if "," in f or "." in f]
    grouped = {mark: set(filter(GROUPED[mark].fullmatch, marked)) for mark in ",."}
    simple = set(filter(NUMBER.fullmatch, marked))
    # A value that can be read in only one way proves its mark. Simple numbers count first.
    proofs = [mark for mark in ",." if any(mark in f for f in simple - grouped[_OTHER_MARK[mark]])]
    proofs += [mark for mark in ".," if grouped[mark] - simple]
    if proofs:
        return proofs[0], bool(grouped[proofs[0]] - simple) or (proofs[0], delimiter) == (".", ",")
    if remembered := selection.remembered.get("decimal"):
        return remembered, True
    ambiguous = [f for f in simple if "," in f]
    if delimiter == ";":  # In such files, 1.234 among whole numbers may well mean 1234.
        for column in zip(*(compress(row.fields, numeric) for row in rows), strict=True):
            ambiguous += simple.intersection(column) if any(map(str.isdecimal, column)) else []
    if ambiguous:
        field = min(ambiguous, key=fields.__getitem__)
        raise InputError(f"The value {field!r} on line {fields[field] + 1} of {source} {IN_DOUBT}.")
    return ".", False
