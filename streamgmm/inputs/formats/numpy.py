"""Reads ``.npy`` files, dicts of arrays, and anything else that NumPy or dask can convert."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from streamgmm.core.exceptions import InputError
from streamgmm.inputs import arrays, datasets
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.grids.dask_arrays import is_dask
from streamgmm.inputs.grids.grid import Grid
from streamgmm.io import remote
from streamgmm.io.paths import is_path


def open_path(path: str, selection: Selection) -> Grid:
    name = remote.redact(path)
    if remote.is_url(path):
        raise InputError(f"{name}: .npy files are read from disk only. Use zarr for remote arrays.")
    return open_object(arrays.NpyFile(path), selection, name)


def open_object(data: Any, selection: Selection, name: str = "X") -> Grid:
    """Open an array. The fields of a record array, or the values of a dict, become variables."""
    if isinstance(data, np.ndarray | arrays.NpyFile) and data.dtype.names:
        fields = {field: data[field] for field in data.dtype.names}
        return datasets.of_plain_arrays(fields, selection, name)
    if isinstance(data, Mapping) and not hasattr(data, "toarray"):  # A sparse DOK is a Mapping.
        arrays.check_order({repr(key): value for key, value in data.items()})
        named = {str(key): _column(value, key) for key, value in data.items()}
        return datasets.of_plain_arrays(named, selection, name)
    if isinstance(data, Iterator):
        raise TypeError(
            "A generator can be read only once, but a fit takes several passes. "
            "Give its batches to partial_fit one at a time."
        )
    return arrays.source(data, selection, name)


def _column(value: Any, key: Any) -> Any:
    """Return one value of a dict as an array. Text and dates are allowed, as in a table."""
    try:
        return arrays.as_array(value, repr(key))
    except InputError:
        if is_path(value) or is_dask(value):
            raise
    with remote.input_errors(f"{key!r} is not an array"):
        return np.asarray(value)
