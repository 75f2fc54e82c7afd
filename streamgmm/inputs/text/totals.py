"""Rows that sum up the rows above them, and so are no samples."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.inputs.columns.selection import listing

# For Arrow's regular expressions. The first is a whole cell; the second may name a firm or a film.
_TOTAL = r"(grand |sub-?|sub )?total(s|e|es|t)?|totaal|sum(me|a)?|gesamt(summe)?|insgesamt"
SUMMARY = (
    rf"(?i)^\W*({_TOTAL}|合計|合计|итого|mean|average|avg|median|min(imum)?|max(imum)?|count"
    r"|s\.?d|std?\.? ?dev|std|standard deviation|variance)[\s:.*]*$"
)
LABEL = rf"{SUMMARY}|\b({_TOTAL})\b|^(all|overall|world)\b"
# How far a rounded total may be from the sum, as a share of it.
_LABELLED_TOLERANCE = 1e-3
_UNLABELLED_TOLERANCE = 1e-4
_FEW_ROWS = 3  # of which the next may be the sum by chance
_TELLING_DIGITS = 4
_MOST_LOOKED_AT = 100  # labels that sum nothing; past these, it is the name of a category


class Labelled(NamedTuple):
    """A line with a ``LABEL``. Its ``values`` are NaN where a cell is no number."""

    values: Array
    is_summary: bool


@dataclass(frozen=True)
class Totals:
    """The sums of the rows so far. ``earlier`` are those at the last total, after ``n_earlier``.

    Among the rows, a total has a label and the right sum. Those that end a table need only one.
    """

    sums: Any = 0.0
    earlier: Any = 0.0
    n_rows: int = 0
    n_earlier: int = 0
    dropped: tuple[int, ...] = ()
    doubted: tuple[int, ...] = ()  # summaries by their label, but not by their values
    n_unmatched: int = 0

    def after(self, table: Array, lines: Array, labelled: dict[int, Labelled]) -> Totals:
        totals, start = self, 0
        for line, (values, is_summary) in labelled.items():
            if totals.n_unmatched >= _MOST_LOOKED_AT:
                break
            stop = int(np.searchsorted(lines, line))
            totals, start = totals._adding(table[start:stop]), stop
            if totals._is_summed_by(values):
                totals = replace(
                    totals.without([line]), earlier=totals.sums, n_earlier=totals.n_rows
                )
                if line in lines[start : start + 1]:  # it parsed as a row, which is not to be added
                    start += 1
            else:
                doubted = (*totals.doubted, line) if is_summary else totals.doubted
                totals = replace(totals, doubted=doubted, n_unmatched=totals.n_unmatched + 1)
        return totals._adding(table[start:])

    def without(self, lines: list[int]) -> Totals:
        doubted = tuple(each for each in self.doubted if each not in lines)
        return replace(self, dropped=tuple(sorted([*self.dropped, *lines])), doubted=doubted)

    def _adding(self, rows: Array) -> Totals:
        if not len(rows):
            return self
        finite = rows if np.isfinite(rows).all() else np.where(np.isfinite(rows), rows, 0)
        with np.errstate(all="ignore"):  # absurd values are reported elsewhere
            sums = self.sums + np.ones(len(rows)) @ finite
        return replace(self, sums=sums, n_rows=self.n_rows + len(rows))

    def _is_summed_by(self, values: Array) -> bool:
        """One column is enough beside a label, as others may hold rates."""
        n_since, since = self.n_rows - self.n_earlier, self.sums - self.earlier
        if n_since == 1 and self.dropped and np.array_equal(values, since):
            return True
        options = [sums for sums, n in ((self.sums, self.n_rows), (since, n_since)) if n > 1]
        matches = (np.isclose(values, each, rtol=_LABELLED_TOLERANCE, atol=0) for each in options)
        return any((each & (values != 0)).any() for each in matches)

    def ends_in_total(self, last: Array) -> bool:
        """Whether the ``last`` row that was added, which has no label, is the sum of the others."""
        known = np.isfinite(last)
        if self.n_rows <= _FEW_ROWS + 1 or not last[known].any():
            return False
        twice = 2 * last[known]  # as the sums include it
        return bool(np.allclose(twice, self.sums[known], rtol=_UNLABELLED_TOLERANCE, atol=0))

    def closing_lines(self, table: Array, lines: Array) -> list[int]:
        """Of the rows just added, those that are summaries if no other follows them."""
        plain = np.flatnonzero(~np.isin(lines, self.dropped + self.doubted))
        last = int(lines[plain[-1]]) if len(plain) else 0
        if self.doubted:  # a label that also stands among the rows is a category
            is_closing = self.doubted[0] > last and self.n_rows - len(self.doubted) >= _FEW_ROWS
            return list(self.doubted) if is_closing and self.n_unmatched < _MOST_LOOKED_AT else []
        if len(plain) and last == lines[-1] and self.ends_in_total(table[-1]):
            return [last] if _is_beyond_chance(table[-1]) else []
        return []

    def remarks(self, source: str) -> Iterator[str]:
        if self.dropped:
            lines = lines_named(self.dropped)
            yield f"Left out of {source}, as a total or summary of the rows above: {lines}."
        if len(self.doubted) == 1:
            yield (
                f"Used as data in {source}: {lines_named(self.doubted)}, which is labelled like a "
                "summary but neither ends the table nor sums it. If it is one, remove it."
            )


def lines_named(lines: tuple[int, ...]) -> str:
    return f"line{'s' * (len(lines) > 1)} {listing(list(map(str, lines)), quote=False)}"


def _is_beyond_chance(total: Array) -> bool:
    """A short number can be the sum of the others by accident; many digits cannot."""
    spelled = (f"{abs(each):.3e}".partition("e")[0] for each in total[np.isfinite(total)])
    return sum(len(each.replace(".", "").rstrip("0")) for each in spelled) >= _TELLING_DIGITS
