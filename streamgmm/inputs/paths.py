"""Paths, globs and URLs: which files they mean, and the format of each."""

from __future__ import annotations

import glob
import os
from typing import Any

from streamgmm.inputs import remote
from streamgmm.inputs.dispatch import PARQUET, TEXT, ZARR, Format, format_by_suffix, format_of_file
from streamgmm.inputs.selection import natural_order

_ZARR_MARKERS = "zarr.json", ".zgroup", ".zarray"


def expand(path: str, options: dict[str, Any] | None) -> list[tuple[str, Format]]:
    """Each file or store that ``path`` means, with its format."""
    if path == "-":
        return [(path, TEXT)]
    if remote.is_url(path):
        try:
            return remote.retrying(lambda: _expand_url(path, options))
        except (ImportError, FileNotFoundError, ValueError):
            raise
        except Exception as error:
            raise remote.read_failure(path, error) from None
    path = os.path.expanduser(path)
    if os.path.isdir(path):
        if is_zarr_folder(path):
            return [(path, ZARR)]
        return _parquet_among(
            glob.glob(os.path.join(glob.escape(path), "**"), recursive=True), path
        )
    if os.path.exists(path):
        return [(path, format_of_file(path))]
    matches = sorted(glob.glob(path, recursive=True), key=natural_order)
    if not matches:
        raise FileNotFoundError(f"There is no file or store at {path}.")
    return [each for match in matches for each in expand(match, options)]


def is_zarr_folder(path: str) -> bool:
    return any(os.path.exists(os.path.join(path, marker)) for marker in _ZARR_MARKERS)


def _expand_url(url: str, options: dict[str, Any] | None) -> list[tuple[str, Format]]:
    system, inner = remote.filesystem(url, options)
    bare = url.partition("?")[0].rstrip("/")
    found = format_by_suffix(bare) or ZARR
    if url.startswith("http"):
        return [(url, found)]
    if glob.has_magic(inner):
        matches = [
            system.unstrip_protocol(each) for each in sorted(system.glob(inner), key=natural_order)
        ]
        if not matches:
            raise FileNotFoundError(f"Nothing matches {remote.redact(url)}.")
        return [each for match in matches for each in _expand_url(match, options)]
    if ".zarr" in bare or found not in (ZARR, PARQUET):
        return [(url, found)]
    if found is ZARR and any(system.exists(f"{inner}/{marker}") for marker in _ZARR_MARKERS):
        return [(url, found)]
    if not system.exists(inner):
        raise FileNotFoundError(f"There is no file or store at {remote.redact(url)}.")
    return _parquet_among([system.unstrip_protocol(each) for each in system.find(inner)], url)


def _parquet_among(paths: list[str], folder: str) -> list[tuple[str, Format]]:
    files = [
        path
        for path in paths
        if format_by_suffix(path) is PARQUET
        and not os.path.isdir(path)
        and not any(step.startswith(("_", ".")) for step in path[len(folder) :].split("/"))
    ]
    if not files:
        raise ValueError(
            f"{remote.redact(folder)} is neither a zarr store nor a folder of Parquet files. "
            "For other files give a pattern, such as 'folder/*.csv'."
        )
    return [(path, PARQUET) for path in sorted(files, key=natural_order)]
