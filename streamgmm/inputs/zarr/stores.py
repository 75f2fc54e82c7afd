"""Opens zarr stores, and lists the arrays in a group."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Iterable
from typing import Any
from urllib.parse import parse_qsl

import zarr
from zarr.errors import ContainsArrayError, GroupNotFoundError, NodeTypeValidationError
from zarr.storage import ZipStore

from streamgmm.inputs.zarr.arrays import RetryingStore
from streamgmm.io import remote
from streamgmm.io.paths import natural_order


def open_node(path: Any, options: dict[str, Any] | None) -> zarr.Array[Any] | zarr.Group:
    """Open an array or a group to read. Consolidated metadata is ignored, as it may be outdated."""
    name, store = remote.redact(str(path)), path
    if isinstance(path, str) and remote.is_url(path):
        remote.filesystem(path, options)  # This says which extra to install, if one is missing.
        if path.startswith("http") and "?" in path:  # A signed URL's query goes with each request.
            path, _, query = path.partition("?")
            options = {"params": parse_qsl(query, keep_blank_values=True), **(options or {})}
        with remote.input_errors(f"Cannot open {name}"):
            store = RetryingStore.from_url(path, storage_options=options, read_only=True)
    elif isinstance(path, str):
        store = ZipStore(path, mode="r") if os.path.isfile(path) else os.path.abspath(path)
    try:
        try:
            return zarr.open_group(store, mode="r", use_consolidated=False)
        except (GroupNotFoundError, ContainsArrayError, NodeTypeValidationError):
            return zarr.open_array(store, mode="r")
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no zarr array or group at {name}.") from None
    except Exception as error:
        raise remote.read_failure(f"the zarr metadata of {name}", error) from None


def members(group: zarr.Group, asked: Iterable[str]) -> dict[str, zarr.Array[Any]]:
    """Return a group's arrays by name. HTTP cannot list them, so the ``asked`` names are tried."""
    if system := getattr(group.store, "fs", None):
        system.invalidate_cache()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # zarr warns of other files, such as .DS_Store.
        try:
            found = remote.retrying(lambda: dict(group.arrays()))
        except FileNotFoundError:
            found = {}
        except Exception as error:
            if "http" not in str(getattr(system, "protocol", "")):
                what = f"the list of arrays in {group.store_path}"
                raise remote.read_failure(what, error) from None
            found = {}
        names = list(asked)
        if not found:
            with contextlib.suppress(ValueError, OSError):
                consolidated = zarr.open_consolidated(group.store, path=group.path, mode="r")
                names += consolidated.array_keys()
    for key in set(names) - set(found):
        with contextlib.suppress(KeyError, ValueError):
            if isinstance(member := group[key], zarr.Array):
                found[key] = member
    return dict(sorted(found.items(), key=lambda item: natural_order(item[0])))
