"""Find the files that a log was rotated to, and notice when a log is rewritten in place."""

from __future__ import annotations

import contextlib
import os
import re
from typing import IO

from streamgmm.io.system import folded

_COMPARED_BYTES = 1024
_MOST_SIBLINGS = 200  # Only this many of the newest files are examined.
_DATES_FROM = 10_000  # A smaller number in a name counts rotations, and is not a date.
_PACKED = re.compile(r"\.(gz|bz2|xz)$")
_NUMBER = re.compile(r"\d+")


def siblings(path: str) -> list[str]:
    """Return the files beside ``path`` whose names start like its own, the oldest first."""
    folder, name = os.path.split(os.path.abspath(path))
    name = folded(name)
    stem = os.path.splitext(name)[0]
    found = []
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for each in entries:
            with contextlib.suppress(OSError):
                other = folded(each.name)
                if other != name and other.startswith(stem) and each.is_file():
                    # On Windows, a folder's entry has a stale time while its file is open.
                    found.append((_oldest_first(each.name, os.stat(each.path)), each.path))
    return [path for _, path in sorted(found)[-_MOST_SIBLINGS:]]


def _oldest_first(name: str, status: os.stat_result) -> tuple[int, int]:
    """Return a sort key by file time. On a tie, log.2 precedes log.1, and dates sort as usual."""
    number = int("".join(_NUMBER.findall(name)) or 0)
    return status.st_mtime_ns, -number if number < _DATES_FROM else number


def successor(path: str, file: IO[bytes]) -> str:
    """Return the file that was written after the open one: a rotated file, or else ``path``."""
    status, names = os.fstat(file.fileno()), siblings(path)
    for i, name in enumerate(names):
        with contextlib.suppress(OSError):
            if os.path.samestat(os.stat(name), status):
                later = (
                    each for each in names[i + 1 :] if _name_pattern(each) == _name_pattern(name)
                )
                return next(later, path)
    return path


def _name_pattern(path: str) -> str:
    """Return what the names of rotated files share: "log.1" and "log.2.gz" both give "log.#"."""
    return _NUMBER.sub("#", _PACKED.sub("", os.path.basename(path)))


def is_superseded(path: str, file: IO[bytes]) -> bool:
    """Return whether ``path`` now names another file than the open one, and that file has data."""
    try:
        named = os.stat(path)
    except FileNotFoundError:
        return False
    return named.st_size > 0 and not os.path.samestat(named, os.fstat(file.fileno()))


def end_bytes(file: IO[bytes], until: int) -> bytes:
    """Return a file's first bytes and those just before offset ``until``, to detect a rewrite."""
    position, size, parts = file.tell(), min(until, _COMPARED_BYTES), []
    for start in 0, until - size:
        file.seek(start)
        parts.append(file.read(size))
    file.seek(position)
    return b"".join(parts)
