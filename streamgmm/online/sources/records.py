"""One message to one row. A message that will not do raises ``ValueError``, saying why."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from typing import Any

from streamgmm.inputs.selection import Choice, Column, Selection, choose, find
from streamgmm.inputs.text.dialect import MISSING_WORDS, SPACES, Dialect


def _announce(choice: Choice, say: Callable[[str], None]) -> list[int]:
    for note in choice.notes:
        say(note)
    return [*choice.features, *([] if choice.weight is None else [choice.weight])]


class CsvRecords:
    """Lines of a table whose dialect is known."""

    def __init__(
        self, dialect: Dialect, selection: Selection, name: str, say: Callable[[str], None]
    ) -> None:
        choice = choose(dialect.columns(), selection, name, dialect.named)
        self.dialect, self.features = dialect, choice.names
        self._columns, self._width = _announce(choice, say), len(dialect.names)
        self._least = max(dialect.required, max(self._columns) + 1)
        self._separator = None if dialect.delimiter == SPACES else dialect.delimiter

    def parse(self, line: str) -> list[float] | None:
        """None for a line that holds no row."""
        if self.dialect.decimal == "." and '"' not in line and "_" not in line and "#" not in line:
            fields = line.split(self._separator)
            if len(fields) == self._width:
                try:
                    return [float(fields[j]) for j in self._columns]
                except ValueError:
                    pass
        fields = self.dialect.split(line)
        if not any(fields) or self.dialect.is_comment(line) or fields == self.dialect.names:
            return None
        if len(fields) < self._least or any(fields[self._width :]):
            raise ValueError(f"it has {len(fields)} fields, not {self._width}")
        return [self._number(fields[j]) for j in self._columns]

    def _number(self, field: str) -> float:
        try:
            return self.dialect.number(field)
        except ValueError as error:
            raise ValueError(f"the value {field[:40]!r} {error}") from None


class JsonRecords:
    """Objects by field name (``a.b`` for nested ones), or arrays by position.

    The first message that has the wanted fields fixes their spelling.
    """

    def __init__(
        self, selection: Selection, say: Callable[[str], None], sequence: str | None = None
    ) -> None:
        self._selection, self._say, self._sequence = selection, say, sequence
        self._keys: list[str] = []
        self._patience = 3  # messages; a field that is missing from more is no feature
        self._n_positions: int | None = None
        self.features: tuple[str, ...] | None = None

    def parse(self, text: str) -> list[float] | None:
        return self.values(decoded(text)) if text.strip() else None

    def values(self, fields: dict[str, Any]) -> list[float]:
        if not self._keys:
            self._choose(fields)
        if self._n_positions not in (None, len(fields)):
            raise ValueError(f"it has {len(fields)} values, not {self._n_positions}")
        try:
            row = [fields[key] for key in self._keys]
        except KeyError:
            row = [self._look_for(key, fields) for key in self._keys]
        return [
            value if type(value) is float else self._number(key, value)
            for key, value in zip(self._keys, row, strict=True)
        ]

    def _choose(self, fields: dict[str, Any]) -> None:
        fields = {key: value for key, value in fields.items() if key != self._sequence}
        by_default = not (self._selection.columns or self._selection.expected_names)
        if by_default and self._patience and any(map(self._is_missing, fields.values())):
            self._patience -= 1
            raise ValueError("a value is missing, so it does not show which fields are numbers")
        offer = [Column(key, True, type(value) in (int, float)) for key, value in fields.items()]
        named = not all(key.isdecimal() for key in fields)
        choice = choose(offer, self._selection, "the message", named)
        self._keys = [offer[i].name for i in _announce(choice, self._say)]
        self.features, self._n_positions = choice.names, None if named else len(fields)

    def _is_missing(self, value: Any) -> bool:
        if isinstance(value, str):
            return value.strip().casefold() in MISSING_WORDS or value in self._selection.na_values
        return value is None

    def _look_for(self, key: str, fields: dict[str, Any]) -> Any:
        try:
            return fields[list(fields)[find([Column(name) for name in fields], key, "")[0]]]
        except ValueError:
            return None

    def _number(self, key: str, value: Any) -> float:
        if self._is_missing(value):
            return math.nan
        try:
            if type(value) in (int, str):
                return float(value)
        except (ValueError, OverflowError):
            pass
        raise ValueError(f"its field {key!r} is not a number")


def decoded(text: str) -> dict[str, Any]:
    """A JSON message's fields, flattened."""
    try:
        message = json.loads(text)
        if type(message) is dict and dict not in map(type, message.values()):
            return message
        if isinstance(message, dict):
            return _flattened(message, "")
    except (ValueError, RecursionError):
        raise ValueError("it is not valid JSON") from None
    return {
        str(i): value for i, value in enumerate(message if isinstance(message, list) else [message])
    }


def _flattened(message: dict[str, Any], prefix: str) -> dict[str, Any]:
    fields = {}
    for key, value in message.items():
        fields.update(
            _flattened(value, f"{prefix}{key}.")
            if isinstance(value, dict)
            else {prefix + key: value}
        )
    return fields
