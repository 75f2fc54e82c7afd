"""One zarr array: reading boxes of it, and noticing corrupt and absent chunks."""

from __future__ import annotations

import asyncio
import base64
import itertools
import struct
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import zarr
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, StorePath

from streamgmm.core.arrays import Array
from streamgmm.inputs.grids import cf
from streamgmm.inputs.grids.variables import StoredArray
from streamgmm.inputs.zarr.chunks import are_plain, read_chunks
from streamgmm.io import remote

_BASE64_FLOAT_LENGTH = 12  # xarray writes a fill value as the base64 of its eight bytes


class RetryingStore(FsspecStore):
    """Retries each request on its own: of a block's many requests, one may always fail."""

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
    """Keeps the shape that the array had when opened, and decodes it by the CF conventions."""

    chunks: tuple[int, ...]

    def __init__(self, array: zarr.Array[Any]) -> None:
        store: Any = array.store
        if type(store) is LocalStore:  # workers have other working directories
            store = LocalStore(store.root.absolute(), read_only=True)
        elif type(store) is FsspecStore:
            store = RetryingStore(store.fs, read_only=True, path=store.path)
        self._array: Any = zarr.Array(zarr.AsyncArray(array.metadata, StorePath(store, array.path)))
        self._decoder = cf.Decoder.of(_attributes(array), array.dtype)
        self.shape, self.dtype, self.chunks = array.shape, self._decoder.dtype, array.chunks
        self._is_plain = are_plain(array)
        while hasattr(store, "_store"):
            store = store._store
        kind = type(store).__name__
        protocol = getattr(getattr(store, "fs", None), "protocol", "")
        in_process = kind == "MemoryStore" or "memory" in str(protocol)
        self.portable = not in_process and kind != "ZipStore"
        self.remote = self.portable and not isinstance(store, LocalStore)

    def read(self, box: tuple[slice, ...]) -> tuple[Array, int]:
        try:
            values = self._read_files(box) if self._is_plain else self._array[box]
        except Exception as error:
            values = self._read_by_chunk(box, error)
        absent = self._count_absent(values, box)
        return self._decoder(values), absent

    def _read_files(self, box: tuple[slice, ...]) -> Array:
        values = np.empty([side.stop - side.start for side in box], self._array.dtype)
        places = dict(chunks_in(box, self.chunks))
        chunks = read_chunks(self._array, places)
        for index, inside in places.items():
            try:
                chunk = next(chunks)
            except OSError:  # zarr knows what absence means, and has the last word on damage
                return np.asarray(self._array[box])
            corner = [slice(i * step, None) for i, step in zip(index, self.chunks, strict=True)]
            part = chunk[shifted(inside, corner)]
            if part.shape == values.shape:
                return part
            values[shifted(inside, box)] = part
        return values

    def holds_data(self, start: int, stop: int) -> Array:
        """For each of these rows and each chunk across it, whether it is not all fill value."""
        values, fill = self._array[start:stop], self._array.fill_value
        fill = 0 if fill is None else fill
        differs = (~np.isnan(values) if fill != fill else values != fill).reshape(len(values), -1)
        step = self.chunks[1] if len(self.shape) > 1 else 1
        return np.logical_or.reduceat(differs, np.arange(0, differs.shape[1], step), axis=1)

    def _read_by_chunk(self, box: tuple[slice, ...], error: Exception) -> Array:
        """Find the chunk that fails and name it; if none does, the fault has passed."""
        for index, inside in chunks_in(box, self.chunks):
            try:
                self._array[inside]
            except Exception as cause:
                stored = self._array.shards or self.chunks
                where = tuple(
                    i * side // whole
                    for i, side, whole in zip(index, self.chunks, stored, strict=True)
                )
                state = (
                    "chunk" if self.remote and remote.is_transient(cause) else "the corrupt chunk"
                )
                rows = f"rows {inside[0].start:,} to {inside[0].stop - 1:,}"
                raise remote.read_failure(f"{state} {self._chunk(where)}, {rows}", cause) from None
        try:
            return np.asarray(self._array[box])
        except Exception:
            raise remote.read_failure(str(self._array.store_path), error) from None

    def _chunk(self, index: tuple[int, ...]) -> Any:
        return self._array.store_path / self._array.metadata.encode_chunk_key(index)

    def _count_absent(self, values: Array, box: tuple[slice, ...]) -> int:
        """Only a chunk of nothing but fill values can be absent, so the store is rarely asked."""
        fill = self._array.fill_value or 0
        if (
            self.dtype.kind not in "biuf"
            or not np.isfinite(fill)
            or fill == self._decoder.coding.get("_FillValue")
        ):
            return 0
        count = 0
        for index, inside in chunks_in(box, self.chunks):
            starts_here = all(
                s.start % step == 0 for s, step in zip(inside, self.chunks, strict=True)
            )
            chunk = values[shifted(inside, box)]
            if starts_here and chunk.size and chunk.flat[0] == fill and (chunk == fill).all():
                count += bool(self._array.shards) or not sync(self._chunk(index).exists())
        return count


def chunks_in(
    box: tuple[slice, ...], chunks: tuple[int, ...]
) -> Iterator[tuple[tuple[int, ...], tuple[slice, ...]]]:
    """Each chunk that meets the box: its index, and the part of it inside."""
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
    """A box, counted from the corner of an ``outer`` one."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True)
    )


def dimension_names(array: zarr.Array[Any]) -> tuple[str, ...] | None:
    """The names that xarray, or format 3 itself, gave the dimensions."""
    own = getattr(array.metadata, "dimension_names", None)
    names: Any = own or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if names and all(names) else None


def _attributes(array: zarr.Array[Any]) -> dict[str, Any]:
    """As xarray finds them. In format 2 it keeps ``_FillValue`` as the array's fill value."""
    attributes: dict[str, Any] = dict(array.attrs)
    if isinstance(fill := attributes.get("_FillValue"), str) and array.dtype.kind == "f":
        if len(fill) == _BASE64_FLOAT_LENGTH:
            attributes["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]
        else:
            attributes["_FillValue"] = float(fill)
    if array.metadata.zarr_format == 2 and dimension_names(array) and array.fill_value is not None:
        attributes["_FillValue"] = array.fill_value
    return attributes
