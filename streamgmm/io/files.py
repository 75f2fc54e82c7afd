"""Writes files so that a crash leaves either the old file or the new one, never half of one."""

from __future__ import annotations

import contextlib
import errno
import glob
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from streamgmm.core.exceptions import InputError
from streamgmm.io import system

PathLike = str | os.PathLike[str]


def _resolved(path: PathLike) -> Path:
    """Return the absolute path that a write would reach, after following any links."""
    target = os.path.realpath(os.path.expanduser(path))
    try:
        os.stat(target)
    except OSError as error:
        if error.errno == errno.ELOOP:
            raise InputError(f"Cannot write {path}: its symbolic links form a loop.") from None
    return Path(target)


def check_writable(path: PathLike) -> None:
    """Raise an error now if the path cannot be written, rather than after hours of work."""
    target = _resolved(path)
    if "://" in os.fspath(path):
        raise InputError("Output goes to a local or mounted path, not to a URL.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: its folder is not writable.")


@contextlib.contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Add ``path`` to a write error. The system's message names no file, or a temporary one."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        named = type(error)(f"Cannot write {path}: {error.strerror}.")
        named.errno = error.errno
        raise named from None


def appending(path: str) -> IO[str]:
    """Open a text file to append lines. If a crash cut the last line short, end it first."""
    file = open(path, "a", encoding="utf-8")  # noqa: SIM115
    if os.path.isfile(path) and file.tell():
        with open(path, "rb") as written:
            written.seek(-1, os.SEEK_END)
            if written.read() != b"\n":
                file.write("\n")
    return file


def _partial_path(target: Path, tag: str) -> Path:
    """Return a hidden temporary path beside ``target``. The ``tag`` makes the name unique."""
    return target.with_name(f".{target.name}.{tag}.partial")


def remove_partials(path: PathLike) -> None:
    """Delete temporary files that killed writers left. The caller must hold the file's lock."""
    target = _resolved(path)
    for leftover in target.parent.glob(_partial_path(Path(glob.escape(target.name)), "*").name):
        leftover.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a hidden path for a new file or folder, which replaces ``path`` once it is complete."""
    check_writable(path)
    target = _resolved(path)
    partial, former = (_partial_path(target, uuid.uuid4().hex[:8]) for _ in range(2))
    try:
        yield partial
        if partial.is_dir() and target.exists():  # A folder cannot be renamed over another.
            system.rename_over(target, former)
        elif target.is_file() and not system.IS_WINDOWS:  # Windows cannot delete read-only files.
            shutil.copymode(target, partial)
        system.rename_over(partial, target)
        _sync_folder(target.parent)
    finally:
        if former.exists() and not target.exists():
            former.rename(target)
        for leftover in partial, former:
            if leftover.is_dir():
                shutil.rmtree(leftover)
            else:
                leftover.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    """Write a folder's entries to the disk, so that a rename in it survives a power cut."""
    with contextlib.suppress(OSError):  # Some systems cannot sync a folder.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
