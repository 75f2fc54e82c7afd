"""Arrays that name no dimensions: NumPy, memory maps, ``.npy`` files, dask and zarr."""

from __future__ import annotations

import itertools
import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.validation import as_floats
from streamgmm.core.exceptions import InputError
from streamgmm.core.limits import check_features
from streamgmm.core.notices import warn
from streamgmm.inputs.columns.roles import Column, choose
from streamgmm.inputs.columns.selection import Selection, is_path
from streamgmm.inputs.grids.dask_arrays import is_dask
from streamgmm.inputs.grids.grid import Grid
from streamgmm.inputs.grids.variables import COLUMNS, ROWS, StoredArray, Variable


class NpyFile(StoredArray):
    """An array, or one ``field`` of its records.

    It is mapped anew for each box, so that pages that were read do not count as held.
    """

    def __init__(self, path: str, field: str | None = None) -> None:
        self._path, self._field = os.path.abspath(path), field
        try:
            mapped = self._mapped()
        except (ValueError, EOFError) as error:
            raise InputError(f"{path} is not a whole .npy file of numbers: {error}") from error
        self.shape, self.dtype = mapped.shape, mapped.dtype

    def read(self, box: tuple[slice, ...]) -> tuple[Array, int]:
        return np.asarray(self._mapped()[box]), 0

    def _mapped(self) -> Any:
        mapped = np.load(self._path, mmap_mode="r", allow_pickle=False)
        return mapped if self._field is None else mapped[self._field]


def is_instance(value: object, module: str, *names: str) -> bool:
    """``isinstance`` for the classes of a module that may not be worth importing."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, name) for name in names))


def as_array(value: Any, what: str, options: dict[str, Any] | None = None) -> Any:
    """A NumPy, dask or stored array of real numbers, with nothing lazy loaded."""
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
    if not (isinstance(value, StoredArray | np.ma.MaskedArray) or is_dask(value)):
        value = np.asarray(value)
    if value.dtype.kind == "O" and not value.shape:
        raise TypeError(
            f"{what} is a {type(value.item()).__name__}, which is no array, table or path."
        )
    if value.dtype.kind == "O" and not isinstance(value, StoredArray):
        value = value.astype(np.float64)
    if value.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {what} must hold real numbers.")
    if value.dtype.kind not in "biuf":
        raise InputError(f"{what} must hold real numbers, not {value.dtype}.")
    return value


def check_order(named: Mapping[str, Any]) -> None:
    """Rows go by position, as in scikit-learn. Warn if their labels would pair them otherwise."""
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
    """Weights that were given as an array of their own."""
    if selection.weight_array is None:
        return None
    data = as_array(selection.weight_array, "sample_weight", selection.storage_options)
    if len(data.shape) != len(dims):
        raise InputError(
            f"sample_weight has shape {data.shape}, but needs one value for each sample: "
            f"a {len(dims)}-D array."
        )
    return Variable("sample_weight", dims, data)


def weights_in_memory(selection: Selection, n_rows: int, name: str) -> Array | None:
    """The same for a text or Parquet file, loaded: weights of any size belong in the file."""
    given = weight_variable(selection, (ROWS,))
    if given is None:
        return None
    weights = as_floats(given.load())
    if len(weights) != n_rows:
        raise InputError(
            f"The lengths do not match: sample_weight has {len(weights):,} values "
            f"but {name} has {n_rows:,} rows."
        )
    return weights


def source(value: Any, selection: Selection, name: str = "X") -> Grid:
    """A table of rows; a single feature; or, with ``density``, weights over their own indices."""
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
    by_name = bool(selection.columns or selection.exclude or selection.extra_columns)
    by_name = by_name or selection.weight_column is not None
    if len(shape) == 2 and (by_name or selection.carried or selection.expected_names):
        offer = [Column(str(i)) for i in range(shape[1])]
        choice = choose(offer, selection, name, named=False)
        if choice.weight is not None:
            weight = replace(table, picks=(choice.weight,))
        if choice.names is not None:
            table, names = replace(table, picks=tuple(choice.features)), choice.names
    elif by_name:
        raise InputError(f"{name} is a single column, so it has none to choose by name.")
    grid = Grid(name, [table], weight, (ROWS,))
    check_features(grid.n_features)
    grid.features = names
    grid.offered = [replace(table, name="", picks=None)]
    return grid
