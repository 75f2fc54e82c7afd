"""Predictions to zarr, NetCDF, Parquet or CSV, a block at a time."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.engine.predictions import NO_LABEL, Predictions
from streamgmm.inputs import remote
from streamgmm.inputs.source import Region

Write = Callable[[Region | None, dict[str, Array]], None]

_FORMULA_STARTS = "=", "+", "-", "@", "\t", "\r"
_APPEND_CHUNK = 2**17


def writer_for(path: str) -> Callable[[str, Predictions], contextlib.AbstractContextManager[Write]]:
    suffix = os.path.splitext(path.rstrip("/"))[1].lower()
    by_suffix = {
        ".zarr": _zarr,
        ".nc": _netcdf,
        ".parquet": _parquet,
        ".pq": _parquet,
        ".csv": _csv,
    }
    if suffix not in by_suffix:
        raise ValueError(
            f"Cannot tell a format from {path}. End it with .zarr, .parquet, .csv or .nc."
        )
    return by_suffix[suffix]


def _coordinates(predictions: Predictions) -> Any:
    """The input's coordinates as a Dataset, if it is a labelled grid."""
    if predictions.grid is None or predictions.grid.coordinates is None:
        return None
    from streamgmm.inputs.coordinates import sample_coordinates

    return sample_coordinates(predictions.grid.coordinates(), predictions.grid.dims).to_dataset()


def _for_writing(coordinates: Any) -> Any:
    """Without the encodings that describe the input's storage, or variables that are not copied."""
    for each in coordinates.variables.values():
        each.encoding = {
            key: each.encoding[key] for key in ("units", "calendar") if key in each.encoding
        }
        each.attrs = {key: value for key, value in each.attrs.items() if key != "bounds"}
    return coordinates


def _auxiliary(coordinates: Any) -> dict[str, str]:
    names = [str(name) for name in coordinates.coords if name not in coordinates.dims]
    return {"coordinates": " ".join(names)} if names else {}


def _fill_in(arrays: dict[str, Any], region: Region, values: dict[str, Array]) -> None:
    for name, array in arrays.items():
        if region.n_rows:
            array[region.box] = values[name].reshape(region.shape + values[name].shape[1:])


@contextlib.contextmanager
def _zarr(path: str, predictions: Predictions) -> Iterator[Write]:
    import zarr

    grid, coordinates = predictions.grid, _coordinates(predictions)
    first = predictions.reader.pieces[0].part.region if grid else None
    dims, shape, chunks = (
        (grid.dims, grid.shape, first.shape)
        if grid and first
        else (("row",), (0,), (_APPEND_CHUNK,))
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that format 3 has no settled text type, or consolidation
        if coordinates is not None:
            _for_writing(coordinates).to_zarr(path, consolidated=False)
        group, arrays = zarr.open_group(path, mode="a"), {}
        for name in predictions.predictor.outputs:
            like, is_label = predictions.predictor.blank(name, 0), name == "label"
            attributes: dict[str, Any] = (
                {}
                if coordinates is None
                else _auxiliary(coordinates) | ({"_FillValue": NO_LABEL} if is_label else {})
            )
            arrays[name] = group.create_array(
                name,
                shape=shape + like.shape[1:],
                chunks=tuple(max(n, 1) for n in chunks) + like.shape[1:],
                dtype="int32" if is_label else "float64",
                fill_value=NO_LABEL if is_label else np.nan,
                dimension_names=(*dims, "component")[: len(dims) + like.ndim - 1],
                attributes=attributes,
            )

    def write(region: Region | None, values: dict[str, Array]) -> None:
        if first and region:
            _fill_in(arrays, region, values)
        else:
            for name, array in arrays.items():
                array.append(values[name])

    yield write
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        zarr.consolidate_metadata(path)


@contextlib.contextmanager
def _netcdf(path: str, predictions: Predictions) -> Iterator[Write]:
    netcdf = remote.require("netCDF4", "Writing NetCDF", "netcdf")
    grid, coordinates = predictions.grid, _coordinates(predictions)
    if grid is None or coordinates is None:
        raise ValueError(
            "NetCDF output is for one input with named dimensions. Write .zarr, .parquet or .csv."
        )
    _for_writing(coordinates).to_netcdf(path, engine="netcdf4")
    with netcdf.Dataset(path, "a") as file:
        arrays = {}
        for name in predictions.predictor.outputs:
            extra = predictions.predictor.blank(name, 0).shape[1:]
            sizes = dict(zip((*grid.dims, "component"), grid.shape + extra, strict=False))
            for dim in sizes.keys() - file.dimensions.keys():
                file.createDimension(dim, sizes[dim])
            kind, fill = ("i4", NO_LABEL) if name == "label" else ("f8", np.nan)
            arrays[name] = file.createVariable(name, kind, tuple(sizes), fill_value=fill)
            arrays[name].setncatts(_auxiliary(coordinates))
        yield lambda region, values: _fill_in(arrays, region, values)  # type: ignore[arg-type]


def _tabular(
    predictions: Predictions, open_writer: Callable[[Any], Any], as_text: Callable[[str], str]
) -> Iterator[Write]:
    """Rows in the input's order. Those of a grid start with their coordinates."""
    import pyarrow as pa

    grid, coordinates = predictions.grid, _coordinates(predictions)

    def axis(dim: str, indices: Array, side: slice) -> Any:
        if dim not in coordinates.coords:
            return indices
        values = coordinates[dim][side].to_numpy()[indices - side.start]
        return [as_text(str(value)) for value in values] if values.dtype.kind in "OSTU" else values

    with contextlib.ExitStack() as stack:
        writers: list[Any] = []

        def write(region: Region | None, values: dict[str, Array]) -> None:
            columns = {}
            if grid and region and coordinates is not None:
                for dim, indices, side in zip(
                    grid.dims, region.indices(np.arange(region.n_rows)), region.box, strict=True
                ):
                    columns[as_text(dim)] = axis(dim, indices, side)
            for name, array in values.items():
                columns |= (
                    {name: array}
                    if array.ndim == 1
                    else {f"{name}_{k}": each for k, each in enumerate(array.T)}
                )
            table = pa.table(columns)
            if not writers:
                writers.append(stack.enter_context(open_writer(table.schema)))
            writers[0].write_table(table)

        yield write


@contextlib.contextmanager
def _parquet(path: str, predictions: Predictions) -> Iterator[Write]:
    from pyarrow.parquet import ParquetWriter

    yield from _tabular(predictions, lambda schema: ParquetWriter(path, schema), str)


@contextlib.contextmanager
def _csv(path: str, predictions: Predictions) -> Iterator[Write]:
    from pyarrow.csv import CSVWriter

    yield from _tabular(predictions, lambda schema: CSVWriter(path, schema), _inert)


def _inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text
