"""One JSON message to one row. A message that will not do raises ``ValueError``, saying why."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Callable
from typing import Any

from streamgmm.inputs.columns import Choice, Column, choose, find
from streamgmm.inputs.selection import Selection
from streamgmm.inputs.text.dialect import MISSING_WORDS, NUMBER

_NUMBERS, _NESTED = {int, float}, {dict, list}


class JsonRecords:
    """Objects by field name (``a.b`` for nested ones, ``a[0]`` in a list), or arrays by position.

    The first message that has the wanted fields fixes their spelling.
    """

    def __init__(
        self, selection: Selection, say: Callable[[str], None], sequence: str | None = None
    ) -> None:
        self._selection, self._say, self._sequence = selection, say, sequence
        self._keys: list[str] = []
        self._past_the_ends: list[str] = []
        self._patience = 3  # messages; a field that is missing from more is no feature
        self._n_positions: int | None = None
        self.choice: Choice | None = None

    @property
    def features(self) -> tuple[str, ...] | None:
        return self.choice.names if self.choice else None

    @property
    def weight_name(self) -> str | None:
        return None if self._selection.weight_column is None else self._keys[-1]

    def values(self, fields: dict[str, Any]) -> list[float]:
        if not self._keys:
            self._choose(fields)
        if self._n_positions not in (None, len(fields)):
            raise ValueError(f"it has {len(fields)} values, not {self._n_positions}")
        for key in self._past_the_ends:
            if key in fields:
                raise ValueError(f"it has a longer list than the others, with {key}")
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
        self._adopt({key: type(value) in _NUMBERS for key, value in fields.items()}, "the message")
        for note in self.choice.notes if self.choice else ():
            self._say(note)

    def choose_from(self, messages: list[dict[str, Any]], source: str) -> None:
        """From many messages at once: a field is numeric if most of its values are."""
        usual = Counter(map(len, messages)).most_common(1)[0][0]
        values: dict[str, list[Any]] = {}
        for fields in messages:
            if _is_named(fields) or len(fields) == usual:
                for key, value in fields.items():
                    values.setdefault(key, []).extend([] if self._is_missing(value) else [value])

        def is_default(key: str, is_number: Callable[[Any], bool]) -> bool:
            is_common = key in messages[0] or 2 * len(values[key]) >= len(messages)
            return is_common and 2 * sum(map(is_number, values[key])) > len(values[key])

        defaults = {key: is_default(key, lambda value: type(value) in _NUMBERS) for key in values}
        if not any(defaults.values()):  # every number may be in quotes
            defaults = {key: is_default(key, _is_quoted_number) for key in values}
        self._adopt(defaults, source)

    def _adopt(self, defaults: dict[str, bool], source: str) -> None:
        offer = []
        for key, default in defaults.items():
            group = key.rpartition("[")[0] if key.endswith("]") and key[-2:-1].isdecimal() else None
            offer.append(Column(key, True, default, group, last_resort=bool(group)))
        named = _is_named(defaults)
        self.choice = choose(offer, self._selection, source, named)
        self._keys = [offer[i].name for i in self.choice.columns]
        self._n_positions = None if named else len(offer)
        lists = {offer[i].group for i in self.choice.columns} - {None}
        lengths = Counter(each.group for each in offer)
        self._past_the_ends = [f"{group}[{lengths[group]}]" for group in lists]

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
        raise ValueError(f"it has a field {key!r} that is not a number")


def _is_quoted_number(value: Any) -> bool:
    return isinstance(value, str) and bool(NUMBER.fullmatch(value))


def _is_named(fields: dict[str, Any]) -> bool:
    return list(fields) != [str(i) for i in range(len(fields))]


def decoded(text: str) -> dict[str, Any]:
    """A JSON message's fields, flattened."""
    try:
        message = json.loads(text)
        if type(message) is dict and _NESTED.isdisjoint(map(type, message.values())):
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
        if isinstance(value, dict):
            fields.update(_flattened(value, f"{prefix}{key}."))
        elif isinstance(value, list) and _NUMBERS.intersection(map(type, value)):
            fields.update({f"{prefix}{key}[{i}]": item for i, item in enumerate(value)})
        else:
            fields[prefix + key] = value
    return fields
