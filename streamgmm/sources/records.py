"""One JSON message to one row. A message that will not do raises ``ValueError``, saying why."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from typing import Any

from streamgmm.inputs.selection import Column, Selection, choose, find
from streamgmm.inputs.text.dialect import MISSING_WORDS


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
        for note in choice.notes:
            self._say(note)
        self._keys = [offer[i].name for i in choice.columns]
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
