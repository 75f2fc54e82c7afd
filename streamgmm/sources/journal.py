"""Messages that their source will not give again, and that are not yet in the saved state."""

from __future__ import annotations

import contextlib
import json
import os
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import IO

from streamgmm.core.exceptions import InputError
from streamgmm.io import system
from streamgmm.io.files import naming, replacing

Entry = tuple[int, str, str]  # number, topic, payload

_MOST_WAITING, _MOST_BYTES = 20_000, 2**26


class Journal:
    """One thread adds and another takes. An entry can be taken before it is written.

    The state keeps ``taken``, so nothing is learned twice.
    """

    def __init__(self, state_path: str, source: str, taken: int) -> None:
        self._path = Path(os.path.realpath(state_path) + ".journal")
        self._source, self.taken = source, taken
        self._changed = threading.Condition()
        self._waiting = [each for each in self._left_behind() if each[0] > taken]
        self._unwritten: list[Entry] = []
        self._last = self._waiting[-1][0] if self._waiting else taken
        self._file = self._rewritten()

    def _left_behind(self) -> list[Entry]:
        """A last line that is cut short was never acknowledged, and will come again."""
        lines = self._path.read_bytes().split(b"\n")[:-1] if self._path.exists() else []
        try:
            entries = [
                (source, number, topic, payload)
                for source, number, topic, payload in map(json.loads, lines)
            ]
        except (ValueError, TypeError):
            raise InputError(
                f"{self._path} is damaged. Move it away to go on without its messages."
            ) from None
        if entries and entries[0][0] != self._source:
            raise InputError(
                f"{self._path} holds unsaved messages from {entries[0][0]}. "
                "Stream from there once more first."
            )
        return [entry[1:] for entry in entries]

    def _write(self, file: IO[str], entries: Iterable[Entry], sync: bool) -> None:
        file.write("".join(json.dumps([self._source, *each]) + "\n" for each in entries))
        file.flush()
        if sync:
            system.sync(file)

    def _rewritten(self) -> IO[str]:
        written = self._last - len(self._unwritten)
        with naming(self._path), replacing(self._path) as partial, open(partial, "w") as file:
            self._write(file, (each for each in self._waiting if each[0] <= written), sync=True)
        return open(self._path, "a")

    @property
    def is_large(self) -> bool:
        with self._changed:
            return self._file.tell() > _MOST_BYTES

    def has_room(self, seconds: float) -> bool:
        with self._changed:
            return self._changed.wait_for(
                lambda: len(self._waiting) < _MOST_WAITING and not self.is_large, seconds
            )

    def add(self, messages: list[tuple[str, str]]) -> None:
        """Each is a topic and a payload."""
        with self._changed:
            entries = [(number, *each) for number, each in enumerate(messages, self._last + 1)]
            self._waiting += entries
            self._unwritten += entries
            self._last += len(entries)
            self._changed.notify_all()

    def write(self, sync: bool = True) -> None:
        """All that was added then survives a kill; with ``sync``, a power cut too."""
        with self._changed, naming(self._path):
            self._write(self._file, self._unwritten, sync)
            self._unwritten = []

    def waiting(self, seconds: float, more_than: int = 0) -> list[Entry]:
        """All that is, as soon as there are enough."""
        with self._changed:
            self._changed.wait_for(lambda: len(self._waiting) > more_than, seconds)
            return list(self._waiting)

    def take(self, count: int) -> None:
        with self._changed:
            self.taken = self._waiting[count - 1][0] if count else self.taken
            del self._waiting[:count]
            self._changed.notify_all()

    def forget_taken(self) -> None:
        """What has been taken is in the saved state."""
        with self._changed:
            if self._file.tell():
                self._file.close()
                self._file = self._rewritten()
            self._changed.notify_all()

    def close(self) -> None:
        with contextlib.suppress(OSError):  # a write that failed has been reported
            self._file.close()
            if not self._path.stat().st_size:
                self._path.unlink()
