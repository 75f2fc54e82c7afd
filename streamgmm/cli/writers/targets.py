"""Check the path or URL of an output, and give the output that name only once it is complete."""

from __future__ import annotations

import contextlib
import os
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from streamgmm.cli.locks import is_within
from streamgmm.core.exceptions import InputError
from streamgmm.io import files, remote
from streamgmm.io.listings import Listing, RemoteListing, is_zarr_folder
from streamgmm.io.system import suffix_of

_ROOT_METADATA = "/zarr.json"


@dataclass(frozen=True)
class OutputPath:
    """The path or URL that predictions are written to."""

    path: str
    overwrite: bool
    options: dict[str, Any] | None  # fsspec's settings, for a URL

    def check(self, inputs: Sequence[str]) -> None:
        """Refuse a path that cannot be written, or where writing would destroy something."""
        is_store, is_remote = suffix_of(self.path) == ".zarr", remote.is_url(self.path)
        if is_remote and (not is_store or self.path.startswith("http")):
            raise InputError("Output to a URL must be a .zarr store in an object store.")
        if not is_remote:
            files.check_writable(self.path)
        if is_within(self.path, inputs):
            raise InputError(f"Writing {self.path} would change an input. Choose another path.")
        place = RemoteListing(self.path, self.options) if is_remote else Listing()
        path = place.path if isinstance(place, RemoteListing) else self.path
        if (place.exists(path) if is_remote else os.path.lexists(path)) and not self.overwrite:
            raise InputError(f"{self.path} exists. Choose another path, or give --overwrite.")
        contents = place.files_under if is_remote else os.listdir
        if place.is_folder(path) and not (
            is_store and (is_zarr_folder(path, place) or not contents(path))
        ):
            raise InputError(
                f"{self.path} is a folder, and not a zarr store. It will not be replaced."
            )

    @contextlib.contextmanager
    def replacing(self) -> Iterator[str]:
        """Yield a hidden path to write at. It replaces the output when the ``with`` block ends."""
        is_url = remote.is_url(self.path)
        with self._replacing_url() if is_url else files.replacing(self.path) as partial:
            yield str(partial)
            self.check([])  # Another program may have created the path in the meantime.

    @contextlib.contextmanager
    def _replacing_url(self) -> Iterator[str]:
        """Yield a hidden URL to write at, and then copy its objects to the output.

        An object store cannot rename a folder. The root's metadata is copied last, so that nobody
        can open a store that is incomplete.
        """
        folder, _, name = self.path.rstrip("/").rpartition("/")
        address = f"{folder}/.{name}.{uuid.uuid4().hex[:8]}.partial"
        system, target = remote.filesystem(self.path.rstrip("/"), self.options)
        partial = remote.filesystem(address, self.options)[1]
        try:
            yield address
        except BaseException:
            with contextlib.suppress(OSError):
                system.invalidate_cache()
                system.rm(partial, recursive=True)
            raise
        system.invalidate_cache()
        keys = [each.removeprefix(partial) for each in system.find(partial)]
        if system.exists(target):
            system.rm(target, recursive=True)
        for batch in [key for key in keys if key != _ROOT_METADATA], [_ROOT_METADATA]:
            system.copy([partial + key for key in batch], [target + key for key in batch])
        system.rm(partial, recursive=True)
