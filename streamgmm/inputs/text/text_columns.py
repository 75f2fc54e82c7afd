"""Columns of a text table that are kept beside its results, in a temporary file."""

from __future__ import annotations

import tempfile
import threading
from collections.abc import Callable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

# A column is of numbers only if that loses nothing: no padding zero, and no digit of a long key.
_TYPES = {
    pa.int64(): r"^(0|-?[1-9]\d{0,18})$",
    pa.float64(): r"^-?(0|[1-9]\d{0,14})(\.0|\.\d*[1-9])?([eE][-+]\d+)?$",
}


class TextColumns:
    def __init__(self, names: list[str]) -> None:
        self._types = {name: list(_TYPES) for name in names}  # that each could still have
        self._texts = pa.schema([(name, pa.string()) for name in self._types])
        self._file = tempfile.TemporaryFile(prefix="streamgmm-")  # noqa: SIM115
        self._batches: list[tuple[slice, int, int]] = []  # rows, offset and size
        self._lock = threading.Lock()

    def append(self, text_of: Callable[[str], Any]) -> None:
        batch = pa.record_batch([_with_nulls(text_of(name)) for name in self._types], self._texts)
        for name, types in self._types.items():
            types[:] = [each for each in types if _suits(each, batch[name])]
        start, data = self._batches[-1][0].stop if self._batches else 0, batch.serialize()
        self._batches.append((slice(start, start + len(batch)), self._file.tell(), data.size))
        self._file.write(data)

    @property
    def schema(self) -> Any:
        return pa.schema([(name, [*types, pa.string()][0]) for name, types in self._types.items()])

    def read(self, span: slice) -> Any:
        batches = []
        for rows, offset, size in self._batches:
            if rows.start < span.stop and span.start < rows.stop:
                with self._lock:
                    self._file.seek(offset)
                    batch = pa.ipc.read_record_batch(self._file.read(size), self._texts)
                batches.append(batch[max(span.start - rows.start, 0) : span.stop - rows.start])
        return pa.Table.from_batches(batches, self._texts).cast(self.schema)

    def __del__(self) -> None:
        self._file.close()


def _with_nulls(text: Any) -> Any:
    return pc.if_else(pc.equal(text, ""), None, text)


def _suits(kind: Any, text: Any) -> bool:
    try:
        text.cast(kind)
    except pa.ArrowInvalid:
        return False
    return bool(pc.all(pc.match_substring_regex(text, _TYPES[kind]), min_count=0).as_py())
