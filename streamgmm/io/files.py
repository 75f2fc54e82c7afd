"""Writing files so that a crash leaves the old one or the new one, never a part."""

from __future__ import annotations

import contextlib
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


def check_writable(path: PathLike) -> None:
    """Fail now, and not when hours of work are to be saved."""
    target = Path(path).expanduser().resolve()
    if "://" in os.fspath(path):
        raise InputError("Output goes to a local or mounted path, not to a URL.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: its folder is not writable.")


@contextlib.contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """The system's error for a full disk names no file, or only the hidden one."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        named = type(error)(f"Cannot write {path}: {error.strerror}.")
        named.errno = error.errno
        raise named from None


def appending(path: str) -> IO[str]:
    """A file of lines to add to. A last line that a crash cut short is ended first."""
    file = open(path, "a", encoding="utf-8")  # noqa: SIM115
    if os.path.isfile(path) and file.tell():
        with open(path, "rb") as written:
            written.seek(-1, os.SEEK_END)
            if written.read() != b"\n":
                file.write("\n")
    return file


def _partial_path(target: Path, tag: str) -> Path:
    return target.with_name(f".{target.name}.{tag}.partial")


def remove_partials(path: PathLike) -> None:
    """Clear what killed writers left. Only for a caller that holds the file's lock."""
    target = Path(path).expanduser().resolve()
    for leftover in target.parent.glob(_partial_path(Path(glob.escape(target.name)), "*").name):
        leftover.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A hidden path to write a file or folder at. It takes ``path``'s place only once complete."""
    check_writable(path)
    target = Path(path).expanduser().resolve()
    partial, former = (_partial_path(target, uuid.uuid4().hex[:8]) for _ in range(2))
    try:
        yield partial
        if partial.is_dir() and target.exists():  # a folder cannot be renamed over another
            system.rename_over(target, former)
        elif target.is_file() and not system.IS_WINDOWS:  # there a read-only copy cannot be removed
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
    with contextlib.suppress(OSError):  # not every system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
