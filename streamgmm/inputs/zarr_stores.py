"""Zarr stores and groups, by path, by URL or already open."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any

import zarr
from zarr.errors import GroupNotFoundError
from zarr.storage import ZipStore

from streamgmm.inputs import arrays, datasets, remote
from streamgmm.inputs.grid import Grid, Variable
from streamgmm.inputs.selection import Selection
from streamgmm.inputs.zarr_arrays import RetryingStore, ZarrArray, dimension_names


def open_node(path: Any, options: dict[str, Any] | None) -> zarr.Array[Any] | zarr.Group:
    """Open for reading. Consolidated metadata is passed over, as an append leaves it stale."""
    name, store = remote.redact(str(path)), path
    if isinstance(path, str) and remote.is_url(path):
        remote.filesystem(path, options)  # names a missing extra
        store = RetryingStore.from_url(path, storage_options=options, read_only=True)
    elif isinstance(path, str):
        store = ZipStore(path, mode="r") if os.path.isfile(path) else os.path.abspath(path)
    try:
        try:
            return zarr.open_group(store, mode="r", use_consolidated=False)
        except (
            GroupNotFoundError,
            zarr.errors.ContainsArrayError,
            zarr.errors.NodeTypeValidationError,
        ):
            return zarr.open_array(store, mode="r")
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no zarr array or group at {name}.") from None
    except Exception as error:
        raise remote.read_failure(f"the zarr metadata of {name}", error) from None


def source(node: zarr.Array[Any] | zarr.Group, selection: Selection, name: str) -> Grid:
    """The samples in an array or a group."""
    if isinstance(node, zarr.Array):
        return arrays.source(ZarrArray(node), selection, name)
    asked = [*(selection.columns or selection.expected_names or ()), selection.weight_column]
    found = members(node, [key.partition("[")[0] for key in asked if isinstance(key, str)])
    if not found:
        raise ValueError(f"{name} holds no arrays that can be listed. Name them as columns.")
    dims = {key: dimension_names(array) for key, array in found.items() if array.ndim}
    if not all(dims.values()):
        return datasets.of_plain_arrays(
            {key: ZarrArray(a) for key, a in found.items()}, selection, name
        )
    variables = [
        Variable(key, named, ZarrArray(found[key])) for key, named in dims.items() if named
    ]
    nodes: list[Any] = [node, *found.values()]
    auxiliary = " ".join(
        str(a.attrs.get(key, "")) for a in nodes for key in ("coordinates", "bounds")
    )
    coordinates = {dim for each in variables for dim in each.dims} | set(auxiliary.split())
    dataset = datasets.Dataset(
        name, variables, coordinates & set(dims), partial(_coordinates, node)
    )
    return dataset.source(selection)


def members(group: zarr.Group, asked: Iterable[str]) -> dict[str, zarr.Array[Any]]:
    """The group's arrays by name. Plain HTTP cannot list, so those ``asked`` for are tried too."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about stray files, such as .DS_Store
        try:
            found = remote.retrying(lambda: dict(group.arrays()))
        except FileNotFoundError:
            found = {}
        except Exception as error:
            if "http" not in str(getattr(getattr(group.store, "fs", None), "protocol", "")):
                raise remote.read_failure(
                    f"the list of arrays in {group.store_path}", error
                ) from None
            found = {}
        names = list(asked)
        if not found:
            with contextlib.suppress(ValueError, OSError):
                names += list(
                    zarr.open_consolidated(group.store, path=group.path, mode="r").array_keys()
                )
    for key in set(names) - set(found):
        with contextlib.suppress(KeyError, ValueError):
            if isinstance(member := group[key], zarr.Array):
                found[key] = member
    return dict(sorted(found.items(), key=lambda item: datasets.natural_order(item[0])))


def _coordinates(group: zarr.Group) -> Any:
    import xarray as xr

    options: dict[str, Any] = {
        "group": group.path or None,
        "chunks": {},
        "create_default_indexes": False,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dataset = xr.open_zarr(group.store, consolidated=False, **options)
        return (dataset if dataset.variables else xr.open_zarr(group.store, **options)).coords
