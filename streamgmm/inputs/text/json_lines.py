"""Read JSON Lines from a buffer of lines, with the same methods as ``TableReader``."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.roles import Column, find_all
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.text.lines import BadLine, LineBuffer, TextRows
from streamgmm.inputs.text.records import BadMessageError, JsonRecords, decode, text_column

MOST_PREAMBLE = 200  # The format of a source must be clear after this many lines.
# This matches a line that starts like JSON, or the end of an object whose start was missed.
_LIKE_JSON = re.compile(
    r'\s*("[^"]*"\s*:|(\[\s*)?\{\s*"|\[\s*(-?\d[\d.eE+-]*|null)\s*(,|\]\s*$))|[^{]*":[^"]*\}\s*$'
)
# This matches the start of a single JSON document, which is not JSON Lines.
_DOCUMENT = re.compile(r"\s*(\[\s*[\[{]|\{\s*\n)")


def is_json(lines: Sequence[str], live: bool = False) -> bool:
    """Return whether most lines look like JSON. In a live source, one such line is enough."""
    filled = list(filter(str.strip, lines[:MOST_PREAMBLE]))
    count = sum(bool(_LIKE_JSON.match(line)) for line in filled)
    is_document = _DOCUMENT.match("\n".join(filled[:2]))
    return count > 0 and bool(live or is_document or 2 * count > len(filled))


class JsonReader(JsonRecords):
    """Reads JSON Lines. Its features come from a file's ``head``, or the first lines to arrive."""

    def __init__(
        self, selection: Selection, name: str, say: Callable[[str], None], head: Sequence[str] = ()
    ) -> None:
        super().__init__(selection, say)
        self._name, self._skip = name, selection.skip_rows or 0
        head = head[self._skip :]
        messages = [each for each in map(decode, head) if isinstance(each, dict)]
        self._names = list(dict.fromkeys(key for each in messages for key in each))
        is_by_column = len(messages) == 1 and any(key.endswith(".1") for key in self._names)
        if is_by_column or _DOCUMENT.match("\n".join(head[:3])):
            raise InputError(
                f"{name} is one JSON document, and not JSON Lines. Write a record on each line, "
                "or pass pandas.read_json(path)."
            )
        if messages:
            self.choose_from(messages, name)
        elif head:
            raise InputError(f"{name} looks like JSON, but none of its first lines is valid.")

    def names_of(self, keys: Sequence[str | int]) -> list[str]:
        """Return the names of the fields that the user gave by name or by position."""
        if not self._names:  # The fields of a live source are not known in advance.
            return list(map(str, keys))
        return [self._names[i] for i in find_all(list(map(Column, self._names)), keys, self._name)]

    def read(
        self, buffer: LineBuffer, on_fault: Callable[[list[BadLine]], None], live: bool = False
    ) -> TextRows:
        """Consume the whole lines, and return their rows. ``on_fault`` gets the faulty lines."""
        text, faults = buffer.peek()
        lines = text.split("\n")[:-1]
        numbered = enumerate(lines, buffer.n_lines + 1)
        messages: dict[int, Any]
        messages = {n: decode(line) for n, line in numbered if line.strip() and n > self._skip}

        def skip(line: int, error: InputError) -> None:
            is_own = isinstance(error, BadMessageError)
            problem = error.args[0] if is_own else f"cannot be used: {error}".rstrip(".")
            faults.append(BadLine(line, problem))

        rows: dict[int, list[float]] = {}
        if self.is_ready(messages, buffer.ended):
            rows = self.rows_of(messages, skip)
            if faults:
                on_fault(sorted(faults))
            buffer.consume(len(lines), 0)
        return TextRows(
            self.table_of(rows),
            np.array(list(rows), int),
            lambda name: text_column(messages[number].get(name) for number in rows),
        )

    def closing_remarks(self) -> list[str]:
        """Return no warnings for the end of the file: JSON Lines has no totals or footnotes."""
        return []
