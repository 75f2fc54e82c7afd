"""Finds the files that a path, a glob or a URL means, and the format of each.

A glob matches what it does in fsspec, and a folder holds what pyarrow would find in it.
"""

from __future__ import annotations

import contextlib
import glob
import os
from typing import Any

from streamgmm.core.exceptions import InputError
from streamgmm.core.notices import warn
from streamgmm.inputs.columns.selection import join_names
from streamgmm.inputs.dispatch import (
    PARQUET,
    TEXT,
    ZARR,
    Format,
    format_by_suffix,
    format_of_file,
    format_of_http_url,
)
from streamgmm.io import remote
from streamgmm.io.listings import Listing, RemoteListing, is_zarr_folder
from streamgmm.io.paths import natural_order, parent_folders
from streamgmm.io.system import with_slashes

Found = dict[str, Format]

_HIDDEN = "_", "."  # In a folder of Parquet files, these start names such as _SUCCESS.
_BOOKKEEPING = ".", "~$", "_temporary", "_delta_log", "_spark_metadata", "__MACOSX"
_MOST_REMOTE_TOPS = 32  # Only so many folders are checked for a log, to limit requests.
# In these table formats, a log says which files are current.
_LOGS = {
    "_delta_log": "a Delta table. Pass deltalake.DeltaTable(path).file_uris()",
    ".hoodie": "a Hudi table. Pass the files of its current snapshot",
    "metadata/version-hint.text": "an Iceberg table. Pass the files of its current snapshot",
}


def expand(path: str, options: dict[str, Any] | None) -> list[tuple[str, Format]]:
    """Return each file or store that ``path`` means, with its format."""
    if path == "-":
        return [(path, TEXT)]
    if not remote.is_url(path):
        return list(_find(Listing(), with_slashes(os.path.expanduser(path))).items())
    with remote.input_errors(f"Cannot read {path}"):
        place = remote.reading(path, lambda: RemoteListing(path, options))
        if path.startswith("http"):  # HTTP cannot list files, and its "?" is not a wildcard.
            return [(path, remote.reading(path, lambda: format_of_http_url(place, path)))]
        found = remote.reading(path, lambda: _find(place, place.path))
    return [(place.address(each), its_format) for each, its_format in found.items()]


def _find(place: Listing, path: str) -> Found:
    """Return the files and stores that a folder, a file's path or a glob means."""
    if place.is_remote and ".zarr" in path and not glob.has_magic(path):
        return {path: ZARR}  # No request is made, because a store may not allow listing.
    if place.is_folder(path):
        found = _in_folder(place, path)
    elif place.exists(path):
        return {path: format_of_file(place, path)}
    else:
        found = _matching(place, path) if glob.has_magic(path) else {}
    if not found:
        raise FileNotFoundError(f"There is no file or store at {place.name(path)}.")
    _refuse_logged_tables(place, [each for each in found if found[each] is PARQUET])
    return found


def _refuse_logged_tables(place: Listing, files: list[str]) -> None:
    """Refuse Parquet files of a Delta, Hudi or Iceberg table. Its log is above any partitions."""
    files = files if place.is_remote else [with_slashes(os.path.abspath(each)) for each in files]
    folders = {parent for each in files for parent in parent_folders(each)}
    tops = sorted((each for each in folders if "=" not in each.rpartition("/")[2]), key=len)
    for folder in tops[: _MOST_REMOTE_TOPS if place.is_remote else None]:
        for log, what in _LOGS.items():
            with contextlib.suppress(PermissionError):  # Access may be limited to one prefix.
                if place.exists(f"{folder}/{log}"):
                    raise InputError(
                        f"{place.name(folder)} is {what}: its folder also keeps files that "
                        "were removed from it."
                    )


def _matching(place: Listing, pattern: str) -> Found:
    """Return the files and stores that a glob matches, each only once."""
    matches = place.glob(pattern)
    markers = [each for each in matches if _is_marker(each, pattern)]
    if hidden := [each for each in markers if format_by_suffix(each)]:
        warn(f"Left out of {place.name(pattern)}, as a writer's own files: {join_names(hidden)}.")
    for each in markers:
        del matches[each]
    stores = {each for each in matches if matches[each] and is_zarr_folder(each, place)}
    is_exhaustive = pattern.endswith(("**", "**/*"))
    found: Found = {}
    for match in sorted(matches, key=natural_order):
        if stores.intersection(parent_folders(match)):
            continue
        if match in stores:
            found[match] = ZARR
        elif not matches[match]:
            found.setdefault(match, format_of_file(place, match))
        elif not is_exhaustive:  # Otherwise, the folder's files are matches themselves.
            found |= _in_folder(place, match)
    return found


def _is_marker(path: str, pattern: str) -> bool:
    """Return whether a wildcard has matched a writer's bookkeeping file, and not data.

    Among Parquet files, any name that starts with "_" counts. Elsewhere, only known names do.
    """
    *folders, name = path.split("/")
    *asked_folders, asked_name = pattern.split("/")
    steps = [each for each in folders if each not in asked_folders]
    if any(each.startswith(_HIDDEN) and glob.has_magic(each) for each in asked_folders):
        steps = []
    if any(each.startswith(_BOOKKEEPING) for each in steps):
        return True
    if name.startswith(_BOOKKEEPING) and not asked_name.startswith(_BOOKKEEPING):
        return True
    if asked_name.endswith("*") and not asked_name.startswith("_"):
        steps.append(name)
    return format_by_suffix(name) in (None, PARQUET) and any(each[:1] == "_" for each in steps)


def _in_folder(place: Listing, folder: str) -> Found:
    """Return the folder itself if it is a zarr store, or else its Parquet files."""
    if format_by_suffix(folder.rstrip("/")) is ZARR or is_zarr_folder(folder, place):
        return {folder: ZARR}
    folder = folder.rstrip("/") or "/"
    files = [
        each
        for each in sorted(place.files_under(folder), key=natural_order)
        if not any(step.startswith(_HIDDEN) for step in each[len(folder) :].split("/"))
    ]
    tables = {each: PARQUET for each in files if _is_parquet(place, each)}
    if not tables:
        raise InputError(
            f"{place.name(folder)} is neither a zarr store nor a folder of Parquet files. "
            "For other files give a pattern, such as 'folder/*.csv'."
        )
    if others := [each[len(folder) + 1 :] for each in files if each not in tables]:
        warn(f"Left out of {place.name(folder)}, for not being Parquet: {join_names(others)}.")
    return tables


def _is_parquet(place: Listing, path: str) -> bool:
    return format_by_suffix(path) is PARQUET or format_of_file(place, path) is PARQUET
