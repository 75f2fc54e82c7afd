"""Reads ``.npz`` archives. Their arrays cannot be read in parts, so they are loaded whole."""

from __future__ import annotations

import math
import zipfile
import zlib

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.core.limits import check_expansion, check_held
from streamgmm.inputs import arrays, datasets
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.formats import numpy
from streamgmm.inputs.grids.grid import Grid
from streamgmm.io import remote

_DAMAGE_ERRORS = *arrays.NPY_ERRORS, zipfile.BadZipFile, zlib.error


def open_path(path: str, selection: Selection) -> Grid:
    name = remote.redact(path)
    system, inner = remote.filesystem(path, selection.storage_options)

    def load() -> dict[str, Array]:
        with system.open(inner, "rb") as file, zipfile.ZipFile(file) as archive:
            members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
            size = sum(each.file_size for each in members)
            check_expansion(sum(each.compress_size for each in members), size, name)
            check_held(size, name, "Save its arrays as .npy files, or as zarr.")
            return {each.filename[:-4]: _read_array(archive, each) for each in members}

    with remote.input_errors(f"{name} is not a whole .npz file", _DAMAGE_ERRORS):
        named = remote.reading(path, load)
    keys = set(named)  # The names below are those that scipy.sparse.save_npz writes.
    if keys >= {"format", "shape", "data"} and keys & {"indptr", "row", "coords", "offsets"}:
        raise InputError(f"{name} holds a sparse matrix, but dense data is required.")
    if list(named) == ["arr_0"]:  # The array was saved without a name.
        grid = numpy.open_object(named["arr_0"], selection, name)
    else:
        grid = datasets.of_plain_arrays(named, selection, name)
    grid.in_memory = False  # Its results are lazy, like those of any other path.
    return grid


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    """Read one array, unless its header claims more data than the member holds.

    An array of objects is never unpickled. An array of None takes its place.
    """
    with archive.open(member) as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        if dtype.hasobject:
            return np.broadcast_to(np.array(None), shape)
        if math.prod(shape) * dtype.itemsize > member.file_size:
            raise EOFError(f"{member.filename} is cut short")
        file.seek(0)
        return np.lib.format.read_array(file)
