"""Lists the input formats, and finds the format of a file or an object."""

from __future__ import annotations

import importlib
import os
from dataclasses import dataclass
from typing import Any

from streamgmm.core.exceptions import InputError
from streamgmm.inputs.arrays import is_instance
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.source import Source
from streamgmm.io import remote
from streamgmm.io.listings import Listing
from streamgmm.io.paths import is_path

_MAGIC_BYTES = 16  # enough for the signature of any format


@dataclass(frozen=True)
class Format:
    """An input format: how to recognise it, and which module of ``formats/`` reads it.

    The module is imported on first use. If the format has ``suffixes`` or ``magic``, the module
    defines ``open_path(path, selection)``. If the format has ``classes`` or ``protocols``, the
    module defines ``open_object(data, selection)``. Both return a ``Source``.
    """

    module: str
    suffixes: tuple[str, ...] = ()  # used for URLs, and for local files if there is no magic
    magic: tuple[bytes, ...] = ()  # the bytes that a file may start with
    classes: tuple[str, ...] = ()
    protocols: tuple[str, ...] = ()  # An object matches if its class has any of these attributes.
    is_table: bool = False  # A table cannot be read as a density.

    def open(self, item: Any, selection: Selection) -> Source:
        """Open a path or an object with this format's module."""
        if self.is_table and selection.density:
            name = remote.redact(item) if is_path(item) else "X"
            raise InputError(
                f"{name} is a table, not a grid. Name its weights column instead of using density."
            )
        module = importlib.import_module(f"streamgmm.inputs.formats.{self.module}")
        return (module.open_path if is_path(item) else module.open_object)(item, selection)


_FRAMES = "pandas.DataFrame", "pandas.Series", "dask.dataframe.DataFrame", "dask.dataframe.Series"

_TEXT_SUFFIXES = ".csv .tsv .txt .dat .jsonl .ndjson .json .xlsx .xlsm .gz .bz2 .xz .zip"
_NETCDF_MAGIC = b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"
_TABLE_PROTOCOLS = "__arrow_c_stream__", "__arrow_c_array__", "__dataframe__", "collect_schema"

FORMATS = [
    ZARR := Format(
        "zarr", (".zarr", ".zarr.zip"), classes=("zarr.Array", "zarr.Group", "zarr.abc.store.Store")
    ),
    TEXT := Format("text", tuple(_TEXT_SUFFIXES.split()), is_table=True),
    PARQUET := Format("parquet", (".parquet", ".pq", ".parq"), (b"PAR1",), is_table=True),
    Format("feather", (".feather", ".arrow", ".ipc"), (b"ARROW1",), is_table=True),
    NUMPY := Format("numpy", (".npy",), (b"\x93NUMPY",)),
    Format("npz", (".npz",)),
    Format("netcdf", (".nc", ".nc4", ".h5", ".hdf5"), _NETCDF_MAGIC),
    Format("hdf5", classes=("h5py.Group", "h5py.Dataset")),
    Format("image", magic=(b"\x89PNG", b"\xff\xd8\xff", b"II*\x00", b"MM\x00*")),
    Format("xarray", classes=("xarray.Dataset", "xarray.DataArray")),
    Format("pandas", classes=_FRAMES, is_table=True),
    Format("frames", protocols=_TABLE_PROTOCOLS, is_table=True),
]


def format_by_suffix(path: str) -> Format | None:
    name = path.lower()
    if ".parquet." in name.rpartition("/")[2] and name.endswith((".gz", ".gzip", ".snappy")):
        return PARQUET  # The last suffix names the codec inside the file.
    return next((each for each in FORMATS if name.endswith(each.suffixes)), None)


def _format_by_content(head: bytes) -> Format | None:
    return next((each for each in FORMATS if head.startswith(each.magic)), None)


def format_of_file(place: Listing, path: str) -> Format:
    """Return a file's format. A remote file's suffix is tried first, to save a request."""
    named = format_by_suffix(path)
    if place.is_remote and named:
        return named
    if not place.is_remote and not os.path.isfile(path):
        return TEXT  # Looking into a pipe would consume its bytes.
    found = _format_by_content(place.first_bytes(path, _MAGIC_BYTES))
    return found or (named if named and not named.magic else TEXT)


def format_of_http_url(place: Listing, url: str) -> Format:
    """Return the format at a URL. A web page or an error suggests a folder, so a zarr store."""
    bare = url.partition("?")[0].rstrip("/")
    if found := format_by_suffix(bare) or (ZARR if ".zarr" in bare else None):
        return found
    try:
        head = place.first_bytes(url, _MAGIC_BYTES)
    except Exception as error:
        if remote.is_transient(error):
            raise
        return ZARR
    is_page = not head or head.lstrip().startswith(b"<")
    return _format_by_content(head) or (ZARR if is_page else TEXT)


def format_of_object(data: Any) -> Format:
    """Return the format of an object in memory. Any unknown object is left to NumPy."""
    for each in FORMATS:
        is_of_class = any(is_instance(data, *name.rsplit(".", 1)) for name in each.classes)
        if is_of_class or any(hasattr(type(data), name) for name in each.protocols):
            return each
    return NUMPY
