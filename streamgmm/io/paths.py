"""Functions on the text of a path. Nothing here looks at a file system."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from urllib.parse import unquote

_PARTITION = re.compile(r"(?<![^/])(\w+)=([^/]*)(?=/)")  # a folder such as year=2020
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def parent_folders(path: str) -> Iterator[str]:
    while path := path.rpartition("/")[0]:
        yield path


def hive_partitions(path: str) -> dict[str, str | None]:
    """Return the names and values in folders such as ``year=2020``."""
    found = _PARTITION.findall(path.replace("\\", "/"))
    return {key: None if value == _NULL_PARTITION else unquote(value) for key, value in found}


def natural_order(name: str) -> list[tuple[int, str]]:
    """Return a sort key under which x2 comes before x10."""
    return [
        (int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", name)
    ]
