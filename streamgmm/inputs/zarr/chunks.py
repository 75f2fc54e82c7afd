"""Reads the most common chunks directly: local ones that use only zstd, in shards or not.

zarr's own pipeline copies a chunk three times, and passes it through an event loop that all
threads share. That costs as much as the E-step does. The libraries zarrs and tensorstore read
small chunks nearly as fast as this module, but large ones a third more slowly.
"""

from __future__ import annotations

import itertools
import math
import operator
import os
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from zarr.storage import LocalStore

from streamgmm.core.arrays import Array

Index = tuple[int, ...]

_CHECKSUM_BYTES = 4


def are_plain(array: Any) -> bool:
    """Return whether ``read_chunks`` can read the array: local, in C order, with only zstd."""
    is_native_number = array.dtype.kind in "iuf" and array.dtype.isnative
    if type(array.store) is not LocalStore or not is_native_number:
        return False
    described = array.metadata.to_dict()
    if described["zarr_format"] == 2:
        compressor = described["compressor"] or {}
        config = compressor if isinstance(compressor, dict) else compressor.get_config()
        return described["order"] == "C" and not described["filters"] and config.get("id") == "zstd"
    codecs = described["codecs"]
    if _codec_names(codecs) == ["sharding_indexed"]:
        sharding = codecs[0]["configuration"]
        codecs, index_codecs = sharding["codecs"], sharding["index_codecs"]
        if not _are_bytes_then(index_codecs, "crc32c") or sharding["index_location"] != "end":
            return False
    return (
        _are_bytes_then(codecs, "zstd")
        and described["chunk_grid"]["name"] == "regular"
        and not described.get("storage_transformers")
    )


def _codec_names(codecs: Any) -> list[str]:
    return [each["name"] for each in codecs]


def _are_bytes_then(codecs: Any, second: str) -> bool:
    """Return whether the codecs are bytes in this machine's order, and then ``second``."""
    endian = codecs[0].get("configuration", {}).get("endian", sys.byteorder)
    return _codec_names(codecs) == ["bytes", second] and endian == sys.byteorder


def read_chunks(array: Any, indices: Iterable[Index]) -> Iterator[Array]:
    """Yield the chunks at these indices. Raise ``OSError`` if one is absent or of a wrong size."""
    chunks, dtype = array.chunks, array.dtype
    size = math.prod(chunks) * dtype.itemsize
    for packed in (_read_from_shards if array.shards else _read_from_files)(array, indices):
        yield np.frombuffer(pa.decompress(packed, size, "zstd"), dtype).reshape(chunks)


def _opened(array: Any, index: Index) -> Any:
    """Open the file of a chunk or a shard with Arrow, whose allocator reuses its memory."""
    key = array.metadata.encode_chunk_key(index)
    return pa.OSFile(os.path.join(array.store.root, array.path, key))


def _read_from_files(array: Any, indices: Iterable[Index]) -> Iterator[Any]:
    """Yield the compressed chunks of an array that has one file for each chunk."""
    for index in indices:
        with _opened(array, index) as file:
            yield file.read_buffer()


def _read_from_shards(array: Any, indices: Iterable[Index]) -> Iterator[Any]:
    """Yield compressed chunks. A shard ends with each chunk's offset and length, and a checksum.

    The checksum is not checked, because a wrong entry would not give a valid zstd frame.
    """
    counts = [whole // side for whole, side in zip(array.shards, array.chunks, strict=True)]
    table_bytes = 16 * math.prod(counts)

    def shard_of(index: Index) -> Index:
        return tuple(map(operator.floordiv, index, counts))

    for shard, run in itertools.groupby(indices, shard_of):
        with _opened(array, shard) as file:
            if (end := file.size() - table_bytes - _CHECKSUM_BYTES) < 0:
                raise OSError("the shard is cut short")
            table = np.frombuffer(file.read_at(table_bytes, end), np.uint64).reshape(*counts, 2)
            for index in run:
                offset, length = table[tuple(map(operator.mod, index, counts))].tolist()
                if offset + length > end:
                    raise OSError("the chunk is not in its shard")
                file.seek(offset)
                yield file.read_buffer(length)
