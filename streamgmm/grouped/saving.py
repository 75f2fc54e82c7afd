"""A ``GroupedMixture`` as one JSON file or, for the cells of a grid, as a store of its maps."""

from __future__ import annotations

import json
import math
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamgmm.core.exceptions import InputError
from streamgmm.grouped import maps as mapping
from streamgmm.grouped.models import CellModels, KeyedModels, Models
from streamgmm.grouped.records import COORDINATES, GROUP
from streamgmm.grouped.state import GroupedState
from streamgmm.inputs.columns.keys import identity
from streamgmm.inputs.paths import is_zarr_folder
from streamgmm.io import files
from streamgmm.io.system import suffix_of
from streamgmm.storage import codec, document, header
from streamgmm.storage.codec import ARRAY, INT, optional, sequence
from streamgmm.storage.document import T, decoded
from streamgmm.storage.migrations import Document

ATTRIBUTE = "streamgmm"  # of the maps: all of the document but for them


class SavedGroups(NamedTuple):
    arguments: dict[str, Any]  # of the estimator
    max_groups: int
    state: GroupedState


def heading(saved: SavedGroups) -> Document:
    state = saved.state
    return header.build(
        document.GROUPS,
        by=state.by,
        features=state.features,
        n_features=state.n_features,
        arguments=saved.arguments,
        max_groups=saved.max_groups,
        n_rows=state.n_rows,
        n_passes=state.n_passes,
        source=state.source,
    )


def to_document(saved: SavedGroups) -> Document:
    """Its groups are an iterator, so that they are encoded one at a time."""
    models = saved.state.models
    if isinstance(models, CellModels):
        coordinates = COORDINATES.encode(models.coordinates)
        return heading(saved) | {"coordinates": coordinates, "maps": models.shaped()}
    assert isinstance(models, Models)
    coordinates = optional(COORDINATES).encode(saved.state.grid)
    groups = map(GROUP.encode, models.groups())
    return heading(saved) | {"coordinates": coordinates, "groups": groups}


def from_document(entries: Document, dataset: Any = None) -> SavedGroups:
    """The maps and their coordinates may be in a ``dataset`` instead."""
    by, features, source = header.read(entries, "by", "features", "source")
    d = decoded(entries, "n_features", INT)
    models: Models
    if dataset is not None:
        dims = [mapping.free_name(str(key)) for key in by]
        maps = {
            name: dataset[name].transpose(*dims, *each.dims).to_numpy()
            for name, each in mapping.VARIABLES.items()
        }
        own = dataset.drop_dims(["component", "feature", "feature_2"]).coords.to_dataset()
        grid = own.drop_encoding()
        models = _cells(by, d, maps, grid)
    elif "maps" in entries:
        maps = decoded(entries, "maps", codec.mapping(ARRAY))
        grid = decoded(entries, "coordinates", COORDINATES)
        models = _cells(by, d, maps, grid)
    else:
        groups = decoded(entries, "groups", sequence(GROUP))
        if any(each.state and each.state.n_features != d for each in groups):
            raise InputError(f"a group does not have {d} features")
        grid = decoded(entries, "coordinates", optional(COORDINATES))
        models = KeyedModels({identity(each.key): each for each in groups})
    n_rows, n_passes = header.read(entries, "n_rows", "n_passes")
    state = GroupedState(by, features, d, source, models, n_rows, n_passes, grid)
    arguments, max_groups = header.read(entries, "arguments", "max_groups")
    return SavedGroups(arguments, max_groups, state)


def _cells(by: Sequence[Any], d: int, shaped: dict[str, Any], coordinates: Any) -> CellModels:
    """Kernels trust the shapes and the counts, so they are checked."""
    shape, k = shaped["status"].shape, shaped["weights"].shape[-1]
    maps = mapping.blank(math.prod(shape), k, d)
    for name, whole in maps.items():
        if shaped[name].shape != shape + whole.shape[1:] or len(shape) != len(by):
            raise InputError(f"its map of {name} has the wrong shape")
        whole[...] = shaped[name].reshape(whole.shape)
    sizes, exists = maps["n_components"], ~np.isnan(maps["weights"])
    if (exists != (np.arange(k) < sizes[:, None])).any() or (sizes > k).any() or (sizes < 0).any():
        raise InputError("its maps of weights and of n_components disagree")
    if ((sizes > 0) != (maps["status"] == 0)).any():
        raise InputError("some of its cells were never written")
    return CellModels(
        [mapping.free_name(str(key)) for key in by], shape, coordinates, mapping.trimmed(maps)
    )


def is_store(path: files.PathLike) -> bool:
    """By its name."""
    return suffix_of(os.fspath(path)) == ".zarr"


def not_a_grid(path: files.PathLike) -> InputError:
    return InputError(f"Only a grid's fit is saved as zarr. Give a file, and not {path}.")


def holds_groups(path: files.PathLike) -> bool:
    if not is_zarr_folder(path := os.path.expanduser(path)):
        return document.model_format(path) == document.GROUPS
    import zarr

    return ATTRIBUTE in zarr.open(path, mode="r").attrs


def write_store(path: files.PathLike, dataset: Any) -> None:
    if os.path.lexists(os.path.expanduser(path)) and not holds_groups(path):
        raise InputError(f"{path} exists and is not a streamgmm model. Choose another path.")
    with files.replacing(path) as partial, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that format 3 has no settled consolidation
        dataset.to_zarr(partial)


def read_store(path: files.PathLike, restore: Callable[[Document, Any], T]) -> T:
    """Return what ``restore`` makes of a zarr store's document and maps."""
    import xarray as xr

    dataset = xr.open_zarr(os.path.expanduser(path), chunks=None, consolidated=False).load()
    entries = json.loads(dataset.attrs[ATTRIBUTE])
    return document.unwrap(entries, document.GROUPS, lambda e: restore(e, dataset), path)
