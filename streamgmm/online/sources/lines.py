"""Files, pipes and standard input, as CSV or JSON Lines."""

from __future__ import annotations

import codecs
import contextlib
import dataclasses
import hashlib
import os
import re
import select
import stat
import sys
import time
import zlib
from typing import IO, Any

from streamgmm.inputs.selection import Column, Selection, find
from streamgmm.inputs.text.decoding import LENIENT, decompressed, encoding_of, peek
from streamgmm.inputs.text.dialect import Dialect
from streamgmm.inputs.text.sniffing import sniff
from streamgmm.online.sources.base import (
    MAX_MESSAGE,
    NOTHING,
    POLL_SECONDS,
    Batch,
    Reporter,
    StreamSource,
    batch_of,
)
from streamgmm.online.sources.records import CsvRecords, JsonRecords

_READ_BYTES = 2**18
_MARK_BYTES = 1024  # at the start and before the offset, by which a file is recognised
_MOST_PREAMBLE = 200  # lines that may pass before the form of a table is clear
_LIKE_JSON = re.compile(
    r'^\s*("[^"]*"\s*:|\{\s*"|\[\s*(-?\d[\d.eE+-]*|null)\s*[,\]])|":[^"]*\}\s*$'
)


@dataclasses.dataclass
class _Splitter:
    """Cuts bytes into numbered lines. ``offset`` is how many bytes those lines took."""

    offset: int = 0
    line: int = 0
    mid_line: bool = False  # the rest of the current line is to be thrown away
    after_return: bool = False
    rest: bytes = b""

    def feed(self, data: bytes, at_end: bool) -> list[tuple[int, str | None]]:
        """The lines that are now whole; None in place of one that is too long."""
        data, lines = self.rest + data, []
        start = int(self.after_return and data.startswith(b"\n"))
        start += len(codecs.BOM_UTF8) * (self.offset == 0 and data.startswith(codecs.BOM_UTF8))
        pieces = data[start:].splitlines(keepends=True)
        is_open = bool(pieces) and not pieces[-1].endswith((b"\n", b"\r"))
        self.rest = (
            pieces.pop() if is_open and not at_end and len(pieces[-1]) <= MAX_MESSAGE else b""
        )
        for piece in pieces[self.mid_line :]:
            self.line += 1
            text = piece.rstrip(b"\r\n")
            lines.append(
                (self.line, text.decode("utf-8", LENIENT) if len(text) <= MAX_MESSAGE else None)
            )
        if pieces:
            self.mid_line = is_open and not self.rest
        if data:
            self.after_return = data.endswith(b"\r")
        self.offset += len(data) - len(self.rest)
        return lines


