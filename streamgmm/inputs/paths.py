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

Found = dict[str, Format]  # the format of each path

_HIDDEN_PREFIXES = "_", "."  # Among Parquet files, names such as _SUCCESS are not data.
# Programs such as Spark and Excel leave files with these names beside the data.
_BOOKKEEPING_PREFIXES = ".", "~$", "_temporary", "_delta_log", "_spark_metadata", "__MACOSX"
_MAX_REMOTE_FOLDERS = 32  # Only so many folders are checked for a log, to limit requests.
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
    """Refuse the Parquet files of a Delta, Hudi or Iceberg table, as some may be outdated.

    Such a table is known by its log, which is in a parent folder that is not a Hive partition.
    """
    files = files if place.is_remote else [with_slashes(os.path.abspath(each)) for each in files]
    folders = {parent for each in files for parent in parent_folders(each)}
    table_roots = sorted((each for each in folders if "=" not in each.rpartition("/")[2]), key=len)
    for folder in table_roots[: _MAX_REMOTE_FOLDERS if place.is_remote else None]:
        for log, what in _LOGS.items():
            with contextlib.suppress(PermissionError):  # Access may be limited to one prefix.
                if place.exists(f"{folder}/{log}"):
                    raise InputError(
                        f"{place.name(folder)} is {what}: its folder also keeps files that "
                        "were removed from it."
                    )


def _matching(place: Listing, pattern: str) -> Found:
    """Return the files and stores that a glob matches, each only once."""
    matches = place.glob(pattern)  # This maps each path to whether it is a folder.
    bookkeeping_files = [each for each in matches if _is_bookkeeping(each, pattern)]
    if hidden := [each for each in bookkeeping_files if format_by_suffix(each)]:
        warn(f"Left out of {place.name(pattern)}, as a writer's own files: {join_names(hidden)}.")
    for each in bookkeeping_files:
        del matches[each]
    stores = {each for each in matches if matches[each] and is_zarr_folder(each, place)}
    is_recursive = pattern.endswith(("**", "**/*"))
    found: Found = {}
    for match in sorted(matches, key=natural_order):
        if stores.intersection(parent_folders(match)):
            continue
        if match in stores:
            found[match] = ZARR
        elif not matches[match]:
            found.setdefault(match, format_of_file(place, match))
        elif not is_recursive:  # Otherwise, the folder's files are matches themselves.
            found |= _in_folder(place, match)
    return found


def _is_bookkeeping(path: str, pattern: str) -> bool:
    """Return whether a wildcard has matched a file that is not data, such as ``_SUCCESS``.

    Among Parquet files, this is any name that starts with "_". Among other files, it is only a name
    that starts with one of ``_BOOKKEEPING_PREFIXES``.
    """
    *folders, name = path.split("/")
    *asked_folders, asked_name = pattern.split("/")
    names = [each for each in folders if each not in asked_folders]
    if any(each.startswith(_HIDDEN_PREFIXES) and glob.has_magic(each) for each in asked_folders):
        names = []
    if any(each.startswith(_BOOKKEEPING_PREFIXES) for each in names):
        return True
    if name.startswith(_BOOKKEEPING_PREFIXES) and not asked_name.startswith(_BOOKKEEPING_PREFIXES):
        return True
    if asked_name.endswith("*") and not asked_name.startswith("_"):
        names.append(name)
    return format_by_suffix(name) in (None, PARQUET) and any(each[:1] == "_" for each in names)


def _in_folder(place: Listing, folder: str) -> Found:
    """Return the folder itself if it is a zarr store, or else its Parquet files."""
    if format_by_suffix(folder.rstrip("/")) is ZARR or is_zarr_folder(folder, place):
        return {folder: ZARR}
    folder = folder.rstrip("/") or "/"
    files = [
        each
        for each in sorted(place.files_under(folder), key=natural_order)
        if not any(step.startswith(_HIDDEN_PREFIXES) for step in each[len(folder) :].split("/"))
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
