"""Files, pipes and standard input, as a text table or JSON Lines."""

from __future__ import annotations

import dataclasses
import hashlib
import os
import select
import stat
import sys
import time
from collections.abc import Sequence
from typing import IO, Any

from streamgmm.inputs.columns import find_all
from streamgmm.inputs.text.decoding import Utf8Stream
from streamgmm.inputs.text.dialect import Dialect
from streamgmm.inputs.text.json_lines import MOST_PREAMBLE, JsonReader, is_json
from streamgmm.inputs.text.lines import KEPT_BYTES, Fault, LineBuffer
from streamgmm.inputs.text.reader import (
    TableReader,
    find_dialect,
    has_head,
    head_lines,
    lines_to_skip,
)
from streamgmm.inputs.text.unpacking import unpacked
from streamgmm.sources.base import NOTHING, POLL_SECONDS, Batch, Request, StreamSource, batch_of

_READ_BYTES = 2**18
_KEYED_READ_BYTES = 2**22  # a batch costs a step for each key in it
# The entries of a saved dialect, and the fields that they hold.
_SAVED_DIALECT = {
    "delimiter": "delimiter", "decimal": "decimal", "names": "names", "named": "named",
    "numeric": "numeric", "blank": "blank", "required": "required", "skip": "skip",
    "missing": "missing", "grouped": "grouped", "units": "units",
}  # fmt: skip


class LineSource(StreamSource):
    """A file resumes after its last whole record. Reads are on demand, so a fast writer waits.

    A pipe or a followed file is *live*: it cannot be corrected and read again.
    """

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._path, self._follow = request.address, request.follow
        self._name = "standard input" if self._path == "-" else self._path
        self._open()
        if self._is_file:
            self._resume(request.positions)

    def _open(self) -> None:
        target = sys.stdin.fileno() if self._path == "-" else self._path
        self._raw: IO[bytes] = open(target, "rb", buffering=0, closefd=self._path != "-")  # noqa: SIM115
        self._is_file = self._path != "-" and stat.S_ISREG(os.fstat(self._raw.fileno()).st_mode)
        self._is_live = self._follow or not self._is_file
        content = unpacked(self._raw, self._name) if self._is_file else self._raw
        self._stream = Utf8Stream(content, self._name, self._is_live)
        self._buffer = LineBuffer()
        self._reader: TableReader | JsonReader | None = None

    def _resume(self, positions: Sequence[dict[str, Any]]) -> None:
        """By content, not by name: a file may have been moved, or replaced."""
        head = self._stream.read_at(0, KEPT_BYTES)
        for saved in (each for each in reversed(positions) if "offset" in each):
            offset, size = saved["offset"], min(saved["offset"], KEPT_BYTES)
            tail = self._stream.read_at(offset - size, size)
            buffer = LineBuffer(offset, saved["line"], saved["mid_line"], head[:size], tail)
            if _mark(buffer) == saved["mark"]:
                self._buffer = buffer
                self._start(_restored(saved["dialect"]))
                return
        self._stream.read_at(0, 0)
        if any(each["source"] == os.path.abspath(self._path) for each in positions):
            self.reporter.say(
                f"{self._name} is not the file that was read before. Reading it from the top."
            )

    def position(self) -> dict[str, Any] | None:
        buffer, reader = self._buffer, self._reader
        if not (self._is_file and buffer.offset and reader):
            return None
        return {
            "source": os.path.abspath(self._path),
            "offset": buffer.offset,
            "line": buffer.n_lines,
            "mid_line": buffer.mid_line,
            "mark": _mark(buffer),
            "dialect": _saved(reader.dialect) if isinstance(reader, TableReader) else None,
        }

    def poll(self) -> Batch | None:
        if self._buffer.ended:
            return None
        data = self._read()
        if data is None:
            return NOTHING
        self._buffer.feed(data)
        if self._reader is None and (self._is_live or has_head(self._buffer, self.selection)):
            self._find_form()
        if (reader := self._reader) is None:
            return NOTHING
        table, lines, text = reader.read(self._buffer, self._skip, self._is_live)
        if self._buffer.ended:
            for remark in reader.closing_remarks():
                self.reporter.say(remark)
        if reader.choice:
            self.features, self.units = reader.choice.names, reader.choice.units
        keys = [text(name) for name in reader.names_of(self.selection.by)] if len(lines) else []
        return batch_of(table, lines.tolist(), self.selection.weight_column is not None, keys)

    def _read(self) -> bytes | None:
        """Empty at the end; None if nothing has arrived yet."""
        size = _KEYED_READ_BYTES if self.selection.by else _READ_BYTES
        if not self._is_file:
            ready = os.name == "nt" or select.select([self._raw], [], [], POLL_SECONDS)[0]
            return self._stream.read(size) if ready else None
        data = self._stream.read(size)
        if data or not self._follow:
            return data
        if self._was_replaced():
            self.reporter.say(f"{self._name} was rotated or truncated. Reading it from the top.")
            self.selection = dataclasses.replace(self.selection, expected_names=self.features)
            self.close()
            self._open()
        time.sleep(POLL_SECONDS / 2)
        return None

    def _was_replaced(self) -> bool:
        try:
            named, held = os.stat(self._path), os.fstat(self._raw.fileno())
        except FileNotFoundError:
            return False
        if held.st_size > self._raw.tell():  # finish the old file first
            return False
        return not os.path.samestat(named, held) or held.st_size < self._raw.tell()

    def _start(self, dialect: Dialect | None, head: Sequence[str] = ()) -> None:
        if dialect is None:
            self._reader = JsonReader(self.selection, self._name, self.reporter.say, head)
        else:
            self._reader = TableReader(dialect, self.selection, self._name)
        for note in self._reader.choice.notes if self._reader.choice else ():
            self.reporter.say(note)

    def _find_form(self) -> None:
        """Start a reader, unless the lines so far do not show which, and more may come."""
        head = head_lines(self._buffer, self.selection)
        lines = head[lines_to_skip(self.selection) : -1]
        if is_json(lines, self._is_live and not self._buffer.ended):
            self._start(None, () if self._is_live else head)
            return
        dialect = None
        try:
            dialect = find_dialect(self._buffer, self.selection, self._name)
            self._start(dialect)
        except ValueError:
            is_blank = self._buffer.ended and not self._buffer.pending.strip()
            if (
                has_head(self._buffer, self.selection) or len(lines) > MOST_PREAMBLE
            ) and not is_blank:
                raise
            if dialect and dialect.named:  # a mistyped name need not wait
                asked = [*(self.selection.columns or ()), self.selection.weight_column]
                find_all(dialect.columns(), list(filter(None, asked)), self._name)

    def _skip(self, faults: list[Fault]) -> None:
        """Glitches are skipped. Another notation is refused, unless the source is live."""
        if not self._is_live:
            for fault in faults:
                if fault.notation:
                    raise fault.error(self._name)
        for fault in faults:
            self.reporter.skip(f"line {fault.line}", fault.reason)

    def close(self) -> None:
        self._raw.close()


def _mark(buffer: LineBuffer) -> str:
    return hashlib.sha256(buffer.head + buffer.tail).hexdigest()[:32]


def _saved(dialect: Dialect) -> dict[str, Any]:
    return {key: getattr(dialect, field) for key, field in _SAVED_DIALECT.items()}


def _restored(saved: dict[str, Any] | None) -> Dialect | None:
    if saved is None:
        return None
    return Dialect(**{field: saved[key] for key, field in _SAVED_DIALECT.items() if key in saved})
