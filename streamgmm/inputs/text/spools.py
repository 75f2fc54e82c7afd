"""Keep the parsed numbers and the passthrough columns of a text table in temporary files."""

from __future__ import annotations

import tempfile
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamgmm.core.arrays import Array

_SMALL_BYTES = 2**17  # Smaller tables stay in memory, so that many of them need no open files.
# A column becomes numeric only if that loses nothing, such as a leading zero or a last digit.
_TYPES = {
    pa.int64(): r"^(0|-?[1-9]\d{0,18})$",
    pa.float64(): r"^-?(0|[1-9]\d{0,14})(\.0|\.\d*[1-9])?([eE][-+]\d+)?$",
}


class Spool:
    """Keeps bytes in an unnamed file, which is removed however the process ends."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_SMALL_BYTES, prefix="streamgmm-")  # noqa: SIM115
        self._lock, self.size = threading.Lock(), 0

    def append(self, data: Any) -> None:
        self.size += self._file.write(data)

    def read(self, start: int, stop: int) -> Array:
        data = np.empty(stop - start, np.uint8)
        with self._lock:
            self._file.seek(start)
            self._file.readinto(data.data)
        return data

    def __del__(self) -> None:
        self._file.close()


class TextColumns:
    """Keeps columns as text, and finds the type that each can take without loss."""

    def __init__(self, names: list[str]) -> None:
        self._types = {name: list(_TYPES) for name in names}  # the types that are still possible
        self._texts = pa.schema([(name, pa.string()) for name in self._types])
        self._spool = Spool()
        self._batches: list[
            tuple[slice, int, int]
        ] = []  # each batch's rows, start byte and end byte

    def append(self, text_of: Callable[[str], Any]) -> None:
        """Add rows. ``text_of`` returns their strings in the column of a given name."""
        columns = [pc.if_else(pc.equal(text, ""), None, text) for text in map(text_of, self._types)]
        batch = pa.record_batch(columns, self._texts)
        for name, types in self._types.items():
            types[:] = [each for each in types if _casts_without_loss(each, batch[name])]
        start, offset = self._batches[-1][0].stop if self._batches else 0, self._spool.size
        self._spool.append(batch.serialize())
        self._batches.append((slice(start, start + len(batch)), offset, self._spool.size))

    @property
    def schema(self) -> Any:
        """The Arrow schema in which each column has the first type that loses nothing."""
        return pa.schema([(name, [*types, pa.string()][0]) for name, types in self._types.items()])

    def read(self, span: slice) -> Any:
        """Return the rows in ``span`` as an Arrow table, with the types of ``schema``."""
        batches = []
        for rows, offset, end in self._batches:
            if rows.start < span.stop and span.start < rows.stop:
                data = pa.py_buffer(self._spool.read(offset, end))
                batch = pa.ipc.read_record_batch(data, self._texts)
                batches.append(batch[max(span.start - rows.start, 0) : span.stop - rows.start])
        return pa.Table.from_batches(batches, self._texts).cast(self.schema)


def _casts_without_loss(arrow_type: Any, text: Any) -> bool:
    try:
        text.cast(arrow_type)
    except pa.ArrowInvalid:
        return False
    return bool(pc.all(pc.match_substring_regex(text, _TYPES[arrow_type]), min_count=0).as_py())
