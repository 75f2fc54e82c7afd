"""JSON Lines out of a buffer of lines, read as ``TableReader`` reads a table."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.roles import Column, find_all
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.text.lines import Fault, LineBuffer, Rows
from streamgmm.inputs.text.records import JsonRecords, decoded

MOST_PREAMBLE = 200  # lines that may pass before the form of a source is clear
# A line that starts as JSON does, or is the end of an object whose start was missed.
_LIKE_JSON = re.compile(
    r'\s*("[^"]*"\s*:|(\[\s*)?\{\s*"|\[\s*(-?\d[\d.eE+-]*|null)\s*(,|\]\s*$))|[^{]*":[^"]*\}\s*$'
)
_DOCUMENT = re.compile(r"\s*(\[\s*[\[{]|\{\s*\n)")


def is_json(lines: Sequence[str], live: bool = False) -> bool:
    """A table may have a line of JSON above it. A live source has not shown the rest yet."""
    filled = list(filter(str.strip, lines[:MOST_PREAMBLE]))
    count = sum(bool(_LIKE_JSON.match(line)) for line in filled)
    is_document = _DOCUMENT.match("\n".join(filled[:2]))
    return count > 0 and bool(live or is_document or 2 * count > len(filled))


class JsonReader(JsonRecords):
    """With the ``head`` of a file, its fields are chosen at once; else as messages arrive."""

    def __init__(
        self, selection: Selection, name: str, say: Callable[[str], None], head: Sequence[str] = ()
    ) -> None:
        super().__init__(selection, say)
        self._name, self._skip = name, selection.skip_rows or 0
        head = head[self._skip :]
        self._messages = []
        for line in filter(str.strip, head):
            with contextlib.suppress(ValueError):
                self._messages.append(decoded(line))
        is_by_column = len(self._messages) == 1 and any(k.endswith(".1") for k in self._messages[0])
        if is_by_column or _DOCUMENT.match("\n".join(head[:3])):
            raise InputError(
                f"{name} is one JSON document, and not JSON Lines. Write a record on each line, "
                "or pass pandas.read_json(path)."
            )
        if self._messages:
            self.choose_from(self._messages, name)
        elif head:
            raise InputError(f"{name} looks like JSON, but none of its first lines is valid.")

    def names_of(self, keys: Sequence[str | int]) -> list[str]:
        if not self._messages:  # a live source has yet to show its fields
            return list(map(str, keys))
        names = list(dict.fromkeys(key for each in self._messages for key in each))
        return [names[i] for i in find_all(list(map(Column, names)), keys, self._name)]

    def read(
        self, buffer: LineBuffer, on_fault: Callable[[list[Fault]], None], live: bool = False
    ) -> Rows:
        text, faults = buffer.peek()
        lines, parsed = text.split("\n")[:-1], {}
        for number, line in enumerate(lines, buffer.n_lines + 1):
            try:
                if line.strip() and number > self._skip:
                    parsed[number] = decoded(line)
            except ValueError as error:
                faults.append(_fault(number, error))
        if not self.is_ready(list(parsed.values()), buffer.ended):
            lines, parsed, faults = [], {}, []
        rows, numbers, messages = [], [], []
        for number, fields in parsed.items():
            try:
                rows.append(self.values(fields))
                numbers.append(number)
                messages.append(fields)
            except ValueError as error:
                faults.append(_fault(number, error))
        if faults:
            on_fault(sorted(faults, key=lambda fault: fault.line))
        buffer.consume(len(lines), 0)

        def column(name: str) -> Any:
            return pa.array([as_text(each.get(name)) for each in messages], pa.string())

        return Rows(self.table(rows), np.array(numbers, int), column)

    def closing_remarks(self) -> Iterator[str]:
        return iter(())


def _fault(line: int, error: ValueError) -> Fault:
    why = str(error).rstrip(".")
    return Fault(line, why.removeprefix("it ") if why.startswith("it ") else f"will not do: {why}")


def as_text(value: Any) -> str:
    if value is None:
        return ""
    return value if isinstance(value, str) else json.dumps(value)
