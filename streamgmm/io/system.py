"""Hides the differences between Linux, macOS and Windows."""

from __future__ import annotations

import contextlib
import os
import queue
import re
import select
import sys
import threading
import time
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

IS_WINDOWS, IS_MACOS = sys.platform == "win32", sys.platform == "darwin"
_REPLACE_SECONDS = 10.0  # On Windows, a refused rename is tried again for this long.


def with_slashes(path: str) -> str:
    """Return a path with "/" in place of the backslashes of Windows."""
    return path.replace("\\", "/") if IS_WINDOWS else path


def without_file_scheme(path: str) -> str:
    return re.sub(r"^file://(/(?=[A-Za-z]:))?", "", path)


def suffix_of(path: str) -> str:
    """Return the suffix in lower case. A folder's path may end with a separator."""
    return os.path.splitext(with_slashes(path).rstrip("/"))[1].lower()


def folded(name: str) -> str:
    """Normalise a file name for comparison. Windows and macOS ignore case and Unicode form."""
    return unicodedata.normalize("NFC", name).casefold() if IS_WINDOWS or IS_MACOS else name


def sync(file: IO[Any]) -> None:
    """Write a flushed file to the disk. On macOS, ``fsync`` leaves it in the drive's cache."""
    if IS_MACOS:
        import fcntl

        with contextlib.suppress(OSError):  # Some file systems do not support this.
            fcntl.fcntl(file.fileno(), fcntl.F_FULLFSYNC)  # type: ignore[attr-defined]
            return
    os.fsync(file.fileno())


def rename_over(source: Path, target: Path) -> None:
    """Replace ``target``. Windows refuses while a program has either file open, so wait there."""
    deadline = time.monotonic() + _REPLACE_SECONDS
    while IS_WINDOWS and time.monotonic() < deadline:
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(0.02)
    return os.replace(source, target)


def open_shared(path: str, flags: int) -> int:
    """Open a file for reading, so that its writer can still rename or delete it."""
    if sys.platform == "win32":
        import _winapi
        import msvcrt

        every_share = 7  # FILE_SHARE_READ, FILE_SHARE_WRITE and FILE_SHARE_DELETE
        access = _winapi.GENERIC_READ, every_share, 0, _winapi.OPEN_EXISTING, 0, 0
        return msvcrt.open_osfhandle(_winapi.CreateFile(os.fspath(path), *access), flags)
    return os.open(path, flags)


class PipeReader:
    """Reads a pipe with a timeout. Windows cannot poll a pipe, so a thread waits there."""

    def __init__(self, pipe: IO[bytes], read: Callable[[], bytes]) -> None:
        self._pipe, self._read, self._is_waiting = pipe, read, False
        self._results: queue.SimpleQueue[bytes | Exception] = queue.SimpleQueue()

    def read(self, seconds: float) -> bytes | None:
        """Return the next bytes, empty bytes at the end, or None if nothing has arrived yet."""
        if not IS_WINDOWS:
            return self._read() if select.select([self._pipe], [], [], seconds)[0] else None
        if not self._is_waiting:
            self._is_waiting = True
            threading.Thread(target=self._wait, daemon=True).start()
        try:
            result = self._results.get(timeout=seconds)
        except queue.Empty:
            return None
        self._is_waiting = False
        if isinstance(result, Exception):
            raise result
        return result

    def _wait(self) -> None:
        """Do one blocking read in the helper thread, and queue its bytes or its error."""
        try:
            self._results.put(self._read())
        except Exception as error:
            self._results.put(error)
