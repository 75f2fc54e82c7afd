"""Turn JSON messages into rows of numbers. JSON Lines, MQTT and Kafka all use this."""

from __future__ import annotations

import contextlib
import json
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.roles import Choice, Column, choose, plain_name
from streamgmm.inputs.columns.selection import Selection, join_names
from streamgmm.inputs.text.dialect import MISSING_WORDS, NUMBER

_NUMBERS, _NESTED = {int, float}, {dict, list}
_OTHER_FIELDS = "to read other fields too, name all in --columns, with --missing marginalize"
# A field that is empty in more of the first messages than this is not a feature.
_MAX_EMPTY_MESSAGES = 3
# This limits the features and the remembered forms of message, as new field names may never stop.
_MAX_ADDED = 1000

# A message's values by name: "a.b" in a nested object, "a[0]" in a list, and "0" in a bare array.
Fields = dict[str, Any]


class BadMessageError(InputError):
    """A message gives no row. The argument completes a sentence that starts with "it"."""

    def __str__(self) -> str:
        return f"it {self.args[0]}"


class JsonRecords:
    """Chooses the features from the first messages, and then reads them from each message.

    ``say`` gives a warning. ``sequence`` names a field that numbers the messages and is no feature.
    """

    def __init__(
        self, selection: Selection, say: Callable[[str], None], sequence: str | None = None
    ) -> None:
        self._selection, self._say, self._sequence = selection, say, sequence
        self._keys: list[str] = []  # the fields that are read: the features, and then any weight
        self._names_past_list_ends: list[str] = []  # such as "a[3]", if the list "a" has 3 items
        # A form is the field names and types of a message. These are known to add no feature.
        self._seen_forms: set[tuple[Any, ...]] = set()
        self._n_positions: int | None = None  # the length of messages that are bare arrays
        self.choice: Choice | None = None

    def is_ready(self, decoded: Mapping[int, Fields | InputError], has_ended: bool = False) -> bool:
        """Return whether these messages can be read now. This may also choose the features.

        If a field is empty in the first messages, its type is unknown, so a few more are awaited.
        """
        selection = self._selection
        if self._keys or selection.columns or selection.expected_names or selection.may_grow:
            return True
        first = [each for each in decoded.values() if isinstance(each, dict)][
            : _MAX_EMPTY_MESSAGES + 1
        ]
        empty = [key for each in first[:1] for key in each if self._is_missing(each[key])]
        has_empty_field = any(
            all(self._is_missing(each.get(key)) for each in first) for key in empty
        )
        if has_empty_field and len(first) <= _MAX_EMPTY_MESSAGES and not has_ended:
            return False
        if empty:
            with contextlib.suppress(InputError):  # Each message is then refused by itself.
                self._choose_and_warn(first)
        return True

    def rows_of(
        self,
        decoded: Mapping[int, Fields | InputError],
        skip: Callable[[int, InputError], None],
        is_wanted: Callable[[int, Fields], bool] | None = None,
    ) -> dict[int, list[float]]:
        """Return the row of each usable message, by its number. Pass the others to ``skip``."""
        rows = {}
        for number, fields in decoded.items():
            try:
                if isinstance(fields, InputError):
                    skip(number, fields)
                elif not is_wanted or is_wanted(number, fields):
                    rows[number] = self._row_of(fields)
            except InputError as error:
                skip(number, error)
        return rows

    def table_of(self, rows: dict[int, list[float]]) -> Array:
        """Stack the rows. Those from before a feature was added get a missing value for it."""
        width, n_weights = len(self._keys), self._selection.weight_column is not None
        for row in rows.values() if self._selection.may_grow else ():
            end = len(row) - n_weights
            row[end:end] = [math.nan] * (width - len(row))
        return np.array(list(rows.values()), float).reshape(len(rows), width)

    def _row_of(self, fields: Fields) -> list[float]:
        """Return the numbers of one message. The first message may also choose the features."""
        if not self._keys:
            self._choose_and_warn([fields])
        if self._selection.may_grow and self._n_positions is None:
            self._add_new_features(fields)
        if self._n_positions not in (None, len(fields)):
            raise BadMessageError(f"has {len(fields)} values, not {self._n_positions}")
        for key in self._names_past_list_ends:
            if key in fields:
                raise BadMessageError(f"has a longer list than the others, with {key}")
        try:
            row = [fields[key] for key in self._keys]
        except KeyError:
            by_normalised_name = {plain_name(key): value for key, value in fields.items()}
            row = [fields.get(key, by_normalised_name.get(plain_name(key))) for key in self._keys]
            features = row if self._selection.weight_column is None else row[:-1]
            if all(value is None for value in features):
                problem = f"has none of {join_names(self._keys)}; {_OTHER_FIELDS}"
                raise BadMessageError(problem) from None
        return [
            value if type(value) is float else self._to_float(key, value)
            for key, value in zip(self._keys, row, strict=True)
        ]

    def _choose_and_warn(self, messages: list[Fields]) -> None:
        for note in self.choose_from(messages, "the message").notes:
            self._say(note)

    def choose_from(self, messages: list[Fields], source: str) -> Choice:
        """Choose the fields to read, judging by these messages. ``source`` is used in warnings."""
        defaults, selection = self._default_features(messages), self._selection
        if selection.may_lack and _has_names(defaults):
            present = set().union(*map(_accepted_names, defaults))
            asked = [str(each) for each in selection.columns or selection.expected_names or ()]
            absent = [name for name in asked if plain_name(name) not in present]
            has_position = any(name.lstrip("-").isdecimal() or ":" in name for name in absent)
            if not selection.columns or (len(absent) < len(asked) and not has_position):
                defaults |= dict.fromkeys(absent, True)
                if absent and selection.columns:
                    self._say(f"No {join_names(absent)} in {source}. It counts as missing there.")
        offer = []
        for key, default in defaults.items():
            group = key.rpartition("[")[0] if key.endswith("]") and key[-2:-1].isdecimal() else None
            offer.append(Column(key, True, default, group, last_resort=bool(group)))
        self.choice = choose(offer, selection, source, _has_names(defaults))
        self._keys = [offer[i].name for i in self.choice.columns]
        self._n_positions = None if _has_names(defaults) else len(offer)
        lists = {offer[i].group for i in self.choice.columns} - {None}
        lengths = Counter(each.group for each in offer)
        self._names_past_list_ends = [f"{group}[{lengths[group]}]" for group in lists]
        return self.choice

    def _default_features(self, messages: list[Fields]) -> dict[str, bool]:
        """Return whether each field is a feature by default: most of its values are numbers."""
        usual_length = Counter(map(len, messages)).most_common(1)[0][0]
        values: dict[str, list[Any]] = {}
        first_names: dict[str, str] = {}
        for fields in messages:
            if _has_names(fields) or len(fields) == usual_length:
                for key, value in fields.items():
                    first = first_names.setdefault(plain_name(key), key)
                    key = key if first in fields else first
                    values.setdefault(key, []).extend([] if self._is_missing(value) else [value])
        values = {key: own for key, own in values.items() if key != self._sequence}

        def is_default(key: str, is_number: Callable[[Any], bool]) -> bool:
            """Return whether a field is mostly numbers, and is present in enough messages."""
            is_common = key in messages[0] or 2 * len(values[key]) >= len(messages)
            is_numeric = 2 * sum(map(is_number, values[key])) > len(values[key])
            return is_numeric and (is_common or self._selection.may_grow)

        defaults = {key: is_default(key, lambda value: type(value) in _NUMBERS) for key in values}
        if not any(is_taken and self._has_no_role(key) for key, is_taken in defaults.items()):
            defaults = {key: is_default(key, _stands_for_number) for key in values}
        return defaults

    def _has_no_role(self, key: str) -> bool:
        """Return whether a field may be a feature: it is not excluded and has no other use."""
        selection = self._selection
        taken = *selection.exclude, *selection.keys_and_time, *selection.auxiliary_columns
        names = [str(each) for each in (*taken, selection.weight_column) if each is not None]
        return _accepted_names(key).isdisjoint(map(plain_name, names))

    def _add_new_features(self, fields: Fields) -> None:
        """Make a feature of each numeric field that no earlier message had."""
        form = *fields, *map(type, fields.values())
        if form in self._seen_forms or not _has_names(fields):
            return
        assert self.choice is not None and self.choice.names is not None
        found = [key for key, is_taken in self._default_features([fields]).items() if is_taken]
        found = [key for key in found if self._has_no_role(key) and not key.endswith("]")]
        names, known = self.choice.names, set(map(plain_name, self._keys))
        if new := [key for key in found if plain_name(key) not in known]:
            if len(names) + len(new) > _MAX_ADDED:
                raise BadMessageError(f"has new fields, beyond {_MAX_ADDED:,}. Name the columns")
            self._keys[len(names) : len(names)] = new
            self.choice = self.choice._replace(names=(*names, *new))
        if found and len(self._seen_forms) < _MAX_ADDED:
            self._seen_forms.add(form)

    def _is_missing(self, value: Any) -> bool:
        if isinstance(value, str):
            return value.strip().casefold() in MISSING_WORDS or value in self._selection.na_values
        return value is None

    def _to_float(self, key: str, value: Any) -> float:
        try:
            return math.nan if self._is_missing(value) else float(value)
        except (TypeError, ValueError, OverflowError):
            raise BadMessageError(f"has a field {key!r} that is not a number") from None


