"""Opens arrays that have no dimension names: NumPy, memory maps, ``.npy``, dask and zarr."""

from __future__ import annotations

import itertools
import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from tokenize import TokenError
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.core.limits import check_features
from streamgmm.core.notices import warn
from streamgmm.inputs.columns.roles import Column, choose
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.grids.dask_arrays import is_dask
from streamgmm.inputs.grids.grid import Grid
from streamgmm.inputs.grids.variables import COLUMNS, ROWS, StoredArray, Variable
from streamgmm.io.paths import is_path
from streamgmm.io.remote import input_errors

# NumPy parses the header of a .npy file as Python, so damage there can raise any of these.
NPY_ERRORS = ValueError, EOFError, SyntaxError, TokenError, TypeError, OverflowError


class NpyFile(StoredArray):
    """The array in a ``.npy`` file, or one ``field`` of its records.

    The file is memory-mapped again for each read, so that what was read does not stay in memory.
    """

    def __init__(self, path: str, field: str | None = None) -> None:
        self._path, self._field = os.path.abspath(path), field
        with input_errors(f"{path} is not a whole .npy file of numbers", NPY_ERRORS):
            mapped = self._mapped()
        self.shape, self.dtype = mapped.shape, mapped.dtype

    def __getitem__(self, field: str) -> NpyFile:
        return NpyFile(self._path, field)

    def read(self, box: tuple[slice, ...]) -> tuple[Array, int]:
        return np.asarray(self._mapped()[box]), 0

    def _mapped(self) -> Any:
        mapped = np.lib.format.open_memmap(self._path, mode="r")
        return mapped if self._field is None else mapped[self._field]


def is_instance(value: object, module: str, *names: str) -> bool:
    """Do ``isinstance`` for classes of a module, without importing the module."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, name) for name in names))


def as_array(value: Any, what: str, options: dict[str, Any] | None = None) -> Any:
    """Return a NumPy, dask or stored array of real numbers. Lazy data is not loaded.

    ``what`` names the value in error messages. ``options`` are the storage options for a URL.
    """
    if is_path(value):
        from streamgmm.inputs.zarr.stores import open_node

        path = os.fspath(value)
        value = NpyFile(path) if path.endswith(".npy") else open_node(path, options)
    if is_instance(value, "zarr", "Array"):
        from streamgmm.inputs.zarr.arrays import ZarrArray

        value = ZarrArray(value)
    elif is_instance(value, "dask.dataframe", "Series"):
        value = value.astype(float).to_dask_array()
    elif is_instance(value, "xarray", "DataArray"):
        value = value.data
    elif is_instance(value, "pandas", "Series") and value.dtype.kind in "biuf":
        value = value.to_numpy(float, na_value=np.nan)
    elif is_instance(value, "scipy.sparse", "sparray", "spmatrix"):
        raise TypeError(f"{what} is sparse, but dense data is required. Use .toarray().")
    with input_errors(f"{what} is not an array of numbers"):
        if not (isinstance(value, StoredArray | np.ma.MaskedArray) or is_dask(value)):
            value = np.asarray(value)
        if value.dtype.kind == "O" and not value.shape:
            kind = type(value.item()).__name__
            raise TypeError(f"{what} is a {kind}, which is no array, table or path.")
        if value.dtype.kind == "O" and not isinstance(value, StoredArray):
            value = value.astype(np.float64)
    if value.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {what} must hold real numbers.")
    if value.dtype.kind not in "biuf":
        raise InputError(f"{what} must hold real numbers, not {value.dtype}.")
    return value


def check_order(named: Mapping[str, Any]) -> None:
    """Warn if pandas objects order the same index differently, as rows pair by position."""
    indexed = [
        (k, v.index) for k, v in named.items() if is_instance(v, "pandas", "Series", "DataFrame")
    ]
    for (one, first), (other, index) in itertools.pairwise(indexed):
        if len(index) == len(first) and not index.equals(first) and index.isin(first).all():
            warn(
                f"{one} and {other} have the same index in different orders. Their rows are paired "
                "by position; to pair them by label, use reindex."
            )


def weight_variable(selection: Selection, dims: tuple[str, ...]) -> Variable | None:
    """Return the weights as a variable over ``dims``, if they were given as a separate array."""
    if selection.weight_array is None:
        return None
    data = as_array(selection.weight_array, "sample_weight", selection.storage_options)
    if len(data.shape) != len(dims):
        raise InputError(
            f"sample_weight has shape {data.shape}, but needs one value for each sample: "
            f"a {len(dims)}-D array."
        )
    return Variable("sample_weight", dims, data)


def source(value: Any, selection: Selection, name: str = "X") -> Grid:
    """Open an array as a table: a 2-D array has a row for each sample, and 1-D is one feature.

    With ``selection.density``, the indices of the array are the features and its values are the
    weights.
    """
    data = as_array(value, name)
    shape = tuple(data.shape)
    if selection.density:
        dims = tuple(f"axis{i}" for i in range(len(shape)))
        axes = [
            Variable(dim, (dim,), np.arange(float(n))) for dim, n in zip(dims, shape, strict=True)
        ]
        return Grid(name, axes, Variable(name, dims, data), dims)
    if len(shape) not in (1, 2):
        raise InputError(
            f"{name} has shape {shape}, but must be 2-D: (n_samples, n_features). "
            "Reshape it or, for values on a grid, use density=True (--density)."
        )
    if shape[1:] == (0,):
        raise InputError(
            f"Found array with 0 feature(s) (shape={shape}) while a minimum of 1 is required."
        )
    table = Variable(name, (ROWS, COLUMNS)[: len(shape)], data)
    weight, names = weight_variable(selection, (ROWS,)), None
    has_weight_column = selection.weight_column is not None
    by_name = (
        selection.columns or selection.exclude or selection.auxiliary_columns or has_weight_column
    )
    if len(shape) == 2 and (by_name or selection.keys_and_time or selection.expected_names):
        offer = [Column(str(i)) for i in range(shape[1])]
        choice = choose(offer, selection, name, named=False)
        if choice.weight is not None:
            weight = replace(table, picks=(choice.weight,))
        if choice.names is not None:
            table, names = replace(table, picks=tuple(choice.locations)), choice.names
    elif by_name:
        raise InputError(f"{name} is a single column, so it has none to choose by name.")
    grid = Grid(name, [table], weight, (ROWS,))
    check_features(grid.n_features)
    grid.features = names
    grid.offered = [replace(table, name="", picks=None)]
    return grid
