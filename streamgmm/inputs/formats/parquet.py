"""Reads Parquet files."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import IO, Any

import pyarrow.parquet as pq

from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.tables.arrow_files import ArrowFile, FileFormat

_BUFFER_BYTES = 2**20  # Without a buffer, a whole column chunk is loaded at once.


def open_path(path: str, selection: Selection) -> ArrowFile:
    return ArrowFile(FileFormat("Parquet", _read_metadata, _read_batches), path, selection)


def _read_metadata(stream: IO[bytes], name: str) -> tuple[Any, list[int]]:
    """Return the schema, and the number of rows in each row group."""
    metadata = pq.read_metadata(stream)
    lengths = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
    return metadata.schema.to_arrow_schema(), lengths


def _read_batches(
    stream: IO[bytes], groups: Sequence[int], names: list[str], rows: int
) -> Iterator[Any]:
    """Yield the named columns of the row groups ``groups``, at most ``rows`` at a time."""
    file = pq.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)
    yield from file.iter_batches(rows, list(groups), names, use_threads=False)
