"""Tells a message that comes again from a new one, by the number that its sensor gave it."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from streamgmm.core.exceptions import InputError

_MOST_TOPICS = 100_000  # whose numbers are kept; the least recent go first
_MOST_DIGESTS = 2**14  # more than the messages that can be in the journal and unacknowledged


class Sequences:
    """A number that falls below half of the last is a restart, unless the message is known."""

    def __init__(self, field: str, saved: dict[str, Any], say: Callable[[str], None]) -> None:
        self._field, self._say = field, say
        self._last: dict[str, int] = dict(saved.get("sequences", {}))
        digests = np.frombuffer(base64.b64decode(saved.get("digests", "")), "<u4")
        self._digests = dict.fromkeys(digests.tolist())

    def number_in(self, fields: dict[str, Any]) -> int:
        value = fields.get(self._field)
        if not (type(value) is int or (type(value) is float and value.is_integer())):
            raise InputError(f"its sequence field {self._field!r} is not a whole number")
        return int(value)

    def repeat(self, topic: str, number: int, payload: str) -> str | None:
        """Why a message is one; None if it is new, and it is then remembered."""
        last, digest = self._last.get(topic, number - 1), zlib.crc32(f"{topic} {payload}".encode())
        if digest in self._digests and number != last + 1:
            return f"it repeats the message with sequence number {number}"
        if last / 2 <= number <= last:
            return f"sequence number {number} is not after {last}"
        if number <= last:
            self._say(f"The counter on {topic!r} has restarted, from {last} to {number}. Going on.")
        _remember(self._last, topic, number, _MOST_TOPICS)
        _remember(self._digests, digest, None, _MOST_DIGESTS)
        return None

    def saved(self) -> dict[str, Any]:
        digests = base64.b64encode(np.array(list(self._digests), "<u4").tobytes()).decode()
        return {"sequences": dict(self._last), "digests": digests}


def _remember(recent: dict[Any, Any], key: Any, value: Any, most: int) -> None:
    recent.pop(key, None)
    recent[key] = value
    if len(recent) > most + most // 8:  # one by one, finding a dict's first key grows slow
        for old in list(recent)[:-most]:
            del recent[old]
