"""HDF5 that is not NetCDF, through h5py: arrays in groups, and tables of records."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.limits import check_held
from streamgmm.inputs import cf, datasets, remote
from streamgmm.inputs.grid import Grid
from streamgmm.inputs.selection import Selection
from streamgmm.inputs.variables import StoredArray

Opener = Callable[[], Any]  # gives a local path, or an open file

_SIGNATURE = b"\x89HDF"


class _Array(StoredArray):
    """A dataset, or one ``field`` of its records. The file is opened for each box."""

    def __init__(self, opener: Opener, dataset: Any, field: str | None, is_remote: bool) -> None:
        self._opener, self._key, self._field, self.remote = opener, dataset.name, field, is_remote
        stored = dataset.dtype if field is None else dataset.dtype[field]
        attributes = {key: _plain(value) for key, value in dataset.attrs.items()}
        self._decoder = cf.Decoder.of(attributes, stored.base)
        self.shape, self.dtype = dataset.shape + stored.shape, self._decoder.dtype
        self.chunks, self._rank = dataset.chunks, dataset.ndim
        self.chunk_bytes = math.prod(dataset.chunks or [0]) * dataset.dtype.itemsize
        self.is_of_pandas = "pandas_type" in dataset.parent.attrs

    def read(self, box: tuple[slice, ...]) -> tuple[Array, int]:
        def read() -> Any:
            with _opened(self._opener) as file:
                dataset = file[self._key]
                view = dataset if self._field is None else dataset.fields(self._field)
                return view[box[: self._rank]][(..., *box[self._rank :])]

        return self._decoder(remote.retrying(read) if self.remote else read()), 0


def plain_arrays(opener: Opener, name: str) -> dict[str, _Array]:
    """Empty for what xarray reads better: named dimensions, or plain arrays in no group."""
    with _binary(opener) as stream:
        if stream.read(len(_SIGNATURE)) != _SIGNATURE:
            return {}
    h5py = remote.require("h5py", "Reading HDF5", "netcdf")
    with _opened(opener) as file:
        if "_NCProperties" in file.attrs:
            return {}
        keys: list[str] = []
        file.visit(keys.append)
        found = {key: file[key] for key in keys if isinstance(file[key], h5py.Dataset)}
        is_flat = not any("/" in key or each.dtype.names for key, each in found.items())
        if is_flat or any(each.is_scale for each in found.values()):
            return {}
        return {
            f"{key}/{field}" if field else key: _Array(opener, each, field, remote.is_url(name))
            for key, each in found.items()
            for field in each.dtype.names or [None]
            if each.shape
        }


def source(arrays: dict[str, _Array], selection: Selection, name: str) -> Grid:
    """The arrays nearest to the root are the default."""
    for key, array in arrays.items():
        if array.is_of_pandas:
            raise ValueError(f"{name} is in pandas' own layout. Pass pandas.read_hdf(path).")
        check_held(array.chunk_bytes, f"A chunk of {key!r} in {name}", "Write smaller chunks.")
    top = min(key.count("/") for key in arrays)
    optional = [key for key in arrays if key.count("/") > top]
    return datasets.of_plain_arrays(arrays, selection, name, optional)


def _binary(opener: Opener) -> Any:
    target = opener()
    return open(target, "rb") if isinstance(target, str) else target


@contextlib.contextmanager
def _opened(opener: Opener) -> Iterator[Any]:
    import h5py

    with _binary(opener) as stream, h5py.File(stream, "r") as file:
        yield file


def _plain(value: Any) -> Any:
    """An attribute as NetCDF would give it."""
    value = value.flat[0] if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value
