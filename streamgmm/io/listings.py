"""Lists the files in a folder, on this machine or at a URL. All paths here use "/"."""

from __future__ import annotations

import glob
import os
from typing import Any

from streamgmm.io import remote
from streamgmm.io.system import with_slashes

_ZARR_MARKERS = "zarr.json", ".zgroup", ".zarray"


class Listing:
    """Lists local files. It follows links, as pyarrow does."""

    is_remote = False

    def exists(self, path: str) -> bool:
        return os.path.exists(path)

    def is_folder(self, path: str) -> bool:
        return os.path.isdir(path)

    def glob(self, pattern: str) -> dict[str, bool]:
        """Return each path that matches, and whether it is a folder."""
        matches = map(with_slashes, glob.glob(pattern, recursive=True))
        return {each.rstrip("/"): os.path.isdir(each) for each in matches}

    def files_under(self, folder: str) -> list[str]:
        matches = self.glob(f"{glob.escape(folder)}/**")
        return [each for each, is_folder in matches.items() if not is_folder]

    def first_bytes(self, path: str, count: int) -> bytes:
        with open(path, "rb") as file:
            return file.read(count)

    def address(self, path: str) -> str:
        """Return the full path or URL that opens a listed file."""
        return path

    def name(self, path: str) -> str:
        """Return the address without any password, for use in messages."""
        return remote.redact(self.address(path))


class RemoteListing(Listing):
    """Lists the files at a URL, which may be a chain such as ``zip://*.csv::s3://b/a.zip``."""

    is_remote = True

    def __init__(self, url: str, options: dict[str, Any] | None) -> None:
        self._system, self.path = remote.filesystem(url, options)
        self._links = url.split("::")

    def exists(self, path: str) -> bool:
        return bool(self._system.exists(path))

    def is_folder(self, path: str) -> bool:
        try:
            return bool(self._system.info(path)["type"] == "directory")
        except FileNotFoundError:
            return False

    def glob(self, pattern: str) -> dict[str, bool]:
        return {
            each.rstrip("/"): info["type"] == "directory" or each.endswith("/")
            for each, info in self._system.glob(pattern, detail=True).items()
        }

    def files_under(self, folder: str) -> list[str]:
        return [each for each in self._system.find(folder) if not each.endswith("/")]

    def first_bytes(self, path: str, count: int) -> bytes:
        with self._system.open(path, "rb", block_size=count) as file:
            return bytes(file.read(count))

    def address(self, path: str) -> str:
        """Return the URL of a listed file: the original URL, with ``path`` in place of its own."""
        links = list(self._links)
        if path == self.path:
            return "::".join(links)
        at = next(i for i, link in enumerate(links) if remote.is_url(link))
        own = links[at].rstrip("/") if self.path else links[at]
        if own.endswith(self.path):
            links[at] = own.removesuffix(self.path) + path
        else:
            links[at] = self._system.unstrip_protocol(path)
        return "::".join(links)


def is_zarr_folder(path: str, place: Listing | None = None) -> bool:
    return any((place or Listing()).exists(f"{path}/{marker}") for marker in _ZARR_MARKERS)
