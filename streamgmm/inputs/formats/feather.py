"""Reads Feather 2, which is Arrow's own file format. A record batch can only be read whole."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import IO, Any

import pyarrow as pa
import pyarrow.dataset

from streamgmm.core.limits import check_held
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.tables.arrow_files import ArrowFile, FileFormat


def open_path(path: str, selection: Selection) -> ArrowFile:
    return ArrowFile(FileFormat("Feather", _read_metadata, _read_batches), path, selection)


def _read_metadata(stream: IO[bytes], name: str) -> tuple[Any, list[int]]:
    """Return the schema and each batch's length, which is counted in the narrowest column."""
    file = pa.ipc.open_file(stream)
    n_rows = pyarrow.dataset.IpcFileFormat().make_fragment(stream).count_rows()
    widths = [_bytes_in_a_row(each.type) for each in file.schema]
    check_held(
        n_rows // max(file.num_record_batches, 1) * sum(widths),
        f"A record batch of {name}",
        "Write it with a smaller chunksize, or as Parquet.",
    )
    narrow = _open_columns(stream, [file.schema.names[widths.index(min(widths))]] if widths else [])
    return file.schema, [len(narrow.get_batch(i)) for i in range(file.num_record_batches)]


def _bytes_in_a_row(kind: Any) -> int:
    """Estimate the size of one value. Text, and a list of varying length, count as 16 bytes."""
    if pa.types.is_fixed_size_list(kind):
        return int(kind.list_size) * _bytes_in_a_row(kind.value_type)
    return max(kind.bit_width // 8, 1) if pa.types.is_primitive(kind) and kind != pa.null() else 16


def _open_columns(stream: IO[bytes], names: list[str]) -> Any:
    """Return a reader of the file that loads only the named columns."""
    schema = pa.ipc.open_file(stream).schema
    fields = [schema.names.index(name) for name in names]
    options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
    return pa.ipc.open_file(stream, options=options)


def _read_batches(
    stream: IO[bytes], groups: Sequence[int], names: list[str], rows: int
) -> Iterator[Any]:
    """Yield the named columns of the record batches ``groups``, at most ``rows`` at a time."""
    file = _open_columns(stream, names)
    for batch in map(file.get_batch, groups):
        for start in range(0, len(batch), rows):
            yield batch.slice(start, rows)
