"""Reads text tables, JSON Lines and spreadsheets. Each is parsed once, into a binary file."""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import IO

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.limits import check_expansion
from streamgmm.core.notices import warn
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.source import LocalRead, Part, Passthrough
from streamgmm.inputs.tables.table import ColumnRead, Table
from streamgmm.inputs.text.decoding import Utf8Stream
from streamgmm.inputs.text.json_lines import JsonReader, is_json
from streamgmm.inputs.text.lines import BadLine, LineBuffer
from streamgmm.inputs.text.reader import (
    HEAD_BYTES,
    TableReader,
    find_dialect,
    has_head,
    head_lines,
    lines_to_skip,
)
from streamgmm.inputs.text.spools import Spool, TextColumns
from streamgmm.inputs.text.unpacking import unpacked
from streamgmm.io import remote

_CHUNK_BYTES = 2**21  # This much text is parsed at once.


class TextTable(Table):
    """A text table in a local or remote file, a pipe, or standard input ("-")."""

    portable = False  # The parsed copy is on this machine.

    def __init__(self, path: str, selection: Selection) -> None:
        self.name = "standard input" if path == "-" else remote.redact(path)
        self.reopenable = remote.is_url(path) or (path != "-" and os.path.isfile(path))
        self._file: str | IO[bytes] = _local_file(path, selection)
        buffer = LineBuffer()
        with self._open() as stream:
            while not has_head(buffer, selection):
                buffer.feed(stream.read(max(HEAD_BYTES, len(buffer.pending))))
        head = head_lines(buffer, selection)
        self._new_reader: Callable[[], TableReader | JsonReader]
        if is_json(head[lines_to_skip(selection) :]):
            self._new_reader = partial(JsonReader, selection, self.name, warn, head)
        else:
            dialect = find_dialect(buffer, selection, self.name)
            self.settled = {"decimal": ","} if dialect.decimal == "," and dialect.grouped else {}
            self._new_reader = partial(TableReader, dialect, selection, self.name)
        reader = self._new_reader()
        assert reader.choice is not None
        self.adopt(reader.choice)  # The text reader assigns the roles, as streams use it too.
        self.weight_name = reader.choice.weight_name
        self._row_bytes = 8 * (self.n_features + self.weighted + 1)

    @contextlib.contextmanager
    def _open(self) -> Iterator[Utf8Stream]:
        """Open the file from its start, decompressed and converted to UTF-8."""
        target = self._file if isinstance(self._file, str) else os.dup(self._file.fileno())
        with open(target, "rb") as file:
            file.seek(0)
            content = unpacked(file, self.name)
            if content.writable():  # This is a converted spreadsheet. Converting it again is slow.
                self._file = content
            yield Utf8Stream(content, self.name)

    @cached_property
    def _spool(self) -> Spool:
        """The temporary binary file of parsed rows. The text is parsed on first use."""
        return self._parse(None)

    def _parse(self, texts: TextColumns | None) -> Spool:
        """Parse the whole file, and store each row's chosen columns and its line number.

        If ``texts`` is given, the passthrough columns are stored in it as text.
        """
        spool, reader, buffer = Spool(), self._new_reader(), LineBuffer()
        with self._open() as stream:
            while not buffer.ended:
                buffer.feed(stream.read(_CHUNK_BYTES))
                rows = reader.read(buffer, self._refuse)
                spool.append(np.column_stack([rows.table, rows.lines]).ravel().data)
                if texts and len(rows.lines):
                    texts.append(rows.text)
                del rows  # Free their memory before the next rows are parsed.
        for remark in reader.closing_remarks():
            warn(remark)
        return spool

    def passthrough(self, keys: Sequence[str | int]) -> Passthrough:
        texts = TextColumns(self._new_reader().names_of(keys))
        self._spool = self._parse(texts)
        return Passthrough(texts.schema, lambda region: LocalRead(partial(texts.read, *region.box)))

    def _refuse(self, faults: list[BadLine]) -> None:
        """Raise the error of the first line that could not be parsed."""
        raise faults[0].error(self.name)

    @property
    def n_rows(self) -> int:
        return self._spool.size // self._row_bytes

    def reader(self, span: slice, block_rows: int) -> ColumnRead:
        return LocalRead(partial(self._read, span))

    def _stored_rows(self, start: int, stop: int) -> Array:
        """Return parsed rows: the chosen columns, and then the line number."""
        data = self._spool.read(start * self._row_bytes, stop * self._row_bytes)
        return data.reshape(-1, self._row_bytes).view(float)

    def _read(self, span: slice) -> list[list[Array]]:
        """Return a span of rows as one block: the locations, and then any weights."""
        table, d = self._stored_rows(span.start, span.stop), self.n_features
        locations = np.ascontiguousarray(table[:, :d])
        return [[locations, table[:, d:-1]] if self.weighted else [locations]]

    def locate(self, part: Part, row_in_part: int, row: int) -> str:
        return f"line {int(self._stored_rows(row, row + 1)[0, -1])}"


def open_path(path: str, selection: Selection) -> TextTable:
    return TextTable(path, selection)


def _local_file(path: str, selection: Selection) -> str | IO[bytes]:
    """Return the path of a file on disk, or else a temporary copy that can be read twice."""
    if remote.is_url(path):
        system, inner = remote.filesystem(path, selection.storage_options)
        if member := "zip" in system.protocol and system.info(inner):
            check_expansion(member["compress_size"], member["size"], remote.redact(path))
        return remote.reading(path, lambda: _copy(system.open(inner, "rb")))
    if path == "-":
        return _copy(open(sys.stdin.fileno(), "rb", closefd=False))
    return os.path.abspath(path) if os.path.isfile(path) else _copy(open(path, "rb"))


def _copy(stream: IO[bytes]) -> IO[bytes]:
    """Copy a stream to a temporary file and close the stream. Return the open copy."""
    copy = tempfile.TemporaryFile(prefix="streamgmm-")  # noqa: SIM115
    with stream:
        shutil.copyfileobj(stream, copy)
    copy.flush()  # The copy is read through its file descriptor.
    return copy
