"""Dataclasses to JSON values and back, checked against their type annotations.

The field names of every class that passes through here are therefore part of the file
format. Changing one needs a new version and a migration in ``document.py``.
"""

from __future__ import annotations

import base64
import dataclasses
import math
import types
import typing
from functools import cache
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.covariance import CovarianceType, covariance_type_named

_DTYPES = {"f": "<f8", "i": "<i8", "b": "|b1"}


def encode(value: Any) -> Any:
    """Floats stay exact; arrays become base64, as they can hold a whole sample."""
    if isinstance(value, CovarianceType):
        return value.name
    if dataclasses.is_dataclass(value):
        return {
            each.name: encode(getattr(value, each.name))
            for each in dataclasses.fields(value)
            if each.init
        }
    if isinstance(value, np.ndarray):
        dtype = _DTYPES[value.dtype.kind]
        data = base64.b64encode(value.astype(dtype, copy=False).tobytes()).decode()
        return {"dtype": dtype, "shape": list(value.shape), "base64": data}
    if isinstance(value, list | tuple):
        return [encode(each) for each in value]
    if isinstance(value, np.generic):
        value = value.item()
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def decode(kind: Any, value: Any, where: str) -> Any:
    """Rebuild a ``kind``. Raises ``ValueError`` naming the first entry that does not fit."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return None if value is None else decode(arguments[0], value, where)
    if kind == Array:
        return _array(_checked(value, dict, where), where)
    if origin in (list, tuple):
        return origin(decode(arguments[0], each, where) for each in _checked(value, list, where))
    if kind is CovarianceType:
        return covariance_type_named(value)
    if hasattr(kind, "__dataclass_fields__"):
        return kind(
            **{
                name: decode(hint, entry(value, name, where), f"{where}.{name}")
                for name, hint in _hints(kind).items()
            }
        )
    if kind is float:
        return float(
            value if value in ("inf", "-inf", "nan") else _checked(value, int | float, where)
        )
    return _checked(value, origin or kind, where)


def entry(mapping: Any, name: str, where: str) -> Any:
    if name not in _checked(mapping, dict, where):
        raise ValueError(f"{where} lacks {name!r}")
    return mapping[name]


@cache
def _hints(kind: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(kind)
    return {each.name: hints[each.name] for each in dataclasses.fields(kind) if each.init}


def _checked(value: Any, kind: Any, where: str) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"{where} holds the wrong kind of value")
    return value


def _array(value: dict[str, Any], where: str) -> Array:
    dtype, shape, data = (entry(value, name, where) for name in ("dtype", "shape", "base64"))
    if dtype not in _DTYPES.values():
        raise ValueError(f"{where} has an unknown dtype")
    try:
        return (
            np.frombuffer(base64.b64decode(data, validate=True), dtype)
            .reshape(shape)
            .astype(dtype[1:])
        )
    except (ValueError, TypeError):
        raise ValueError(f"{where} does not hold an array of its stated shape") from None
