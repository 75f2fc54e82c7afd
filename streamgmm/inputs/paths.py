"""Paths, globs and URLs: which files they mean, and the format of each.

A glob means what it does to fsspec, and a folder what it does to pyarrow. No file counts twice.
"""

from __future__ import annotations

import contextlib
import glob
import os
from collections.abc import Iterator
from typing import Any

from streamgmm.core.exceptions import InputError
from streamgmm.core.notices import warn
from streamgmm.inputs.columns.selection import listing, natural_order
from streamgmm.inputs.dispatch import PARQUET, TEXT, ZARR, Format, format_by_suffix
from streamgmm.inputs.listings import Listing, RemoteListing
from streamgmm.io import remote
from streamgmm.io.system import with_slashes

Found = dict[str, Format]

_ZARR_MARKERS = "zarr.json", ".zgroup", ".zarray"
_HIDDEN = "_", "."  # in a folder of Parquet, as _SUCCESS and .part.crc are
_BOOKKEEPING = ".", "~$", "_temporary", "_delta_log", "_spark_metadata", "__MACOSX"
_MOST_REMOTE_TOPS = 32  # that are asked for a log, as each takes requests
# Folders whose log says which of their files are current, and how to ask it.
_LOGS = {
    "_delta_log": "a Delta table. Pass deltalake.DeltaTable(path).file_uris()",
    ".hoodie": "a Hudi table. Pass the files of its current snapshot",
    "metadata/version-hint.text": "an Iceberg table. Pass the files of its current snapshot",
}


def expand(path: str, options: dict[str, Any] | None) -> list[tuple[str, Format]]:
    """Each file or store that ``path`` means, with its format."""
    if path == "-":
        return [(path, TEXT)]
    if not remote.is_url(path):
        return list(_expanded(Listing(), with_slashes(os.path.expanduser(path))).items())
    place = remote.reading(path, lambda: RemoteListing(path, options))
    if path.startswith("http"):  # it cannot be listed, and "?" is no wildcard
        return [(path, remote.reading(path, lambda: place.format_of_url(path)))]
    found = remote.reading(path, lambda: _expanded(place, place.path))
    return [(place.address(each), its_format) for each, its_format in found.items()]


def is_zarr_folder(path: str, place: Listing | None = None) -> bool:
    return any((place or Listing()).exists(f"{path}/{marker}") for marker in _ZARR_MARKERS)


def _expanded(place: Listing, path: str) -> Found:
    if place.is_remote and ".zarr" in path and not glob.has_magic(path):
        return {path: ZARR}  # with no request, as a store may not be listable
    if place.is_folder(path):
        found = _in_folder(place, path)
    elif place.exists(path):
        return {path: place.format_of(path)}
    else:
        found = _matching(place, path) if glob.has_magic(path) else {}
    if not found:
        raise FileNotFoundError(f"There is no file or store at {place.name(path)}.")
    _refuse_logs(place, [place.absolute(each) for each in found if found[each] is PARQUET])
    return found


def _refuse_logs(place: Listing, files: list[str]) -> None:
    """A log is at the top of its table, above any partitions."""
    folders = {parent for each in files for parent in _parents(each)}
    tops = sorted((each for each in folders if "=" not in each.rpartition("/")[2]), key=len)
    for folder in tops[: _MOST_REMOTE_TOPS if place.is_remote else None]:
        for log, what in _LOGS.items():
            with contextlib.suppress(PermissionError):  # access may be to one prefix alone
                if place.exists(f"{folder}/{log}"):
                    raise InputError(
                        f"{place.name(folder)} is {what}: its folder also keeps files that "
                        "were removed from it."
                    )


def _matching(place: Listing, pattern: str) -> Found:
    matches = place.glob(pattern)
    hidden = [each for each in matches if format_by_suffix(each) and _is_marker(each, pattern)]
    if hidden:
        warn(f"Left out of {place.name(pattern)}, as a writer's own files: {listing(hidden)}.")
    matches = {
        each: is_folder for each, is_folder in matches.items() if not _is_marker(each, pattern)
    }
    stores = {each for each in matches if matches[each] and is_zarr_folder(each, place)}
    is_exhaustive = pattern.endswith(("**", "**/*"))
    found: Found = {}
    for match in sorted(matches, key=natural_order):
        if stores.intersection(_parents(match)):
            continue
        if match in stores:
            found[match] = ZARR
        elif not matches[match]:
            found.setdefault(match, place.format_of(match))
        elif not is_exhaustive:  # or else its files are matches themselves
            found |= _in_folder(place, match)
    return found


def _is_marker(path: str, pattern: str) -> bool:
    """Whether a wildcard has matched a writer's bookkeeping, and not data.

    Parquet's writers hide theirs behind any "_". Among other files only known names are hidden.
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


def _parents(path: str) -> Iterator[str]:
    while path := path.rpartition("/")[0]:
        yield path


def _in_folder(place: Listing, folder: str) -> Found:
    if format_by_suffix(folder.rstrip("/")) is ZARR or is_zarr_folder(folder, place):
        return {folder: ZARR}
    folder = folder.rstrip("/") or "/"
    everything = place.files_under(folder)
    files = [
        each
        for each in sorted(everything, key=natural_order)
        if not any(step.startswith(_HIDDEN) for step in each[len(folder) :].split("/"))
    ]
    tables = {each: PARQUET for each in files if _is_parquet(place, each)}
    if not tables:
        raise InputError(
            f"{place.name(folder)} is neither a zarr store nor a folder of Parquet files. "
            "For other files give a pattern, such as 'folder/*.csv'."
        )
    if others := [each[len(folder) + 1 :] for each in files if each not in tables]:
        message = f"Left out of {place.name(folder)}, for not being Parquet: {listing(others)}."
        warn(message)
    return tables


def _is_parquet(place: Listing, path: str) -> bool:
    return format_by_suffix(path) is PARQUET or place.format_of(path) is PARQUET
