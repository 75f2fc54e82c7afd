"""Paths, globs and URLs: which files they mean, and what kind each is."""

from __future__ import annotations

import glob
import os
from typing import Any

import numpy as np

from streamgmm.inputs import arrays, remote
from streamgmm.inputs.datasets import natural_order
from streamgmm.inputs.selection import Selection
from streamgmm.inputs.source import Source

_ZARR_MARKERS = "zarr.json", ".zgroup", ".zarray"
_KIND_OF_SUFFIX = {
    ".parquet": "parquet", ".pq": "parquet", ".parq": "parquet", ".npy": "npy",
    ".nc": "netcdf", ".nc4": "netcdf", ".zarr": "zarr",
    ".csv": "text", ".tsv": "text", ".txt": "text", ".dat": "text", ".gz": "text",
}  # fmt: skip
_KIND_OF_MAGIC = {
    b"PAR1": "parquet", b"\x93NUMPY": "npy", b"CDF\x01": "netcdf", b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf", b"\x89HDF": "netcdf", b"\x89PNG": "image", b"\xff\xd8\xff": "image",
    b"II*\x00": "image", b"MM\x00*": "image",
}  # fmt: skip


def expand(path: str, options: dict[str, Any] | None) -> list[tuple[str, str]]:
    """Each file or store that ``path`` means, with its kind."""
    if path == "-":
        return [(path, "pipe")]
    if remote.is_url(path):
        try:
            return remote.retrying(lambda: _expand_url(path, options))
        except (ImportError, FileNotFoundError, ValueError):
            raise
        except Exception as error:
            raise remote.read_failure(path, error) from None
    path = os.path.expanduser(path)
    if os.path.isdir(path):
        if is_zarr_folder(path):
            return [(path, "zarr")]
        return _parquet_among(
            glob.glob(os.path.join(glob.escape(path), "**"), recursive=True), path
        )
    if os.path.exists(path):
        return [(path, _kind_of_file(path))]
    matches = sorted(glob.glob(path, recursive=True), key=natural_order)
    if not matches:
        raise FileNotFoundError(f"There is no file or store at {path}.")
    return [each for match in matches for each in expand(match, options)]


def is_zarr_folder(path: str) -> bool:
    return any(os.path.exists(os.path.join(path, marker)) for marker in _ZARR_MARKERS)


def _expand_url(url: str, options: dict[str, Any] | None) -> list[tuple[str, str]]:
    system, inner = remote.filesystem(url, options)
    bare = url.partition("?")[0].rstrip("/")
    kind = _KIND_OF_SUFFIX.get(os.path.splitext(bare)[1].lower(), "zarr")
    if url.startswith("http"):
        return [(url, kind)]
    if glob.has_magic(inner):
        matches = [
            system.unstrip_protocol(each) for each in sorted(system.glob(inner), key=natural_order)
        ]
        if not matches:
            raise FileNotFoundError(f"Nothing matches {remote.redact(url)}.")
        return [each for match in matches for each in _expand_url(match, options)]
    if ".zarr" in bare or kind not in ("zarr", "parquet"):
        return [(url, kind)]
    if kind == "zarr" and any(system.exists(f"{inner}/{marker}") for marker in _ZARR_MARKERS):
        return [(url, kind)]
    if not system.exists(inner):
        raise FileNotFoundError(f"There is no file or store at {remote.redact(url)}.")
    return _parquet_among([system.unstrip_protocol(each) for each in system.find(inner)], url)


def _parquet_among(paths: list[str], folder: str) -> list[tuple[str, str]]:
    files = [
        path
        for path in paths
        if _KIND_OF_SUFFIX.get(os.path.splitext(path)[1].lower()) == "parquet"
        and not os.path.isdir(path)
        and not any(step.startswith(("_", ".")) for step in path[len(folder) :].split("/"))
    ]
    if not files:
        raise ValueError(
            f"{remote.redact(folder)} is neither a zarr store nor a folder of Parquet files. "
            "For other files give a pattern, such as 'folder/*.csv'."
        )
    return [(path, "parquet") for path in sorted(files, key=natural_order)]


def _kind_of_file(path: str) -> str:
    if not os.path.isfile(path):
        return "pipe"
    if path.endswith(".zarr.zip"):
        return "zarr"
    with open(path, "rb") as file:
        head = file.read(8)
    return next((kind for magic, kind in _KIND_OF_MAGIC.items() if head.startswith(magic)), "text")


def source(path: str, kind: str, selection: Selection) -> Source:
    """Open one file or store. Each reader is imported only when needed: some take a second."""
    name = remote.redact(path)
    if kind == "zarr":
        from streamgmm.inputs import zarr_stores

        return zarr_stores.source(
            zarr_stores.open_node(path, selection.storage_options), selection, name
        )
    if kind == "netcdf":
        from streamgmm.inputs.xarrays import open_netcdf

        return open_netcdf(path, selection)
    if kind == "npy":
        if remote.is_url(path):
            raise ValueError(
                f"{name}: .npy files are read from disk only. Use zarr for remote arrays."
            )
        return arrays.source(arrays.NpyFile(path), selection, name)
    if kind == "image":
        return _image(path, selection)
    if selection.density:
        raise ValueError(
            f"{name} is a table, not a grid. Name its weights column instead of using density."
        )
    if kind == "parquet":
        from streamgmm.inputs.parquet import ParquetFile

        return ParquetFile(path, selection)
    from streamgmm.inputs.text.table import TextTable

    return TextTable(path, selection, rereadable=kind == "text")


def _image(path: str, selection: Selection) -> Source:
    """Brightness over pixel positions as a density, or else the pixels' colours as samples."""
    import xarray as xr
    from PIL import Image

    from streamgmm.inputs import xarrays

    with Image.open(path) as image:
        if selection.density or (len(image.getbands()) == 1 and image.mode != "P"):
            data = xr.DataArray(np.asarray(image.convert("F")), dims=("y", "x"), name="brightness")
        else:
            bands = {"band": ["red", "green", "blue"]}
            data = xr.DataArray(np.asarray(image.convert("RGB")), bands, ("y", "x", "band"))
    return xarrays.source(data, selection, path)
