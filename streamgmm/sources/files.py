"""A file of lines, which may grow, move, or be rotated or rewritten."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import os
import time
from collections.abc import Sequence
from typing import IO, Any

from streamgmm.inputs.text.dialect import Dialect
from streamgmm.inputs.text.json_lines import JsonReader
from streamgmm.inputs.text.lines import KEPT_BYTES, LineBuffer
from streamgmm.inputs.text.reader import TableReader
from streamgmm.inputs.text.unpacking import unpacked
from streamgmm.io.system import folded
from streamgmm.sources import rotation
from streamgmm.sources.base import NOTHING, POLL_SECONDS, Batch, Request
from streamgmm.sources.lines import LineSource

_GRACE_SECONDS = 2.0  # for a writer to finish with a rotated file, or with rewriting one
_LINE_ENDS = b"\n", b"\r"
# The entries of a saved dialect, and the fields that they hold.
_SAVED_DIALECT = {
    "delimiter": "delimiter", "decimal": "decimal", "names": "names", "named": "named",
    "numeric": "numeric", "blank": "blank", "required": "required", "skip": "skip",
    "missing": "missing", "grouped": "grouped", "units": "units",
}  # fmt: skip

Position = dict[str, Any]


class FileSource(LineSource):
    """It resumes after its last whole record, by content and not by name."""

    def __init__(self, request: Request) -> None:
        self.is_live = request.follow
        super().__init__(request)
        self._resume(request.positions, "is not the file that was read before")

    def _content(self) -> IO[bytes]:
        self._read_until, self._sample = 0, b""
        self._grew_at, self._rewritten_at = time.monotonic(), 0.0
        return unpacked(self._raw, self._name)

    def _reopen(self, path: str) -> None:
        if self.features:
            self.selection = dataclasses.replace(self.selection, expected_names=self.features)
        self._raw.close()
        self._open(path)

    def _resume(self, positions: Sequence[Position], change: str) -> None:
        """In this file or else, if it has had this ``change``, in the one it was rotated to."""
        positions = [each for each in reversed(positions) if "offset" in each]
        path = folded(os.path.abspath(self._path))
        own = [each for each in positions if folded(each["source"]) == path]
        if any(map(self._goes_on_from, positions)) or not own:
            return
        for sibling in reversed(rotation.siblings(self._path)):
            with contextlib.suppress(OSError, ValueError):
                self._reopen(sibling)
                if self._goes_on_from(own[0]):
                    self.reporter.say(f"{self._name} was rotated. Finishing {sibling} first.")
                    return
        self._reopen(self._path)
        self.reporter.say(
            f"{self._name} {change}. Reading it from the top. "
            f"Any rows that followed line {own[0]['line']:,} before are lost."
        )

    def _goes_on_from(self, saved: Position) -> bool:
        offset, size = saved["offset"], min(saved["offset"], KEPT_BYTES)
        head, tail = self._stream.read_at(0, size), self._stream.read_at(offset - size, size + 1)
        buffer = LineBuffer(offset, saved["line"], saved["mid_line"], head, tail[:size])
        if _mark(buffer) != saved["mark"]:
            self._stream.read_at(0, 0)
            return False
        self._stream.read_at(offset, 0)
        self._buffer = buffer
        self._start(_restored(saved["dialect"]))
        may_grow = tail[size:] not in _LINE_ENDS if tail[size:] else self.is_live
        self.mistaken = saved if buffer.mid_line and may_grow else None
        return True

    def position(self) -> Position | None:
        buffer, reader = self._buffer, self._reader
        if not (buffer.offset and reader):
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
        if not (self._buffer.ended and rotation.is_superseded(self._path, self._raw)):
            return super().poll()
        position = self.position()
        self._reopen(following := rotation.successor(self._path, self._raw))
        if not (position and self._goes_on_from(position)):  # it may be a longer copy
            self.reporter.say(f"{self._name} was rotated. Reading {following} from the top.")
        return NOTHING

    def _rows(self, reader: TableReader | JsonReader) -> Batch:
        """A last line that has no end comes in a batch of its own: it may be half written."""
        buffer = self._buffer
        is_cut = buffer.ended and buffer.pending and not buffer.pending.endswith(_LINE_ENDS)
        self.is_next_in_doubt = bool(is_cut) and not self.is_next_in_doubt
        buffer.ended &= not self.is_next_in_doubt
        return super()._rows(reader)

    def _read(self) -> bytes | None:
        if not self.is_live:
            return self._stream.read(self._read_bytes)
        now = time.monotonic()
        if not self._rewritten_at:
            data = self._stream.read(self._read_bytes)
            if rotation.sample(self._raw, self._read_until) != self._sample:
                self._rewritten_at = now
            elif data:
                self._read_until, self._grew_at = self._raw.tell(), now
                self._sample = rotation.sample(self._raw, self._read_until)
                return data
            elif not rotation.is_superseded(self._path, self._raw):
                self._grew_at = now
            elif now > self._grew_at + _GRACE_SECONDS:
                return b""
        elif now > self._rewritten_at + _GRACE_SECONDS and os.path.exists(self._path):
            positions = list(filter(None, [self.position()]))
            self._reopen(self._path)
            self._resume(positions, "was truncated or rewritten")
        time.sleep(POLL_SECONDS / 2)
        return None


def _mark(buffer: LineBuffer) -> str:
    return hashlib.sha256(buffer.head + buffer.tail).hexdigest()[:32]


def _saved(dialect: Dialect) -> dict[str, Any]:
    return {key: getattr(dialect, field) for key, field in _SAVED_DIALECT.items()}


def _restored(saved: dict[str, Any] | None) -> Dialect | None:
    if saved is None:
        return None
    return Dialect(**{field: saved[key] for key, field in _SAVED_DIALECT.items() if key in saved})
