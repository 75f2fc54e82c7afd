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
from streamgmm.core.data.validation import BadValueError, Tally, ValidRows, validate
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.engine.passes import Progress
from streamgmm.engine.persisted import Persisted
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
        settings = replace(
            self.settings, sizes=(len(mixture),), families=(mixture.family,), start=start
        )
        return replace(self, settings=settings)

    def validated(self, block: Block) -> ValidRows | Fault:
        """Rows that have no values at all are dropped, whatever the policy, if all are such."""
        missing, auxiliary = self.settings.missing, self.settings.auxiliary
        if missing == "raise" and np.isnan(auxiliary.locations(block.locations[:1])).all():
            missing = "drop" if np.isnan(auxiliary.locations(block.locations)).all() else missing
        try:
            return validate(
                block.locations, block.weights, missing, self.logarithmic, auxiliary=auxiliary
            )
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
        validated = self.validated(block)
        if isinstance(validated, Fault):
            return validated
        if refusal := self.refusal(validated.tally):
            return refusal
        fit = BatchFit(self.settings, self.features, ProgressListener())
        try:
            Reads(_AtHand(validated), fit).run()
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
    validated: ValidRows
    in_memory, n_tasks = True, 1

    @property
    def n_rows(self) -> int:
        return self.validated.tally.n_rows

    def run_and_keep(
        self, job: Job | None, keeper: Keeper | None, progress: Progress | None, fingerprinted: bool
    ) -> tuple[Outcome, Persisted]:
        rows, kept, tally = self.validated
        positions = np.arange(len(rows)) if kept is None else kept
        result = job and job(rows, lambda: positions)
        return Outcome(tally, result), Persisted([keeper and keeper(None, rows, positions)])
