"""A table's rows out of a buffer of lines. Fits and streams differ only in what a fault does."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow.compute as pc

from streamgmm.inputs.columns.roles import choose, find_all
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.text import totals
from streamgmm.inputs.text.dialect import Dialect
from streamgmm.inputs.text.lines import Fault, LineBuffer, Rows
from streamgmm.inputs.text.parsing import parse
from streamgmm.inputs.text.sniffing import sniff

HEAD_BYTES = 2**18  # that decide the dialect
_LEAST_HEAD_LINES = 20
_MOST_LIVE_LINES = 64  # in a quoted field of a live source: a stray quote holds back as many
_MOST_FOOTNOTES = 100


def lines_to_skip(selection: Selection) -> int:
    """At most."""
    return int(selection.skip_rows or selection.remembered.get("skip_rows") or 0)


def has_head(buffer: LineBuffer, selection: Selection) -> bool:
    """Whether more bytes would not change the dialect that is found."""
    if buffer.ended or len(buffer.pending) <= HEAD_BYTES:
        return buffer.ended
    text, faults = buffer.peek()
    text = text.split("\n", lines_to_skip(selection))[-1]
    return bool(faults) or (len(text) > HEAD_BYTES and text.count("\n") >= _LEAST_HEAD_LINES)


def head_lines(buffer: LineBuffer, selection: Selection) -> list[str]:
    """The first lines in the buffer, however many more it holds."""
    *skipped, text = buffer.peek()[0].split("\n", lines_to_skip(selection))
    count = max(text.count("\n", 0, HEAD_BYTES) + 1, _LEAST_HEAD_LINES)
    return skipped + text.split("\n", count)[:count]


def find_dialect(buffer: LineBuffer, selection: Selection, name: str) -> Dialect:
    try:
        return sniff(head_lines(buffer, selection), name, selection)
    except ValueError:
        if faults := buffer.peek()[1]:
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
        self.weight_name = None if choice.weight is None else offer[choice.weight].name
        self._totals, self._last_row, self._last_line = totals.Totals(), np.empty(0), 0
        self._footnotes: list[Fault] = []

    def names_of(self, keys: Sequence[str | int]) -> list[str]:
        return [self._offer[i].name for i in find_all(self._offer, keys, self._name)]

    def read(
        self, buffer: LineBuffer, on_fault: Callable[[list[Fault]], None], live: bool = False
    ) -> Rows:
        """Consume the whole records.

        ``on_fault`` gets the lines that are left out, in order. If it raises, none is consumed.
        """
        text, too_long = buffer.peek()
        n_header = max(self.dialect.skip - buffer.n_lines, 0)
        *header, body = text.split("\n", n_header)
        first, most_left = buffer.n_lines + len(header) + 1, self._most_left(buffer, live)
        parsed = parse(body, first, self.dialect, self.choice.columns, most_left)
        table, lines, fields = parsed.table, parsed.lines, parsed.fields
        summed = self._totals.after(table, lines, parsed.labelled)
        if not live and (closing := summed.closing_lines(table, lines)):
            if not buffer.ended:
                return Rows(table[:0], lines[:0], partial(self._text, fields[:0]))
            summed = summed.without([line for line in closing if line >= first])
        dropped = {line for line in summed.dropped if line >= first}
        if dropped:
            kept = ~np.isin(lines, list(dropped))
            table, lines, fields = table[kept], lines[kept], fields.filter(kept)
        faults = [each for each in too_long if each.line < first + parsed.n_lines]
        faults += [each for each in parsed.faults if each.line not in dropped]
        if len(table):
            self._last_row, self._last_line = table[-1].copy(), int(lines[-1])
        self._report(sorted(faults, key=lambda fault: fault.line), on_fault, live)
        buffer.consume(len(header) + parsed.n_lines, parsed.n_left)
        self._totals = summed
        return Rows(table, lines, partial(self._text, fields))

    def _report(
        self, faults: list[Fault], on_fault: Callable[[list[Fault]], None], live: bool
    ) -> None:
        """Prose after the last row so far waits: it is a fault only if a row follows."""
        faults, self._footnotes = self._footnotes + faults, []
        while not live and faults and faults[-1].is_prose and faults[-1].line > self._last_line:
            if len(self._footnotes) == _MOST_FOOTNOTES:
                break
            self._footnotes.insert(0, faults.pop())
        if faults:
            on_fault(faults)

    def _text(self, fields: Any, name: str) -> Any:
        column = [each.name for each in self._offer].index(name)
        cells = pc.list_slice(fields, column, column + 1, return_fixed_size_list=True)
        return pc.utf8_trim_whitespace(cells.flatten())  # a short line has none

    def _most_left(self, buffer: LineBuffer, live: bool) -> float:
        """How many lines an open quote may hold back. Only text can have line breaks in it."""
        if buffer.ended or (live and all(self.dialect.numeric)):
            return 0
        return _MOST_LIVE_LINES if live else math.inf

    def closing_remarks(self) -> Iterator[str]:
        """What only the whole table can show."""
        yield from self._totals.remarks(self._name)
        if not self._totals.dropped and self._totals.ends_in_total(self._last_row):
            yield (
                f"Line {self._last_line} of {self._name} is the sum of the others, and is used. "
                "If it is a total, remove it."
            )
        if self._footnotes:
            lines = totals.lines_named(tuple(each.line for each in self._footnotes))
            yield f"Left out of {self._name}, as a footnote: {lines}."
