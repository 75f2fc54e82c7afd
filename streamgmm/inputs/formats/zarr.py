"""Reads zarr arrays and groups, from a path, a URL or an open object."""

from __future__ import annotations

import warnings
from functools import cache, partial
from typing import Any

import zarr

from streamgmm.core.exceptions import InputError
from streamgmm.inputs import arrays, datasets
from streamgmm.inputs.columns.selection import Selection, join_names
from streamgmm.inputs.grids import cf
from streamgmm.inputs.grids.grid import Grid
from streamgmm.inputs.grids.variables import Variable
from streamgmm.inputs.zarr.arrays import ZarrArray, dimension_names
from streamgmm.inputs.zarr.stores import members, open_node
from streamgmm.io import remote


def open_path(path: str, selection: Selection) -> Grid:
    return source(open_node(path, selection.storage_options), selection, remote.redact(path))


def open_object(data: Any, selection: Selection) -> Grid:
    is_node = isinstance(data, zarr.Array | zarr.Group)
    return source(data if is_node else open_node(data, None), selection, "X")


def source(node: zarr.Array[Any] | zarr.Group, selection: Selection, name: str) -> Grid:
    """Open an array as a table, or a group's arrays as variables with their coordinates."""
    if isinstance(node, zarr.Array):
        return arrays.source(ZarrArray(node), selection, name)
    found = members(node, [key.partition("[")[0] for key in selection.asked_names])
    if not found:
        raise InputError(f"{name} holds no arrays that can be listed. Name them as columns.")
    dims = {key: dimension_names(array) for key, array in found.items() if array.ndim}
    if not all(dims.values()):
        plain = {key: ZarrArray(array) for key, array in found.items()}
        return datasets.of_plain_arrays(plain, selection, name)
    variables = [
        Variable(key, named, ZarrArray(found[key]), attributes=dict(found[key].attrs))
        for key, named in dims.items()
        if named
    ]
    metadata = cf.metadata_names([node.attrs, *(each.attributes for each in variables)])
    coordinates = {dim for each in variables for dim in each.dims} | metadata
    load = cache(partial(_load_coordinates, node, name))
    grid = datasets.Dataset(name, variables, coordinates & set(dims), load).source(selection)
    chosen = {each.name: found[each.name] for each in grid.variables if each.name in found}
    zeroed = [k for k, a in chosen.items() if a.metadata.zarr_format == 2 and a.fill_value == 0]
    if zeroed:
        grid.notes += (
            f"Zeros in {join_names(zeroed)} of {name} are missing, as in xarray: "
            "0 is the fill value.",
        )
    return grid


def _load_coordinates(group: zarr.Group, name: str) -> Any:
    """Return a group's coordinates as xarray reads them, with times decoded."""
    import xarray as xr

    options: dict[str, Any] = {"chunks": {}, "create_default_indexes": False, "decode_cf": False}
    open_zarr = partial(xr.open_zarr, group.store, group=group.path or None, **options)
    with warnings.catch_warnings(), remote.input_errors(f"Cannot read the coordinates of {name}"):
        warnings.simplefilter("ignore")
        dataset = open_zarr(consolidated=False)
        dataset = dataset if dataset.variables else open_zarr()  # HTTP cannot list the arrays.
    return cf.with_times(dataset).coords
