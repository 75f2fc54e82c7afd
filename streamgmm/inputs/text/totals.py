"""Find the summary rows of a table, such as totals and means, so that they are not used as data.

A *possible total* is a row with a word such as "Total" or "Mean" in its name. It may still be data,
like the film "Total Recall" in a table of films. So its numbers and position are checked too.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from streamgmm.core.arrays import Array
from streamgmm.inputs.columns.selection import join_names

# This matches the word "total" or "sum" in several languages.
_TOTAL = r"(grand |sub-?|sub )?total(s|e|es|t)?|totaal|sum(me|a)?|gesamt(summe)?|insgesamt"
# This matches a name that is a summary word and nothing else, such as "Total" or "Mean:".
_SUMMARY_WORD = (
    rf"(?i)^\W*({_TOTAL}|合計|合计|итого|mean|average|avg|median|min(imum)?|max(imum)?|count"
    r"|s\.?d|std?\.? ?dev|std|standard deviation|variance)[\s:.*]*$"
)
# This also matches longer names, such as "North total" or "All regions".
_POSSIBLE_NAME = rf"{_SUMMARY_WORD}|\b({_TOTAL})\b|^(all|overall|world)\b"
# Totals are often rounded. These are the relative errors allowed with and without a summary word.
_TOLERANCE_WITH_WORD = 1e-3
_TOLERANCE_WITHOUT_WORD = 1e-4
_FEW_ROWS = 3  # In a table this short, a row may look like a summary by chance.
_MIN_DIGITS = 4  # A row with fewer significant digits in all may equal the sums by chance.
# Once this many possible totals are not sums, such names count as ordinary data and checking stops.
_MAX_NOT_SUMS = 100


class PossibleTotal(NamedTuple):
    """A row whose name suggests that it is a total or another summary."""

    values: Array  # the row's numbers, with NaN where a field is not a number
    is_summary_word: bool  # whether the whole name is a word such as "Total" or "Mean"


def find_possible_totals(
    fields: Any, table: Array, lines: Array, name_columns: set[int]
) -> dict[int, PossibleTotal]:
    """Return the possible totals by line number. A row's name is in one of the ``name_columns``.

    ``fields`` holds the text of each row, ``table`` its numbers, and ``lines`` its line number.
    """
    found: dict[int, bool] = {}
    for names in (pc.list_element(fields, j) for j in name_columns if len(fields)):
        at = pc.indices_nonzero(pc.match_substring_regex(names, _POSSIBLE_NAME))
        are_summary_words = pc.match_substring_regex(names.take(at), _SUMMARY_WORD)
        found |= zip(at.to_pylist(), are_summary_words.to_pylist(), strict=True)
    return {int(lines[i]): PossibleTotal(table[i], found[i]) for i in sorted(found)}


@dataclass(frozen=True)
class Totals:
    """Tracks the column sums while a table is read, and the summary rows found so far.

    In the middle of a table, a row is left out only if it is named like a total and also equals the
    sums. The rule at the end of a table is less strict: see ``summaries_at_end``.
    """

    sums: Any = 0.0  # the sum of each column over the rows so far
    n_rows: int = 0  # the number of rows in those sums
    sums_at_last_total: Any = 0.0  # A subtotal covers only the rows added since then.
    n_at_last_total: int = 0
    dropped: tuple[int, ...] = ()  # the line numbers of the summary rows that are left out
    # These are the line numbers of rows that are named just "Total" or "Mean", but are not sums.
    suspected: tuple[int, ...] = ()
    n_not_sums: int = 0  # the number of possible totals that are not sums

    def checking_and_adding(
        self, table: Array, lines: Array, possible_totals: dict[int, PossibleTotal]
    ) -> Totals:
        """Check which ``possible_totals`` are real, add all other rows, and return the new state.

        ``table`` holds the next rows, and ``lines`` their line numbers. Each possible total is
        compared with the sums of the rows above it.
        """
        totals, start = self, 0
        for line, (values, is_summary_word) in possible_totals.items():
            if totals.n_not_sums >= _MAX_NOT_SUMS:
                break
            stop = int(np.searchsorted(lines, line))
            totals, start = totals._adding(table[start:stop]), stop
            if totals._is_total(values):
                totals = replace(
                    totals.dropping([line]),
                    sums_at_last_total=totals.sums,
                    n_at_last_total=totals.n_rows,
                )
                if line in lines[start : start + 1]:  # Do not add the total itself to the sums.
                    start += 1
            else:
                suspected = (*totals.suspected, line) if is_summary_word else totals.suspected
                totals = replace(totals, suspected=suspected, n_not_sums=totals.n_not_sums + 1)
        return totals._adding(table[start:])

    def dropping(self, lines: list[int]) -> Totals:
        """Return a copy that records these lines as summaries to leave out."""
        suspected = tuple(each for each in self.suspected if each not in lines)
        return replace(self, dropped=tuple(sorted([*self.dropped, *lines])), suspected=suspected)

    def _adding(self, rows: Array) -> Totals:
        """Return a copy with ``rows`` added to the sums. NaN and infinity count as zero."""
        if not len(rows):
            return self
        finite = rows if np.isfinite(rows).all() else np.where(np.isfinite(rows), rows, 0)
        with np.errstate(all="ignore"):  # Huge values are reported elsewhere.
            sums = self.sums + np.ones(len(rows)) @ finite
        return replace(self, sums=sums, n_rows=self.n_rows + len(rows))

    def _is_total(self, values: Array) -> bool:
        """Return whether ``values`` are the sums of all rows, or of those since the last total.

        A match in one column is sufficient, because other columns may hold rates or means.
        """
        n_since, since = self.n_rows - self.n_at_last_total, self.sums - self.sums_at_last_total
        # A subtotal of a single row counts only if it is exact, and an earlier total was found.
        if n_since == 1 and self.dropped and np.array_equal(values, since):
            return True
        options = [sums for sums, n in ((self.sums, self.n_rows), (since, n_since)) if n > 1]
        matches = (np.isclose(values, each, rtol=_TOLERANCE_WITH_WORD, atol=0) for each in options)
        return any((each & (values != 0)).any() for each in matches)

    def is_sum_of_others(self, last_row: Array) -> bool:
        """Return whether the row that was added last is the sum of all rows before it."""
        known = np.isfinite(last_row)
        if self.n_rows <= _FEW_ROWS + 1 or not last_row[known].any():
            return False
        twice = 2 * last_row[known]  # The sums include this row, so they are twice a total.
        return bool(np.allclose(twice, self.sums[known], rtol=_TOLERANCE_WITHOUT_WORD, atol=0))

    def summaries_at_end(self, table: Array, lines: Array) -> list[int]:
        """Return the lines to leave out if the table ends with the rows just added (``table``).

        These are the ``suspected`` lines, if they all come after the data. If no line is suspected,
        the last row is left out if it is the sum of all others, whatever its name.
        """
        data_rows = np.flatnonzero(~np.isin(lines, self.dropped + self.suspected))
        last = int(lines[data_rows[-1]]) if len(data_rows) else 0
        if self.suspected:  # If any of these stands among the data, all count as data.
            are_at_end = self.suspected[0] > last and self.n_rows - len(self.suspected) >= _FEW_ROWS
            return list(self.suspected) if are_at_end and self.n_not_sums < _MAX_NOT_SUMS else []
        if len(data_rows) and last == lines[-1] and self.is_sum_of_others(table[-1]):
            return [last] if _has_enough_digits(table[-1]) else []
        return []

    def warning_messages(self, file_name: str) -> Iterator[str]:
        """Yield warnings about the lines left out, and about a suspected line that was kept."""
        if self.dropped:
            lines = format_line_numbers(self.dropped)
            yield f"Left out of {file_name}, as a total or summary of the rows above: {lines}."
        # Several such rows are probably a category in the data, so only a single one is reported.
        if len(self.suspected) == 1:
            yield (
                f"Used as data in {file_name}: {format_line_numbers(self.suspected)}, which is "
                "labelled like a summary but neither ends the table nor sums it. "
                "If it is one, remove it."
            )


def format_line_numbers(lines: tuple[int, ...]) -> str:
    """Return text for a message, such as "line 7", that lists these line numbers."""
    return f"line{'s' * (len(lines) > 1)} {join_names(list(map(str, lines)), quote=False)}"


def _has_enough_digits(total: Array) -> bool:
    """Return whether a row has too many significant digits to equal the sums by chance."""
    mantissas = (f"{abs(each):.3e}".partition("e")[0] for each in total[np.isfinite(total)])
    return sum(len(each.replace(".", "").rstrip("0")) for each in mantissas) >= _MIN_DIGITS
