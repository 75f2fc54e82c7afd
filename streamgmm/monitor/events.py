"""The start and the end of an episode, as JSON. docs/alarms.md lists the entries."""

from __future__ import annotations

import hashlib
import json
from typing import Any

from streamgmm.inputs.columns.keys import Key
from streamgmm.inputs.columns.times import written
from streamgmm.monitor.causes import Cause
from streamgmm.monitor.verdicts import Event

_MESSAGES = {"end": "back to normal", "accepted": "it has lasted, and is the new normal"}


def key_text(key: Key) -> str:
    """For a label or a line. The key of an event has its parts in a list."""
    if key is None:
        return ""
    return ",".join(map(str, key)) if isinstance(key, tuple | list) else str(key)


def start(
    key: Key, kind: str, row: int, time: float, message: str, values: dict[str, Any], cause: Cause
) -> Event:
    """Its id depends on the row alone, so the same row gives the same id after a crash."""
    key = list(key) if isinstance(key, tuple) else key
    mark = json.dumps([key, kind, row, written(time), sorted(filter(_is_there, values.items()))])
    name = hashlib.sha256(mark.encode()).hexdigest()[:16]
    return {
        "id": name,
        "episode": name,
        "event": "start",
        "kind": kind,
        "key": key,
        "row": row,
        "time": written(time),
        "message": message,
        "values": values,
        "cause": cause,
    }


def _is_there(item: tuple[str, Any]) -> bool:
    return item[1] is not None


def end(started: Event, how: str, row: int, time: float) -> Event:
    """``how`` is "end" or "accepted"."""
    return {
        "id": f"{started['id']}-{how}",
        "episode": started["id"],
        "event": how,
        "kind": started["kind"],
        "key": started["key"],
        "row": row,
        "time": written(time),
        "message": "rows arrive again" if started["kind"] == "silent" else _MESSAGES[how],
        "start_row": started["row"],
        "start_time": started["time"],
    }


def spread(started: Event, event: Event) -> Event:
    """What would have been the start of an episode, had none been open."""
    name = f"{started['id']}-{event['cause'][0]['feature']}"
    return event | {"id": name, "episode": started["id"], "event": "spread"}
