"""The loop that polls a source, learns its rows and saves, until it ends or is stopped."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, Protocol

from streamgmm.core.arrays import Array
from streamgmm.engine.blas import single_threaded_blas
from streamgmm.online.learning import RowScores
from streamgmm.sources.base import Batch, StreamSource

OnScores = Callable[[Batch, RowScores], None]

_WORK_FOR_EACH_SAVE = 4  # times as long as a save takes, or a large state would do little else


class Learner(Protocol):
    @property
    def gaps_allowed(self) -> bool:
        """Whether it can learn from a row with some values missing."""

    def refusals(self, batch: Batch) -> dict[str, Array]:
        """The rows that it will not learn, by the reason."""

    def learn(self, batch: Batch, source: StreamSource, scored: bool) -> RowScores | None:
        """Learn all of the batch, or none."""

    def save(self, position: dict[str, Any] | None, n_skipped: int) -> None:
        """Save what was learned together with the position in the source, atomically."""


class Loop:
    """Saves after ``save_every`` rows, after ``save_interval`` seconds, and at the end."""

    def __init__(
        self, source: StreamSource, learner: Learner, save_every: int, save_interval: float
    ) -> None:
        self._source, self._learner = source, learner
        self._save_every, self._save_interval = save_every, save_interval
        self._wait = save_interval
        self.n_rows = self.n_unsaved = 0
        self.is_stopping = False
        self._saved_at, self._saved_skipped = time.monotonic(), source.reporter.n_skipped

    def stop(self) -> None:
        """End after the current batch. Safe in a signal handler, or from another thread."""
        self.is_stopping = True

    def run(
        self, on_scores: OnScores | None = None, on_poll: Callable[[], None] | None = None
    ) -> None:
        """``on_scores`` is given each batch that was learned, with its scores."""
        with single_threaded_blas():
            while not self.is_stopping and (batch := self._poll()) is not None:
                self._learn(batch, on_scores)
                if self._is_save_due():
                    self._save()
                if on_poll:
                    on_poll()
            self._save()

    def _poll(self) -> Batch | None:
        try:
            return self._source.poll()
        except (OSError, ValueError):
            self._save()  # what was learned is sound
            raise

    def _learn(self, batch: Batch, on_scores: OnScores | None) -> None:
        if batch.ids:
            batch = self._source.usable(batch, self._learner.gaps_allowed)
        if batch.ids:
            batch = self._source.without(batch, self._learner.refusals(batch))
        if not batch.ids:
            return
        scores = self._learner.learn(batch, self._source, scored=on_scores is not None)
        self.n_rows += len(batch.ids)
        self.n_unsaved += len(batch.ids)
        if scores and on_scores:
            try:
                on_scores(batch, scores)
            except BrokenPipeError:  # whoever read the scores has had enough
                self._save()
                raise

    def _is_save_due(self) -> bool:
        source = self._source
        if source.needs_saving or self.n_unsaved >= self._save_every:
            return True
        has_skipped = source.reporter.n_skipped != self._saved_skipped
        has_changed = bool(self.n_unsaved) or has_skipped or source.has_unsaved
        return has_changed and time.monotonic() >= self._saved_at + self._wait

    def _save(self) -> None:
        n_skipped, began = self._source.reporter.n_skipped, time.monotonic()
        self._learner.save(self._source.position(), n_skipped)
        self._source.saved()
        self.n_unsaved, self._saved_at, self._saved_skipped = 0, time.monotonic(), n_skipped
        self._wait = max(self._save_interval, _WORK_FOR_EACH_SAVE * (self._saved_at - began))
