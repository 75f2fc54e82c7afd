"""What stands above a table's data: titles, the names, and their units."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, takewhile
from typing import NamedTuple

from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.selection import listing
from streamgmm.inputs.text import numeric_headers
from streamgmm.inputs.text.dialect import MISSING_WORDS, SPACES, Line, is_number, split
from streamgmm.inputs.text.units import are_units, says_no_unit, unit_in

_LONGEST_CODE = 7
_COMPARED_ROWS = 200  # with a first row of numbers


class Heading(NamedTuple):
    """A name and a unit for each column, empty where it has none. Data follows ``skip`` lines."""

    names: list[str]
    units: list[str]
    skip: int
    notes: list[str]


@dataclass(frozen=True)
class Table:
    """The first ``rows`` of a file, and its ``comments``. ``asked`` are names it should have."""

    source: str
    rows: list[Line]
    comments: list[tuple[int, str]]
    delimiter: str
    numeric: list[bool]
    cells: list[list[str]]  # of each column
    missing: list[str]
    asked: Sequence[str]

    @property
    def width(self) -> int:
        return len(self.numeric)

    def heading(self, header: bool | None) -> Heading:
        """``header`` says whether the first row has the names, if the user has said."""
        start = _first_data_line(self.rows, self.width)
        if header is False:
            worded = self._worded_header()
            return Heading([""] * self.width, [], worded[-1].number + 1 if worded else start, [])
        notes: list[str] = []
        worded, commented = self._worded_header(), self._commented_header(start)
        is_commented = any(self._names_all(row) for row in commented[:1])
        found = self._given_header() if header and (worded or not is_commented) else worded
        is_settled = header or (is_commented and not worded)
        if not is_settled and (row := self._numeric_header(worded, start)):
            below = (each for each in self.rows if each.number > row.number)
            found = [row, *takewhile(self._holds_units, below)]
            notes.append(
                f"{self._line(row)} is taken for a header. "
                "If it is data, give header=False (--no-header)."
            )
        names, *notated = found or commented or [Line(0, [])]
        units = [unit_in(each) for each in notated[0].fields] if notated else []
        if notated:
            notes.append(
                f"{self._line(names)} is taken for the names, and line {notated[0].number + 1} "
                "for their units. To start lower, give skip_rows (--skip-rows)."
            )
        elif not header and found == worded != [] and (doubt := self._doubt_about(names)):
            notes.append(doubt)
        padding = self._padding(names, bool(found), notes)
        units = padding + units if len(units) == len(names.fields) else []
        fields = (padding + names.fields + [""] * self.width)[: self.width]
        return Heading(fields, units, found[-1].number + 1 if found else start, notes)

    def _line(self, row: Line) -> str:
        return f"Line {row.number + 1} of {self.source}"

    def _in_numeric(self, row: Line) -> list[str]:
        """Its cells above numbers. A short row lacks its first cells, as R's header does."""
        fields = [""] * (self.width - len(row.fields)) + row.fields
        return list(compress(fields, self.numeric))

    def _words(self, row: Line) -> list[str]:
        cells = self._in_numeric(row)
        return [f for f in cells if f.casefold() not in self.missing and not is_number(f)]

    def _fits(self, row: Line) -> bool:
        return len(row.fields) in (self.width, self.width - 1)

    def _above_data(self) -> list[Line]:
        """Settings such as "Year,2020" may stand above the names, and codes below them."""
        has_names = False
        for i, row in enumerate(self.rows):
            is_worded = bool(self._words(row))
            if has_names and is_worded and self._is_row_of_codes(row):
                return self.rows[:i]
            is_data = any(map(is_number, row.fields)) and not is_worded
            is_data = is_data and len(row.fields) >= self.width - 1
            if is_data and (has_names or not self._is_setting(i)):
                return self.rows[:i]
            has_names = has_names or (is_worded and self._names_all(row))
        return self.rows

    def _is_setting(self, i: int) -> bool:
        """Whether row ``i`` starts a run of two-cell rows that ends in a row of names."""
        full = (row for row in self.rows[i:] if sum(map(bool, row.fields)) > 2)
        names = next(full, None)
        return bool(names and self._names_all(names) and not any(map(is_number, names.fields)))

    def _is_row_of_codes(self, row: Line) -> bool:
        """Data with no number in it: its text is dated like the rest, or its codes are no words."""
        if len(row.fields) != self.width or self._holds_units(row):
            return False
        for cell, is_numeric, column in zip(row.fields, self.numeric, self.cells, strict=True):
            if not is_numeric and _shape(cell) == _shape(column[-1]) and re.search(r"\d", cell):
                return True
        return not any(re.search(r"[^\W\d]", cell) for cell in self._words(row))

    def _worded_header(self) -> list[Line]:
        """The last line of words above the data, unless that only annotates one before it."""
        above = self._above_data()
        least = self.width - 1 if self.delimiter == SPACES or self.width <= 2 else 2
        named = [r for r in above if self._words(r) and sum(map(bool, r.fields)) >= max(least, 1)]
        wordy = [row for row in named if not any(map(is_number, row.fields))]
        candidates = list(filter(self._fits, wordy)) or wordy or named[:1]
        return self._with_annotations(self.rows, candidates[-1]) if candidates else []

    def _with_annotations(self, rows: list[Line], row: Line) -> list[Line]:
        """The names, and then the rows of units and the like, of which ``row`` is one."""
        top = last = rows.index(row)
        while top and len(rows[top - 1].fields) == len(row.fields):
            top -= 1
        first = next((i for i in range(top, last) if self._annotates(rows[i + 1], rows[i])), last)
        # Below the units there are only short codes, such as a logger's "Avg".
        has_long_words = max(map(len, self._words(row)), default=0) > _LONGEST_CODE
        if self._is_asked_for(row, rows[first]) or (last > first + 1 and has_long_words):
            first = last
        while last + 1 < len(rows) and self._holds_units(rows[last + 1]):
            last += 1
        return rows[first : last + 1]

    def _holds_units(self, row: Line) -> bool:
        cells = [each for each in self._in_numeric(row) if each.casefold() not in self.missing]
        if self._words(row):
            return are_units(cells)
        # Units such as 1 and 1e-3 look like data, but not beside the unit of a column of times.
        texts = zip(row.fields, self.cells, strict=False)
        is_timed = any(f == "UTC" and column[-1][:1].isdigit() for f, column in texts)
        return is_timed and all(map(says_no_unit, cells))

    def _is_asked_for(self, row: Line, other: Line) -> bool:
        return bool(set(self.asked) & set(row.fields) - set(other.fields))

    def _annotates(self, row: Line, upper: Line) -> bool:
        """Names tell columns apart; units need not."""
        if not self._names_all(upper) or 2 * len(self._words(upper)) < sum(self.numeric):
            return False
        is_poorer = len(set(self._words(row))) < len(set(self._words(upper)))
        return self._is_asked_for(upper, row) or self._holds_units(row) or is_poorer

    def _doubt_about(self, names: Line) -> str | None:
        """Two rows that could both be the names."""
        upper = next((row for row in self.rows if row.number == names.number - 1), Line(0, []))
        if len(upper.fields) != self.width or self._is_asked_for(names, upper):
            return None
        if any(map(is_number, upper.fields)) or not self._names_all(upper):
            return None
        return (
            f"{self._line(names)} is taken for the names. If they are on the line above, "
            "with their units on this one, give header=True (--header)."
        )

    def _given_header(self) -> list[Line]:
        """The first row that is no title, and all rows of words below it."""
        full = (
            r for r in self.rows if self._fits(r) and 2 * len(set(r.fields) - {""}) > self.width - 1
        )
        names = next(full, self.rows[0])
        above = self._above_data()

        def annotates(row: Line) -> bool:
            is_worded = row in above and self._words(row) and not any(map(is_number, row.fields))
            return bool(is_worded) or self._holds_units(row)

        return [names, *takewhile(annotates, (r for r in self.rows if r.number > names.number))]

    def _numeric_header(self, worded: list[Line], start: int) -> Line | None:
        """The first row of numbers, if it has the names. The ``worded`` header is then a title."""
        start = worded[-1].number + 1 if worded else start
        rows = [row for row in self.rows if row.number >= start and len(row.fields) == self.width]
        if not rows or (worded and self._names_all(worded[0])):
            return None
        first, *below = rows[:_COMPARED_ROWS]
        ends = {end for key in self.asked for end in key.split(":") if end}
        no_positions = ends - set(map(str, range(-self.width, self.width)))
        if no_positions and no_positions <= set(first.fields):
            return first
        if numeric_headers.is_pandas_header(first.fields, [row.fields for row in below]):
            return first
        cells = [self._in_numeric(row) for row in (first, *below)]
        has_labels = any(f and not is_number(f) for f in first.fields)
        verdict = numeric_headers.is_header(cells[0], cells[1:], has_labels)
        if verdict is None:
            raise InputError(
                f"{self._line(first)} is unlike the rows below it: {listing(first.fields[:8])}. "
                "Is it a header? Give header=True (--header), or header=False (--no-header)."
            )
        return first if verdict else None

    def _names_all(self, row: Line) -> bool:
        """Whether it tells all numeric columns apart, or has a name that is asked for."""
        names = {each for each in self._in_numeric(row) if each and not each.endswith(":")}
        has_index = row.fields[:1] == [""]
        is_whole = len(names) >= sum(self.numeric) - has_index
        return (is_whole and self._fits(row)) or bool(names & set(self.asked))

    def _commented_header(self, start: int) -> list[Line]:
        """From "#" lines: one with a name for each column, or else one for the first few."""
        options = [
            Line(number, fields)
            for number, text in self.comments
            for delimiter in dict.fromkeys([SPACES, self.delimiter])
            if number < start and not all(map(is_number, fields := split(text, delimiter)))
        ]
        exact = list({r.number: r for r in options if len(r.fields) == self.width}.values())
        if exact:
            return self._with_annotations(exact, exact[-1])
        if not options or len(options[-1].fields) > self.width:
            return []
        return [Line(options[-1].number, options[-1].fields[:-1])]  # the last stands for the rest

    def _padding(self, names: Line, is_header: bool, notes: list[str]) -> list[str]:
        """An empty name for the first column if the header is one short, as R writes it."""
        count = len(names.fields)
        while count > self.width and not names.fields[count - 1]:
            count -= 1
        used = max(j + 1 for j in range(self.width) if any(self.cells[j]))
        if not is_header or used <= count <= self.width:
            return []
        problem = f"The header of {self.source} has {count} names but its rows have {used} fields."
        if count != used - 1 or len(set(self.cells[0])) < len(self.cells[0]):
            raise InputError(
                f"{problem} Quote names that contain the delimiter, correct the header, "
                "or go by position with header=False (--no-header)."
            )
        notes.append(
            f"{problem} The names are matched to the last {count}, so {names.fields[0]!r} is "
            f"the second column, and the first labels the rows. If that is wrong, add the "
            "missing name, or go by position with header=False (--no-header)."
        )
        return [""]


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "0", cell)


def _first_data_line(rows: list[Line], width: int) -> int:
    """Past any title, which is a line with a word in it and no field that is a number."""
    for row in rows:
        is_title = any(f.casefold() not in MISSING_WORDS and not is_number(f) for f in row.fields)
        if (
            not is_title
            or sum(map(is_number, row.fields)) > sum(map(bool, row.fields)) / 2
            or (len(row.fields) == width and any(map(is_number, row.fields)))
        ):
            return row.number
    return 0
