"""Groups and maps as the entries of a saved document. docs/model-file.md describes them."""

from __future__ import annotations

from typing import Any

import numpy as np

from streamgmm.estimator.state import StreamState, restored
from streamgmm.grouped.outcomes import Failure, Group, Status
from streamgmm.inputs.columns.keys import Key, plain
from streamgmm.storage import model, schema
from streamgmm.storage.codec import ARRAY, DICT, INT, LIST, TEXT, Codec, checked, entry

_SHARED: dict[str, Any] = {"features": None, "arguments": {}, "source": None}  # in the file once


def _decode_key(value: Any, where: str) -> Key:
    if type(value) is list:
        return tuple(checked(part, str | int | float, where) for part in value)
    return checked(value, str | int | float, where)


def _encode_group(group: Group) -> dict[str, Any]:
    """A stream's parameters follow from its state, and may cost a search, so are left out."""
    key, outcome = group
    if isinstance(outcome, Failure):
        return {"key": KEY.encode(key), "status": int(outcome.status), "reason": outcome.reason}
    if isinstance(outcome, StreamState):
        mixture, summary, stream = None, None, schema.SNAPSHOT.encode(outcome.stream.snapshot())
    else:
        mixture, summary, stream = outcome.mixture, schema.SUMMARY.encode(outcome.summary), None
    return {
        "key": KEY.encode(key),
        **model.parameter_entries(mixture),
        "summary": summary,
        "stream": stream,
    }


def _decode_group(record: Any, where: str) -> Group:
    key = KEY.decode(entry(record, "key", where), where)
    if "status" in record:
        status = Status(INT.decode(record["status"], where))
        return Group(key, Failure(status, TEXT.decode(entry(record, "reason", where), where)))
    return Group(key, restored(model.from_document(record | _SHARED)))


def _encode_coordinates(coordinates: Any) -> dict[str, Any]:
    def attributes(variable: Any) -> dict[str, Any]:
        return {str(k): plain(v) for k, v in variable.attrs.items() if np.isscalar(v)}

    def values(array: Any) -> Any:
        if array.dtype.kind in "biufMm":
            return array.astype(np.int64) if array.dtype.kind in "uMm" else array
        return list(map(plain, array.ravel()))

    return {
        str(name): {
            "dims": list(each.dims),
            "shape": list(each.shape),
            "dtype": each.to_numpy().dtype.str if each.to_numpy().dtype.kind in "biufMm" else "O",
            "values": values(each.to_numpy()),
            "attributes": attributes(each),
        }
        for name, each in coordinates.variables.items()
    }


def _decode_coordinates(entries: Any, where: str) -> Any:
    import xarray as xr

    variables = {}
    for name, each in DICT.decode(entries, where).items():
        stored = entry(each, "values", where)
        values = np.array(stored, object) if type(stored) is list else ARRAY.decode(stored, where)
        values = values.astype(entry(each, "dtype", where)).reshape(entry(each, "shape", where))
        dims = LIST.decode(entry(each, "dims", where), where)
        variables[name] = dims, values, DICT.decode(entry(each, "attributes", where), where)
    return xr.Dataset(coords=variables)


KEY = Codec(lambda key: list(key) if isinstance(key, tuple) else key, _decode_key)
GROUP = Codec(_encode_group, _decode_group)
COORDINATES = Codec(_encode_coordinates, _decode_coordinates)
