"""Rows that sum up the rows above them, and so are no samples."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.inputs.selection import listing

LABEL = (  # for Arrow's regular expressions
    r"(?i)^\W*((grand |sub-?|sub )?total(s|e|es|t)?|totaal|sum(me|a)?|gesamt(summe)?|insgesamt"
    r"|mean|average|合計|合计|итого)(\W.*)?$"
)
_ROUNDING = {True: 5e-3, False: 1e-4}  # with a label, and with none
_FEW_ROWS = 3  # of which the next may be the sum by chance
_TELLING_DIGITS = 4
_MOST_LOOKED_AT = 100  # labels that sum nothing; past these, it is the name of a category


@dataclass(frozen=True)
class Totals:
    """The sums of the rows so far. ``earlier`` are those at the last total."""

    sums: Any = 0.0
    earlier: Any = 0.0
    n_rows: int = 0
    dropped: tuple[int, ...] = ()
    doubted: tuple[int, ...] = ()

    def after(self, table: Array, lines: Array, labelled: dict[int, Array]) -> Totals:
        """``labelled`` has the values of each line with a ``LABEL``, even if it is no row."""
        totals, start = self, 0
        for line, values in labelled.items():
            if len(totals.doubted) >= _MOST_LOOKED_AT:
                break
            stop = int(np.searchsorted(lines, line))
            totals, start = totals._adding(table[start:stop]), stop
            if totals._is_summed_by(values):
                totals = replace(totals, earlier=totals.sums, dropped=(*totals.dropped, line))
                start += line in lines[start : start + 1]
            else:
                totals = replace(totals, doubted=(*totals.doubted, line))
        return totals._adding(table[start:])

    def _adding(self, rows: Array) -> Totals:
        if not len(rows):
            return self
        finite = rows if np.isfinite(rows).all() else np.where(np.isfinite(rows), rows, 0)
        with np.errstate(all="ignore"):  # absurd values are reported elsewhere
            sums = self.sums + np.ones(len(rows)) @ finite
        return replace(self, sums=sums, n_rows=self.n_rows + len(rows))

    def _is_summed_by(self, values: Array) -> bool:
        """One column is enough beside a label, as others may hold rates."""
        if self.n_rows < 2:
            return False
        options = self.sums, self.sums - self.earlier, self.sums / self.n_rows
        matches = np.isclose(values, np.array(options), rtol=_ROUNDING[True], atol=0)
        return bool((matches & (values != 0)).any() or np.isnan(values).all())

    def ends_in_total(self, last: Array) -> bool:
        """Whether the ``last`` row that was added, which has no label, is the sum of the others."""
        known = np.isfinite(last)
        if self.n_rows <= _FEW_ROWS + 1 or not last[known].any():
            return False
        return bool(np.allclose(2 * last[known], self.sums[known], rtol=_ROUNDING[False], atol=0))

    def would_end(self, last: Array, line: int) -> bool:
        """Whether the row that was added last is a total, provided that no other follows it.

        There the only label of its kind is enough, and so is a sum with no label.
        """
        is_labelled = self.doubted == (line,) and self.n_rows > _FEW_ROWS
        return is_labelled or (self.ends_in_total(last) and _is_beyond_chance(last))

    def remarks(self, source: str) -> Iterator[str]:
        if self.dropped:
            lines = lines_named(self.dropped)
            yield f"Left out of {source}, as a total of the rows above: {lines}."
        if self.doubted:
            yield (
                f"Used as data in {source}: {lines_named(self.doubted)}, labelled like a total "
                "but not the sum of the rows above. If it is one, remove it."
            )


def lines_named(lines: tuple[int, ...]) -> str:
    return f"line{'s' * (len(lines) > 1)} {listing(list(map(str, lines)), quote=False)}"


def _is_beyond_chance(total: Array) -> bool:
    """A short number can be the sum of the others by accident; many digits cannot."""
    spelled = (f"{abs(each):.3e}".partition("e")[0] for each in total[np.isfinite(total)])
    return sum(len(each.replace(".", "").rstrip("0")) for each in spelled) >= _TELLING_DIGITS
