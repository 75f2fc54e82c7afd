"""Reads and compares group keys. A key says which group a row belongs to."""

from __future__ import annotations

import contextlib
import datetime
import math
import re
from collections.abc import Iterator, Sequence
from decimal import Context, Decimal
from typing import Any, NamedTuple

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.times import check_time_zone
from streamgmm.io.remote import input_errors

Key = Any  # text, a number or a boolean, or a tuple of these if there are several key columns
NO_KEY = -1  # the code of a row whose key is missing

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,19}")
_DECIMAL = re.compile(r"-?[0-9]+\.[0-9]+")
_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d{1,6}0*)?)?(Z|[-+]\d\d:?\d\d)?", re.A)


def plain(value: Any) -> Key:
    """Convert a value to a type that JSON can hold. A date becomes text, and NaN becomes None."""
    if isinstance(value, np.datetime64 | np.timedelta64 | datetime.timedelta):
        import pandas as pd

        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    if isinstance(value, np.generic):
        value = float(str(value)) if isinstance(value, np.float32) else value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, Decimal):
        return format(value.normalize(Context(prec=99)), "f")
    return value if isinstance(value, str | int | float | None) else str(value)


def identity(key: Any) -> Key:
    """Return a key's canonical form. 17, 17.0 and "17" are the same key, but "017" is another."""
    if isinstance(key, tuple | list):
        return tuple(map(identity, key)) if len(key) != 1 else identity(key[0])
    value = _from_text(text) if isinstance(text := plain(key), str) else text
    if isinstance(value, bool):  # A boolean would compare equal to 0 or 1.
        return str(value)
    if isinstance(value, float) and value % 1 and float(single := np.float32(value)) == value:
        return plain(single)  # The key may have been converted from float32.
    return value


def _from_text(text: str) -> Key:
    """Parse a key's text as a number, or normalise a time or boolean. Other text is unchanged."""
    if _INTEGER.fullmatch(text):
        return int(text)
    if _DECIMAL.fullmatch(text) and repr(float(text)) == text:
        return float(text)
    if _TIME.fullmatch(text):
        with contextlib.suppress(ValueError, OverflowError):
            time = datetime.datetime.fromisoformat(text)
            return plain(time.astimezone(datetime.UTC) if time.tzinfo else time)
    return {"true": "True", "false": "False"}.get(text, text)


def key_order(key: Key) -> list[tuple[bool, Any]]:
    """Return a sort key that puts numbers first, by value, and then text."""
    parts = identity(key)
    return [(isinstance(p, str), p) for p in (parts if isinstance(parts, tuple) else [parts])]


class Keys(NamedTuple):
    """The keys of some rows. Each distinct value is stored once, and the rows hold indices."""

    codes: Array  # (key columns, rows): indices into ``values``, or NO_KEY
    values: Sequence[Sequence[Key]]  # the distinct values of each key column

    @classmethod
    def of(cls, columns: Sequence[Any], is_text: bool = False) -> Keys:
        """Encode Arrow columns. If they come from a text format, "17" becomes the number 17."""
        codes, values = zip(*(_encode(each, is_text) for each in columns), strict=True)
        return cls(np.array(codes), values)

    @property
    def is_missing(self) -> Array:
        return np.asarray((self.codes == NO_KEY).any(axis=0))

    def take(self, index: Array | slice) -> Keys:
        return Keys(self.codes[:, index], self.values)

    def inserted(self, place: int, value: Key) -> Keys:
        """Return the keys with a new column at ``place``, which has ``value`` in every row."""
        codes = np.insert(self.codes, place, NO_KEY if value is None else 0, axis=0)
        return Keys(codes, [*self.values[:place], [value], *self.values[place:]])

    def at(self, row: int) -> Key:
        """Return the key of one row. It is a tuple if there are several key columns."""
        parts = [each[code] for each, code in zip(self.values, self.codes[:, row], strict=True)]
        return parts[0] if len(parts) == 1 else tuple(parts)

    def distinct(self) -> tuple[Array, list[Key]]:
        """Return each row's index among the distinct keys, and those keys in order of first use."""
        import pyarrow as pa

        is_missing, codes = self.is_missing, np.zeros(self.codes.shape[1], np.int64)
        for column, values in zip(self.codes, self.values, strict=True):
            joined = pa.array(codes * len(values) + column, mask=is_missing).dictionary_encode()
            codes = joined.indices.fill_null(NO_KEY).to_numpy().astype(np.int64)
        firsts = np.full(len(joined.dictionary) + 1, len(codes))
        np.minimum.at(firsts, codes, np.arange(len(codes)))
        return codes, [self.at(row) for row in firsts[:-1].tolist()]


def rows_of_each(codes: Array, count: int) -> Iterator[Array]:
    """Yield the indices of the rows that have each code from 0 to ``count`` - 1."""
    order = codes.astype(np.int16 if count < 2**15 else np.int64).argsort(kind="stable")
    stops = np.bincount(codes + 1, minlength=count + 1).cumsum().tolist()
    return (order[stops[i] : stops[i + 1]] for i in range(count))


def _encode(column: Any, is_text: bool) -> tuple[Array, list[Key]]:
    """Return the codes and the distinct values of one Arrow column."""
    import pyarrow as pa

    if isinstance(column.type, pa.BaseExtensionType):
        column = pa.array([None if v is None else str(v) for v in column.to_pylist()], pa.string())
    if pa.types.is_nested(column.type):
        raise InputError(f"A key cannot be of the type {column.type}.")
    column = column.cast(pa.large_string()) if column.type == pa.string_view() else column
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    encoded = column.dictionary_encode()
    stored = encoded.dictionary
    check_time_zone(stored.type)
    with input_errors(f"A key of the type {stored.type} is out of range", OverflowError):
        found = stored.to_numpy() if stored.type == pa.float32() else stored.to_pylist()
    values: list[Key] = []
    places, codes = {None: NO_KEY}, []
    for value in map(plain, found):
        same = None if is_text and value == "" else identity(value)
        if same not in places:
            places[same] = len(values)
            values.append(same if is_text else value)
        codes.append(places[same])
    indices = encoded.indices.cast(pa.int32()).fill_null(len(codes)).to_numpy()
    return np.array([*codes, NO_KEY], np.int32)[indices], values
