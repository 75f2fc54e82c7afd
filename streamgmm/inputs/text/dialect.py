"""The form of a text table, and how it makes fields of a line and numbers of fields."""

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
# With thousands separators, for each decimal mark. The second form is India's.
GROUPED = {
    mark: re.compile(
        rf"[-+−]?[1-9](\d{{0,2}}([{other}' \xa0\u2009\u202f’])\d{{3}}(\2\d{{3}})*"
        rf"|\d?(\{other}\d\d)+\{other}\d{{3}})(\{mark}\d+)?",
        re.A,
    )
    for mark, other in (".,", ",.")
}
ACCOUNTING = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*-", re.A)  # refused, but not taken for text
_IP_ADDRESS = re.compile(r"\d+(\.[12]\d\d){3}")
IN_DOUBT = (
    "may have a decimal mark or a thousands separator. "
    "Say which mark is the decimal one with decimal (--decimal . or --decimal ,)"
)


def is_number(field: str) -> bool:
    """In any notation."""
    forms = NUMBER, *GROUPED.values(), ACCOUNTING
    return any(form.fullmatch(field) for form in forms) and not _IP_ADDRESS.fullmatch(field)


class Line(NamedTuple):
    number: int  # from 0
    fields: list[str]


class NotationError(InputError):
    """A number is written in another way than the rest of its table."""


@dataclass(frozen=True)
class Dialect:
    """The form of a table.

    Its data starts after ``skip`` lines; a line has ``required`` fields or more. If it is
    ``grouped``, a value such as 1,234 has a thousands separator; if not, that is in doubt.
    """

    delimiter: str
    decimal: str
    names: list[str]
    named: bool
    numeric: list[bool]
    blank: list[bool]
    required: int
    skip: int
    missing: list[str]
    grouped: bool = False
    units: Sequence[str] = ()
    notes: Sequence[str] = ()  # on how the form was found

    def columns(self) -> list[Column]:
        """A column that starts out blank, or alone has no name, is used only on request."""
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
        """A field may start with "#" too, as "#N/A" and "#ff0000" do."""
        line = line.lstrip()
        return line[:1] == "#" and (
            line[1:2] in "# \t" or len(split(line, self.delimiter)) < self.required
        )

    def number(self, field: str) -> float:
        """A field's value, NaN if it is missing. The error continues "the value … "."""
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
    """The value of a ``NUMBER``."""
    return float(field.translate(_TO_PYTHON))


def split(line: str, delimiter: str) -> list[str]:
    """The fields of one line, unquoted and trimmed."""
    if '"' not in line:
        return (
            line.split()
            if delimiter == SPACES
            else [each.strip() for each in line.split(delimiter)]
        )
    return [each.strip() for each in next(reader([line], delimiter, strict=False), [])]


def reader(lines: Any, delimiter: str, strict: bool) -> Any:
    """A CSV reader that takes lines without their ends, and forgives blanks around quotes."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    if delimiter == SPACES:
        tidy = (line.strip().replace("\t", " ") for line in lines)
    else:
        after_quote = re.compile(f'" +(?={re.escape(delimiter)}|$)')
        tidy = (after_quote.sub('"', line) if '" ' in line else line for line in lines)
    ended = (line + "\n" for line in tidy)  # else a quoted line break would vanish
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=strict)
