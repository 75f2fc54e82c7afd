"""Hold the passthrough columns of a text table in a temporary file, and find their types."""

from __future__ import annotations

import tempfile
import threading
from collections.abc import Callable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

# A column becomes numeric only if that loses nothing, such as a leading zero or a last digit.
_TYPES = {
    pa.int64(): r"^(0|-?[1-9]\d{0,18})$",
    pa.float64(): r"^-?(0|[1-9]\d{0,14})(\.0|\.\d*[1-9])?([eE][-+]\d+)?$",
}


class TextColumns:
    def __init__(self, names: list[str]) -> None:
        self._types = {name: list(_TYPES) for name in names}  # the types that are still possible
        self._texts = pa.schema([(name, pa.string()) for name in self._types])
        self._file = tempfile.TemporaryFile(prefix="streamgmm-")  # noqa: SIM115
        self._batches: list[tuple[slice, int, int]] = []  # rows, offset and size
        self._lock = threading.Lock()

    def append(self, text_of: Callable[[str], Any]) -> None:
        """Add rows. ``text_of`` returns their strings in the column of a given name."""
        columns = [pc.if_else(pc.equal(text, ""), None, text) for text in map(text_of, self._types)]
        batch = pa.record_batch(columns, self._texts)
        for name, types in self._types.items():
            types[:] = [each for each in types if _casts_without_loss(each, batch[name])]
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


def _casts_without_loss(arrow_type: Any, text: Any) -> bool:
    try:
        text.cast(arrow_type)
    except pa.ArrowInvalid:
        return False
    return bool(pc.all(pc.match_substring_regex(text, _TYPES[arrow_type]), min_count=0).as_py())
