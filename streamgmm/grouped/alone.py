"""The fit of one group whose rows are all at hand, exactly as an estimator fits an array."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamgmm.batch.fit import BatchFit, ProgressListener
from streamgmm.batch.reads import Reads
from streamgmm.batch.settings import FitSettings
from streamgmm.batch.summary import Summary
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.screening import BadValueError, Screened, Tally, screen
from streamgmm.engine.held import Held
from streamgmm.engine.passes import Progress
from streamgmm.engine.tasks import Job, Keeper, Outcome
from streamgmm.estimator.state import BatchState
from streamgmm.grouped.outcomes import Failure, Status
from streamgmm.inputs.source import Block
from streamgmm.search.starts import Start

_LEAST_ROWS = 2  # for each component


class Fault(NamedTuple):
    """A bad value, and its row."""

    row: int
    column: int | None
    problem: str

    @property
    def status(self) -> Status:
        return Status.MISSING_VALUES if "NaN" in self.problem else Status.BAD_VALUE


@dataclass(frozen=True, eq=False)
class Recipe:
    """How every group is fitted. The ``features`` are names, or else positions."""

    settings: FitSettings
    features: Sequence[str | int]
    logarithmic: bool

    def from_last(self, mixture: Gaussians | None) -> Recipe:
        """For a warm start."""
        if mixture is None:
            return self
        start = Start(mixture.weights, mixture.means, mixture.covariances)
        settings = replace(self.settings, sizes=(len(mixture),), kinds=(mixture.kind,), start=start)
        return replace(self, settings=settings)

    def screened(self, block: Block) -> Screened | Fault:
        """Rows that have no values at all are dropped, whatever the policy, if all are such."""
        missing, extras = self.settings.missing, self.settings.extras
        if missing == "raise" and np.isnan(extras.locations(block.locations[:1])).all():
            missing = "drop" if np.isnan(extras.locations(block.locations)).all() else missing
        try:
            return screen(block.locations, block.weights, missing, self.logarithmic, extras=extras)
        except BadValueError as error:
            return Fault(error.row, error.column, error.problem)

    def refusal(self, tally: Tally) -> Failure | None:
        """Why such rows are not worth a fit."""
        if not tally.n_used:
            return Failure.of(Status.NO_DATA)
        k, count = self.settings.sizes[0], max(tally.n_used, tally.effective_size)
        if count < _LEAST_ROWS * k and not all(self.settings.start.parts):
            reason = (
                f"It has {count:g} usable row{'s' * (count != 1)}, and needs {_LEAST_ROWS * k}."
            )
            return Failure(Status.TOO_FEW_ROWS, reason)
        return None

    def fit(self, block: Block) -> BatchState | Failure | Fault:
        screened = self.screened(block)
        if isinstance(screened, Fault):
            return screened
        if refusal := self.refusal(screened.tally):
            return refusal
        fit = BatchFit(self.settings, self.features, ProgressListener())
        try:
            Reads(_AtHand(screened), fit).run()
        except ValueError as error:
            return failure_from(error)
        return result_of(fit)


def failure_from(error: ValueError) -> Failure:
    """A fit refuses too few distinct rows, and a column that has no values."""
    if "has the label" in str(error):
        return Failure(Status.BAD_VALUE, str(error))
    is_empty = "no values" in str(error)
    return Failure(Status.NO_DATA if is_empty else Status.TOO_FEW_ROWS, str(error))


def result_of(fit: BatchFit) -> BatchState:
    survey = fit.state.survey
    return BatchState(
        fit.best_candidate.current, Summary.of(fit), None, None, survey.rows if survey else None
    )


@dataclass
class _AtHand:
    screened: Screened
    in_memory, n_tasks = True, 1

    @property
    def n_rows(self) -> int:
        return self.screened.tally.n_rows

    def run_and_keep(
        self, job: Job | None, keeper: Keeper | None, progress: Progress | None, fingerprinted: bool
    ) -> tuple[Outcome, Held]:
        rows, kept, tally = self.screened
        positions = np.arange(len(rows)) if kept is None else kept
        result = job and job(rows, lambda: positions)
        return Outcome(tally, result), Held([keeper and keeper(None, rows, positions)])
