"""Reads NetCDF files with xarray. A variable in a group is called ``group/name``."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import xarray as xr

from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.formats import hdf5, xarray
from streamgmm.inputs.grids import cf
from streamgmm.inputs.grids.grid import Grid
from streamgmm.io import remote


def open_path(path: str, selection: Selection) -> Grid:
    """Open a NetCDF or HDF5 file, with the variables of all its groups in one dataset."""
    name, is_remote = remote.redact(path), remote.is_url(path)
    remote.require("h5netcdf" if is_remote else "netCDF4", "Reading NetCDF or HDF5", "netcdf")
    system, inner = remote.filesystem(path, selection.storage_options)
    opener = partial(system.open, inner, "rb") if is_remote else partial(os.path.abspath, inner)

    def attempt(action: Callable[[], Any]) -> Any:
        """Run ``action``, with retries if the file is remote. Name the file in any error."""
        try:
            return remote.retrying(action) if is_remote else action()
        except Exception as error:
            raise remote.read_failure(f"{name} as NetCDF or HDF5", error) from None

    if arrays := attempt(partial(hdf5.plain_arrays, opener, name)):
        return hdf5.source(arrays, selection, name)
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        groups = attempt(lambda: xr.open_groups(opener(), **options))
    root = cf.with_times(groups.pop("/"))
    dataset = root.copy()
    for group, members in groups.items():
        with remote.input_errors(f"The group {group!r} of {name} does not fit the other groups"):
            dataset = dataset.merge(_prefixed(cf.with_times(members), group[1:], dataset))
    optional = set(dataset.data_vars) - set(root.data_vars) if root.data_vars else set()
    return xarray.source(dataset, selection, name, list(map(str, optional)))


def _prefixed(group: xr.Dataset, prefix: str, others: xr.Dataset) -> xr.Dataset:
    """Rename a group's variables to ``prefix/name``, so that it can be merged with ``others``.

    A dimension is renamed too if ``others`` has a different dimension of the same name.
    """

    def clashes(dim: Any) -> bool:
        if dim in group.coords and dim in others.coords:
            return not group[dim].equals(others[dim])
        return others.sizes.get(dim, group.sizes[dim]) != group.sizes[dim]

    names = [key for key in group.variables if key not in group.dims]
    names += filter(clashes, group.dims)
    return group.rename({key: f"{prefix}/{key}" for key in names})
