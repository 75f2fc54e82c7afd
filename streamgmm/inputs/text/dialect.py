"""The format of a text table: how a line splits into fields, and how numbers are written."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.roles import Column
from streamgmm.inputs.text.lines import MAX_LINE

SPACES = " "  # the delimiter that stands for runs of blanks
MISSING_WORDS = "", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "<na>"

NUMBER = re.compile(r"[-+−]?((\d+([.,]\d*)?|[.,]\d+)([eEdD][-+]?\d+)?|inf(inity)?)", re.I | re.A)
# These match numbers with thousands separators, for each decimal mark. The second form is India's.
GROUPED = {
    mark: re.compile(
        rf"[-+−]?[1-9](\d{{0,2}}([{other}' \xa0\u2009\u202f’])\d{{3}}(\2\d{{3}})*"
        rf"|\d?(\{other}\d\d)+\{other}\d{{3}})(\{mark}\d+)?",
        re.A,
    )
    for mark, other in (".,", ",.")
}
ACCOUNTING = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*-", re.A)  # A negative such as (3.5) or 3.5-
_IP_ADDRESS = re.compile(r"\d+(\.[12]\d\d){3}")
# This ends the error message for a value such as "1,234".
IN_DOUBT = (
    "may have a decimal mark or a thousands separator. "
    "Say which mark is the decimal one with decimal (--decimal . or --decimal ,)"
)


def is_number(field: str) -> bool:
    """Return whether a field is a number in any notation, even in one that is refused."""
    if NUMBER.fullmatch(field):
        return True
    forms = *GROUPED.values(), ACCOUNTING
    return any(form.fullmatch(field) for form in forms) and not _IP_ADDRESS.fullmatch(field)


class SplitLine(NamedTuple):
    """One line of a table, split into its fields."""

    number: int  # the line number, counted from 0
    fields: list[str]

    @property
    def has_number(self) -> bool:
        return any(map(is_number, self.fields))

    @property
    def n_filled(self) -> int:
        """The number of fields that are not empty."""
        return sum(map(bool, self.fields))


class NotationError(InputError):
    """A number is written in another way than the rest of its table."""


@dataclass(frozen=True)
class Dialect:
    """The format of one table. A stream's state saves all but ``notes``, under these names."""

    delimiter: str
    decimal: str
    names: list[str]
    named: bool  # whether any column has a name
    numeric: list[bool]  # whether each column holds numbers
    blank: list[bool]  # whether each column is empty in the first lines
    required: int  # the least number of fields in a row
    skip: int  # the number of lines before the data
    missing: list[str]  # the words for a missing value
    grouped: bool = False  # whether a value such as 1,234 is known to have a thousands separator
    units: Sequence[str] = ()
    notes: Sequence[str] = ()  # warnings about what was guessed

    def __post_init__(self) -> None:
        if not len(self.names) == len(self.numeric) == len(self.blank):
            raise InputError("The state's description of the table's columns is damaged.")

    def columns(self) -> list[Column]:
        """Describe the columns. A blank one, or an unnamed index, is used only on request."""
        return [
            Column(
                name or str(i),
                usable=numeric or blank,
                default=numeric and (bool(name) or i > 0 or not self.named),
                unit=self.units[i] if i < len(self.units) else None,
            )
            for i, (name, numeric, blank) in enumerate(
                zip(self.names, self.numeric, self.blank, strict=True)
            )
        ]

    def is_comment(self, line: str) -> bool:
        """Return whether a line is a comment. A row may also start with "#", as in "#N/A"."""
        line = line.lstrip()
        return line[:1] == "#" and (
            line[1:2] in "# \t" or len(split(line, self.delimiter)) < self.required
        )

    def to_float(self, field: str) -> float:
        """Return a field's value, or NaN if it is missing.

        The text of an error is the end of a sentence. The caller puts "The value …" before it.
        """
        field = field.strip().translate(_FROM_FULL_WIDTH)
        if field.casefold() in self.missing:
            return math.nan
        other = "." if self.decimal == "," else ","
        if NUMBER.fullmatch(field) and other not in field:
            return plain_number(field)
        if GROUPED[self.decimal].fullmatch(field):
            if not self.grouped and NUMBER.fullmatch(field):
                raise NotationError(IN_DOUBT)
            return plain_number(re.sub(rf"[^-−\d{self.decimal}]", "", field))
        if NUMBER.fullmatch(field) or GROUPED[other].fullmatch(field):
            raise NotationError(
                f"does not suit the decimal mark {self.decimal!r}. "
                "Write all numbers one way, or give the mark with decimal (--decimal)"
            )
        if ACCOUNTING.fullmatch(field):
            raise NotationError("is in accounting notation. Write it with a leading minus sign")
        raise InputError(
            "is not a number. If it marks a missing value, list it in na_values (--na-values)"
        )


_FROM_FULL_WIDTH = str.maketrans("０１２３４５６７８９．＋－", "0123456789.+-")
_TO_PYTHON = str.maketrans({",": ".", "−": "-", "d": "e", "D": "e"})


def plain_number(field: str) -> float:
    """Return the value of a field that matches ``NUMBER``."""
    return float(field.translate(_TO_PYTHON))


def split(line: str, delimiter: str) -> list[str]:
    """Return the fields of one line, without their quotes and the blanks around them."""
    if '"' in line:
        return [each.strip() for each in next(csv_reader([line], delimiter, strict=False), [])]
    return [each.strip() for each in line.split(None if delimiter == SPACES else delimiter)]


def csv_reader(lines: Any, delimiter: str, strict: bool) -> Any:
    """Return a reader for lines that have no line ends. It allows blanks around quotes."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    if delimiter == SPACES:
        tidy = (line.strip().replace("\t", " ") for line in lines)
    else:
        after_quote = re.compile(f'" +(?={re.escape(delimiter)}|$)')
        tidy = (after_quote.sub('"', line) if '" ' in line else line for line in lines)
    ended = (line + "\n" for line in tidy)  # This keeps a line break inside quotes.
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=strict)
