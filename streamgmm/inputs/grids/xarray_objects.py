"""Converts xarray's variables to ours without loading them, and puts results on their grid."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from streamgmm.core.arrays import Array
from streamgmm.inputs.grids import cf
from streamgmm.inputs.grids.variables import StoredArray, Variable
from streamgmm.io import remote


class _FileBacked(StoredArray):
    """A variable that xarray reads and decodes on demand."""

    def __init__(self, variable: xr.Variable, validity: cf.Validity, is_remote: bool) -> None:
        self._variable, self._validity, self.remote = variable, validity, is_remote
        self.shape, self.dtype = variable.shape, variable.dtype
        self.chunks = variable.encoding.get("chunksizes") or variable.encoding.get("chunks")

    def read(self, box: tuple[slice, ...]) -> tuple[Array, int]:
        read = self._variable[box].to_numpy
        return self._validity(remote.retrying(read) if self.remote else read()), 0


def variable_of(name: str, variable: xr.Variable, is_remote: bool = False) -> Variable:
    """Convert an xarray variable to a ``Variable``. Values outside the valid range become NaN."""
    attributes, validity = {**variable.encoding, **variable.attrs}, cf.Validity()
    # Arithmetic keeps the attributes and drops the encoding. The valid range is then out of date.
    if "dtype" in variable.encoding and variable.dtype.kind in "iuf":
        stored, is_netcdf = np.dtype(variable.encoding["dtype"]), "original_shape" in attributes
        validity = cf.Validity.of(attributes, stored, is_netcdf)
    data: Any
    if variable.chunks is None and not variable._in_memory:
        data = _FileBacked(variable, validity, is_remote)
    elif variable.chunks is None:
        data = validity(variable.data)
    else:
        data = variable.data
        data = data.map_blocks(validity, meta=data._meta) if validity else data
    return Variable(name, tuple(map(str, variable.dims)), data, attributes=attributes)


def _sample_coordinates(coordinates: xr.Coordinates, dims: tuple[str, ...]) -> xr.Coordinates:
    """Return the coordinates that vary only along ``dims``.

    If there is only one dimension, its coordinate may be very long, so a dask one is not loaded.
    """
    kept = {
        key: each.variable.copy(deep=False)
        for key, each in coordinates.items()
        if set(each.dims) <= set(dims)
    }
    axes = {
        dim: kept.pop(dim).compute()
        for dim in dims
        if dim in kept and (len(dims) > 1 or kept[dim].chunks is None)
    }
    return xr.Coordinates(kept, indexes={}).assign(axes)


def on_grid(
    coordinates: xr.Coordinates, dims: tuple[str, ...], values: Any, name: str
) -> xr.DataArray:
    """Return results as a DataArray. A negative label marks a dropped sample, and becomes NaN."""
    result = xr.DataArray(values, dims=(*dims, "component")[: values.ndim], name=name)
    result = result.assign_coords(_sample_coordinates(coordinates, dims))
    if values.dtype.kind != "i" or (isinstance(values, np.ndarray) and values.min(initial=0) >= 0):
        return result
    return result.where(result >= 0)


def bare_coordinates(coordinates: xr.Coordinates, dims: tuple[str, ...]) -> xr.Dataset:
    """Return the coordinates over ``dims``, without storage encodings or references to bounds."""
    bare = _sample_coordinates(coordinates, dims).to_dataset()
    for each in bare.variables.values():
        each.encoding = {key: each.encoding[key] for key in ["calendar"] if key in each.encoding}
        each.attrs = {key: value for key, value in each.attrs.items() if key != "bounds"}
    return bare
