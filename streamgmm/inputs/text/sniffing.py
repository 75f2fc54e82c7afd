"""Working out a text table's form from its first lines."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from streamgmm.core.limits import check_features
from streamgmm.inputs.text.dialect import (
    ACCOUNTING,
    GROUPED,
    MISSING_WORDS,
    NUMBER,
    SPACES,
    Dialect,
    split,
)

_MOST_FIELDS = 40_000  # that are examined, though never fewer than a few lines
_DELIMITERS = "\t", ";", "|", ","


class _Line(NamedTuple):
    number: int  # from 0
    fields: list[str]


def sniff(
    lines: Sequence[str],
    name: str,
    na_values: Sequence[str | float] = (),
    decimal: str | None = None,
) -> Dialect:
    """The dialect of the table that starts with ``lines``."""
    missing = [*MISSING_WORDS, *(str(each).strip().casefold() for each in na_values)]
    filled = [(i, line) for i, line in enumerate(lines) if line.strip(' \t\xa0,;|"\x1a')]
    plain = [(i, line) for i, line in filled if not line.lstrip().startswith("#")]
    body = plain if any(re.search(r"\d", line) for _, line in plain) else filled
    body = body[: max(50, _MOST_FIELDS * 8 // max((len(line) for _, line in body[:50]), default=1))]
    delimiter = _delimiter([line for _, line in body], decimal)
    rows = [_Line(i, split(line, delimiter)) for i, line in body]
    with_numbers = [row for row in rows if any(map(_is_number, row.fields))]
    if not with_numbers:
        raise ValueError(f"{name} has no rows of numbers.")
    width = _usual([len(row.fields) for row in reversed(with_numbers)])
    check_features(width - 1)
    table = [row for row in with_numbers if len(row.fields) == width]
    cells = [[row.fields[j] for row in table[len(table) > 2 :]] for j in range(width)]
    present = [
        [cell for cell in column if cell.casefold() not in MISSING_WORDS] for column in cells
    ]
    numeric = [_is_numeric(column, missing) for column in present]
    header = _header(rows, numeric, missing, delimiter)
    skip = header.number + 1 if header else _first_data_line(rows)
    names = header.fields if header else _commented_names(lines[:skip], delimiter, width)
    names = _fit_names(names, width, cells, bool(header), name)
    data = [row for row in table if row.number >= skip]
    if not data:
        raise ValueError(f"{name} has no rows of numbers.")
    decimal = decimal or _decimal_mark(data, numeric, name)
    required = max(j + 1 for j in range(width) if any(cells[j]) or names[j] or j == 0)
    blank = [not column for column in present]
    return Dialect(delimiter, decimal, names, any(names), numeric, blank, required, skip, missing)


def _is_number(field: str) -> bool:
    return any(form.fullmatch(field) for form in (NUMBER, GROUPED, ACCOUNTING))


def _is_numeric(column: list[str], missing: list[str]) -> bool:
    """By majority, so that a stray word in a numeric column is an error and not a lost column."""
    numbers = sum(map(_is_number, column))
    return numbers > 0 and 2 * numbers >= sum(cell.casefold() not in missing for cell in column)


def _usual(counts: list[int]) -> int:
    return Counter(counts).most_common(1)[0][0]


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The first delimiter that most lines with digits have, and that sets numbers free."""
    sample = [line for line in lines if re.search(r"\d", line)][-50:]

    def digits_freed(delimiter: str) -> int:
        rows = [split(line, delimiter) for line in sample]
        if 2 * sum(len(row) > 1 for row in rows) < len(rows) or all(len(row) < 2 for row in rows):
            return 0
        return sum(len(field) for row in rows for field in row if NUMBER.fullmatch(field))

    found = next((each for each in _DELIMITERS if digits_freed(each)), None)
    if found == "\t":  # tabs that only align columns leave uneven or crowded fields
        by_tab, by_blank = ([split(line, each) for line in sample] for each in ("\t", SPACES))
        uneven = len({len(row) for row in by_tab}) > 1 and len({len(row) for row in by_blank}) == 1
        crowded = any(
            " " in f and all(map(NUMBER.fullmatch, f.split())) and not GROUPED.fullmatch(f)
            for row in by_tab
            for f in row
        )
        return SPACES if uneven or crowded else found
    if found == ",":
        titled = "," not in lines[0] and not any(
            "," in line for line in lines if line not in sample and not re.search(r"\d", line)
        )
        one_column = all(NUMBER.fullmatch(line.strip()) for line in sample[1:])
        if one_column and (decimal == "," or (titled and not _is_number(lines[0].strip()))):
            return ";"
        if digits_freed(SPACES) > digits_freed(",") and (
            titled or all(map(_is_number, sample[-1].split()))
        ):
            return SPACES
    return found or (SPACES if digits_freed(SPACES) else ";")


