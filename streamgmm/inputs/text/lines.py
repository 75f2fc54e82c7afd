"""Collect bytes into whole lines, and describe the rows and the faults that lines give."""

from __future__ import annotations

import codecs
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.inputs.text.decoding import LENIENT

MAX_LINE = 2**22  # bytes
KEPT_BYTES = 1024  # A file is recognised by this many bytes from each end of what was consumed.

_LINE_END = re.compile(rb"\r\n?|\n")


class BadLine(NamedTuple):
    """Says why a line gives no usable row."""

    line: int
    problem: str  # This completes a sentence about the line, or about the subject.
    subject: str | None = None  # what has the problem, such as "value 'x' in column 'a'"
    notation: bool = False  # A number has another notation. To skip such rows would bias the fit.
    is_prose: bool = False  # The line is a footnote, unless a row follows it.

    def error(self, source: str) -> InputError:
        """Return the error that reports this line. ``source`` is the name of the file."""
        where = f"The {self.subject} on line" if self.subject else "Line"
        return InputError(f"{where} {self.line} of {source} {self.problem}.")

    @property
    def reason(self) -> str:
        """The problem as a phrase, to follow "Skipped line 5:" in a warning."""
        return f"the {self.subject} {self.problem}" if self.subject else f"it {self.problem}"


class TextRows(NamedTuple):
    """The usable rows that one read of a buffer gave."""

    table: Array  # the values of the chosen columns
    lines: Array  # the line number of each row
    text: Callable[[str], Any]  # returns the column of a given name as Arrow strings


@dataclass
class LineBuffer:
    """Holds the bytes that have arrived until a reader consumes their lines."""

    offset: int = 0  # the number of bytes consumed
    n_lines: int = 0  # the number of lines consumed
    mid_line: bool = False  # The last line was consumed without its end, so its rest is dropped.
    head: bytes = b""  # the first bytes that were consumed
    tail: bytes = b""  # the last bytes that were consumed
    pending: bytes = b""  # the bytes that have arrived and are not yet consumed
    ended: bool = False  # whether the end of the input has arrived

    def feed(self, data: bytes) -> None:
        """Take the next bytes of UTF-8. Empty ``data`` marks the end of the input."""
        self.pending += data
        self.ended = not data
        if self.offset == 0 and self.pending.startswith(codecs.BOM_UTF8):
            self._drop(len(codecs.BOM_UTF8))
        if self.mid_line:
            end = _LINE_END.search(self.pending)
            self._drop(end.end() if end else len(self.pending))
            self.mid_line = end is None
        if self.tail.endswith(b"\r") and self.pending.startswith(b"\n"):
            self._drop(1)

    def peek(self) -> tuple[str, list[BadLine]]:
        """Return the text of the whole lines. A line that is too long becomes blank and a fault."""
        data, faults = self._whole_lines(), []
        if len(data) > MAX_LINE:
            lines = data.splitlines()
            problem = f"is longer than the limit of {MAX_LINE:,} bytes"
            for i, line in enumerate(lines):
                if len(line) > MAX_LINE:
                    lines[i] = b""
                    faults.append(BadLine(self.n_lines + i + 1, problem))
            data = b"\n".join([*lines, b""])
        if b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if data and not data.endswith(b"\n"):
            data += b"\n"
        return data.decode("utf-8", LENIENT), faults

    def consume(self, count: int, left: int) -> None:
        """Discard the first ``count`` whole lines. ``left`` is how many whole lines follow them."""
        if not count:
            return
        data = self._whole_lines()
        self._drop(sum(map(len, data.splitlines(keepends=True)[:count])) if left else len(data))
        self.n_lines += count
        self.mid_line = not self.tail.endswith((b"\n", b"\r"))

    def _whole_lines(self) -> bytes:
        """Return the complete lines. A line that is too long counts too, to limit memory."""
        end = self.pending.rfind(b"\n") + 1
        end = max(end, self.pending.rfind(b"\r", end) + 1)
        is_all = self.ended or len(self.pending) - end > MAX_LINE
        return self.pending if is_all else self.pending[:end]

    def _drop(self, size: int) -> None:
        """Consume ``size`` pending bytes, and update ``head``, ``tail`` and ``offset``."""
        self.head += self.pending[: min(size, KEPT_BYTES - len(self.head))]
        self.tail = (self.tail + self.pending[max(size - KEPT_BYTES, 0) : size])[-KEPT_BYTES:]
        self.pending = self.pending[size:]
        self.offset += size
