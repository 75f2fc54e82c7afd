"""Read a table's rows from a buffer of lines. The caller decides what a faulty line leads to."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow.compute as pc

from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.roles import choose, find_all
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.text import totals
from streamgmm.inputs.text.dialect import Dialect
from streamgmm.inputs.text.lines import BadLine, LineBuffer, TextRows
from streamgmm.inputs.text.parsing import parse
from streamgmm.inputs.text.sniffing import sniff

HEAD_BYTES = 2**18  # The dialect is found from this many first bytes, called the head.
_LEAST_HEAD_LINES = 20  # If lines are long, the head grows until it has this many.
_MOST_LIVE_LINES = 64  # In a pipe or a followed file, a quoted field may span this many lines.
_MOST_FOOTNOTES = 100  # Lines of prose beyond this number are reported as faults.


def lines_to_skip(selection: Selection) -> int:
    """Return how many lines to skip: the user's number, or else that of the model's fit."""
    return int(selection.skip_rows or selection.remembered.get("skip_rows") or 0)


def has_head(buffer: LineBuffer, selection: Selection) -> bool:
    """Return whether the buffer holds all of the bytes that decide the dialect."""
    if buffer.ended or len(buffer.pending) <= HEAD_BYTES:
        return buffer.ended
    text, faults = buffer.peek()
    text = text.split("\n", lines_to_skip(selection))[-1]
    return bool(faults) or (len(text) > HEAD_BYTES and text.count("\n") >= _LEAST_HEAD_LINES)


def head_lines(buffer: LineBuffer, selection: Selection) -> list[str]:
    """Return the lines of the head. They do not depend on how much more the buffer holds."""
    *skipped, text = buffer.peek()[0].split("\n", lines_to_skip(selection))
    count = max(text.count("\n", 0, HEAD_BYTES) + 1, _LEAST_HEAD_LINES)
    return skipped + text.split("\n", count)[:count]


def find_dialect(buffer: LineBuffer, selection: Selection, name: str) -> Dialect:
    """Return the table's format, as its first lines show it. ``name`` is used in errors."""
    try:
        return sniff(head_lines(buffer, selection), name, selection)
    except InputError:
        if faults := buffer.peek()[1]:  # A line that is too long is the likelier cause.
            raise faults[0].error(name) from None
        raise


class TableReader:
    """Reads the selected columns of a table: the features, and then any weight."""

    def __init__(self, dialect: Dialect, selection: Selection, name: str) -> None:
        offer = dialect.columns()
        while len(offer) > dialect.required and dialect.blank[len(offer) - 1]:
            offer.pop()
        choice = choose(offer, selection, name, dialect.named)
        self.dialect, self._offer, self._name = dialect, offer, name
        self.choice = choice._replace(notes=(*dialect.notes, *choice.notes))
        self._totals, self._last_row, self._last_line = totals.Totals(), np.empty(0), 0
        self._footnotes: list[BadLine] = []

    def names_of(self, keys: Sequence[str | int]) -> list[str]:
        """Return the names of the columns that the user gave by name or by position."""
        return [self._offer[i].name for i in find_all(self._offer, keys, self._name)]

    def read(
        self, buffer: LineBuffer, on_fault: Callable[[list[BadLine]], None], live: bool = False
    ) -> TextRows:
        """Consume the complete records in the buffer, and return their rows without any totals.

        ``on_fault`` gets the faulty lines, in order. If it raises, nothing is consumed. ``live``
        means a pipe or a followed file, where no row is known to be the last.
        """
        text, too_long = buffer.peek()
        n_header = max(self.dialect.skip - buffer.n_lines, 0)
        *header, body = text.split("\n", n_header)
        first, max_waiting = buffer.n_lines + len(header) + 1, self._max_waiting_lines(buffer, live)
        parsed = parse(body, first, self.dialect, self.choice.columns, max_waiting)
        new_totals = self._totals.checking_and_adding(
            parsed.table, parsed.lines, parsed.possible_totals
        )
        if not live and (at_end := new_totals.summaries_at_end(parsed.table, parsed.lines)):
            if not buffer.ended:  # Wait to see whether more rows follow these summaries.
                no_text = partial(self._text_column, parsed.fields[:0])
                return TextRows(parsed.table[:0], parsed.lines[:0], no_text)
            new_totals = new_totals.dropping([line for line in at_end if line >= first])
        dropped = {line for line in new_totals.dropped if line >= first}
        parsed.drop(dropped)
        faults = [each for each in too_long if each.line < first + parsed.n_lines]
        faults += [each for each in parsed.faults if each.line not in dropped]
        if len(parsed.lines):
            self._last_row, self._last_line = parsed.table[-1].copy(), int(parsed.lines[-1])
        self._report(sorted(faults, key=lambda fault: fault.line), on_fault, live)
        buffer.consume(len(header) + parsed.n_lines, parsed.n_left)
        self._totals = new_totals
        return TextRows(parsed.table, parsed.lines, partial(self._text_column, parsed.fields))

    def _report(
        self, faults: list[BadLine], on_fault: Callable[[list[BadLine]], None], live: bool
    ) -> None:
        """Report the faults, but hold back prose at the end: it is a footnote if no row follows."""
        faults, self._footnotes = self._footnotes + faults, []
        while not live and faults and faults[-1].is_prose and faults[-1].line > self._last_line:
            if len(self._footnotes) == _MOST_FOOTNOTES:
                break
            self._footnotes.insert(0, faults.pop())
        if faults:
            on_fault(faults)

    def _text_column(self, fields: Any, name: str) -> Any:
        column = [each.name for each in self._offer].index(name)
        chosen = pc.list_slice(fields, column, column + 1, return_fixed_size_list=True)
        return pc.utf8_trim_whitespace(chosen.flatten())  # A short line gives a null.

    def _max_waiting_lines(self, buffer: LineBuffer, live: bool) -> float:
        """Return how many lines may wait for the end of a quoted field. Only text spans lines."""
        if buffer.ended or (live and all(self.dialect.numeric)):
            return 0
        return _MOST_LIVE_LINES if live else math.inf

    def closing_remarks(self) -> Iterator[str]:
        """Yield the warnings about totals and footnotes, once the whole table has been read."""
        yield from self._totals.warning_messages(self._name)
        if not self._totals.dropped and self._totals.is_sum_of_others(self._last_row):
            yield (
                f"Line {self._last_line} of {self._name} is the sum of the others, and is used. "
                "If it is a total, remove it."
            )
        if self._footnotes:
            lines = totals.format_line_numbers(tuple(each.line for each in self._footnotes))
            yield f"Left out of {self._name}, as a footnote: {lines}."
