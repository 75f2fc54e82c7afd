"""Stream a file of lines. The file may grow, move, or be rotated or rewritten."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import os
import time
from collections.abc import Sequence
from typing import IO, Any

from streamgmm.core.exceptions import InputError
from streamgmm.inputs.text.dialect import Dialect
from streamgmm.inputs.text.json_lines import JsonReader
from streamgmm.inputs.text.lines import KEPT_BYTES, LineBuffer
from streamgmm.inputs.text.reader import TableReader
from streamgmm.inputs.text.unpacking import unpacked
from streamgmm.io.system import folded
from streamgmm.sources import rotation
from streamgmm.sources.base import NOTHING, POLL_SECONDS, Batch, Request
from streamgmm.sources.lines import LineSource

_GRACE_SECONDS = 2.0  # A writer has this long to finish a rotated or a rewritten file.
_LINE_ENDS = b"\n", b"\r"

Position = dict[str, Any]


class FileSource(LineSource):
    """Reads a text file, and resumes after the last record read. It knows a file by its content."""

    def __init__(self, request: Request) -> None:
        self.is_live = request.follow
        super().__init__(request)
        self._resume(request.positions, "is not the file that was read before")

    def _content(self) -> IO[bytes]:
        """Unpack the file that was just opened, and start to watch it for changes."""
        self._read_until, self._end_bytes = 0, b""
        self._grew_at, self._rewritten_at = time.monotonic(), 0.0
        return unpacked(self._raw, self._name)

    def _reopen(self, path: str) -> None:
        """Close the open file and open ``path``, which must have the same features."""
        if self.features:
            self.selection = dataclasses.replace(self.selection, expected_names=self.features)
        self._raw.close()
        self._open(path)

    def _resume(self, positions: Sequence[Position], change: str) -> None:
        """Go to a saved position, in this file or in one that it was rotated to.

        If the file was read before but no position matches, start from the top and warn. ``change``
        is the phrase in that warning that says what happened to the file.
        """
        positions = [each for each in reversed(positions) if "offset" in each]
        path = folded(os.path.abspath(self._path))
        own = [each for each in positions if folded(each["source"]) == path]
        if any(map(self._seek_to, positions)) or not own:
            return
        for sibling in reversed(rotation.siblings(self._path)):
            with contextlib.suppress(OSError, InputError):
                self._reopen(sibling)
                if self._seek_to(own[0]):
                    self.reporter.say(f"{self._name} was rotated. Finishing {sibling} first.")
                    return
        self._reopen(self._path)
        self.reporter.say(
            f"{self._name} {change}. Reading it from the top. "
            f"Any rows that followed line {own[0]['line']:,} before are lost."
        )

    def _seek_to(self, saved: Position) -> bool:
        """Go to a saved position and return True, if its fingerprint matches the open file."""
        offset, size = saved["offset"], min(saved["offset"], KEPT_BYTES)
        head, tail = self._stream.read_at(0, size), self._stream.read_at(offset - size, size + 1)
        buffer = LineBuffer(offset, saved["line"], saved["mid_line"], head, tail[:size])
        if _fingerprint(buffer) != saved["mark"]:
            self._stream.read_at(0, 0)
            return False
        self._stream.read_at(offset, 0)
        self._buffer = buffer
        self._start_reader(saved["dialect"] and Dialect(**saved["dialect"]))
        may_grow = tail[size:] not in _LINE_ENDS if tail[size:] else self.is_live
        self.mistaken = saved if buffer.mid_line and may_grow else None
        return True

    def position(self) -> Position | None:
        buffer, reader = self._buffer, self._reader
        if not (buffer.offset and reader):
            return None
        dialect = vars(reader.dialect) if isinstance(reader, TableReader) else None
        return {
            "source": os.path.abspath(self._path),
            "offset": buffer.offset,
            "line": buffer.n_lines,
            "mid_line": buffer.mid_line,
            "mark": _fingerprint(buffer),
            "dialect": dialect and {key: dialect[key] for key in dialect if key != "notes"},
        }

    def poll(self) -> Batch | None:
        """Return the next rows. At the end of a rotated file, move on to the file after it."""
        if not (self._buffer.ended and rotation.is_superseded(self._path, self._raw)):
            return super().poll()
        position = self.position()
        self._reopen(following := rotation.successor(self._path, self._raw))
        if not (position and self._seek_to(position)):  # The new file may be a longer copy.
            self.reporter.say(f"{self._name} was rotated. Reading {following} from the top.")
        return NOTHING

    def _read_rows(self, reader: TableReader | JsonReader) -> Batch:
        """Parse the buffered lines into a batch.

        A last line with no line end may be half written, so it waits for a batch of its own.
        """
        buffer = self._buffer
        is_cut = buffer.ended and buffer.pending and not buffer.pending.endswith(_LINE_ENDS)
        self.is_next_in_doubt = bool(is_cut) and not self.is_next_in_doubt
        buffer.ended &= not self.is_next_in_doubt
        return super()._read_rows(reader)

    def _read(self) -> bytes | None:
        """Read more bytes. When following, also notice a rotation or a rewrite of the file."""
        if not self.is_live:
            return self._stream.read(self._read_bytes)
        now = time.monotonic()
        if not self._rewritten_at:
            data = self._stream.read(self._read_bytes)
            if rotation.end_bytes(self._raw, self._read_until) != self._end_bytes:
                self._rewritten_at = now
            elif data:
                self._read_until, self._grew_at = self._raw.tell(), now
                self._end_bytes = rotation.end_bytes(self._raw, self._read_until)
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


def _fingerprint(buffer: LineBuffer) -> str:
    """Return a hash of the first and last bytes consumed, by which a file is recognised later."""
    return hashlib.sha256(buffer.head + buffer.tail).hexdigest()[:32]
