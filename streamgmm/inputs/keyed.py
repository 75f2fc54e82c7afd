"""Gives the blocks of any input their keys: some of its columns, or the name of its file."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamgmm.inputs.columns import IN_MEMORY
from streamgmm.inputs.keys import Keys
from streamgmm.inputs.source import Block, Carried, Part, Source

# Keys that every file has, unless it has a column of the same name.
_OF_FILES: dict[str | int, Callable[[str], str]] = {"file": os.path.basename, "path": str}


class Keying:
    """How one input's keys are read."""

    def __init__(self, source: Source, by: Sequence[str | int]) -> None:
        self._carried: Carried | None = None
        self.constants: dict[int, str] = {}
        columns = []
        for place, key in enumerate(by):
            if key in _OF_FILES and source.name != IN_MEMORY and not _has_column(source, key):
                self.constants[place] = _OF_FILES[key](source.name.rstrip("/"))
            else:
                columns.append(key)
        if columns:
            self._carried = source.carried(columns)
            if len(self._carried.schema) != len(columns):
                raise ValueError(f"Each of by must be one column of {source.name}, and another.")

    def of(self, part: Part) -> Part:
        carried = self._carried
        table = carried.reader(part.region) if carried else None  # type: ignore[arg-type]
        takes_part = bool(carried and carried.takes_part)
        return part._replace(read=_KeyedRead(part.read, table, takes_part, self.constants))


def keyings_of(sources: Sequence[Source], by: Sequence[str | int]) -> list[Keying]:
    keyings = [Keying(each, by) for each in sources]
    seen: dict[tuple[str, ...], str] = {}
    for source, keying in zip(sources, keyings, strict=True):
        if len(keying.constants) == len(by):
            other = seen.setdefault(tuple(keying.constants.values()), source.name)
            if other != source.name:
                raise ValueError(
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
    constants: dict[int, str]

    def __call__(self, *supplied: Any) -> Iterator[Block]:
        keys = self.table and Keys.of(self.table(*supplied * self.takes_part).columns)
        start = 0
        for block in self.read(*supplied):
            stop = start + len(block.locations)
            lines, values = (list(keys.codes[:, start:stop]), [*keys.values]) if keys else ([], [])
            for place, value in self.constants.items():
                lines.insert(place, np.zeros(stop - start, np.int32))
                values.insert(place, [value])
            yield block._replace(keys=Keys(np.array(lines), values))
            start = stop
