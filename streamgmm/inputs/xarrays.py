"""xarray objects and NetCDF files."""

from __future__ import annotations

import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from streamgmm.core.arrays import Array
from streamgmm.inputs import remote
from streamgmm.inputs.datasets import Dataset
from streamgmm.inputs.grid import Grid, StoredArray, Variable
from streamgmm.inputs.selection import Selection

_UNNAMED = "values"
_PACKING = {"scale_factor", "add_offset", "_FillValue", "missing_value"}


class _FileBacked(StoredArray):
    """A variable that xarray reads and decodes on demand."""

    def __init__(self, variable: xr.Variable) -> None:
        self._variable = variable
        self.shape, self.dtype = variable.shape, variable.dtype
        self.chunks = variable.encoding.get("chunksizes") or variable.encoding.get("chunks")

    def read(self, box: tuple[slice, ...]) -> tuple[Array, int]:
        return self._variable[box].to_numpy(), 0


def open_netcdf(path: str, selection: Selection) -> Grid:
    """The samples in a NetCDF file."""
    name = remote.redact(path)
    if remote.is_url(path):
        remote.require("h5netcdf", "Reading NetCDF from a URL", "netcdf")
        system, inner = remote.filesystem(path, selection.storage_options)
        target = system.open(inner)
    else:
        remote.require("netCDF4", "Reading NetCDF", "netcdf")
        target = os.path.abspath(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            dataset = xr.open_dataset(
                target, decode_coords="all", decode_timedelta=False, cache=False
            )
    except (OSError, ValueError) as error:
        raise remote.read_failure(f"{name} as NetCDF", error) from None
    return source(dataset, selection, name)


def source(data: xr.Dataset | xr.DataArray, selection: Selection, name: str = "X") -> Grid:
    """The samples in a Dataset or a DataArray."""
    anonymous = isinstance(data, xr.DataArray)
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(
            name=_UNNAMED if data.name is None or data.name in data.coords else data.name
        )
    if any(_PACKING & set(each.attrs) for each in data.data_vars.values()):
        data = xr.decode_cf(data, decode_times=False, decode_timedelta=False)
    weight = None
    if isinstance(selection.weights, xr.DataArray):
        try:
            xr.align(data, selection.weights, join="exact", copy=False)
        except ValueError as error:
            raise ValueError(f"The weights are not on the grid of the data: {error}") from error
        weight = _variable("sample_weight", selection.weights.variable)
    variables = [_variable(str(key), each) for key, each in data.variables.items() if each.ndim]
    coordinates = data.coords
    dataset = Dataset(name, variables, {str(key) for key in coordinates}, lambda: coordinates)
    if anonymous and selection.columns is None and selection.expected_names:
        plain = dataset.source(replace(selection, expected_names=None), weight)
        if _are_positions(plain):
            plain.features = None
            return plain
    grid = dataset.source(selection, weight)
    if anonymous and selection.columns is None and _are_positions(grid):
        grid.features = None
    return grid


def _are_positions(grid: Grid) -> bool:
    """Whether the features of a lone array have no names of their own."""
    return all(
        name == _UNNAMED or name.endswith(f"[{i}]") for i, name in enumerate(grid.features or ())
    )


def _variable(name: str, variable: xr.Variable) -> Variable:
    lazy = variable.chunks is None and not variable._in_memory
    return Variable(
        name, tuple(map(str, variable.dims)), _FileBacked(variable) if lazy else variable.data
    )


def sample_coordinates(grid: Grid) -> xr.Coordinates:
    """The coordinates that vary over the samples only. A table's may be long, and stays lazy."""
    found = grid.coordinates() if grid.coordinates else {}
    kept = {
        key: each.variable.copy(deep=False)
        for key, each in found.items()
        if set(each.dims) <= set(grid.dims)
    }
    axes = {
        dim: kept.pop(dim).compute()
        for dim in grid.dims
        if dim in kept and (len(grid.dims) > 1 or kept[dim].chunks is None)
    }
    return xr.Coordinates(kept, indexes={}).assign(axes)


def on_grid(grid: Grid, values: Any, name: str) -> xr.DataArray:
    """Results as a DataArray with the input's coordinates. A masked label becomes NaN."""
    dims = (*grid.dims, "component")[: values.ndim]
    result = xr.DataArray(values, dims=dims, name=name).assign_coords(sample_coordinates(grid))
    if values.dtype.kind == "i" and not (
        isinstance(values, np.ndarray) and values.min(initial=0) >= 0
    ):
        result = result.where(result >= 0)
    return result
