"""Tell a repeated message from a new one, by the sequence number that its sensor gave it."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from streamgmm.core.exceptions import InputError
from streamgmm.io.remote import input_errors

_MOST_TOPICS = 100_000  # Beyond this, the least recent topics are forgotten.
_MOST_DIGESTS = 2**14  # These checksums cover all messages that a broker may send again.


class Sequences:
    """Remembers the last number on each topic, and a checksum of each recent message.

    If a number falls below half of the last, and its message is new, the counter has restarted.
    """

    def __init__(self, field: str, saved: dict[str, Any], say: Callable[[str], None]) -> None:
        self._field, self._say = field, say
        self._last: dict[str, int] = dict(saved.get("sequences", {}))
        with input_errors("The state's record of recent messages is damaged"):
            digests = np.frombuffer(base64.b64decode(saved.get("digests", "")), "<u4")
        self._digests = dict.fromkeys(digests.tolist())

    def number_in(self, fields: dict[str, Any]) -> int:
        """Return the sequence number in a message's fields."""
        value = fields.get(self._field)
        if not (type(value) is int or (type(value) is float and value.is_integer())):
            raise InputError(f"its sequence field {self._field!r} is not a whole number")
        return int(value)

    def why_repeated(self, topic: str, number: int, payload: str) -> str | None:
        """Return why a message is a repeat. If it is new, remember it and return None."""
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
        """Return the JSON to save with the state, from which ``__init__`` restores this object."""
        digests = base64.b64encode(np.array(list(self._digests), "<u4").tobytes()).decode()
        return {"sequences": dict(self._last), "digests": digests}


def _remember(recent: dict[Any, Any], key: Any, value: Any, most: int) -> None:
    """Store ``value`` as the newest entry, and keep only about the ``most`` newest entries."""
    recent.pop(key, None)
    recent[key] = value
    if len(recent) > most + most // 8:  # Removing the oldest keys one at a time is slow.
        for old in list(recent)[:-most]:
            del recent[old]
