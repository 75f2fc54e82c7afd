"""Builds the events that start and end an episode. docs/alarms.md lists the entries."""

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
    """Return a key as text. A key with several parts may be a tuple or a list."""
    if key is None:
        return ""
    return ",".join(map(str, key)) if isinstance(key, tuple | list) else str(key)


def start(
    key: Key, kind: str, row: int, time: float, message: str, values: dict[str, Any], cause: Cause
) -> Event:
    """Return the event that starts an episode. A repeat after a crash gets the same id."""
    key = list(key) if isinstance(key, tuple) else key
    present = sorted(item for item in values.items() if item[1] is not None)
    mark = json.dumps([key, kind, row, written(time), present])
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


def end(started: Event, how: str, row: int, time: float) -> Event:
    """Return the event that ends an episode. ``how`` is "end" or "accepted"."""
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
    """Turn ``event`` into a report that the episode ``started`` has reached another feature."""
    name = f"{started['id']}-{event['cause'][0]['feature']}"
    return event | {"id": name, "episode": started["id"], "event": "spread"}
