"""Fits one group whose rows are all in memory, exactly as an estimator fits an array."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamgmm.batch.fit import BatchFit, ProgressListener
from streamgmm.batch.reads import Reads
from streamgmm.batch.settings import FitSettings
from streamgmm.batch.summary import Summary
from streamgmm.core.arrays import Array
from streamgmm.core.data.validation import (
    BadValueError,
    MissingValueError,
    Tally,
    ValidRows,
    validate,
)
from streamgmm.core.model.family import Components
from streamgmm.engine.passes import Progress
from streamgmm.engine.persisted import Persisted
from streamgmm.engine.tasks import Job, Keeper, Outcome
from streamgmm.estimator.state import BatchState
from streamgmm.grouped.outcomes import FAILURES, GROUP_ERRORS, Failure, Status, failure_from
from streamgmm.inputs.source import Block
from streamgmm.search.starts import Start

_LEAST_ROWS = 2  # A group needs this many rows for each component.


class BadValue(NamedTuple):
    """The first value of a group that cannot be used. ``column`` is None for the weight."""

    row: int
    status: Status
    column: int | None
    problem: str


@dataclass(frozen=True, eq=False)
class GroupSettings:
    """The settings that all groups share, with the methods that check and fit one group."""

    settings: FitSettings
    features: Sequence[str | int]  # their names, or their positions if they have none
    logarithmic: bool  # whether the weights are given as logarithms

    def starting_from(self, mixture: Components | None) -> GroupSettings:
        """Return the settings for a warm start from ``mixture``, if there is one."""
        if mixture is None:
            return self
        start = Start(mixture.weights, mixture.means, mixture.covariances)
        settings = replace(
            self.settings, sizes=(len(mixture),), families=(mixture.family,), start=start
        )
        return replace(self, settings=settings)

    def validated(self, block: Block, positions: Array | None = None) -> ValidRows | BadValue:
        """Return the usable rows, or the first bad value.

        If every value is NaN, the block counts as empty, even with ``missing="raise"``. If the
        rows' ``positions`` in the input are given, the row of a ``BadValue`` is such a position.
        """
        table, missing, auxiliary = block.locations, self.settings.missing, self.settings.auxiliary
        if missing == "raise" and np.isnan(auxiliary.locations(table[:1])).all():
            missing = "drop" if np.isnan(auxiliary.locations(table)).all() else missing
        try:
            return validate(table, block.weights, missing, self.logarithmic, auxiliary=auxiliary)
        except BadValueError as error:
            is_missing = isinstance(error, MissingValueError)
            status = Status.MISSING_VALUES if is_missing else Status.BAD_VALUE
            row = error.row if positions is None else int(positions[error.row])
            return BadValue(row, status, error.column, error.problem)

    def lack_of_rows(self, tally: Tally) -> Failure | None:
        """Return a failure if rows are too few. A fully given start needs only one row."""
        if not tally.n_used:
            return FAILURES[Status.NO_DATA]
        needed, n = _LEAST_ROWS * self.settings.sizes[0], max(tally.n_used, tally.effective_size)
        if n < needed and not all(self.settings.start.parts):
            reason = f"It has {n:g} usable row{'s' * (n != 1)}, and needs {needed}."
            return Failure(Status.TOO_FEW_ROWS, reason)
        return None

    def fit(self, block: Block, positions: Array | None = None) -> BatchState | Failure | BadValue:
        """Fit one group's rows. Return its model, or why it has none."""
        if isinstance(validated := self.validated(block, positions), BadValue):
            return validated
        if failure := self.lack_of_rows(validated.tally):
            return failure
        fit = BatchFit(self.settings, self.features, ProgressListener())
        try:
            Reads(_MemoryReader(validated), fit).run()
            return result_of(fit)
        except GROUP_ERRORS as error:
            return failure_from(error)


def result_of(fit: BatchFit) -> BatchState:
    """Return the best mixture of a finished fit, with its summary and its sample of rows."""
    sample = fit.state.survey.rows if fit.state.survey else None
    return BatchState(fit.best_candidate.current, Summary.of(fit), None, None, sample)


@dataclass
class _MemoryReader:
    """Runs a fit's passes over rows that are already validated, without dask."""

    validated: ValidRows
    in_memory, n_tasks = True, 1

    @property
    def n_rows(self) -> int:
        return self.validated.tally.n_rows

    def run_and_keep(
        self, job: Job | None, keeper: Keeper | None, progress: Progress | None, fingerprinted: bool
    ) -> tuple[Outcome, Persisted]:
        """Run the ``job`` on all rows. Also return the rows that the ``keeper`` chooses."""
        rows, kept, tally = self.validated
        positions = np.arange(len(rows)) if kept is None else kept
        result = job and job(rows, lambda: positions)
        return Outcome(tally, result), Persisted([keeper and keeper(None, rows, positions)])
