"""A short way to the commonest chunks: local files of plain zstd, zarr's default.

zarr's own pipeline copies a chunk three times, and takes it through an event loop that
every thread shares. That costs as much as the kernel does.
"""

from __future__ import annotations

import math
import os
import sys
from typing import Any

import numpy as np
import pyarrow as pa
from zarr.storage import LocalStore

from streamgmm.core.arrays import Array


def are_plain(array: Any) -> bool:
    """Whether each chunk is one local file: its values in C order, compressed by zstd alone."""
    if (
        type(array.store) is not LocalStore
        or array.dtype.kind not in "iuf"
        or not array.dtype.isnative
    ):
        return False
    described = array.metadata.to_dict()
    if described["zarr_format"] == 2:
        compressor = described["compressor"] or {}
        config = compressor if isinstance(compressor, dict) else compressor.get_config()
        return described["order"] == "C" and not described["filters"] and config.get("id") == "zstd"
    codecs = described["codecs"]
    return (
        [each["name"] for each in codecs] == ["bytes", "zstd"]
        and codecs[0].get("configuration", {}).get("endian", sys.byteorder) == sys.byteorder
        and described["chunk_grid"]["name"] == "regular"
        and not described.get("storage_transformers")
    )


def read_chunk(array: Any, index: tuple[int, ...]) -> Array:
    """Raises ``OSError`` if the file is absent, or does not hold exactly one chunk."""
    path = os.path.join(array.store.root, array.path, array.metadata.encode_chunk_key(index))
    with pa.OSFile(path) as file:  # Arrow's allocator reuses its pages
        packed = file.read_buffer()
    chunks = array.metadata.chunks
    size = math.prod(chunks) * array.dtype.itemsize
    return np.frombuffer(pa.decompress(packed, size, "zstd"), array.dtype).reshape(chunks)
