"""xarray's variables as ours, with nothing loaded that was not already."""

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
    attributes, validity = {**variable.encoding, **variable.attrs}, cf.Validity()
    # Arithmetic keeps the attributes and drops the encoding. The limits are then stale.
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
