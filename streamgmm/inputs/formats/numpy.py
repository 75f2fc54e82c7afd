"""``.npy`` files, dicts of arrays, and whatever else NumPy or dask takes for an array."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from streamgmm.inputs import arrays, datasets, remote
from streamgmm.inputs.grid import Grid
from streamgmm.inputs.selection import Selection


def open_path(path: str, selection: Selection) -> Grid:
    name = remote.redact(path)
    if remote.is_url(path):
        raise ValueError(f"{name}: .npy files are read from disk only. Use zarr for remote arrays.")
    return arrays.source(arrays.NpyFile(path), selection, name)


def open_object(data: Any, selection: Selection) -> Grid:
    if isinstance(data, np.ndarray) and data.dtype.names:
        fields = {name: data[name] for name in data.dtype.names}
        return datasets.of_plain_arrays(fields, selection, "X")
    if isinstance(data, Mapping) and not hasattr(data, "toarray"):  # as one sparse format is
        named = {str(key): arrays.as_array(value, repr(key)) for key, value in data.items()}
        return datasets.of_plain_arrays(named, selection, "X")
    if isinstance(data, Iterator):
        raise TypeError(
            "A generator can be read only once, but a fit takes several passes. "
            "Give its batches to partial_fit one at a time."
        )
    return arrays.source(data, selection)
