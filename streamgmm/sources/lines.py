"""Stream a text table or JSON Lines from a pipe. The source for files builds on this one."""

from __future__ import annotations

import json
import sys
from collections.abc import Sequence
from functools import partial
from typing import IO, Any

import numpy as np

from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.keys import Keys
from streamgmm.inputs.columns.roles import find_all
from streamgmm.inputs.text.decoding import Utf8Stream
from streamgmm.inputs.text.dialect import Dialect
from streamgmm.inputs.text.json_lines import MOST_PREAMBLE, JsonReader, is_json
from streamgmm.inputs.text.lines import BadLine, LineBuffer
from streamgmm.inputs.text.reader import (
    TableReader,
    find_dialect,
    has_head,
    head_lines,
    lines_to_skip,
)
from streamgmm.io import system
from streamgmm.sources.base import NOTHING, POLL_SECONDS, Batch, Request, StreamSource
from streamgmm.sources.journal import Journal

_PIPE = "a pipe"  # the name of this source in a saved position
_READ_BYTES = 2**18
_KEYED_READ_BYTES = 2**22  # Each key in a batch costs time, so larger batches are faster.


class LineSource(StreamSource):
    """Reads lines from a pipe, only when polled, so a writer that is too fast has to wait.

    A pipe or a followed file is *live*: it cannot be corrected and read again.
    """

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._path = request.address
        self._name = "standard input" if self._path == "-" else self._path
        self._read_bytes = _KEYED_READ_BYTES if self.selection.by else _READ_BYTES
        self._open(self._path)

    def _open(self, path: str) -> None:
        """Open a file, or standard input for "-", with an empty buffer and no reader yet."""
        target = sys.stdin.fileno() if path == "-" else path
        options: dict[str, Any] = {"closefd": path != "-", "opener": system.open_shared}
        self._raw: IO[bytes] = open(target, "rb", buffering=0, **options)  # noqa: SIM115
        self._buffer = LineBuffer()
        self._reader: TableReader | JsonReader | None = None
        self._stream = Utf8Stream(self._content(), self._name, self.is_live)
        self._pipe = system.PipeReader(self._raw, partial(self._stream.read, self._read_bytes))

    def _content(self) -> IO[bytes]:
        """Return the bytes to read. ``FileSource`` overrides this to decompress them."""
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
            self._find_format()
        return self._read_rows(self._reader) if self._reader else NOTHING

    def _read_rows(self, reader: TableReader | JsonReader) -> Batch:
        """Parse the buffered lines into a batch. At the end of the input, give any warnings."""
        table, lines, text = reader.read(self._buffer, self._skip, self.is_live)
        if self._buffer.ended:
            for remark in reader.closing_remarks():
                self.reporter.say(remark)
        if reader.choice:
            self.features, self.units = reader.choice.names, reader.choice.units
        names = reader.names_of(self.selection.keys_and_time) if len(lines) else []
        return self.batch(table, lines.tolist(), list(map(text, names)))

    def _read(self) -> bytes | None:
        """Return more bytes. They are empty at the end, and None if nothing has arrived yet."""
        return self._pipe.read(POLL_SECONDS)

    def _start_reader(self, dialect: Dialect | None, head: Sequence[str] = ()) -> None:
        """Create the reader for a table, or for JSON Lines if ``dialect`` is None."""
        if dialect is None:
            self._reader = JsonReader(self.selection, self._name, self.reporter.say, head)
        else:
            self._reader = TableReader(dialect, self.selection, self._name)
        for note in self._reader.choice.notes if self._reader.choice else ():
            self.reporter.say(note)

    def _find_format(self) -> None:
        """Start a reader. If the lines so far do not show the format, wait for more."""
        head = head_lines(self._buffer, self.selection)
        lines = head[lines_to_skip(self.selection) : -1]
        if is_json(lines, self.is_live and not self._buffer.ended):
            self._start_reader(None, () if self.is_live else head)
            return
        dialect = None
        try:
            dialect = find_dialect(self._buffer, self.selection, self._name)
            self._start_reader(dialect)
        except InputError:
            is_blank = self._buffer.ended and not self._buffer.pending.strip()
            is_final = has_head(self._buffer, self.selection) or len(lines) > MOST_PREAMBLE
            if is_final and not is_blank:
                raise
            if dialect and dialect.named:  # A mistyped name can be reported at once.
                asked = [*(self.selection.columns or ()), self.selection.weight_column]
                find_all(dialect.columns(), list(filter(None, asked)), self._name)

    def _skip(self, faults: list[BadLine]) -> None:
        """Skip faulty lines. But refuse a number in another notation, unless the source is live."""
        if not self.is_live and (refused := [each for each in faults if each.notation]):
            raise refused[0].error(self._name)
        for fault in faults:
            self.reporter.skip(f"line {fault.line}", fault.reason)

    def close(self) -> None:
        self._raw.close()


class PipeSource(LineSource):
    """A pipe gives its rows only once, so this source writes them to a journal between saves."""

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        saved = next((each for each in request.positions if each["source"] == _PIPE), {})
        self._journal = Journal(request.state_path, _PIPE, saved.get("count", 0))
        self._unwritten: list[Batch] = []  # batches that are in neither the state nor the journal
        self._recovered = self._journal.waiting(0)  # Rows from before a crash are polled first.
        if not saved:  # Those rows belong to a state that no longer exists.
            self._journal.take(len(self._recovered))
            self._recovered = []

    def poll(self) -> Batch | None:
        if self._recovered:
            self._journal.take(1)
            return _from_json(self._recovered.pop(0)[2])
        batch = super().poll()
        if batch and batch.ids:
            self._unwritten.append(batch)
        return batch

    def keep(self) -> None:
        if self._unwritten:
            to_json = partial(json.dumps, default=np.ndarray.tolist, separators=(",", ":"))
            self._journal.add([("", to_json(each._asdict())) for each in self._unwritten])
            self._journal.write()
            self._journal.take(len(self._unwritten))
            self._unwritten = []

    def position(self) -> dict[str, Any]:
        return {"source": _PIPE, "count": self._journal.taken}

    def saved(self) -> None:
        self._journal.forget_taken()
        self._unwritten = []

    def close(self) -> None:
        super().close()
        self._journal.close()


def _from_json(text: str) -> Batch:
    """Return the batch that ``PipeSource.keep`` wrote to the journal."""
    try:
        saved = json.loads(text)
        for name in "locations", "weights", "times":
            saved[name] = saved[name] and np.array(saved[name], float)
        if keys := saved["keys"]:
            saved["keys"] = Keys(np.array(keys[0], np.int32), keys[1])
        return Batch(**saved)
    except (ValueError, TypeError, LookupError):
        raise InputError("The journal is damaged. Move it away to go on without it.") from None
