"""What is in a folder, on this machine or behind a URL. Paths are divided by "/"."""

from __future__ import annotations

import glob
import os
from typing import Any

from streamgmm.inputs.dispatch import (
    MAGIC_BYTES,
    TEXT,
    ZARR,
    Format,
    format_by_content,
    format_by_suffix,
    format_of_file,
)
from streamgmm.io import remote
from streamgmm.io.system import with_slashes


class Listing:
    """Local files. Links are followed, as pyarrow follows them."""

    is_remote = False

    def exists(self, path: str) -> bool:
        return os.path.exists(path)

    def is_folder(self, path: str) -> bool:
        return os.path.isdir(path)

    def glob(self, pattern: str) -> dict[str, bool]:
        """Each match, and whether it is a folder."""
        matches = map(with_slashes, glob.glob(pattern, recursive=True))
        return {each.rstrip("/"): os.path.isdir(each) for each in matches}

    def files_under(self, folder: str) -> list[str]:
        matches = self.glob(f"{glob.escape(folder)}/**")
        return [each for each, is_folder in matches.items() if not is_folder]

    def format_of(self, path: str) -> Format:
        return format_of_file(path)

    def absolute(self, path: str) -> str:
        return with_slashes(os.path.abspath(path))

    def address(self, path: str) -> str:
        """What to open it by."""
        return path

    def name(self, path: str) -> str:
        return remote.redact(self.address(path))


class RemoteListing(Listing):
    """The file system of a URL, which may be a chain such as ``zip://*.csv::s3://b/a.zip``."""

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
        matches = self._system.glob(pattern, detail=True).items()
        return {
            each.rstrip("/"): info["type"] == "directory" or each.endswith("/")
            for each, info in matches
        }

    def files_under(self, folder: str) -> list[str]:
        return [each for each in self._system.find(folder) if not each.endswith("/")]

    def format_of(self, path: str) -> Format:
        """The name counts first here, as a look inside takes a request."""
        return format_by_suffix(path) or format_by_content(self._head(path)) or TEXT

    def format_of_url(self, url: str) -> Format:
        """A store has no content of its own: its server shows a page, or an error."""
        bare = url.partition("?")[0].rstrip("/")
        if found := format_by_suffix(bare) or (ZARR if ".zarr" in bare else None):
            return found
        try:
            head = self._head(url)
        except Exception as error:
            if remote.is_transient(error):
                raise
            return ZARR
        is_page = not head or head.lstrip().startswith(b"<")
        return format_by_content(head) or (ZARR if is_page else TEXT)

    def _head(self, path: str) -> bytes:
        with self._system.open(path, "rb", block_size=MAGIC_BYTES) as file:
            return bytes(file.read(MAGIC_BYTES))

    def absolute(self, path: str) -> str:
        return path

    def address(self, path: str) -> str:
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