def _header(
    rows: list[_Line], numeric: list[bool], missing: list[str], delimiter: str
) -> _Line | None:
    """The line of names: the last line of words above the first line of data."""
    width = len(numeric)

    def words(row: _Line) -> int:
        fields = (
            row.fields[:width]
            if len(row.fields) >= width
            else [""] * (width - len(row.fields)) + row.fields
        )
        pairs = zip(fields, numeric, strict=True)
        return sum(kind and f.casefold() not in missing and not _is_number(f) for f, kind in pairs)

    above: list[_Line] = []
    for row in rows:
        if not words(row) and any(map(_is_number, row.fields)) and len(row.fields) >= width - 1:
            if not above and _is_pandas_header(rows):
                return row
            break
        above.append(row)
    least = width - 1 if delimiter == SPACES or width <= 2 else 2
    named = [row for row in above if words(row) and sum(map(bool, row.fields)) >= max(least, 1)]
    wordy = [row for row in named if not any(map(_is_number, row.fields))]
    fitting = [row for row in wordy if len(row.fields) in (width, width - 1)]
    return (fitting or wordy or named[:1] or [None])[-1]  # type: ignore[list-item]


def _is_pandas_header(rows: list[_Line]) -> bool:
    """Whether the first line is 0, 1, 2…, after an index column or above fractions."""
    names, below = rows[0].fields, rows[1:4]
    numbers = [name for name in names if name]
    if len(numbers) < 2 or not below or numbers != [str(i) for i in range(len(numbers))]:
        return False
    return not names[0] or all(re.search(r"\d[.,]\d", " ".join(row.fields)) for row in below)


def _first_data_line(rows: list[_Line]) -> int:
    """Past any title, which is a line with a word in it and no field that is a number."""
    for row in rows:
        is_title = any(f.casefold() not in MISSING_WORDS and not _is_number(f) for f in row.fields)
        if (
            not is_title
            or sum(map(_is_number, row.fields)) > sum(map(bool, row.fields)) / 2
            or (len(row.fields) == len(rows[-1].fields) and any(map(_is_number, row.fields)))
        ):
            return row.number
    return 0


def _commented_names(lines: Sequence[str], delimiter: str, width: int) -> list[str]:
    """Names from a "#" line: one with a name for each column, or else one for the first few."""
    comments = [line.lstrip().lstrip("#") for line in lines if line.lstrip().startswith("#")]
    options = [split(line, each) for line in reversed(comments) for each in (delimiter, SPACES)]
    options = [names for names in options if not all(map(_is_number, names))]
    exact = [names for names in options if len(names) == width]
    if exact or not options or len(options[0]) > width:
        return exact[0] if exact else []
    return options[0][:-1]  # the last of too few names stands for all the rest


def _fit_names(
    names: list[str], width: int, cells: list[list[str]], is_header: bool, source: str
) -> list[str]:
    """One name a column, empty where there is none."""
    while len(names) > width and not names[-1]:
        names = names[:-1]
    used = max(j + 1 for j in range(width) if any(cells[j]))
    if is_header and len(names) == used - 1 and len(set(cells[0])) == len(cells[0]):
        names = ["", *names]  # R writes row names under no heading
    elif is_header and not used <= len(names) <= width:
        raise ValueError(
            f"The header of {source} has {len(names)} names but its rows have {used} fields. "
            "Quote names that contain the delimiter, or correct the header."
        )
    return names + [""] * (width - len(names))


def _decimal_mark(rows: list[_Line], numeric: list[bool], source: str) -> str:
    fields = [
        (row.number, f) for row in rows for f, kind in zip(row.fields, numeric, strict=True) if kind
    ]
    commas = [(line, f) for line, f in fields if "," in f and NUMBER.fullmatch(f)]
    if any(not GROUPED.fullmatch(f) for _, f in commas):
        return ","
    if commas and not any("." in f for _, f in fields):
        line, field = commas[0]
        raise ValueError(
            f"The value {field!r} on line {line + 1} of {source} may have a decimal comma or a "
            "thousands separator. Give decimal=',' (--decimal ,) or remove the separators."
        )
    return "."