def _stands_for_number(value: Any) -> bool:
    """Return whether a value is a number, a number in quotes, or true or false."""
    if isinstance(value, str):
        return bool(NUMBER.fullmatch(value))
    return isinstance(value, int | float)


def _accepted_names(key: str) -> set[str]:
    """Return the names by which a user can mean a field: its own, and that of its list."""
    return {plain_name(key), plain_name(key.partition("[")[0])}


def _has_names(fields: Fields) -> bool:
    """Return whether a message is a JSON object with field names, and not a bare array."""
    return list(fields) != [str(i) for i in range(len(fields))]


def decode(text: str) -> Fields | BadMessageError:
    """Return the fields of a JSON message, or else the error that says why it has none."""
    try:
        message = json.loads(text)
        if type(message) is dict:
            is_flat = _NESTED.isdisjoint(map(type, message.values()))
            return message if is_flat else _flatten(message, "")
    except (ValueError, RecursionError):
        return BadMessageError("is not valid JSON")
    values = message if isinstance(message, list) else [message]
    return {str(i): value for i, value in enumerate(values)}


def _flatten(message: dict[str, Any], prefix: str) -> Fields:
    """Return nested values as one dictionary, under names such as "a.b" and "a[0]"."""
    fields = {}
    for key, value in message.items():
        if isinstance(value, dict):
            fields.update(_flatten(value, f"{prefix}{key}."))
        elif isinstance(value, list) and _NUMBERS.intersection(map(type, value)):
            fields.update({f"{prefix}{key}[{i}]": item for i, item in enumerate(value)})
        else:
            fields[prefix + key] = value
    return fields


def text_column(values: Iterable[Any]) -> Any:
    """Return JSON values as Arrow strings. Half of a surrogate pair is written as its escape."""
    texts = ("" if v is None else v if isinstance(v, str) else json.dumps(v) for v in values)
    return pa.array([each.encode(errors="backslashreplace") for each in texts], pa.string())
