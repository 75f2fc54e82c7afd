"""The table of input formats, and which of them a file or an object is in."""

from __future__ import annotations

import importlib
import os
from dataclasses import dataclass
from typing import Any

from streamgmm.inputs import remote
from streamgmm.inputs.arrays import is_instance
from streamgmm.inputs.selection import Selection, is_path
from streamgmm.inputs.source import Source

_MAGIC_BYTES = 16  # enough for any format's signature


@dataclass(frozen=True)
class Format:
    """A module of ``formats/``, and what it reads. It is imported on first use, as some are slow.

    A module that has ``suffixes`` or ``magic`` defines ``open_path(path, selection)``, and one
    that has ``classes`` defines ``open_object(data, selection)``. Both return a ``Source``.
    """

    module: str
    suffixes: tuple[str, ...] = ()  # for URLs, and for local files if there is no magic
    magic: tuple[bytes, ...] = ()  # what a local file may start with
    classes: tuple[str, ...] = ()
    is_table: bool = False  # so it cannot be a density

    def open(self, item: Any, selection: Selection) -> Source:
        if self.is_table and selection.density:
            name = remote.redact(item) if is_path(item) else "X"
            raise ValueError(
                f"{name} is a table, not a grid. Name its weights column instead of using density."
            )
        module = importlib.import_module(f"streamgmm.inputs.formats.{self.module}")
        opener = module.open_path if is_path(item) else module.open_object
        source: Source = opener(item, selection)
        return source


_FRAMES = "pandas.DataFrame", "pandas.Series", "dask.dataframe.DataFrame", "dask.dataframe.Series"

FORMATS = [
    ZARR := Format(
        "zarr", (".zarr", ".zarr.zip"), classes=("zarr.Array", "zarr.Group", "zarr.abc.store.Store")
    ),
    TEXT := Format("text", (".csv", ".tsv", ".txt", ".dat", ".gz"), is_table=True),
    PARQUET := Format("parquet", (".parquet", ".pq", ".parq"), (b"PAR1",), is_table=True),
    NUMPY := Format("numpy", (".npy",), (b"\x93NUMPY",)),
    Format("netcdf", (".nc", ".nc4"), (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")),
    Format("image", magic=(b"\x89PNG", b"\xff\xd8\xff", b"II*\x00", b"MM\x00*")),
    Format("xarray", classes=("xarray.Dataset", "xarray.DataArray")),
    Format("frames", classes=_FRAMES, is_table=True),
]


def format_by_suffix(path: str) -> Format | None:
    return next((each for each in FORMATS if path.lower().endswith(each.suffixes)), None)


def format_of_file(path: str) -> Format:
    """Content counts before the name. A pipe cannot be looked into, so it is text."""
    if not os.path.isfile(path):
        return TEXT
    with open(path, "rb") as file:
        head = file.read(_MAGIC_BYTES)
    for each in FORMATS:
        if head.startswith(each.magic):
            return each
    named = format_by_suffix(path)
    return named if named and not named.magic else TEXT


def format_of_object(data: Any) -> Format:
    for each in FORMATS:
        if any(is_instance(data, *name.rsplit(".", 1)) for name in each.classes):
            return each
    return NUMPY
