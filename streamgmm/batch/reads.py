"""Runs the passes that one fit asks for: over its input, or over the rows that it has kept."""

from __future__ import annotations

import time
from typing import Any, Protocol

from streamgmm.batch.fit import BatchFit, Steps
from streamgmm.batch.retained import Keeping, Retained, top_fraction
from streamgmm.core.data.validation import Tally
from streamgmm.core.exceptions import DataChangedError
from streamgmm.engine.passes import Progress, check_usable, warn_of_absent_chunks
from streamgmm.engine.persisted import Persisted
from streamgmm.engine.tasks import Job, Keeper, Outcome


class Readable(Protocol):
    """The attributes of a ``Reader`` that a fit needs."""

    in_memory: bool

    @property
    def n_rows(self) -> int | None: ...

    @property
    def n_tasks(self) -> int: ...

    def run_and_keep(
        self, job: Job | None, keeper: Keeper | None, progress: Progress | None, fingerprinted: bool
    ) -> tuple[Outcome, Persisted]: ...


def next_request(steps: Steps, result: Any) -> tuple[str, Job] | None:
    """Send a fit its last pass's ``result``. Return the next (stage, job), or None at the end."""
    try:
        return steps.send(result)
    except StopIteration:
        return None
    except RuntimeError as error:  # A generator turns a callback's StopIteration into this.
        if isinstance(error.__cause__, StopIteration):
            raise error.__cause__ from None
        raise


def check_unchanged(before: Tally | None, now: Tally) -> None:
    """Raise an error if this pass saw other data than the pass before it."""
    if before and before.n_rows != now.n_rows:
        raise DataChangedError(f"the data had {before.n_rows:,} rows and now has {now.n_rows:,}")
    if before and before.fingerprint != now.fingerprint:
        raise DataChangedError("the values differ")


class Reads:
    """Runs each pass that one fit asks for.

    Each read is ``fingerprinted`` (given a checksum), to detect data that changes between passes.
    Data in memory cannot change, so it gets a checksum only on request.
    """

    def __init__(self, reader: Readable, fit: BatchFit, fingerprinted: bool = False) -> None:
        self._reader, self._fit = reader, fit
        self._fingerprinted = fingerprinted or not reader.in_memory
        self.has_read = False

    def run(self) -> None:
        """Run passes until the fit is finished."""
        state = self._fit.state
        # A fit that resumes at its search must read the retained rows again first.
        if state.history and not state.candidates and self._keeping:
            self._pass("check", None)
        steps, result = self._fit.steps(), None
        while request := next_request(steps, result):
            result = self._pass(*request)
        if not self.has_read:  # The checkpoint was finished. Make sure that it is of this data.
            self._pass("check", None)

    @property
    def _keeping(self) -> Keeping | None:
        """Which rows the next read should keep in memory, or None if it need keep none.

        A later read may keep more than the first, because the number of rows is then known.
        """
        reader, fit, state = self._reader, self._fit, self._fit.state
        if not fit.may_read_again:
            return None
        n_rows = state.tally.n_rows if state.tally and state.candidates else reader.n_rows
        seed = fit.settings.seed
        keeping = Keeping.within(fit.room, n_rows, reader.n_tasks, reader.in_memory, seed)
        if fit.retained and fit.retained.fraction >= keeping.fraction:
            return None
        if keeping.fraction == 1 and not reader.in_memory:
            return keeping if fit.room >= 1 else None
        return keeping if fit.makes_a_level(keeping.fraction * (n_rows or 0)) else None

    def _pass(self, stage: str, job: Job | None) -> Any:
        """Run one job and return its result. If all rows are retained, the input is not read."""
        fit, began = self._fit, time.perf_counter()
        fit.listener.begin(stage, len(fit.state.history) + 1)
        if job and fit.state.tally and fit.retained and fit.retained.fraction == 1:
            tally, result = fit.state.tally, fit.retained.apply(job, fit.listener.advance)
        else:
            tally, result, _ = self._read(job)
        fit.has_counted(tally, time.perf_counter() - began)
        return result

    def _read(self, job: Job | None) -> Outcome:
        """Run one job over the input, check that it has not changed, and keep some rows."""
        fit, keeping = self._fit, self._keeping
        if keeping:
            fit.retain(None)
        advance = fit.listener.advance
        outcome, shares = self._reader.run_and_keep(job, keeping, advance, self._fingerprinted)
        check_unchanged(fit.state.tally, outcome.tally)
        if not self.has_read:
            warn_of_absent_chunks(outcome.tally.absent_chunks)
        check_usable(outcome)
        if keeping:
            most = top_fraction(outcome.tally.n_rows, fit.room)
            fit.retain(Retained(shares, keeping).thinned(most))
        self.has_read = True
        return outcome
