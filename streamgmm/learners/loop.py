"""The loop that polls a source, learns its rows and saves, until the source ends or is stopped."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

from streamgmm.core.exceptions import InputError
from streamgmm.engine.blas import single_threaded_blas
from streamgmm.learners.state_file import StateFile
from streamgmm.sources.base import Batch, StreamSource

OnScores = Callable[[Batch, Any], None]

_TICK_SECONDS = 0.5  # The least time between two calls of ``on_tick``.
_INTERVAL = 5.0  # The default number of seconds between saves.
# Wait at least this many times as long as the last save took, so that most time goes to learning.
_LEAST_WAIT_IN_SAVE_TIMES = 4
# To limit the wear of an SD card, timed saves write at most this many bytes per row or per second:
# 70 MB a day at one row a second. The overhead is about what a file system adds to each save.
_BYTES_A_ROW, _OVERHEAD_BYTES = 800, 2**14


class Loop:
    """Gives the rows of a source to the learner in a state ``file``, and saves that file.

    It saves after ``save_every`` rows, after ``interval`` seconds, and at the end. With no
    ``interval``, the larger the file is, the more rows or time must pass between saves.
    """

    def __init__(
        self, source: StreamSource, file: StateFile[Any], save_every: int, interval: float | None
    ) -> None:
        self.source, self.state_file = source, file
        self._save_every, self._interval = save_every, interval
        self._wait_seconds, self._save_bytes = interval or _INTERVAL, 0
        self.n_rows = self.n_unsaved = self.n_polled = 0
        self.is_stopping = False
        self._began = self._saved_at = self._ticked_at = time.monotonic()
        self._kept_at = -math.inf  # So the first rows, and the settings, are saved at once.
        self._saved_skipped = source.reporter.n_skipped

    @property
    def progress(self) -> str:
        rate = self.n_rows / (time.monotonic() - self._began)
        return f"{self.n_rows:,} rows  {rate:,.0f} rows/s"

    def check_has_rows(self) -> None:
        """Raise an error if nothing was learned, unless the loop was stopped before any input."""
        n_skipped = self.source.reporter.n_skipped
        if self.state_file.learner.is_empty and (n_skipped or not self.is_stopping):
            raise InputError(f"The source gave no usable rows ({n_skipped:,} were skipped).")

    def stop(self) -> None:
        """End after the current batch. A signal handler or another thread may call this."""
        self.is_stopping = True

    def run(
        self,
        on_scores: OnScores | None = None,
        on_tick: Callable[[], None] | None = None,
        on_end: Callable[[], None] | None = None,
    ) -> None:
        """Learn and save until the source ends or ``stop`` is called.

        ``on_scores`` gets each batch with its scores. ``on_tick`` is called about twice a second,
        and ``on_end`` once before the last save.
        """
        with single_threaded_blas():
            try:
                while not self.is_stopping and (batch := self._poll()) is not None:
                    self._learn(batch, on_scores)
                    self._save_if_due()
                    if on_tick and (now := time.monotonic()) >= self._ticked_at + _TICK_SECONDS:
                        self._ticked_at = now
                        on_tick()
                if on_end:
                    on_end()
            except BrokenPipeError:  # the program that read the output has closed it
                self._save()
                raise
            self._save()

    def _poll(self) -> Batch | None:
        """Return the next batch, or None at the end. If the source fails, save before raising."""
        try:
            return self.source.poll()
        except (OSError, InputError):
            self._save()
            raise

    def _learn(self, batch: Batch, on_scores: OnScores | None) -> None:
        """Skip the rows that the learner cannot use, and learn the others."""
        source, learner = self.source, self.state_file.learner
        self.n_polled = len(batch.ids)
        if batch.ids:
            batch = source.usable(batch, learner.allows_missing, learner.takes_empty_rows)
        if batch.ids and batch.keys:
            batch = source.without(batch, learner.refusals(batch.keys))
        if not batch.ids:
            return
        scores = self.state_file.update(batch, source, scored=on_scores is not None)
        self.n_rows += len(batch.ids)
        self.n_unsaved += len(batch.ids)
        if on_scores:
            on_scores(batch, scores)

    def _save_if_due(self) -> None:
        """Save if the source needs that, or if enough rows or time have passed."""
        source, now = self.source, time.monotonic()
        has_skipped = source.reporter.n_skipped != self._saved_skipped
        has_changed = bool(self.n_unsaved) or has_skipped or source.has_unsaved
        if source.is_next_in_doubt:  # The next batch ends in a line that may be half written.
            self._save()
            self.state_file.prepare_undo()
        elif source.needs_saving or self.n_unsaved >= self._save_every:
            self._save()
        elif has_changed and now >= self._kept_at + self._wait_seconds:
            allowed_bytes = _BYTES_A_ROW * max(self.n_unsaved, now - self._saved_at)
            if self._interval or allowed_bytes >= self._save_bytes:
                self._save()
            else:
                source.keep()  # The save is postponed, so the source must keep its rows safe.
                self._kept_at = now

    def _save(self) -> None:
        """Save the state file, tell the source, and set how long to wait for the next save."""
        n_skipped, began = self.source.reporter.n_skipped, time.monotonic()
        size = self.state_file.save(self.source.position(), n_skipped)
        self.source.saved()
        self._saved_at = self._kept_at = time.monotonic()
        self.n_unsaved, self._saved_skipped = 0, n_skipped
        self._save_bytes = size and size + _OVERHEAD_BYTES
        least_wait = _LEAST_WAIT_IN_SAVE_TIMES * (self._saved_at - began)
        self._wait_seconds = max(self._interval or _INTERVAL, least_wait)
