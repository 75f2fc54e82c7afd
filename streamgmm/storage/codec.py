"""Codecs turn values into the entries of a document, and back. ``schema.py`` combines them."""

from __future__ import annotations

import base64
import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import MISSING
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError

_DTYPES = {"f": "<f8", "i": "<i8", "b": "|b1"}


class Codec(NamedTuple):
    """Two functions: ``encode`` turns a value into an entry, and ``decode`` turns it back.

    ``decode(saved, where)`` raises ``InputError`` for a bad entry. ``where`` is the name of the
    entry, such as "summary.tally", for the error message.
    """

    encode: Callable[[Any], Any]
    decode: Callable[[Any, str], Any]


def checked(value: Any, expected: Any, where: str) -> Any:
    """Return a saved value if it has the ``expected`` type, and otherwise raise an error."""
    if not isinstance(value, expected):
        raise InputError(f"{where} holds the wrong kind of value")
    return value


def entry(mapping: Any, key: str, where: str) -> Any:
    """Return ``mapping[key]``, or raise an error that says which key the entry ``where`` lacks."""
    if key not in checked(mapping, dict, where):
        raise InputError(f"{where} lacks {key!r}")
    return mapping[key]


def _of_json_type(expected: type) -> Codec:
    """Return the codec of a type that JSON can store directly."""
    return Codec(expected, lambda value, where: checked(value, expected, where))


def _encode_float(value: Any) -> Any:
    """Return a Python number, or text for infinity and NaN, which JSON does not have."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if math.isfinite(value) else str(value)


def _decode_float(value: Any, where: str) -> float:
    is_not_finite = isinstance(value, str) and value in ("inf", "-inf", "nan")
    return float(value if is_not_finite else checked(value, int | float, where))


def array_as_json(array: Array) -> dict[str, Any]:
    """Return an array as it is written to a file. A document in memory holds the array itself."""
    dtype = _DTYPES[array.dtype.kind]
    data = base64.b64encode(array.astype(dtype, copy=False).tobytes()).decode()
    return {"dtype": dtype, "shape": list(array.shape), "base64": data}


def _decode_array(value: Any, where: str) -> Array:
    """Return a new array, from an array in a pickle or from the result of ``array_as_json``."""
    if isinstance(value, np.ndarray):
        return np.array(value, value.dtype.newbyteorder("="), order="C")
    dtype, shape, data = (entry(value, key, where) for key in ("dtype", "shape", "base64"))
    if dtype not in _DTYPES.values():
        raise InputError(f"{where} has an unknown dtype")
    try:
        flat = np.frombuffer(base64.b64decode(data, validate=True), dtype)
        return flat.reshape(shape).astype(dtype[1:])
    except (ValueError, TypeError):
        raise InputError(f"{where} does not hold an array of its stated shape") from None


INT, BOOL, TEXT, LIST, DICT = map(_of_json_type, (int, bool, str, list, dict))
FLOAT = Codec(_encode_float, _decode_float)
ARRAY = Codec(np.asarray, _decode_array)


def optional(codec: Codec) -> Codec:
    """Return a codec that is like ``codec``, but also accepts None."""
    return Codec(
        lambda value: None if value is None else codec.encode(value),
        lambda value, where: None if value is None else codec.decode(value, where),
    )


def sequence(codec: Codec, container: type = list) -> Codec:
    """Return a codec that saves items as a list, and reads them back into a ``container``."""
    return Codec(
        lambda values: [codec.encode(each) for each in values],
        lambda values, where: container(
            codec.decode(each, where) for each in checked(values, list, where)
        ),
    )


def mapping(codec: Codec) -> Codec:
    """Return a codec for a dict whose keys are text, and whose values all use this codec."""
    return Codec(
        lambda values: {key: codec.encode(each) for key, each in values.items()},
        lambda values, where: {
            key: codec.decode(each, f"{where}.{key}")
            for key, each in checked(values, dict, where).items()
        },
    )


class Field(NamedTuple):
    """How one entry of a record maps to an attribute.

    ``attribute`` is needed where it differs from the entry's key; "a.b" is ``b`` of the nested
    dataclass ``a``. An entry with a ``default``, given as it would be saved, may be absent.
    """

    codec: Codec
    attribute: str | None = None
    default: Any = MISSING


def record(
    dataclass_type: type,
    parts: dict[str, type] | None = None,
    /,
    build: Callable[..., Any] | None = None,
    **entries: Codec | Field,
) -> Codec:
    """Return the codec that saves a dataclass as a dict, with one key for each of ``entries``.

    ``parts`` gives the type of each attribute that is itself a dataclass. If ``build`` is given,
    decoding calls it in place of the class. Every attribute must have an entry.
    """
    parts = parts or {}
    fields = {
        key: each if isinstance(each, Field) else Field(each) for key, each in entries.items()
    }
    paths = {key: each.attribute or key for key, each in fields.items()}
    if unmatched := set(_attributes(dataclass_type, parts)) ^ set(paths.values()):
        raise TypeError(f"The schema and {dataclass_type.__name__} differ in {sorted(unmatched)}.")

    def encode(value: Any) -> dict[str, Any]:
        return {
            key: each.codec.encode(attrgetter(paths[key])(value)) for key, each in fields.items()
        }

    def decode(mapping: Any, where: str) -> Any:
        values: dict[str, dict[str, Any]] = {name: {} for name in ("", *parts)}
        for key, each in fields.items():
            is_absent = each.default is not MISSING and key not in checked(mapping, dict, where)
            saved = each.default if is_absent else entry(mapping, key, where)
            part, _, name = paths[key].rpartition(".")
            values[part][name] = each.codec.decode(saved, f"{where}.{key}")
        nested = {name: part(**values[name]) for name, part in parts.items()}
        return (build or dataclass_type)(**values[""], **nested)

    return Codec(encode, decode)


def _attributes(dataclass_type: type, parts: dict[str, type]) -> Iterator[str]:
    """Yield the name of each attribute that must be saved; a nested one as "a.b"."""
    for each in dataclasses.fields(dataclass_type):
        if each.name in parts:
            yield from (f"{each.name}.{name}" for name in _attributes(parts[each.name], {}))
        elif each.init:
            yield each.name
