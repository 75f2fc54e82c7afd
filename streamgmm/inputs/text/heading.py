"""Find the column names and their units among the lines above a table's data."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, takewhile

from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.selection import join_names
from streamgmm.inputs.text import numeric_headers
from streamgmm.inputs.text.dialect import MISSING_WORDS, SPACES, SplitLine, is_number, split
from streamgmm.inputs.text.units import NO_UNIT, are_units, unit_in

_LONGEST_CODE = 7  # A logger's code below the units, such as "Avg", is at most this long.
_COMPARED_ROWS = 200  # A first row of numbers is compared with this many rows.


@dataclass(frozen=True)
class HeaderFinder:
    """The first lines of a table, and the rules that find its header.

    A header is a list of lines: first the names, and then any units or other annotations.
    A *word* is a field that is neither a number nor a missing value.
    """

    source: str  # the name of the file, for messages
    rows: list[SplitLine]
    comments: list[tuple[int, str]]  # the number and the text of each "#" line
    delimiter: str
    numeric: list[bool]  # whether each column holds numbers
    columns: list[list[str]]  # the fields of each column in the rows of data
    missing: list[str]  # the words for a missing value
    asked: Sequence[str]  # the names that the user or the model expects
    notes: list[str]  # Each guess that the user should hear of is added to this list.

    @property
    def width(self) -> int:
        return len(self.numeric)

    def find(self, has_header: bool | None) -> tuple[list[str], list[str], int]:
        """Return the names ("" for none), the units, and the number of lines before the data."""
        start, word_header = self._first_line_after_titles(), self._header_of_words()
        after_words = word_header[-1].number + 1 if word_header else start
        if has_header is False:
            return [""] * self.width, [], after_words
        comment_header = self._header_in_comments(start)
        only_commented = not word_header and any(map(self._names_all_columns, comment_header[:1]))
        found = self._declared_header() if has_header and not only_commented else word_header
        is_settled = (
            has_header or only_commented or any(map(self._names_all_columns, word_header[:1]))
        )
        if not is_settled and (row := self._header_of_numbers(after_words)):
            found = [row, *takewhile(self._holds_units, self._rows_below(row))]
            self.notes.append(
                f"{self._describe_line(row)} is taken for a header. "
                "If it is data, give header=False (--no-header)."
            )
        names, *annotations = found or comment_header or [SplitLine(0, [])]
        units = [unit_in(each) for each in annotations[0].fields] if annotations else []
        if annotations:
            self.notes.append(
                f"{self._describe_line(names)} is taken for the names, and line "
                f"{annotations[0].number + 1} for their units. "
                "To start lower, give skip_rows (--skip-rows)."
            )
        elif not has_header and found == word_header != [] and self._may_have_names_above(names):
            self.notes.append(
                f"{self._describe_line(names)} is taken for the names. If they are on the line "
                "above, with their units on this one, give header=True (--header)."
            )
        padding = [""] if found and self._lacks_first_name(names) else []
        units = padding + units if len(units) == len(names.fields) else []
        fields = (padding + names.fields + [""] * self.width)[: self.width]
        return fields, units, found[-1].number + 1 if found else start

    def _describe_line(self, row: SplitLine) -> str:
        return f"Line {row.number + 1} of {self.source}"

    def _rows_below(self, row: SplitLine) -> list[SplitLine]:
        return [each for each in self.rows if each.number > row.number]

    def _in_numeric_columns(self, row: SplitLine) -> list[str]:
        """Return a row's fields in the numeric columns. A short row is padded on the left."""
        fields = [""] * (self.width - len(row.fields)) + row.fields
        return list(compress(fields, self.numeric))

    def _words(self, row: SplitLine) -> list[str]:
        """Return the words that a row has in the numeric columns."""
        fields = self._in_numeric_columns(row)
        return [f for f in fields if f.casefold() not in self.missing and not is_number(f)]

    def _has_header_width(self, row: SplitLine) -> bool:
        """Return whether a row has a field for each column, or one fewer, as R's headers do."""
        return len(row.fields) in (self.width, self.width - 1)

    def _names_all_columns(self, row: SplitLine) -> bool:
        """Return whether a row has a distinct name for each numeric column, or an expected name."""
        names = {each for each in self._in_numeric_columns(row) if each and not each.endswith(":")}
        has_index = row.fields[:1] == [""]
        is_complete = len(names) >= sum(self.numeric) - has_index
        return (is_complete and self._has_header_width(row)) or bool(names & set(self.asked))

    def _first_line_after_titles(self) -> int:
        """Return the number of the first line that is no title. A title has mostly words."""
        for row in self.rows:
            n_numbers = sum(map(is_number, row.fields))
            if (
                all(f.casefold() in MISSING_WORDS or is_number(f) for f in row.fields)
                or 2 * n_numbers > row.n_filled
                or (n_numbers and len(row.fields) == self.width)
            ):
                return row.number
        return 0

    def _rows_above_data(self) -> list[SplitLine]:
        """Return the rows before the data. Settings such as "Year,2020" may precede the names."""
        has_names = False
        for i, row in enumerate(self.rows):
            if self._words(row):
                if has_names and self._is_data_despite_words(row):
                    return self.rows[:i]
                has_names = has_names or self._names_all_columns(row)
                continue
            is_like_data = row.has_number and len(row.fields) >= self.width - 1
            if is_like_data and (has_names or not self._starts_settings(i)):
                return self.rows[:i]
        return self.rows

    def _starts_settings(self, i: int) -> bool:
        """Return whether row ``i`` is a setting such as "Year,2020" that comes before the names.

        That is so if the next row with more than two fields names the columns.
        """
        names = next((row for row in self.rows[i:] if row.n_filled > 2), None)
        return bool(names and self._names_all_columns(names) and not names.has_number)

    def _is_data_despite_words(self, row: SplitLine) -> bool:
        """Return whether a row with words is data: it has a date like the rest, or no letters."""
        if len(row.fields) != self.width or self._holds_units(row):
            return False
        for field, is_numeric, column in zip(row.fields, self.numeric, self.columns, strict=True):
            pattern, usual = (re.sub(r"\d+", "0", each) for each in (field, column[-1]))
            if not is_numeric and pattern == usual and "0" in pattern:
                return True
        return not any(re.search(r"[^\W\d]", word) for word in self._words(row))

    def _header_of_words(self) -> list[SplitLine]:
        """Return the header that contains the last row of words above the data, if there is one."""
        least = max(self.width - 1, 1) if self.delimiter == SPACES or self.width <= 2 else 2
        named = [r for r in self._rows_above_data() if self._words(r) and r.n_filled >= least]
        only_words = [row for row in named if not row.has_number]
        candidates = list(filter(self._has_header_width, only_words)) or only_words or named[:1]
        return self._header_around(self.rows, candidates[-1]) if candidates else []

    def _header_around(self, rows: list[SplitLine], row: SplitLine) -> list[SplitLine]:
        """Return the header lines that include ``row``, which holds the names or an annotation."""
        top = last = rows.index(row)
        while top and len(rows[top - 1].fields) == len(row.fields):
            top -= 1
        first = next((i for i in range(top, last) if self._annotates(rows[i + 1], rows[i])), last)
        has_long_words = max(map(len, self._words(row)), default=0) > _LONGEST_CODE
        if self._has_asked_name(row, unlike=rows[first]) or (last > first + 1 and has_long_words):
            first = last
        return [*rows[first : last + 1], *takewhile(self._holds_units, rows[last + 1 :])]

    def _holds_units(self, row: SplitLine) -> bool:
        fields = [f for f in self._in_numeric_columns(row) if f.casefold() not in self.missing]
        if self._words(row):
            return are_units(fields)
        # Units such as 1 and 1e-3 look like data, unless the row has "UTC" above a column of times.
        pairs = zip(row.fields, self.columns, strict=False)
        has_time_unit = any(f == "UTC" and column[-1][:1].isdigit() for f, column in pairs)
        return has_time_unit and all(map(NO_UNIT.fullmatch, fields))

    def _has_asked_name(self, row: SplitLine, unlike: SplitLine) -> bool:
        """Return whether ``row`` has an expected column name that the row ``unlike`` lacks."""
        return bool(set(self.asked) & set(row.fields) - set(unlike.fields))

    def _annotates(self, row: SplitLine, upper: SplitLine) -> bool:
        """Return whether ``upper`` has the names, and ``row`` only says more about the columns."""
        if not self._names_all_columns(upper) or 2 * len(self._words(upper)) < sum(self.numeric):
            return False
        has_fewer_words = len(set(self._words(row))) < len(set(self._words(upper)))
        return self._has_asked_name(upper, unlike=row) or self._holds_units(row) or has_fewer_words

    def _may_have_names_above(self, names: SplitLine) -> bool:
        """Return whether the line just above the chosen ``names`` could also be the names."""
        return any(
            len(upper.fields) == self.width
            and not (upper.has_number or self._has_asked_name(names, unlike=upper))
            and self._names_all_columns(upper)
            for upper in self.rows
            if upper.number == names.number - 1
        )

    def _declared_header(self) -> list[SplitLine]:
        """Return the header for ``header=True``. It starts at the first row that is not a title."""
        wide = filter(self._has_header_width, self.rows)
        names = next((r for r in wide if 2 * len(set(r.fields) - {""}) >= self.width), self.rows[0])
        above = self._rows_above_data()

        def is_annotation(row: SplitLine) -> bool:
            has_only_words = row in above and bool(self._words(row)) and not row.has_number
            return has_only_words or self._holds_units(row)

        return [names, *takewhile(is_annotation, self._rows_below(names))]

    def _header_of_numbers(self, start: int) -> SplitLine | None:
        """Return the first full row from line ``start`` on, if its numbers are the names."""
        rows = [row for row in self.rows if row.number >= start and len(row.fields) == self.width]
        if not rows:
            return None
        first, *below = rows[:_COMPARED_ROWS]
        range_ends = {end for key in self.asked for end in key.split(":") if end}
        asked_names = range_ends - set(map(str, range(-self.width, self.width)))
        if asked_names and asked_names <= set(first.fields):
            return first
        if numeric_headers.is_pandas_header(first.fields, [row.fields for row in below]):
            return first
        names, *values = map(self._in_numeric_columns, (first, *below))
        has_row_names = any(f and not is_number(f) for f in first.fields)
        if (verdict := numeric_headers.is_header(names, values, has_row_names)) is None:
            raise InputError(
                f"{self._describe_line(first)} is unlike the rows below it: "
                f"{join_names(first.fields[:8])}. Is it a header? "
                "Give header=True (--header), or header=False (--no-header)."
            )
        return first if verdict else None

    def _header_in_comments(self, start: int) -> list[SplitLine]:
        """Return a header from the "#" lines. It may name all columns, or only the first few."""
        options = [
            SplitLine(number, fields)
            for number, text in self.comments
            for delimiter in dict.fromkeys([SPACES, self.delimiter])
            if number < start and not all(map(is_number, fields := split(text, delimiter)))
        ]
        if exact := list({r.number: r for r in options if len(r.fields) == self.width}.values()):
            return self._header_around(exact, exact[-1])
        if not options or len(options[-1].fields) > self.width:
            return []
        number, fields = options[-1]
        return [SplitLine(number, fields[:-1])]  # The last name describes all other columns.

    def _lacks_first_name(self, names: SplitLine) -> bool:
        """Return whether the header is one name short, as R writes it. Refuse other mismatches."""
        count = len(names.fields)
        while count > self.width and not names.fields[count - 1]:
            count -= 1
        used = max(j + 1 for j in range(self.width) if any(self.columns[j]))
        if used <= count <= self.width:
            return False
        problem = f"The header of {self.source} has {count} names but its rows have {used} fields."
        if count != used - 1 or len(set(self.columns[0])) < len(self.columns[0]):
            raise InputError(
                f"{problem} Quote names that contain the delimiter, correct the header, "
                "or go by position with header=False (--no-header)."
            )
        self.notes.append(
            f"{problem} The names are matched to the last {count}, so {names.fields[0]!r} is "
            f"the second column, and the first labels the rows. If that is wrong, add the "
            "missing name, or go by position with header=False (--no-header)."
        )
        return True
