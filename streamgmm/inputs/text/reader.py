"""A table's rows out of a buffer of lines. Fits and streams differ only in what a fault does."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.inputs.selection import Selection, choose
from streamgmm.inputs.text.dialect import Dialect
from streamgmm.inputs.text.lines import Fault, LineBuffer
from streamgmm.inputs.text.parsing import parse
from streamgmm.inputs.text.sniffing import sniff

HEAD_BYTES = 2**18  # that decide the dialect
_LEAST_HEAD_LINES = 20
_FEW_ROWS = 4  # of which the last may be the sum of the others by chance
_MOST_LIVE_LINES = 64  # in a quoted field of a live source: a stray quote holds back as many


def has_head(buffer: LineBuffer) -> bool:
    """Whether more bytes would not change the dialect that is found."""
    if buffer.ended or len(buffer.pending) <= HEAD_BYTES:
        return buffer.ended
    text, faults = buffer.peek()
    return bool(faults) or (len(text) > HEAD_BYTES and text.count("\n") >= _LEAST_HEAD_LINES)


def find_dialect(buffer: LineBuffer, selection: Selection, name: str) -> Dialect:
    """From the first lines in the buffer, however many more it holds."""
    text, faults = buffer.peek()
    count = max(text.count("\n", 0, HEAD_BYTES) + 1, _LEAST_HEAD_LINES)
    try:
        return sniff(text.split("\n", count)[:count], name, selection.na_values, selection.decimal)
    except ValueError:
        if faults:
            raise faults[0].error(name) from None
        raise


class TableReader:
    """Reads the selected columns of a table: the features, and then any weight."""

    def __init__(self, dialect: Dialect, selection: Selection, name: str) -> None:
        offer = dialect.columns()
        while len(offer) > dialect.required and dialect.blank[len(offer) - 1]:
            offer.pop()
        choice = choose(offer, selection, name, dialect.named)
        self.dialect, self.features, self.notes = dialect, choice.names, choice.notes
        if dialect.names[:2] == ["0", "1"]:
            note = f"Line {dialect.skip} of {name} is taken for a header. If it is data, add one."
            self.notes += (note,)
        self.n_features = len(choice.features)
        self.weight_name = None if choice.weight is None else offer[choice.weight].name
        self._columns, self._name = choice.columns, name
        self._n_rows, self._sums = 0, np.zeros(len(self._columns))
        self._last_row, self._last_line = self._sums, 0

    def read(
        self, buffer: LineBuffer, on_fault: Callable[[list[Fault]], None], live: bool = False
    ) -> tuple[Array, Array]:
        """Consume the whole records; returns their table and their line numbers.

        ``on_fault`` gets the lines that are left out, in order. If it raises, none is consumed.
        """
        text, too_long = buffer.peek()
        n_header = max(self.dialect.skip - buffer.n_lines, 0)
        *header, body = text.split("\n", n_header)
        first = buffer.n_lines + len(header) + 1
        parsed = parse(body, first, self.dialect, self._columns, self._most_left(buffer, live))
        faults = [each for each in too_long if each.line < first + parsed.n_lines] + parsed.faults
        if faults:
            on_fault(sorted(faults, key=lambda fault: fault.line))
        buffer.consume(len(header) + parsed.n_lines, parsed.n_left)
        if len(parsed.table):
            self._n_rows += len(parsed.table)
            with np.errstate(all="ignore"):  # absurd values are reported elsewhere
                self._sums = self._sums + parsed.table.sum(axis=0, where=np.isfinite(parsed.table))
            self._last_row, self._last_line = parsed.table[-1].copy(), int(parsed.lines[-1])
        return parsed.table, parsed.lines

    def _most_left(self, buffer: LineBuffer, live: bool) -> float:
        """How many lines an open quote may hold back. Only text can have line breaks in it."""
        if buffer.ended or (live and all(self.dialect.numeric)):
            return 0
        return _MOST_LIVE_LINES if live else math.inf

    def closing_remark(self) -> str | None:
        """A warning that only the whole table can show."""
        is_total = np.allclose(2 * self._last_row, self._sums, rtol=1e-4, atol=0)
        if is_total and self._n_rows > _FEW_ROWS and self._sums.any():
            return (
                f"Line {self._last_line} of {self._name} is the sum of the others. "
                "If it is a total, remove it."
            )
        return None
