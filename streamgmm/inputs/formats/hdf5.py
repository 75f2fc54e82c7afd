"""Reads HDF5 files that are not NetCDF with h5py: arrays in groups, and tables of records."""

from __future__ import annotations

import contextlib
import importlib.util
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.core.limits import check_held
from streamgmm.inputs import datasets
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.formats import numpy
from streamgmm.inputs.grids import cf
from streamgmm.inputs.grids.grid import Grid
from streamgmm.inputs.grids.variables import StoredArray
from streamgmm.io import remote

Opener = Callable[[], Any]  # returns a local path, or an open file

_SIGNATURE = b"\x89HDF"


class _Array(StoredArray):
    """A dataset, or one ``field`` of its records. The file is opened for each box."""

    def __init__(self, opener: Opener, dataset: Any, field: str | None, is_remote: bool) -> None:
        self._opener, self._key, self._field, self.remote = opener, dataset.name, field, is_remote
        stored = dataset.dtype if field is None else dataset.dtype[field]
        self._decoder = _decoder(dataset, stored.base)
        self.shape, self.dtype = dataset.shape + stored.shape, self._decoder.dtype
        self.chunks, self._rank = dataset.chunks, dataset.ndim
        self.chunk_bytes = math.prod(dataset.chunks or [0]) * dataset.dtype.itemsize
        self.is_of_pandas = "pandas_type" in dataset.parent.attrs

    def read(self, box: tuple[slice, ...]) -> tuple[Array, int]:
        def read() -> Any:
            with _open_hdf5(self._opener) as file:
                dataset = file[self._key]
                view = dataset if self._field is None else dataset.fields(self._field)
                return view[box[: self._rank]][(..., *box[self._rank :])]

        return self._decoder(remote.retrying(read) if self.remote else read()), 0


def plain_arrays(opener: Opener, name: str) -> dict[str, _Array]:
    """Return the arrays of an HDF5 file by name, or {} if xarray should read the file instead.

    h5py reads a file that has no named dimensions and holds groups, records, or 1-D and 2-D arrays
    of equal length.
    """
    with _open_binary(opener) as stream:
        if stream.read(len(_SIGNATURE)) != _SIGNATURE:
            return {}
    if importlib.util.find_spec("h5py") is None:  # netCDF4 can read many HDF5 files without it.
        return {}
    with _open_hdf5(opener) as file:
        if "_NCProperties" in file.attrs:
            return {}
        found = _datasets(file)
        shapes = [each.shape for each in found.values() if each.shape]
        is_table = set(map(len, shapes)) == {1, 2} and len({shape[0] for shape in shapes}) == 1
        is_nested = any("/" in key or each.dtype.names for key, each in found.items())
        if not (is_table or is_nested) or any("DIMENSION_LIST" in d.attrs for d in found.values()):
            return {}
        return {
            f"{key}/{field}" if field else key: _Array(opener, each, field, remote.is_url(name))
            for key, each in found.items()
            for field in each.dtype.names or [None]
            if each.shape
        }


def source(arrays: dict[str, _Array], selection: Selection, name: str) -> Grid:
    """Open the result of ``plain_arrays``. Refuse pandas' own layout, and very large chunks."""
    for key, array in arrays.items():
        if array.is_of_pandas:
            raise InputError(f"{name} is in pandas' own layout. Pass pandas.read_hdf(path).")
        check_held(array.chunk_bytes, f"A chunk of {key!r} in {name}", "Write smaller chunks.")
    return datasets.of_plain_arrays(arrays, selection, name, _nested_names(arrays))


def open_object(data: Any, selection: Selection) -> Grid:
    """Load an open h5py group or dataset, because it cannot be sent to a worker."""

    def loaded(dataset: Any) -> Array:
        return _decoder(dataset, dataset.dtype)(dataset[...])

    if not isinstance(data, Mapping):
        return numpy.open_object(loaded(data), selection)
    arrays = {key: loaded(each) for key, each in _datasets(data).items()}
    return datasets.of_plain_arrays(arrays, selection, "X", _nested_names(arrays))


def _datasets(group: Any) -> dict[str, Any]:
    """Return every dataset in a group and its subgroups, by path."""
    keys: list[str] = []
    group.visit(keys.append)
    return {key: group[key] for key in keys if hasattr(group[key], "shape")}


def _nested_names(keys: Collection[str]) -> list[str]:
    """Return the arrays in deeper groups than the top ones. They are not default features."""
    top = min((key.count("/") for key in keys), default=0)
    return [key for key in keys if key.count("/") > top]


def _decoder(dataset: Any, stored: Any) -> cf.Decoder:
    """Return the decoder that applies a dataset's CF attributes to its ``stored`` type."""
    return cf.Decoder.of(
        {key: _netcdf_attribute(value) for key, value in dataset.attrs.items()}, stored
    )


def _open_binary(opener: Opener) -> Any:
    target = opener()
    return open(target, "rb") if isinstance(target, str) else target


@contextlib.contextmanager
def _open_hdf5(opener: Opener) -> Iterator[Any]:
    import h5py

    with _open_binary(opener) as stream, h5py.File(stream, "r") as file:
        yield file


def _netcdf_attribute(value: Any) -> Any:
    """Return an attribute as NetCDF would: a scalar for an array of one, and text for bytes."""
    value = value.flat[0] if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value
