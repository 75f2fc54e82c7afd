"""A text table as a source: parsed once, on first use, into a temporary binary file."""

from __future__ import annotations

import contextlib
import lzma
import shutil
import sys
import tempfile
import threading
import warnings
import zlib
from collections.abc import Iterator
from functools import cached_property, partial
from typing import IO

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.inputs import arrays, remote
from streamgmm.inputs.selection import Selection, choose
from streamgmm.inputs.source import Block, Part, Plan, Region, Source, rows_per_block
from streamgmm.inputs.text.decoding import as_text, read_lines
from streamgmm.inputs.text.parsing import Parser
from streamgmm.inputs.text.sniffing import sniff

_HEAD = 2**18  # characters that decide the dialect
_LEAST_HEAD_LINES = 20
_FEW_ROWS = 4  # of which the last may be the sum of the others by chance


class _Spool:
    """Rows of float64 in an unnamed file, which the system removes however the process ends."""

    def __init__(self, width: int) -> None:
        self.width, self.n_rows = width, 0
        self._file = tempfile.TemporaryFile(prefix="streamgmm-")  # noqa: SIM115
        self._lock = threading.Lock()

    def append(self, table: Array) -> None:
        self._file.write(np.ascontiguousarray(table, float).data)
        self.n_rows += len(table)

    def read(self, start: int, stop: int) -> Array:
        table = np.empty((stop - start, self.width))
        with self._lock:
            self._file.seek(start * self.width * 8)
            self._file.readinto(table.reshape(-1).data)
        return table

    def __del__(self) -> None:
        self._file.close()


class TextTable(Source):
    """A local or remote file, a pipe, or standard input ("-")."""

    portable = False  # the parsed copy is on this machine

    def __init__(self, path: str, selection: Selection, rereadable: bool = True) -> None:
        self.name = "standard input" if path == "-" else remote.redact(path)
        self._path, self._selection = path, selection
        self._copy = None if rereadable else _copy_of(path)
        with self._open() as text:
            head = read_lines(text, _HEAD, self.name)
            while head.count("\n") < _LEAST_HEAD_LINES and (
                more := read_lines(text, _HEAD, self.name)
            ):
                head += more
        dialect = sniff(head.split("\n"), self.name, selection.na_values, selection.decimal)
        offer = dialect.columns()
        while len(offer) > dialect.required and dialect.blank[len(offer) - 1]:
            offer.pop()
        choice = choose(offer, selection, self.name, dialect.named)
        self.features, self.notes, self.n_features = (
            choice.names,
            choice.notes,
            len(choice.features),
        )
        if dialect.names[:2] == ["0", "1"]:
            self.notes += (
                f"Line {dialect.skip} of {self.name} is taken for a header. "
                "If it is data, add one.",
            )
        self.weight_name = None if choice.weight is None else offer[choice.weight].name
        weight = [] if choice.weight is None else [choice.weight]
        self._parser = Parser(dialect, [*choice.features, *weight], self.name)

    @contextlib.contextmanager
    def _open(self) -> Iterator[IO[str]]:
        if self._copy is not None:
            self._copy.seek(0)
            stream: IO[bytes] = open(self._copy.fileno(), "rb", closefd=False)  # noqa: SIM115
        elif remote.is_url(self._path):
            system, inner = remote.filesystem(self._path, self._selection.storage_options)
            self._copy = remote.retrying(lambda: _copied(system.open(inner, "rb")))
            with self._open() as text:
                yield text
            return
        else:
            stream = open(self._path, "rb")  # noqa: SIM115
        try:
            with stream:
                yield as_text(stream, self.name)
        except (EOFError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"{self.name} is damaged or cut short: {error}") from error

    @cached_property
    def _spool(self) -> _Spool:
        spool, sums = _Spool(len(self._parser.columns) + 1), np.zeros(len(self._parser.columns))
        with self._open() as text:
            for table in self._parser.chunks(text):
                spool.append(table)
                sums += np.where(np.isfinite(table), table, 0).sum(axis=0)[:-1]
        if spool.n_rows > _FEW_ROWS:
            *last, line = spool.read(spool.n_rows - 1, spool.n_rows)[0]
            if sums.any() and np.allclose(2 * np.array(last), sums, rtol=1e-4, atol=0):
                message = (
                    f"Line {line:.0f} of {self.name} is the sum of the others. "
                    "If it is a total, remove it."
                )
                warnings.warn(message, stacklevel=2)
        return spool

    @property
    def n_rows(self) -> int:
        return self._spool.n_rows

    def plan(self, output_width: int | None = None) -> Plan:
        total, given = (
            self.n_rows,
            arrays.weights_in_memory(self._selection, self.n_rows, self.name),
        )
        step = rows_per_block(total, max(self.n_features, output_width or 0))
        spans = [slice(start, min(start + step, total)) for start in range(0, max(total, 1), step)]
        return Plan(
            [Part(partial(self._read, span, given), Region((total,), (span,))) for span in spans]
        )

    def _read(self, span: slice, given: Array | None) -> Iterator[Block]:
        table, d = self._spool.read(span.start, span.stop), self.n_features
        weights = (
            table[:, d] if self.weight_name is not None else None if given is None else given[span]
        )
        yield Block(np.ascontiguousarray(table[:, :d]), weights)

    def locate(self, part: Part, row_in_part: int, row: int) -> str:
        return f"line {int(self._spool.read(row, row + 1)[0, -1])}"


def _copy_of(path: str) -> IO[bytes]:
    return _copied(
        open(sys.stdin.fileno(), "rb", closefd=False) if path == "-" else open(path, "rb")
    )


def _copied(stream: IO[bytes]) -> IO[bytes]:
    copy = tempfile.TemporaryFile(prefix="streamgmm-", buffering=0)  # noqa: SIM115
    with stream:
        shutil.copyfileobj(stream, copy)
    return copy
