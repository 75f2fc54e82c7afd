"""Reads boxes of one zarr array, and detects corrupt and absent chunks."""

from __future__ import annotations

import asyncio
import base64
import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import zarr
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, StorePath

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.inputs.grids import cf
from streamgmm.inputs.grids.variables import StoredArray
from streamgmm.inputs.zarr.chunks import are_plain, read_chunks
from streamgmm.io import remote

_BASE64_FLOAT_LENGTH = 12  # xarray writes a fill value as the base64 of its eight bytes


class CorruptChunkError(OSError, InputError):
    """A chunk cannot be decoded. This is an ``OSError`` too, so that a stream tries again."""


class RetryingStore(FsspecStore):
    """A remote store that retries each request after a temporary error.

    A block needs so many requests that retrying the whole block might never succeed.
    """

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        for wait in remote.waits():
            try:
                return await super().get(key, prototype, byte_range)
            except Exception as error:
                if not remote.is_transient(error):
                    raise
            await asyncio.sleep(wait)
        return await super().get(key, prototype, byte_range)


class ZarrArray(StoredArray):
    """A zarr array, decoded by the CF conventions. Its shape stays as it was when opened."""

    chunks: tuple[int, ...]

    def __init__(self, array: zarr.Array[Any]) -> None:
        store: Any = array.store
        if type(store) is LocalStore:  # A worker may have another working directory.
            store = LocalStore(store.root.absolute(), read_only=True)
        elif type(store) is FsspecStore:
            store = RetryingStore(store.fs, read_only=True, path=store.path)
        self._array: Any = zarr.Array(zarr.AsyncArray(array.metadata, StorePath(store, array.path)))
        self._decoder = cf.Decoder.of(_attributes(array), array.dtype)
        self.shape, self.dtype, self.chunks = array.shape, self._decoder.dtype, array.chunks
        self._can_read_directly = are_plain(array)
        while hasattr(store, "_store"):
            store = store._store
        kind = type(store).__name__
        protocol = getattr(getattr(store, "fs", None), "protocol", "")
        in_process = kind == "MemoryStore" or "memory" in str(protocol)
        self.portable = not in_process and kind != "ZipStore"
        self.remote = self.portable and not isinstance(store, LocalStore)

    def read(self, box: tuple[slice, ...]) -> tuple[Array, int]:
        values = self._read_stored(box)
        absent = self._count_absent(values, box)
        return self._decoder(values), absent

    def _read_stored(self, box: tuple[slice, ...]) -> Array:
        """Return the values in a box as they are stored, before any decoding."""
        try:
            if self._can_read_directly:
                with contextlib.suppress(OSError):  # zarr then fills or reports that chunk.
                    return self._read_files(box)
            return np.asarray(self._array[box])
        except Exception as error:
            return self._read_by_chunk(box, error)

    def _read_files(self, box: tuple[slice, ...]) -> Array:
        """Read a box directly from the chunks' files."""
        values = np.empty([side.stop - side.start for side in box], self._array.dtype)
        places = dict(chunks_in(box, self.chunks))
        chunks = read_chunks(self._array, places)
        for (index, inside), chunk in zip(places.items(), chunks, strict=True):
            corner = [slice(i * step, None) for i, step in zip(index, self.chunks, strict=True)]
            part = chunk[shifted(inside, corner)]
            if part.shape == values.shape:
                return part
            values[shifted(inside, box)] = part
        return values

    def holds_data(self, start: int, stop: int) -> Array:
        """Return which rows hold a value other than the fill value, and so were written.

        The result has a row for each row, and a column for each chunk along the second axis.
        """
        values = self._read_stored((slice(start, stop), *(slice(0, n) for n in self.shape[1:])))
        fill = 0 if self._array.fill_value is None else self._array.fill_value
        differs = (~np.isnan(values) if fill != fill else values != fill).reshape(len(values), -1)
        step = self.chunks[1] if len(self.shape) > 1 else 1
        return np.logical_or.reduceat(differs, np.arange(0, differs.shape[1], step), axis=1)

    def _read_by_chunk(self, box: tuple[slice, ...], error: Exception) -> Array:
        """After an error, find and name the chunk that fails. If none does, read the box again."""
        for _, inside in chunks_in(box, self.chunks):
            try:
                self._array[inside]
            except Exception as cause:
                steps = zip(inside, self._array.shards or self.chunks, strict=True)
                chunk = self._chunk_path(tuple(side.start // step for side, step in steps))
                is_temporary = self.remote and remote.is_transient(cause)
                what = f"{'chunk' if is_temporary else 'the corrupt chunk'} {chunk}"
                rows = f"rows {inside[0].start:,} to {inside[0].stop - 1:,}"
                failure = remote.read_failure(f"{what}, {rows}", cause)
                is_corrupt = type(failure) is OSError and not is_temporary
                raise (CorruptChunkError(str(failure)) if is_corrupt else failure) from None
        try:
            return np.asarray(self._array[box])
        except Exception:
            raise remote.read_failure(str(self._array.store_path), error) from None

    def _chunk_path(self, index: tuple[int, ...]) -> Any:
        return self._array.store_path / self._array.metadata.encode_chunk_key(index)

    def _count_absent(self, values: Array, box: tuple[slice, ...]) -> int:
        """Count the chunks that start in the box and were never written, for a warning.

        Only a chunk that holds nothing but the fill value can be absent. In a sharded array, every
        such chunk counts. If the fill value is read as missing, none counts.
        """
        fill, masked = self._array.fill_value or 0, self._decoder.coding.get("_FillValue")
        if self.dtype.kind not in "biuf" or not np.isfinite(fill) or fill == masked:
            return 0
        count = 0
        for index, inside in chunks_in(box, self.chunks):
            starts_here = not any(s.start % n for s, n in zip(inside, self.chunks, strict=True))
            chunk = values[shifted(inside, box)]
            if starts_here and chunk.size and chunk.flat[0] == fill and (chunk == fill).all():
                count += bool(self._array.shards) or not sync(self._chunk_path(index).exists())
        return count


def chunks_in(
    box: tuple[slice, ...], chunks: tuple[int, ...]
) -> Iterator[tuple[tuple[int, ...], tuple[slice, ...]]]:
    """Yield the index of each chunk that overlaps the box, and the overlap."""
    sides = [
        [
            (i, slice(max(i * step, side.start), min((i + 1) * step, side.stop)))
            for i in range(side.start // step, -(-side.stop // step))
        ]
        for side, step in zip(box, chunks, strict=True)
    ]
    for chunk in itertools.product(*sides):
        yield tuple(i for i, _ in chunk), tuple(inside for _, inside in chunk)


def shifted(box: tuple[slice, ...], outer: Sequence[slice]) -> tuple[slice, ...]:
    """Return a box with its indices counted from the corner of an ``outer`` box."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True)
    )


def dimension_names(array: zarr.Array[Any]) -> tuple[str, ...] | None:
    """Return the dimension names from zarr format 3 or from xarray, or None if any is missing."""
    own = getattr(array.metadata, "dimension_names", None)
    names: Any = own or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if names and all(names) else None


def _attributes(array: zarr.Array[Any]) -> dict[str, Any]:
    """Return the attributes as xarray sees them. In format 2, the fill value is ``_FillValue``."""
    attributes: dict[str, Any] = dict(array.attrs)
    if isinstance(fill := attributes.get("_FillValue"), str) and array.dtype.kind == "f":
        with remote.input_errors(f"The _FillValue of {array.store_path} is not a number"):
            if len(fill) == _BASE64_FLOAT_LENGTH:
                attributes["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8").item()
            else:
                attributes["_FillValue"] = float(fill)
    if array.metadata.zarr_format == 2 and dimension_names(array) and array.fill_value is not None:
        attributes["_FillValue"] = array.fill_value
    return attributes
