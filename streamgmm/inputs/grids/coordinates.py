"""Results on the coordinates of the grid that their samples came from."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr


def sample_coordinates(coordinates: xr.Coordinates, dims: tuple[str, ...]) -> xr.Coordinates:
    """Those that vary over the sample ``dims`` only. A table's may be long, and stays lazy."""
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
    """Results as a DataArray. A masked label becomes NaN."""
    result = xr.DataArray(values, dims=(*dims, "component")[: values.ndim], name=name)
    result = result.assign_coords(sample_coordinates(coordinates, dims))
    if values.dtype.kind != "i" or (isinstance(values, np.ndarray) and values.min(initial=0) >= 0):
        return result
    return result.where(result >= 0)


def bare_coordinates(coordinates: xr.Coordinates, dims: tuple[str, ...]) -> xr.Dataset:
    """Without the encodings that describe the input's storage, or variables that are not copied."""
    bare = sample_coordinates(coordinates, dims).to_dataset()
    for each in bare.variables.values():
        each.encoding = {key: each.encoding[key] for key in ["calendar"] if key in each.encoding}
        each.attrs = {key: value for key, value in each.attrs.items() if key != "bounds"}
    return bare