class LineSource(StreamSource):
    """A file resumes after its last whole line.

    Reads are on demand, so a fast writer is held back.
    """

    def __init__(
        self,
        path: str,
        selection: Selection,
        reporter: Reporter,
        follow: bool,
        positions: list[dict[str, Any]],
    ) -> None:
        super().__init__(selection, reporter)
        self._path, self._follow = path, follow
        self._name = "standard input" if path == "-" else path
        self._open()
        if self._is_file:
            self._resume(positions)

    def _open(self) -> None:
        target = sys.stdin.fileno() if self._path == "-" else self._path
        self._raw: IO[bytes] = open(target, "rb", buffering=0, closefd=self._path != "-")  # noqa: SIM115
        self._is_file = self._path != "-" and stat.S_ISREG(os.fstat(self._raw.fileno()).st_mode)
        self._file = decompressed(self._raw) if self._is_file else self._raw
        self._splitter, self._ended = _Splitter(), False
        self._head = self._tail = b""
        self._records: CsvRecords | JsonRecords | None = None
        self._held: list[tuple[int, str | None]] = []

    def _resume(self, positions: list[dict[str, Any]]) -> None:
        """By content, not by name: a file may have been moved, or replaced."""
        head = peek(self._file, _MARK_BYTES)
        for saved in (each for each in reversed(positions) if "offset" in each):
            offset = saved["offset"]
            self._file.seek(max(offset - _MARK_BYTES, 0))
            tail = self._file.read(min(offset, _MARK_BYTES))
            if _mark(head[:offset], tail) == saved["mark"]:
                self._splitter = _Splitter(
                    offset, saved["line"], saved["mid_line"], tail.endswith(b"\r")
                )
                self._head, self._tail = head[:offset], tail
                self._start(saved["dialect"] and Dialect(**saved["dialect"]))
                return
        self._file.seek(0)
        if any(each["source"] == os.path.abspath(self._path) for each in positions):
            self.reporter.say(
                f"{self._name} is not the file that was read before. Reading it from the top."
            )

    def position(self) -> dict[str, Any] | None:
        if not self._is_file or self._records is None:
            return None
        splitter, dialect = self._splitter, getattr(self._records, "dialect", None)
        tail = self._tail[: len(self._tail) - len(splitter.rest)][-_MARK_BYTES:]
        return {
            "source": os.path.abspath(self._path),
            "offset": splitter.offset,
            "line": splitter.line,
            "mid_line": splitter.mid_line,
            "mark": _mark(self._head[: splitter.offset], tail),
            "dialect": dialect and dataclasses.asdict(dialect),
        }

    def poll(self) -> Batch | None:
        if self._ended:
            return None
        data = self._read()
        if data is None:
            return NOTHING
        self._ended = not data
        if not self._head and self._is_utf16(data):
            raise ValueError(
                f"{self._name} is UTF-16. A stream must be UTF-8: pipe it through iconv."
            )
        self._head += data[: _MARK_BYTES - len(self._head)]
        self._tail = self._tail[-_MARK_BYTES - len(self._splitter.rest) :] + data
        lines = self._splitter.feed(data, self._ended)
        return self._parse(lines if self._records else self._work_out_form(lines))

    def _is_utf16(self, data: bytes) -> bool:
        with contextlib.suppress(ValueError):  # other binary noise is skipped line by line
            return len(data) > 3 and encoding_of(data[:512], self._name).startswith(
                ("utf-16", "utf-32")
            )
        return False

    def _read(self) -> bytes | None:
        """Empty at the end; None if nothing has arrived yet."""
        if not self._is_file:
            ready = os.name == "nt" or select.select([self._raw], [], [], POLL_SECONDS)[0]
            return self._raw.read(_READ_BYTES) if ready else None
        try:
            data = self._file.read(_READ_BYTES)
        except (EOFError, zlib.error) as error:
            raise ValueError(f"{self._name} is damaged or cut short: {error}") from error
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

    def _start(self, dialect: Dialect | None) -> None:
        say = self.reporter.say
        self._records = (
            CsvRecords(dialect, self.selection, self._name, say)
            if dialect
            else JsonRecords(self.selection, say)
        )

    def _work_out_form(self, lines: list[tuple[int, str | None]]) -> list[tuple[int, str | None]]:
        """Hold lines back until they show what they are; then release those past the header."""
        held = self._held = self._held + lines
        texts = [text or "" for _, text in held]
        if any(map(_LIKE_JSON.search, texts[:_MOST_PREAMBLE])):
            self._start(None)
            return held
        dialect = None
        try:
            dialect = sniff(texts, self._name, self.selection.na_values, self.selection.decimal)
            self._start(dialect)
        except ValueError:
            if (self._ended and any(map(str.strip, texts))) or len(held) > _MOST_PREAMBLE:
                raise
            if dialect and dialect.named:  # a mistyped name need not wait
                for key in [
                    *(self.selection.columns or ()),
                    *filter(None, [self.selection.weight_column]),
                ]:
                    find([Column(each.name) for each in dialect.columns()], key, self._name)
            return []
        return [line for i, line in enumerate(held) if i >= dialect.skip or line[1] is None]

    def _parse(self, lines: list[tuple[int, str | None]]) -> Batch:
        rows, ids, records = [], [], self._records
        if records is None:
            return NOTHING
        for number, text in lines:
            try:
                if text is None:
                    raise ValueError(f"it is longer than the limit of {MAX_MESSAGE:,} bytes")
                if (row := records.parse(text)) is not None:
                    rows.append(row)
                    ids.append(number)
            except ValueError as error:
                self.reporter.skip(f"line {number}", str(error))
        self.features, self._held = records.features, []
        return batch_of(rows, ids, self.selection.weight_column is not None)

    def close(self) -> None:
        self._raw.close()


def _mark(head: bytes, tail: bytes) -> str:
    return hashlib.sha256(head + tail).hexdigest()[:32]
