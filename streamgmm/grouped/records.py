"""The saved forms of keys, groups, coordinates and a fit's progress (see docs/model-file.md)."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamgmm.batch.fit import FitState
from streamgmm.core.data.validation import Tally
from streamgmm.estimator.state import StreamState, restored
from streamgmm.grouped.maps import Maps
from streamgmm.grouped.outcomes import Failure, Group, Status
from streamgmm.inputs.columns.keys import Key, identity, plain
from streamgmm.storage import codec, model, schema
from streamgmm.storage.checkpoint import Checkpoint
from streamgmm.storage.codec import ARRAY, DICT, INT, LIST, TEXT, Codec, checked, entry, sequence

# The decoder of a single model needs these entries, but a file of groups has them only at its top.
_TOP_LEVEL_ENTRIES: dict[str, Any] = {"features": None, "arguments": {}, "source": None}
_WORK_PER_SAVE = 20  # The time between two saves is at least this many times the time of one save.


def _decode_key(value: Any, where: str) -> Key:
    """Decode a key. Here and below, ``where`` names the entry for an error message."""
    if type(value) is list:
        return tuple(checked(part, str | int | float, where) for part in value)
    return checked(value, str | int | float, where)


def encode_group(group: Group) -> dict[str, Any]:
    """Encode a group. A stream's parameters are left out, as computing them may cost a search."""
    key, outcome = {"key": KEY.encode(group.key)}, group.outcome
    if isinstance(outcome, Failure):
        return key | {"status": int(outcome.status), "reason": outcome.reason}
    if isinstance(outcome, StreamState):
        mixture, summary, stream = None, None, schema.SNAPSHOT.encode(outcome.stream.snapshot())
    else:
        mixture, summary, stream = outcome.mixture, schema.SUMMARY.encode(outcome.summary), None
    return key | model.parameter_entries(mixture) | {"summary": summary, "stream": stream}


def _decode_group(record: Any, where: str) -> Group:
    key = KEY.decode(entry(record, "key", where), where)
    if "status" in record:
        status = Status(INT.decode(record["status"], where))
        return Group(key, Failure(status, TEXT.decode(entry(record, "reason", where), where)))
    return Group(key, restored(model.from_document(record | _TOP_LEVEL_ENTRIES)))


def _decode_groups(records: Any, where: str) -> dict[Key, Group]:
    groups = (_decode_group(each, where) for each in LIST.decode(records, where))
    return {identity(group.key): group for group in groups}


def _encode_coordinate(variable: Any) -> dict[str, Any]:
    """Encode an xarray coordinate. Numbers and times become an array, and other values a list."""
    array = variable.to_numpy()
    is_numeric = array.dtype.kind in "biufMm"
    values = array.astype(np.int64) if array.dtype.kind in "uMm" else array
    return {
        "dims": list(variable.dims),
        "shape": list(array.shape),
        "dtype": array.dtype.str if is_numeric else "O",
        "values": values if is_numeric else list(map(plain, array.ravel())),
        "attributes": {str(k): plain(v) for k, v in variable.attrs.items() if np.isscalar(v)},
    }


def _decode_coordinates(entries: Any, where: str) -> Any:
    """Return the saved coordinates as an xarray Dataset."""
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
GROUPS = Codec(lambda groups: list(map(encode_group, groups.values())), _decode_groups)
MAPS = codec.mapping(ARRAY)
COORDINATES = Codec(
    lambda dataset: {str(name): _encode_coordinate(v) for name, v in dataset.variables.items()},
    _decode_coordinates,
)


@dataclass
class GroupProgress:
    """What a checkpoint saves: the finished ``groups`` or ``tiles``, and the ``running`` fits."""

    tally: Tally | None = None
    groups: dict[Key, Group] = field(default_factory=dict)
    running_keys: list[Key] = field(default_factory=list)  # the key of each running fit
    running: list[FitState] = field(default_factory=list)
    tiles: dict[str, Maps] = field(default_factory=dict)
    checkpoint: Checkpoint | None = field(default=None, init=False)
    _next_save: float = field(default=0.0, init=False)

    def save(self) -> None:
        """Write the checkpoint, if there is one, and set the time when the next save is due."""
        if self.checkpoint:
            began = time.monotonic()
            self.checkpoint.save(self)
            self._next_save = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - began)

    def save_if_due(self) -> None:
        """Save, unless the last save was so recent that saving would slow the fit."""
        if time.monotonic() >= self._next_save:
            self.save()


PROGRESS = codec.record(
    GroupProgress,
    tally=codec.optional(schema.TALLY),
    groups=GROUPS,
    running_keys=sequence(KEY),
    running=sequence(schema.FIT_STATE),
    tiles=codec.mapping(MAPS),
)
