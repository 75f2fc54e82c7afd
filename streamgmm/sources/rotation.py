"""Where the rows of a log go when it is rotated, and whether one was rewritten in place."""

from __future__ import annotations

import contextlib
import os
import re
from typing import IO

from streamgmm.io.system import folded

_SAMPLE_BYTES = 1024
_MOST_SIBLINGS = 200  # the newest, that are looked into
_DATES_FROM = 10_000  # a smaller number in a name counts rotations
_PACKED = re.compile(r"\.(gz|bz2|xz)$")
_NUMBER = re.compile(r"\d+")


def siblings(path: str) -> list[str]:
    """The files beside ``path`` whose names start as its own does, the oldest first."""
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
                    found.append((_age(each.name, os.stat(each.path)), each.path))
    return [path for _, path in sorted(found)[-_MOST_SIBLINGS:]]


def _age(name: str, status: os.stat_result) -> tuple[int, int]:
    """Within one tick of the file system's clock, log.2 is older than log.1, but dates rise."""
    number = int("".join(_NUMBER.findall(name)) or 0)
    return status.st_mtime_ns, -number if number < _DATES_FROM else number


def successor(path: str, held: IO[bytes]) -> str:
    """The file that was written after the one ``held``: another rotated one, or else ``path``."""
    status, names = os.fstat(held.fileno()), siblings(path)
    for i, name in enumerate(names):
        with contextlib.suppress(OSError):
            if os.path.samestat(os.stat(name), status):
                return next((each for each in names[i + 1 :] if _is_like(each, name)), path)
    return path


def _is_like(one: str, other: str) -> bool:
    patterns = {_NUMBER.sub("#", _PACKED.sub("", os.path.basename(each))) for each in (one, other)}
    return len(patterns) == 1


def is_superseded(path: str, held: IO[bytes]) -> bool:
    """Whether ``path`` is now another file, which the writer has turned to."""
    try:
        named = os.stat(path)
    except FileNotFoundError:
        return False
    return named.st_size > 0 and not os.path.samestat(named, os.fstat(held.fileno()))


def sample(file: IO[bytes], until: int) -> bytes:
    """The first bytes, and the last before ``until``. Appending does not change them."""
    position, size, parts = file.tell(), min(until, _SAMPLE_BYTES), []
    for start in 0, until - size:
        file.seek(start)
        parts.append(file.read(size))
    file.seek(position)
    return b"".join(parts)
