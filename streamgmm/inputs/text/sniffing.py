"""Working out a text table's form from its first lines."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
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
    Line,
    is_number,
    split,
)
from streamgmm.inputs.text.heading import Table

_SAMPLE_LINES = 50  # that decide the delimiter
_MOST_CHARACTERS = 320_000  # that are examined, though never fewer lines than those
_DELIMITERS = "\t", ";", "|", ","
_OTHER = {",": ".", ".": ","}


def sniff(lines: Sequence[str], name: str, selection: Selection) -> Dialect:
    """The dialect of the table that starts with ``lines``.

    Where a model's own file needed ``header`` or ``skip_rows``, this one may not. If the model's
    features have names, those show which.
    """
    layout: dict[str, Any] = {key: selection.remembered.get(key) for key in ("header", "skip_rows")}
    if (selection.header, selection.skip_rows) != (None, None) or set(layout.values()) == {None}:
        return _sniffed(lines, name, selection)
    expected = set(selection.expected_names or ())
    if layout["header"] is not False:
        for attempt in selection, replace(selection, **layout):
            with contextlib.suppress(ValueError):
                if expected and expected <= set((dialect := _sniffed(lines, name, attempt)).names):
                    return dialect
    if expected and not "".join(expected).isdecimal():
        return _sniffed(lines, name, selection)
    dialect = _sniffed(lines, name, replace(selection, **layout))
    note = f"The first {layout['skip_rows']} lines of {name} are skipped, as in the fit."
    return replace(dialect, notes=[*dialect.notes, note]) if layout["skip_rows"] else dialect


def _sniffed(lines: Sequence[str], name: str, selection: Selection) -> Dialect:
    missing = [*MISSING_WORDS, *(each.strip().casefold() for each in selection.na_values)]
    numbered = list(enumerate(lines))[selection.skip_rows :]
    filled = [(i, line) for i, line in numbered if line.strip(' \t\xa0,;|"\x1a')]
    plain = [(i, line) for i, line in filled if not line.lstrip().startswith("#")]
    body = plain if any(re.search(r"\d", line) for _, line in plain) else filled
    longest = max((len(line) for _, line in body[:_SAMPLE_LINES]), default=1)
    body = body[: max(_SAMPLE_LINES, _MOST_CHARACTERS // longest)]
    decimal = selection.decimal or selection.remembered.get("decimal")
    delimiter = _delimiter([line for _, line in body], decimal)
    rows = [Line(i, split(line, delimiter)) for i, line in body]
    with_numbers = [row for row in rows if any(map(is_number, row.fields))]
    if not with_numbers:
        raise InputError(f"{name} has no rows of numbers.")
    width = _usual([len(row.fields) for row in reversed(with_numbers)])
    check_features(width - 1)
    table = [row for row in with_numbers if len(row.fields) == width]
    typical = table[1:] if len(table) > 2 else table  # the first may be a header with numbers
    cells = [[row.fields[j] for row in typical] for j in range(width)]
    present = [
        [cell for cell in column if cell.casefold() not in MISSING_WORDS] for column in cells
    ]
    numeric = [_is_numeric(column, missing) for column in present]
    comments = [(i, line.lstrip().lstrip("#")) for i, line in filled if line.lstrip()[:1] == "#"]
    names, units, skip, notes = Table(
        name, rows, comments, delimiter, numeric, cells, missing, selection.asked_names
    ).heading(selection.header)
    data = [row for row in table if row.number >= skip]
    if not data:
        raise InputError(f"{name} has no rows of numbers.")
    decimal, grouped = _notation(data, numeric, delimiter, selection, name)
    required = max(j + 1 for j in range(width) if any(cells[j]) or names[j] or j == 0)
    return Dialect(
        delimiter=delimiter,
        decimal=decimal,
        names=names,
        named=any(names),
        numeric=numeric,
        blank=[not column for column in present],
        required=required,
        skip=skip,
        missing=missing,
        grouped=grouped,
        units=units,
        notes=notes,
    )


def _is_numeric(column: list[str], missing: list[str]) -> bool:
    """By majority, so that a stray word in a numeric column is an error and not a lost column."""
    numbers = sum(map(is_number, column))
    return numbers > 0 and 2 * numbers >= sum(cell.casefold() not in missing for cell in column)


def _usual(counts: list[int]) -> int:
    return Counter(counts).most_common(1)[0][0]


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The first delimiter that most lines with digits have, and that sets numbers free."""
    sample = [line for line in lines if re.search(r"\d", line)][-_SAMPLE_LINES:]

    def digits_freed(delimiter: str) -> int:
        rows = [split(line, delimiter) for line in sample]
        if 2 * sum(len(row) > 1 for row in rows) < len(rows) or all(len(row) < 2 for row in rows):
            return 0
        return sum(len(field) for row in rows for field in row if NUMBER.fullmatch(field))

    is_sheet = all(line.endswith("\t") for line in lines)
    if is_sheet and len({line.count("\t") for line in lines}) == 1 and digits_freed("\t"):
        return "\t"
    found = next((each for each in _DELIMITERS if digits_freed(each)), None)
    if found == "\t":  # tabs that only align columns leave uneven or crowded fields
        by_tab, by_blank = ([split(line, each) for line in sample] for each in ("\t", SPACES))
        uneven = len({len(row) for row in by_tab}) > 1 and len({len(row) for row in by_blank}) == 1
        crowded = any(
            " " in f and all(map(NUMBER.fullmatch, f.split())) and not is_number(f)
            for row in by_tab
            for f in row
        )
        return SPACES if uneven or crowded else found
    if found == ",":
        titled = "," not in lines[0] and not any(
            "," in line for line in lines if line not in sample and not re.search(r"\d", line)
        )
        one_column = all(NUMBER.fullmatch(line.strip()) for line in sample[1:])
        if one_column and (decimal == "," or (titled and not is_number(lines[0].strip()))):
            return ";"
        if digits_freed(SPACES) > digits_freed(",") and (
            titled or all(map(is_number, sample[-1].split()))
        ):
            return SPACES
    return found or (SPACES if digits_freed(SPACES) else ";")


def _notation(
    rows: list[Line], numeric: list[bool], delimiter: str, selection: Selection, source: str
) -> tuple[str, bool]:
    """The decimal mark, and whether the other mark is known to separate thousands."""
    if selection.decimal:
        return selection.decimal, True
    fields = {f: row.number for row in reversed(rows) for f in compress(row.fields, numeric)}
    marked = [f for f in fields if "," in f or "." in f]
    grouped = {mark: set(filter(GROUPED[mark].fullmatch, marked)) for mark in ",."}
    plain = set(filter(NUMBER.fullmatch, marked))
    # A value that can be read in only one way proves its mark. Plain ones count first.
    proofs = [mark for mark in ",." if any(mark in f for f in plain - grouped[_OTHER[mark]])]
    proofs += [mark for mark in ".," if grouped[mark] - plain]
    if proofs:
        return proofs[0], bool(grouped[proofs[0]] - plain) or (proofs[0], delimiter) == (".", ",")
    if remembered := selection.remembered.get("decimal"):
        return remembered, True
    doubtful = [f for f in plain if "," in f]
    if delimiter == ";":  # where 1.234 among whole numbers is as likely to be a thousand
        for column in zip(*(compress(row.fields, numeric) for row in rows), strict=True):
            doubtful += plain.intersection(column) if any(map(str.isdecimal, column)) else []
    if doubtful:
        field = min(doubtful, key=fields.__getitem__)
        raise InputError(f"The value {field!r} on line {fields[field] + 1} of {source} {IN_DOUBT}.")
    return ".", False
