"""Saves a ``GroupedMixture`` as one JSON file or, for a grid, as a zarr store of its maps."""

from __future__ import annotations

import contextlib
import json
import math
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from streamgmm.core.exceptions import InputError
from streamgmm.grouped import maps as mapping
from streamgmm.grouped.cell_grid import CellGrid
from streamgmm.grouped.fitting import GroupedState
from streamgmm.grouped.models import CellModels, KeyedModels, Models
from streamgmm.grouped.outcomes import Status
from streamgmm.grouped.records import COORDINATES, GROUPS, MAPS, encode_group
from streamgmm.io import files
from streamgmm.io.listings import is_zarr_folder
from streamgmm.io.system import suffix_of
from streamgmm.storage import document, header
from streamgmm.storage.codec import INT, optional
from streamgmm.storage.document import T, decoded
from streamgmm.storage.migrations import Document

ATTRIBUTE = "streamgmm"  # This attribute of a zarr store holds all that is saved, except the maps.


def heading(state: GroupedState, arguments: dict[str, Any], max_groups: int) -> Document:
    """Return the entries of the document that come before the models."""
    return header.build(
        document.GROUPS,
        by=state.by,
        features=state.features,
        n_features=state.n_features,
        arguments=arguments,
        max_groups=max_groups,
        n_rows=state.n_rows,
        n_passes=state.n_passes,
        source=state.source,
    )


def to_document(state: GroupedState, arguments: dict[str, Any], max_groups: int) -> Document:
    """Return the entries to save. The groups are an iterator, and are encoded one at a time."""
    models, coordinates = state.models, optional(COORDINATES).encode(state.coordinates)
    entries = heading(state, arguments, max_groups) | {"coordinates": coordinates}
    if isinstance(models, CellModels):
        return entries | {"maps": mapping.shaped(models.maps, models.grid.shape)}
    assert isinstance(models, Models)
    return entries | {"groups": map(encode_group, models.groups())}


def from_document(entries: Document, dataset: Any = None) -> GroupedState:
    """Decode a document. For a zarr store, the maps and coordinates are in the ``dataset``."""
    by, features, source = header.read(entries, "by", "features", "source")
    d, dims = decoded(entries, "n_features", INT), [mapping.free_name(str(key)) for key in by]
    models: Models
    if dataset is not None:
        maps = {
            name: dataset[name].transpose(*dims, *each.dims).to_numpy()
            for name, each in mapping.VARIABLES.items()
        }
        on_cells = dataset.drop_dims(["component", "feature", "feature_2"])
        coordinates = on_cells.coords.to_dataset().drop_encoding()
        models = _checked_cells(dims, d, maps, coordinates)
    elif "maps" in entries:
        coordinates = decoded(entries, "coordinates", COORDINATES)
        models = _checked_cells(dims, d, decoded(entries, "maps", MAPS), coordinates)
    else:
        groups = decoded(entries, "groups", GROUPS)
        if any(each.state and each.state.n_features != d for each in groups.values()):
            raise InputError(f"a group does not have {d} features")
        coordinates = decoded(entries, "coordinates", optional(COORDINATES))
        models = KeyedModels(groups)
    n_rows, n_passes = header.read(entries, "n_rows", "n_passes")
    return GroupedState(by, features, d, source, models, n_rows, n_passes, coordinates)


def _checked_cells(dims: list[str], d: int, shaped: dict[str, Any], coordinates: Any) -> CellModels:
    """Build the models from saved maps. Check the maps first, because the kernels do not.

    ``shaped`` has the maps in the shape of the grid, and ``d`` is the number of features.
    """
    shape, k = shaped["status"].shape, shaped["weights"].shape[-1]
    maps = mapping.blank(math.prod(shape), k, d)
    for name, view in mapping.shaped(maps, shape).items():
        if shaped[name].shape != view.shape or len(shape) != len(dims):
            raise InputError(f"its map of {name} has the wrong shape")
        view[...] = shaped[name]
    sizes, exists = maps["n_components"], ~np.isnan(maps["weights"])
    if (exists != (np.arange(k) < sizes[:, None])).any() or (sizes > k).any() or (sizes < 0).any():
        raise InputError("its maps of weights and of n_components disagree")
    if ((sizes > 0) != (maps["status"] == Status.FITTED)).any():
        raise InputError("some of its cells were never written")
    if not np.isin(maps["status"], list(Status)).all():
        raise InputError("its map of status has an unknown value")
    if not np.isin(maps["covariance_type"][sizes > 0], range(len(mapping.COVARIANCE_TYPES))).all():
        raise InputError("its map of covariance_type has an unknown value")
    return CellModels(CellGrid(dims, shape, coordinates), mapping.trimmed(maps))


def is_store(path: files.PathLike) -> bool:
    """Return whether the name of the path is that of a zarr store."""
    return suffix_of(os.fspath(path)) == ".zarr"


def not_a_grid(path: files.PathLike) -> InputError:
    """Return the error for an attempt to save the groups of a table as zarr."""
    return InputError(f"Only a grid's fit is saved as zarr. Give a file, and not {path}.")


def holds_groups(path: files.PathLike) -> bool:
    """Return whether the path is a file or a zarr store of a ``GroupedMixture``."""
    if not is_zarr_folder(path := os.path.expanduser(path)):
        return document.model_format(path) == document.GROUPS
    import zarr

    with _reporting_damage(path):
        return ATTRIBUTE in zarr.open(path, mode="r").attrs


def write_store(path: files.PathLike, dataset: Any) -> None:
    """Write the ``dataset`` as zarr. Replace an existing path only if it holds saved groups."""
    if os.path.lexists(os.path.expanduser(path)) and not holds_groups(path):
        raise InputError(f"{path} exists and is not a streamgmm model. Choose another path.")
    with files.replacing(path) as partial, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # zarr warns that consolidated metadata is not standard
        dataset.to_zarr(partial)


def read_store(path: files.PathLike, restore: Callable[[Document, Any], T]) -> T:
    """Return what ``restore`` makes of a zarr store's document and maps."""
    import xarray as xr

    with _reporting_damage(path):
        dataset = xr.open_zarr(os.path.expanduser(path), chunks=None, consolidated=False).load()
    try:
        entries = dict(json.loads(dataset.attrs[ATTRIBUTE]))
    except (ValueError, TypeError):
        raise InputError(f"{path} is damaged: its attribute {ATTRIBUTE!r} is not JSON.") from None
    return document.unwrap(entries, document.GROUPS, lambda e: restore(e, dataset), path)


@contextlib.contextmanager
def _reporting_damage(path: files.PathLike) -> Iterator[None]:
    """Raise ``InputError`` if zarr cannot decode a store. Each codec has its own type of error."""
    try:
        yield
    except Exception as error:
        if isinstance(error, ImportError | MemoryError) or getattr(error, "errno", None):
            raise  # The system is at fault, and not the store.
        raise InputError(f"{path} is damaged: zarr cannot read it ({error}).") from None
