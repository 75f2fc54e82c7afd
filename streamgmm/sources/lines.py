"""Lines of a text table or of JSON, from anything that can be read."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from functools import partial
from typing import IO, Any

from streamgmm.inputs.columns.roles import find_all
from streamgmm.inputs.text.decoding import Utf8Stream
from streamgmm.inputs.text.dialect import Dialect
from streamgmm.inputs.text.json_lines import MOST_PREAMBLE, JsonReader, is_json
from streamgmm.inputs.text.lines import Fault, LineBuffer
from streamgmm.inputs.text.reader import (
    TableReader,
    find_dialect,
    has_head,
    head_lines,
    lines_to_skip,
)
from streamgmm.io import system
from streamgmm.sources.base import NOTHING, POLL_SECONDS, Batch, Request, StreamSource

_READ_BYTES = 2**18
_KEYED_READ_BYTES = 2**22  # a batch costs a step for each key in it


class LineSource(StreamSource):
    """As it stands, a pipe. Reads are on demand, so a fast writer waits.

    A pipe or a followed file is *live*: it cannot be corrected and read again.
    """

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._path = request.address
        self._name = "standard input" if self._path == "-" else self._path
        self._read_bytes = _KEYED_READ_BYTES if self.selection.by else _READ_BYTES
        self._open(self._path)

    def _open(self, path: str) -> None:
        target = sys.stdin.fileno() if path == "-" else path
        options: dict[str, Any] = {"closefd": path != "-", "opener": system.open_shared}
        self._raw: IO[bytes] = open(target, "rb", buffering=0, **options)  # noqa: SIM115
        self._buffer = LineBuffer()
        self._reader: TableReader | JsonReader | None = None
        self._stream = Utf8Stream(self._content(), self._name, self.is_live)
        self._pipe = system.PipeReader(self._raw, partial(self._stream.read, self._read_bytes))

    def _content(self) -> IO[bytes]:
        return self._raw

    def position(self) -> dict[str, Any] | None:
        return None

    def poll(self) -> Batch | None:
        if self._buffer.ended:
            return None
        data = self._read()
        if data is None:
            return NOTHING
        self._buffer.feed(data)
        if self._reader is None and (self.is_live or has_head(self._buffer, self.selection)):
            self._find_form()
        return self._rows(self._reader) if self._reader else NOTHING

    def _rows(self, reader: TableReader | JsonReader) -> Batch:
        table, lines, text = reader.read(self._buffer, self._skip, self.is_live)
        if self._buffer.ended:
            for remark in reader.closing_remarks():
                self.reporter.say(remark)
        if reader.choice:
            self.features, self.units = reader.choice.names, reader.choice.units
        names = reader.names_of(self.selection.carried) if len(lines) else []
        return self.batch(table, lines.tolist(), list(map(text, names)))

    def _read(self) -> bytes | None:
        """Empty at the end; None if nothing has arrived yet."""
        return self._pipe.read(POLL_SECONDS)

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
        if is_json(lines, self.is_live and not self._buffer.ended):
            self._start(None, () if self.is_live else head)
            return
        dialect = None
        try:
            dialect = find_dialect(self._buffer, self.selection, self._name)
            self._start(dialect)
        except ValueError:
            is_blank = self._buffer.ended and not self._buffer.pending.strip()
            is_final = has_head(self._buffer, self.selection) or len(lines) > MOST_PREAMBLE
            if is_final and not is_blank:
                raise
            if dialect and dialect.named:  # a mistyped name need not wait
                asked = [*(self.selection.columns or ()), self.selection.weight_column]
                find_all(dialect.columns(), list(filter(None, asked)), self._name)

    def _skip(self, faults: list[Fault]) -> None:
        """Glitches are skipped. Another notation is refused, unless the source is live."""
        if not self.is_live:
            for fault in faults:
                if fault.notation:
                    raise fault.error(self._name)
        for fault in faults:
            self.reporter.skip(f"line {fault.line}", fault.reason)

    def close(self) -> None:
        self._raw.close()
