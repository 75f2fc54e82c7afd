"""Zarr stores and groups, by path, by URL or already open."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Iterable
from typing import Any
from urllib.parse import parse_qsl

import zarr
from zarr.errors import GroupNotFoundError
from zarr.storage import ZipStore

from streamgmm.inputs.columns.selection import natural_order
from streamgmm.inputs.zarr.arrays import RetryingStore
from streamgmm.io import remote


def open_node(path: Any, options: dict[str, Any] | None) -> zarr.Array[Any] | zarr.Group:
    """Open for reading. Consolidated metadata is passed over, as an append leaves it stale."""
    name, store = remote.redact(str(path)), path
    if isinstance(path, str) and remote.is_url(path):
        remote.filesystem(path, options)  # names a missing extra
        if path.startswith("http") and "?" in path:  # a signature goes with every key
            path, _, query = path.partition("?")
            options = {"params": parse_qsl(query, keep_blank_values=True), **(options or {})}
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


def members(group: zarr.Group, asked: Iterable[str]) -> dict[str, zarr.Array[Any]]:
    """The group's arrays by name. Plain HTTP cannot list, so those ``asked`` for are tried too."""
    if system := getattr(group.store, "fs", None):
        system.invalidate_cache()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about stray files, such as .DS_Store
        try:
            found = remote.retrying(lambda: dict(group.arrays()))
        except FileNotFoundError:
            found = {}
        except Exception as error:
            if "http" not in str(getattr(system, "protocol", "")):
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
    return dict(sorted(found.items(), key=lambda item: natural_order(item[0])))
