"""Finds, by the wall clock, the sensors of a live source whose rows have stopped arriving."""

from __future__ import annotations

import time
from collections.abc import Iterable
from typing import Any

from streamgmm.core.exceptions import InputError
from streamgmm.grouped.records import KEY
from streamgmm.inputs.columns.keys import Key, identity
from streamgmm.monitor.rules import longest_after, longest_allowed
from streamgmm.storage.codec import FLOAT, INT, LIST, Codec, optional, sequence

_LEAST_SECONDS = 10.0  # A shorter pause may be due to the network or a busy machine.


def _decode_arrival(saved: Any, where: str) -> tuple[Key, float, int]:
    """Decode one sensor's saved key, longest recent pause, and number of arrivals."""
    if len(LIST.decode(saved, where)) != 3:
        raise InputError(f"an entry of {where} is not a key, a pause and a count")
    key, longest, count = saved
    return optional(KEY).decode(key, where), FLOAT.decode(longest, where), INT.decode(count, where)


ARRIVALS = sequence(Codec(list, _decode_arrival))  # what ``Arrivals.saved`` returns


class Arrivals:
    """Tracks the pauses between the arrivals of each sensor's rows, to find silent sensors.

    The rows' own times cannot be used for this, because rows may arrive in bursts.
    A restart counts as an arrival, because the rows that were sent meanwhile are still unread.
    """

    def __init__(self, saved: list[Any], silent_after: float) -> None:
        self._silent_after = silent_after  # in seconds; 0 means "auto"
        self._pauses = {identity(key): (longest, count) for key, longest, count in saved}
        self._last = dict.fromkeys(self._pauses, time.monotonic())

    def _allowed_pause(self, key: Key) -> float:
        return self._silent_after or max(longest_allowed(*self._pauses[key]), _LEAST_SECONDS)

    def note(self, keys: Iterable[Key]) -> None:
        """Record that rows with these keys have just arrived."""
        now = time.monotonic()
        for key in map(identity, keys):
            longest, count = self._pauses.setdefault(key, (0.0, 0))
            pause, self._last[key] = now - self._last.get(key, now), now
            self._pauses[key] = longest_after(longest, pause, self._allowed_pause(key)), count + 1

    def overdue(self) -> list[Key]:
        """Return the keys of the sensors that have sent nothing for too long."""
        now = time.monotonic()
        return [key for key, last in self._last.items() if now - last > self._allowed_pause(key)]

    def saved(self) -> list[Any]:
        """Return each sensor's key, longest recent pause and number of arrivals, for saving."""
        return [[key, *pauses] for key, pauses in self._pauses.items()]
