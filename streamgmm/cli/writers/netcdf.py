"""Results as NetCDF, on the input's grid."""

from __future__ import annotations

from streamgmm.cli.writers.job import Job
from streamgmm.cli.writers.kept import as_stored
from streamgmm.cli.writers.layout import shape_of
from streamgmm.core.exceptions import InputError
from streamgmm.io import remote


def netcdf(path: str, job: Job) -> None:
    library = remote.require("netCDF4", "Writing NetCDF", "netcdf")
    if job.layout.coordinates is None:
        raise InputError(
            "NetCDF output is for inputs with named dimensions that form one grid. "
            "Write .zarr, .parquet or .csv."
        )
    job.layout.coordinates.to_netcdf(path, engine="netcdf4")
    with library.Dataset(path, "a") as file:
        variables = {}
        for name, array in job.arrays().items():
            for dim, size in zip(array.dims, array.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            variables[name] = file.createVariable(
                name, array.dtype, array.dims, fill_value=array.fill
            )
            variables[name].setncatts(array.attributes)
        for box, columns in job.in_order():
            for name, column in columns.items():
                if len(values := as_stored(name, column)):
                    variables[name][box] = values.reshape(shape_of(box) + values.shape[1:])
