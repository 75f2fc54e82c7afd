"""Gives the blocks of any input their times, and their keys: columns, or the name of its file."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import numpy as np

from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.keys import NO_KEY, Keys
from streamgmm.inputs.columns.roles import IN_MEMORY
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.columns.times import seconds
from streamgmm.inputs.source import Block, Carried, Part, Source
from streamgmm.io import remote

_PARTITION = re.compile(r"(?<![^/])(\w+)=([^/]*)(?=/)")  # a folder such as year=2020
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"


def partitions(path: str) -> dict[str, str | None]:
    """The Hive keys in a path."""
    found = _PARTITION.findall(path.replace("\\", "/"))
    return {key: None if value == _NULL_KEY else unquote(value) for key, value in found}


def _of_path(name: str) -> Mapping[Any, str | None]:
    """The keys that a file has, unless it has a column of the same name."""
    if name == IN_MEMORY:
        return {}
    path = name.rstrip("/") if remote.is_url(name) else os.path.abspath(name)
    return {"file": os.path.basename(path), "path": path} | partitions(name)


class Keying:
    """How one input's keys and times are read."""

    def __init__(self, source: Source, selection: Selection) -> None:
        self._is_timed = selection.time_column is not None
        self._carried: Carried | None = None
        self.constants: dict[int, str | None] = {}
        columns, of_path = [], _of_path(source.name)
        for place, key in enumerate(selection.by):
            if key in of_path and not _has_column(source, key):
                self.constants[place] = of_path[key]
            else:
                columns.append(key)
        if columns := [*columns, *selection.carried[len(selection.by) :]]:
            self._carried = source.carried(columns)
            if len(self._carried.schema) != len(columns):
                raise InputError(
                    f"Each key, and the time, must be one column of {source.name}, and another."
                )

    def of(self, part: Part) -> Part:
        carried = self._carried
        table = carried.reader(part.region) if carried else None  # type: ignore[arg-type]
        takes_part = bool(carried and carried.takes_part)
        read = _KeyedRead(part.read, table, takes_part, self.constants, self._is_timed)
        return part._replace(read=read)


def keyings_of(sources: Sequence[Source], selection: Selection) -> list[Keying]:
    keyings = [Keying(each, selection) for each in sources]
    seen: dict[Any, str] = {}
    for source, keying in zip(sources, keyings, strict=True):
        if any(selection.by[place] == "file" for place in keying.constants):
            other = seen.setdefault(tuple(keying.constants.items()), source.name)
            if other != source.name:
                raise InputError(
                    f"{other} and {source.name} have the same file name. Group by 'path' instead."
                )
    return keyings


def _has_column(source: Source, key: Any) -> bool:
    try:
        source.carried([key])
    except ValueError:
        return False
    return True


@dataclass(frozen=True, repr=False)
class _KeyedRead:
    read: Callable[..., Iterable[Block]]
    table: Callable[..., Any] | None
    takes_part: bool
    constants: dict[int, str | None]
    is_timed: bool

    def __call__(self, *supplied: Any) -> Iterator[Block]:
        arguments = supplied if self.takes_part else ()
        columns = self.table(*arguments).columns if self.table else []
        times = seconds(columns.pop()) if self.is_timed else None
        keys = Keys.of(columns) if columns else None
        start = 0
        for block in self.read(*supplied):
            stop = start + len(block.locations)
            lines, values = (list(keys.codes[:, start:stop]), [*keys.values]) if keys else ([], [])
            for place, value in self.constants.items():
                lines.insert(place, np.full(stop - start, NO_KEY if value is None else 0, np.int32))
                values.insert(place, [value])
            yield block._replace(
                keys=Keys(np.array(lines), values) if lines else None,
                times=None if times is None else times[start:stop],
            )
            start = stop
