"""Messages that have been acknowledged, but are not yet in the saved state."""

from __future__ import annotations

import contextlib
import json
import os
import threading
from collections import deque
from collections.abc import Iterable
from pathlib import Path
from typing import IO

from streamgmm.inputs.files import replacing

Entry = tuple[int, str, str]  # number, topic, payload

_MOST_WAITING, _MOST_BYTES = 20_000, 2**26


class Journal:
    """One thread appends and another takes.

    The state keeps ``taken``, so nothing is learned twice.
    """

    def __init__(self, path: Path, source: str, taken: int) -> None:
        self._path, self._source, self.taken = path, source, taken
        self._changed = threading.Condition()
        self._waiting = deque(each for each in self._left_behind() if each[0] > taken)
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
            raise ValueError(
                f"{self._path} is damaged. Move it away to go on without its messages."
            ) from None
        if entries and entries[0][0] != self._source:
            raise ValueError(
                f"{self._path} holds unsaved messages from {entries[0][0]}. "
                "Stream from there once more first."
            )
        return [entry[1:] for entry in entries]

    def _write(self, file: IO[str], entries: Iterable[Entry]) -> None:
        file.write("".join(json.dumps([self._source, *each]) + "\n" for each in entries))
        file.flush()
        os.fsync(file.fileno())

    def _rewritten(self) -> IO[str]:
        with replacing(self._path) as partial, open(partial, "w") as file:
            self._write(file, self._waiting)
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

    def append(self, messages: list[tuple[str, str]]) -> None:
        """Returns once the (topic, payload) pairs are on disk."""
        with self._changed:
            entries = [(number, *each) for number, each in enumerate(messages, self._last + 1)]
            self._write(self._file, entries)
            self._waiting += entries
            self._last += len(entries)
            self._changed.notify_all()

    def take(self, seconds: float) -> list[Entry]:
        """All that is waiting, as soon as there is any."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting, seconds)
            entries, self._waiting, self.taken = list(self._waiting), deque(), self._last
            self._changed.notify_all()
        return entries

    def forget_taken(self) -> None:
        """What has been taken is in the saved state."""
        with self._changed:
            self._file.close()
            self._file = self._rewritten()
            self._changed.notify_all()

    def close(self) -> None:
        self._file.close()
        with contextlib.suppress(FileNotFoundError):
            if not self._path.stat().st_size:
                self._path.unlink()
