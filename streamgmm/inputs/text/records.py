"""One JSON message to one row. A message that will not do raises ``ValueError``, saying why."""

from __future__ import annotations

import contextlib
import json
import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.roles import Choice, Column, choose, plain_name
from streamgmm.inputs.columns.selection import Selection, listing
from streamgmm.inputs.text.dialect import MISSING_WORDS, NUMBER

_NUMBERS, _NESTED = {int, float}, {dict, list}
_OTHER_FIELDS = "to read other fields too, name all in --columns, with --missing marginalize"
_PATIENCE = 3  # messages; a field that is missing from more is no feature
_MOST_GROWN = 1000  # features, or kinds of message: keys that are data would have no end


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
        self._forms: set[tuple[Any, ...]] = set()  # of the messages that add no feature
        self._n_positions: int | None = None
        self.choice: Choice | None = None

    @property
    def features(self) -> tuple[str, ...] | None:
        return self.choice.names if self.choice else None

    @property
    def weight_name(self) -> str | None:
        return None if self._selection.weight_column is None else self._keys[-1]

    def is_ready(self, messages: list[dict[str, Any]], are_all: bool = False) -> bool:
        """Whether the next messages can be read. The first must wait while a field has no value."""
        selection = self._selection
        is_settled = self._keys or selection.columns or selection.expected_names
        if is_settled or selection.may_grow or not messages:
            return True
        first = messages[: _PATIENCE + 1]
        has_gap = any(all(self._is_missing(each.get(key)) for each in first) for key in first[0])
        if has_gap and len(first) <= _PATIENCE and not are_all:
            return False
        if any(map(self._is_missing, first[0].values())):
            with contextlib.suppress(ValueError):  # each will then be refused by itself
                self._choose(first)
        return True

    def table(self, rows: list[list[float]]) -> Array:
        """Of what ``values`` gave. The rows from before a feature was added lack it."""
        width = len(self._keys)
        if rows and len(rows[0]) < width:
            rows = [self._widened(row) for row in rows]
        return np.array(rows, float).reshape(len(rows), width)

    def _widened(self, row: list[float]) -> list[float]:
        """With gaps for the features that it lacks. A weight stays last."""
        gaps = [math.nan] * (len(self._keys) - len(row))
        return row + gaps if self.weight_name is None else row[:-1] + gaps + row[-1:]

    def values(self, fields: dict[str, Any]) -> list[float]:
        if not self._keys:
            self._choose([fields])
        if self._selection.may_grow and self._n_positions is None:
            self._grow(fields)
        if self._n_positions not in (None, len(fields)):
            raise InputError(f"it has {len(fields)} values, not {self._n_positions}")
        for key in self._past_the_ends:
            if key in fields:
                raise InputError(f"it has a longer list than the others, with {key}")
        try:
            row = [fields[key] for key in self._keys]
        except KeyError:
            respelled = {plain_name(key): value for key, value in fields.items()}
            row = [fields.get(key, respelled.get(plain_name(key))) for key in self._keys]
            features = row[:-1] if self.weight_name else row
            if all(value is None for value in features):
                raise InputError(f"it has none of {listing(self._keys)}; {_OTHER_FIELDS}") from None
        return [
            value if type(value) is float else self._number(key, value)
            for key, value in zip(self._keys, row, strict=True)
        ]

    def _choose(self, messages: list[dict[str, Any]]) -> None:
        self.choose_from(messages, "the message")
        for note in self.choice.notes if self.choice else ():
            self._say(note)

    def choose_from(self, messages: list[dict[str, Any]], source: str) -> None:
        defaults, selection = self._defaults(messages), self._selection
        if selection.may_lack and _is_named(defaults):
            there = {plain_name(name) for key in defaults for name in (key, key.partition("[")[0])}
            asked = [str(each) for each in selection.columns or selection.expected_names or ()]
            absent = [name for name in asked if plain_name(name) not in there]
            if not selection.columns or (
                len(absent) < len(asked) and not any(map(_is_place, absent))
            ):
                defaults |= dict.fromkeys(absent, True)
                if absent and selection.columns:
                    self._say(f"No {listing(absent)} in {source}. It counts as missing there.")
        self._adopt(defaults, source)

    def _defaults(self, messages: list[dict[str, Any]]) -> dict[str, bool]:
        """A field is a feature if most of its values are numbers."""
        usual = Counter(map(len, messages)).most_common(1)[0][0]
        values: dict[str, list[Any]] = {}
        spellings: dict[str, str] = {}
        for fields in messages:
            if _is_named(fields) or len(fields) == usual:
                for key, value in fields.items():
                    first = spellings.setdefault(plain_name(key), key)
                    key = key if first in fields else first
                    values.setdefault(key, []).extend([] if self._is_missing(value) else [value])
        values = {key: own for key, own in values.items() if key != self._sequence}

        def is_default(key: str, is_number: Callable[[Any], bool]) -> bool:
            is_common = key in messages[0] or 2 * len(values[key]) >= len(messages)
            is_numeric = 2 * sum(map(is_number, values[key])) > len(values[key])
            return is_numeric and (is_common or self._selection.may_grow)

        defaults = {key: is_default(key, lambda value: type(value) in _NUMBERS) for key in values}
        if not any(is_taken and self._is_free(key) for key, is_taken in defaults.items()):
            defaults = {key: is_default(key, _stands_for_number) for key in values}
        return defaults

    def _is_free(self, key: str) -> bool:
        """Whether a field has no other part to play."""
        selection = self._selection
        taken = [*selection.exclude, *selection.carried, *selection.extra_columns]
        if selection.weight_column is not None:
            taken.append(selection.weight_column)
        spellings = {plain_name(key), plain_name(key.partition("[")[0])}
        return spellings.isdisjoint(plain_name(str(each)) for each in taken)

    def _grow(self, fields: dict[str, Any]) -> None:
        form = *fields, *map(type, fields.values())
        if form in self._forms or not _is_named(fields):
            return
        assert self.choice is not None and self.choice.names is not None
        found = [key for key, is_taken in self._defaults([fields]).items() if is_taken]
        found = [key for key in found if self._is_free(key) and not key.endswith("]")]
        names, known = self.choice.names, set(map(plain_name, self._keys))
        if new := [key for key in found if plain_name(key) not in known]:
            if len(names) + len(new) > _MOST_GROWN:
                raise InputError(f"it has new fields, beyond {_MOST_GROWN:,}. Name the columns")
            self._keys[len(names) : len(names)] = new
            self.choice = self.choice._replace(names=(*names, *new))
        if found and len(self._forms) < _MOST_GROWN:
            self._forms.add(form)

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

    def _number(self, key: str, value: Any) -> float:
        if self._is_missing(value):
            return math.nan
        try:
            if type(value) in (int, str, bool):
                return float(value)
        except (ValueError, OverflowError):
            pass
        raise InputError(f"it has a field {key!r} that is not a number")


def _stands_for_number(value: Any) -> bool:
    """A number, perhaps in quotes, or a flag."""
    if isinstance(value, str):
        return bool(NUMBER.fullmatch(value))
    return isinstance(value, int | float)


def _is_place(key: str) -> bool:
    """A position or a range."""
    return key.lstrip("-").isdecimal() or ":" in key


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
        raise InputError("it is not valid JSON") from None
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
