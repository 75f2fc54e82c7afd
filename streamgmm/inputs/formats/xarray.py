"""xarray Datasets and DataArrays."""

from __future__ import annotations

from dataclasses import replace

import xarray as xr

from streamgmm.core.arrays import Array
from streamgmm.inputs.datasets import Dataset
from streamgmm.inputs.grid import Grid
from streamgmm.inputs.selection import Selection
from streamgmm.inputs.variables import StoredArray, Variable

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


def open_object(data: xr.Dataset | xr.DataArray, selection: Selection, name: str = "X") -> Grid:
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
