"""Find the rows of a table that are totals or other summaries, and so are not samples."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from streamgmm.core.arrays import Array
from streamgmm.inputs.columns.selection import join_names

# _SUMMARY matches a whole field such as "Mean". _LABEL also matches a name such as "Total Recall".
_TOTAL = r"(grand |sub-?|sub )?total(s|e|es|t)?|totaal|sum(me|a)?|gesamt(summe)?|insgesamt"
_SUMMARY = (
    rf"(?i)^\W*({_TOTAL}|合計|合计|итого|mean|average|avg|median|min(imum)?|max(imum)?|count"
    r"|s\.?d|std?\.? ?dev|std|standard deviation|variance)[\s:.*]*$"
)
_LABEL = rf"{_SUMMARY}|\b({_TOTAL})\b|^(all|overall|world)\b"
# A rounded total may differ from the sum by these fractions of it.
_LABELLED_TOLERANCE = 1e-3
_UNLABELLED_TOLERANCE = 1e-4
_FEW_ROWS = 3  # After so few rows, the next row may be their sum by chance.
_TELLING_DIGITS = 4
_MOST_LOOKED_AT = 100  # If so many labelled rows are not sums, the label names a category.


class LabelledRow(NamedTuple):
    values: Array  # with NaN where a field is not a number
    is_summary: bool  # whether the label is a word such as "Total" or "Mean", and nothing more


def find_labelled(
    fields: Any, table: Array, lines: Array, columns: set[int]
) -> dict[int, LabelledRow]:
    """Return the rows that are labelled like totals in one of these columns, by their lines."""
    found: dict[int, bool] = {}
    for labels in (pc.list_element(fields, j) for j in columns if len(fields)):
        at = pc.indices_nonzero(pc.match_substring_regex(labels, _LABEL))
        are_summaries = pc.match_substring_regex(labels.take(at), _SUMMARY)
        found |= zip(at.to_pylist(), are_summaries.to_pylist(), strict=True)
    return {int(lines[i]): LabelledRow(table[i], found[i]) for i in sorted(found)}


@dataclass(frozen=True)
class Totals:
    """The column sums of the rows so far, and the lines that were found to be totals.

    Among the rows, a total needs both a label and the right sum. At the end, one is enough.
    """

    sums: Any = 0.0
    n_rows: int = 0
    earlier: Any = 0.0  # the sums at the last total, from which a subtotal counts
    n_earlier: int = 0
    dropped: tuple[int, ...] = ()  # the lines of totals
    doubted: tuple[int, ...] = ()  # lines that have the label of a summary, but are not sums
    n_unmatched: int = 0  # how many labelled lines are not sums

    def after(self, table: Array, lines: Array, labelled: dict[int, LabelledRow]) -> Totals:
        """Return the state after further rows."""
        totals, start = self, 0
        for line, (values, is_summary) in labelled.items():
            if totals.n_unmatched >= _MOST_LOOKED_AT:
                break
            stop = int(np.searchsorted(lines, line))
            totals, start = totals._adding(table[start:stop]), stop
            if totals._is_summed_by(values):
                totals = replace(
                    totals.dropping([line]), earlier=totals.sums, n_earlier=totals.n_rows
                )
                if line in lines[start : start + 1]:  # The total is in the table, so pass over it.
                    start += 1
            else:
                doubted = (*totals.doubted, line) if is_summary else totals.doubted
                totals = replace(totals, doubted=doubted, n_unmatched=totals.n_unmatched + 1)
        return totals._adding(table[start:])

    def dropping(self, lines: list[int]) -> Totals:
        doubted = tuple(each for each in self.doubted if each not in lines)
        return replace(self, dropped=tuple(sorted([*self.dropped, *lines])), doubted=doubted)

    def _adding(self, rows: Array) -> Totals:
        if not len(rows):
            return self
        finite = rows if np.isfinite(rows).all() else np.where(np.isfinite(rows), rows, 0)
        with np.errstate(all="ignore"):  # Huge values are reported elsewhere.
            sums = self.sums + np.ones(len(rows)) @ finite
        return replace(self, sums=sums, n_rows=self.n_rows + len(rows))

    def _is_summed_by(self, values: Array) -> bool:
        """Return whether a labelled row is a sum in any column. Other columns may hold rates."""
        n_since, since = self.n_rows - self.n_earlier, self.sums - self.earlier
        if n_since == 1 and self.dropped and np.array_equal(values, since):
            return True
        options = [sums for sums, n in ((self.sums, self.n_rows), (since, n_since)) if n > 1]
        matches = (np.isclose(values, each, rtol=_LABELLED_TOLERANCE, atol=0) for each in options)
        return any((each & (values != 0)).any() for each in matches)

    def is_sum_of_others(self, last: Array) -> bool:
        """Return whether the ``last`` row that was added is the sum of all rows before it."""
        known = np.isfinite(last)
        if self.n_rows <= _FEW_ROWS + 1 or not last[known].any():
            return False
        twice = 2 * last[known]  # The sums include this row.
        return bool(np.allclose(twice, self.sums[known], rtol=_UNLABELLED_TOLERANCE, atol=0))

    def closing_lines(self, table: Array, lines: Array) -> list[int]:
        """Return the lines that count as summaries if the table ends with the rows just added."""
        plain = np.flatnonzero(~np.isin(lines, self.dropped + self.doubted))
        last = int(lines[plain[-1]]) if len(plain) else 0
        if self.doubted:  # A label that also stands among the rows names a category.
            is_closing = self.doubted[0] > last and self.n_rows - len(self.doubted) >= _FEW_ROWS
            return list(self.doubted) if is_closing and self.n_unmatched < _MOST_LOOKED_AT else []
        if len(plain) and last == lines[-1] and self.is_sum_of_others(table[-1]):
            return [last] if _is_beyond_chance(table[-1]) else []
        return []

    def remarks(self, source: str) -> Iterator[str]:
        """Yield warnings about the lines that were left out, or that are in doubt."""
        if self.dropped:
            lines = name_lines(self.dropped)
            yield f"Left out of {source}, as a total or summary of the rows above: {lines}."
        if len(self.doubted) == 1:
            yield (
                f"Used as data in {source}: {name_lines(self.doubted)}, which is labelled like a "
                "summary but neither ends the table nor sums it. If it is one, remove it."
            )


def name_lines(lines: tuple[int, ...]) -> str:
    return f"line{'s' * (len(lines) > 1)} {join_names(list(map(str, lines)), quote=False)}"


def _is_beyond_chance(total: Array) -> bool:
    """Return whether a row has too many digits to equal the sum by accident."""
    spelled = (f"{abs(each):.3e}".partition("e")[0] for each in total[np.isfinite(total)])
    return sum(len(each.replace(".", "").rstrip("0")) for each in spelled) >= _TELLING_DIGITS
