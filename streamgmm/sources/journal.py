"""Keep on disk the messages that are not in the saved state, and that will not come again."""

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

_MOST_WAITING, _MOST_BYTES = 20_000, 2**26  # These limit the queue's entries and the file's size.


class Journal:
    """A queue with a copy on disk. One thread adds entries, and another takes them.

    An entry can be taken before it is written. The state saves the number of the last entry that
    was ``taken``, so nothing is learned twice.
    """

    def __init__(self, state_path: str, source: str, taken: int) -> None:
        self._path = Path(os.path.realpath(state_path) + ".journal")
        self._source, self.taken = source, taken
        self._changed = threading.Condition()
        self._waiting = [each for each in self._read_entries() if each[0] > taken]
        self._unwritten: list[Entry] = []
        self._last = self._waiting[-1][0] if self._waiting else taken
        self._file = self._rewrite()

    def _read_entries(self) -> list[Entry]:
        """Read what an earlier run left. An incomplete last line was never acknowledged."""
        lines = self._path.read_bytes().split(b"\n")[:-1] if self._path.exists() else []
        try:
            records = list(map(json.loads, lines))
            entries = [(number, topic, payload) for _, number, topic, payload in records]
        except (ValueError, TypeError):
            raise InputError(
                f"{self._path} is damaged. Move it away to go on without its messages."
            ) from None
        if records and records[0][0] != self._source:
            raise InputError(
                f"{self._path} holds unsaved messages from {records[0][0]}. "
                "Stream from there once more first."
            )
        return entries

    def _write(self, file: IO[str], entries: Iterable[Entry], sync: bool) -> None:
        file.write("".join(json.dumps([self._source, *each]) + "\n" for each in entries))
        file.flush()
        if sync:
            system.sync(file)

    def _rewrite(self) -> IO[str]:
        """Replace the file by one without the entries that were taken, and open it to append."""
        written = self._last - len(self._unwritten)
        with naming(self._path), replacing(self._path) as partial, open(partial, "w") as file:
            self._write(file, (each for each in self._waiting if each[0] <= written), sync=True)
        return open(self._path, "a")

    @property
    def is_large(self) -> bool:
        """Whether the file is over its size limit. Saving the state lets it shrink."""
        with self._changed:
            return self._file.tell() > _MOST_BYTES

    def has_room(self, seconds: float) -> bool:
        """Return whether more entries may be added. Wait up to ``seconds`` for that."""
        with self._changed:
            return self._changed.wait_for(
                lambda: len(self._waiting) < _MOST_WAITING and not self.is_large, seconds
            )

    def add(self, messages: list[tuple[str, str]]) -> None:
        """Add pairs of a topic and a payload to the queue."""
        with self._changed:
            entries = [(number, *each) for number, each in enumerate(messages, self._last + 1)]
            self._waiting += entries
            self._unwritten += entries
            self._last += len(entries)
            self._changed.notify_all()

    def write(self, sync: bool = True) -> None:
        """Write the new entries, so that they survive a kill, and with ``sync`` a power cut."""
        with self._changed, naming(self._path):
            self._write(self._file, self._unwritten, sync)
            self._unwritten = []

    def waiting(self, seconds: float, more_than: int = 0) -> list[Entry]:
        """Return the entries not yet taken.

        First wait, for up to ``seconds``, until their number is above ``more_than``.
        """
        with self._changed:
            self._changed.wait_for(lambda: len(self._waiting) > more_than, seconds)
            return list(self._waiting)

    def take(self, count: int) -> None:
        """Remove the first ``count`` entries from the queue. They stay in the file until a save."""
        with self._changed:
            self.taken = self._waiting[count - 1][0] if count else self.taken
            del self._waiting[:count]
            self._changed.notify_all()

    def forget_taken(self) -> None:
        """Remove the taken entries from the file, because the saved state now has them."""
        with self._changed:
            if self._file.tell():
                self._file.close()
                self._file = self._rewrite()
            self._changed.notify_all()

    def close(self) -> None:
        """Close the file, and delete it if it is empty."""
        with contextlib.suppress(OSError):  # A write that failed has already been reported.
            self._file.close()
            if not self._path.stat().st_size:
                self._path.unlink()
