"""The table of input formats, and which of them a file or an object is in."""

from __future__ import annotations

import importlib
import os
from dataclasses import dataclass
from typing import Any

from streamgmm.core.exceptions import InputError
from streamgmm.inputs.arrays import is_instance
from streamgmm.inputs.columns.selection import Selection, is_path
from streamgmm.inputs.source import Source
from streamgmm.io import remote

MAGIC_BYTES = 16  # enough for any format's signature


@dataclass(frozen=True)
class Format:
    """A module of ``formats/``, and what it reads. It is imported on first use, as some are slow.

    A module that has ``suffixes`` or ``magic`` defines ``open_path(path, selection)``, and one
    that has ``classes`` or ``protocols`` defines ``open_object(data, selection)``. Both return a
    ``Source``.
    """

    module: str
    suffixes: tuple[str, ...] = ()  # for URLs, and for local files if there is no magic
    magic: tuple[bytes, ...] = ()  # what a local file may start with
    classes: tuple[str, ...] = ()
    protocols: tuple[str, ...] = ()  # attributes, any of which marks an object's class
    is_table: bool = False  # so it cannot be a density

    def open(self, item: Any, selection: Selection) -> Source:
        if self.is_table and selection.density:
            name = remote.redact(item) if is_path(item) else "X"
            raise InputError(
                f"{name} is a table, not a grid. Name its weights column instead of using density."
            )
        module = importlib.import_module(f"streamgmm.inputs.formats.{self.module}")
        opener = module.open_path if is_path(item) else module.open_object
        source: Source = opener(item, selection)
        return source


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
        return PARQUET  # the codec inside it
    return next((each for each in FORMATS if name.endswith(each.suffixes)), None)


def format_by_content(head: bytes) -> Format | None:
    return next((each for each in FORMATS if head.startswith(each.magic)), None)


def format_of_file(path: str) -> Format:
    """Content counts before the name. A pipe cannot be looked into, so it is text."""
    if not os.path.isfile(path):
        return TEXT
    with open(path, "rb") as file:
        found = format_by_content(file.read(MAGIC_BYTES))
    named = format_by_suffix(path)
    return found or (named if named and not named.magic else TEXT)


def format_of_object(data: Any) -> Format:
    for each in FORMATS:
        if any(is_instance(data, *name.rsplit(".", 1)) for name in each.classes):
            return each
        if any(hasattr(type(data), name) for name in each.protocols):
            return each
    return NUMPY
