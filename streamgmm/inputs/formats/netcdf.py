"""NetCDF files, through xarray."""

from __future__ import annotations

import os
import warnings

import xarray as xr

from streamgmm.inputs import remote
from streamgmm.inputs.formats import xarray
from streamgmm.inputs.grid import Grid
from streamgmm.inputs.selection import Selection


def open_path(path: str, selection: Selection) -> Grid:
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
    return xarray.open_object(dataset, selection, name)
