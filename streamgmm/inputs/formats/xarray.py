"""Reads xarray Datasets and DataArrays."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import xarray as xr

from streamgmm.core.exceptions import InputError
from streamgmm.core.notices import warn
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.datasets import Dataset
from streamgmm.inputs.grids import cf
from streamgmm.inputs.grids.grid import Grid
from streamgmm.inputs.grids.xarray_objects import variable_of
from streamgmm.io import remote

_UNNAMED = "values"


def open_object(data: xr.Dataset | xr.DataArray, selection: Selection, name: str = "X") -> Grid:
    """Open a Dataset or DataArray. A DataArray may stand for a model's variable of any name.

    If the features of a DataArray have only positions as names, they are left without names.
    """
    if isinstance(data, xr.Dataset):
        return source(data, selection, name)
    own_name = _UNNAMED if data.name is None or data.name in data.coords else str(data.name)
    if selection.columns is not None:
        return source(data.to_dataset(name=own_name), selection, name)
    # Arithmetic drops an array's name, so a single array stands for the model's variable.
    expected = {each.partition("[")[0] for each in selection.expected_names or () if "[" in each}
    taken_for = expected.pop() if len(expected) == 1 else own_name
    if taken_for != own_name and _UNNAMED not in (own_name, taken_for):
        warn(f"The array {own_name!r} is taken for the model's {taken_for!r}.")
    dataset = data.to_dataset(name=taken_for)
    try:
        as_found = source(dataset, replace(selection, expected_names=None), name)
    except InputError:
        if not selection.expected_names:
            raise
        return source(dataset, selection, name)
    if not _are_positions(as_found, selection):
        return source(dataset, selection, name) if selection.expected_names else as_found
    as_found.features, as_found.units = None, {}
    return as_found


def source(
    data: xr.Dataset, selection: Selection, name: str, optional: Collection[str] = ()
) -> Grid:
    """Open a Dataset. The ``optional`` variables are used only if the user names them."""
    if any(key in each.attrs for each in data.variables.values() for key in cf.CODING):
        data = cf.without_times(data)
    variables = [
        variable_of(str(key), each, remote.is_url(name)) for key, each in data.variables.items()
    ]
    coordinates = data.coords
    metadata = cf.metadata_names(each.attributes for each in variables)
    if len(data.data_vars) == 1:
        metadata = set()  # An outdated attribute must not hide the only data variable.
    others = {*map(str, coordinates), *metadata, *optional}
    arrays = [each for each in variables if each.dims]
    grid = Dataset(name, arrays, others, lambda: coordinates).source(selection)
    grid.offered = [*arrays, *(each for each in variables if not each.dims)]
    return grid


def _are_positions(grid: Grid, selection: Selection) -> bool:
    """Return whether the features of a single array have only positions as names.

    A coordinate of 0, 1, 2… counts as positions if the model's features came from a table.
    """
    marks = "[=" if selection.expected_names and "[" not in selection.expected_names[0] else "["
    return all(
        name == _UNNAMED or name.endswith(tuple(f"{mark}{i}]" for mark in marks))
        for i, name in enumerate(grid.features or ())
    )
