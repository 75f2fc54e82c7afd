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

_TICK_SECONDS = 0.5
_INTERVAL = 5.0  # seconds between saves, by default
_WORK_FOR_EACH_SAVE = 4  # times as long as a save takes, so that a large state has time to learn
# Saves may write so much for each row or second, so that an SD card lasts: 70 MB a day at a row a
# second. The overhead is about what a file system adds to a save.
_BYTES_A_ROW, _OVERHEAD_BYTES = 800, 2**14


class Loop:
    """Saves after ``save_every`` rows, after ``interval`` seconds, and at the end.

    With no ``interval``, a larger file waits for more rows or more time between saves.
    """

    def __init__(
        self, source: StreamSource, file: StateFile[Any], save_every: int, interval: float | None
    ) -> None:
        self.source, self.state_file = source, file
        self._save_every, self._interval = save_every, interval
        self._wait, self._save_bytes = interval or _INTERVAL, 0
        self.n_rows = self.n_unsaved = self.n_polled = 0
        self.is_stopping = False
        self._began = self._saved_at = self._ticked_at = time.monotonic()
        self._kept_at = -math.inf  # the first rows are saved at once, and the settings with them
        self._saved_skipped = source.reporter.n_skipped

    @property
    def progress(self) -> str:
        rate = self.n_rows / (time.monotonic() - self._began)
        return f"{self.n_rows:,} rows  {rate:,.0f} rows/s"

    def check_has_rows(self) -> None:
        """Refuse a learner that is still empty, unless it was stopped before any row came."""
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
        """Run to the end. ``on_scores`` gets each batch and its results; ``on_tick`` runs often."""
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
        try:
            return self.source.poll()
        except (OSError, InputError):
            self._save()  # the source failed, but what was learned from it is sound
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
        if source.is_next_in_doubt:
            self._save()
            self.state_file.prepare_undo()
        elif source.needs_saving or self.n_unsaved >= self._save_every:
            self._save()
        elif has_changed and now >= self._kept_at + self._wait:
            allowed_bytes = _BYTES_A_ROW * max(self.n_unsaved, now - self._saved_at)
            if self._interval or allowed_bytes >= self._save_bytes:
                self._save()
            else:
                source.keep()
                self._kept_at = now

    def _save(self) -> None:
        n_skipped, began = self.source.reporter.n_skipped, time.monotonic()
        size = self.state_file.save(self.source.position(), n_skipped)
        self.source.saved()
        self._saved_at = self._kept_at = time.monotonic()
        self.n_unsaved, self._saved_skipped = 0, n_skipped
        self._save_bytes = size and size + _OVERHEAD_BYTES
        least = _WORK_FOR_EACH_SAVE * (self._saved_at - began)
        self._wait = max(self._interval or _INTERVAL, least)
