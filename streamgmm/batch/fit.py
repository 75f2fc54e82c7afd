"""A fit asks for passes and does not run them, so many fits can share one.

Its whole state is one immutable record, which is also the checkpoint.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamgmm.batch import plain
from streamgmm.batch.candidate import Candidate, EvaluateJob, Evaluation
from streamgmm.batch.model_selection import ModelSelection
from streamgmm.batch.retained import Retained, room_for
from streamgmm.batch.settings import FitSettings
from streamgmm.batch.subsamples import LEAST_RISE, Subsamples
from streamgmm.batch.survey import Survey, SurveyJob, SurveyTotals, sample_size
from streamgmm.core.data.validation import Tally
from streamgmm.core.exceptions import NoDataError
from streamgmm.core.executor import THREADS, Executor
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.mstep.constraints import FREE
from streamgmm.core.mstep.floor import Floor
from streamgmm.core.mstep.maximize import MStep
from streamgmm.engine.tasks import Job
from streamgmm.search.columns import floor_for
from streamgmm.search.optimum import SHORT_STEPS

# The search runs again if rows outside the sample lower the mean log-likelihood by this much.
_WORTH_A_SEARCH = 1e-4


@dataclass(frozen=True)
class PassEvent:
    """One pass over all of the data, as ``history_`` keeps it and ``callback`` receives it.

    ``stage`` is "survey", "refine", "em" or "score". ``log_likelihood`` is the weighted mean of
    the best model so far: None in a survey, unless ``history_`` has no other pass.
    ``accepted`` says whether this pass gave that model.
    """

    number: int
    stage: str
    log_likelihood: float | None
    accepted: bool
    n_components: int | None
    n_rows: int
    seconds: float


@dataclass(frozen=True, eq=False)
class FitState:
    """Everything that the passes so far have established."""

    tally: Tally | None = None
    floor: Floor | None = None
    survey: Survey | None = None
    candidates: list[Candidate] = field(default_factory=list)
    history: list[PassEvent] = field(default_factory=list)


class ProgressListener:
    """Receives the progress of a fit. This base class only gives each pass to a ``callback``."""

    advance: Callable[[float], None] | None = None  # It gets each finished task's share of a pass.

    def __init__(self, callback: Callable[[PassEvent], object] | None = None) -> None:
        self._callback = callback

    def begin(self, stage: str, number: int | None) -> None:
        """Note that pass ``number`` starts. If that is None, a search in memory starts."""

    def passed(self, event: PassEvent) -> None:
        """Note that a pass has ended, and that the state after it is saved."""
        if self._callback:
            self._callback(event)


def survey_job(settings: FitSettings, n_features: int, seed: int) -> SurveyJob:
    """Return the job for the survey, with a sample large enough for these settings."""
    return SurveyJob(sample_size(n_features + settings.auxiliary.width, settings.sizes[-1]), seed)


Steps = Generator[tuple[str, Job], Any, None]


class BatchFit:
    """One fit. ``save`` is given the state after each pass, and ``executor`` runs searches."""

    def __init__(
        self,
        settings: FitSettings,
        features: Sequence[str | int],
        listener: ProgressListener,
        save: Callable[[FitState], None] | None = None,
        state: FitState | None = None,
        executor: Executor = THREADS,
    ) -> None:
        self._given, self._features, self.listener, self._save = settings, features, listener, save
        self.state, self._executor = state or FitState(), executor
        self._selection: ModelSelection | None = None
        self.retained: Retained | None = None  # No checkpoint holds this. The next read redraws it.
        self._seconds = 0.0

    @property
    def settings(self) -> FitSettings:
        """The user's settings, changed to plain EM if ``max_iter`` is too small for a search.

        If the sample is all of the data, each step of the search counts as an iteration. So
        ``max_iter`` must allow at least one of the search's short runs.
        """
        given, survey = self._given, self.state.survey
        is_one_model = len(given.sizes) == len(given.families) == 1
        if survey and survey.complete and is_one_model and 0 < given.max_iter < SHORT_STEPS:
            return replace(given, algorithm="em")
        return given

    def steps(self) -> Steps:
        """Run the fit as a generator, which yields the stage and the job of each pass it needs.

        The caller runs the job, calls ``has_counted``, and then sends the job's result back.
        """
        settings, start = self.settings, self.settings.start
        if not self.state.history:
            if settings.algorithm == "em" and all(start.parts) and not settings.is_constrained:
                family = settings.families[0]
                given = family.components(family, **vars(start))
                self.state = FitState(candidates=[Candidate(given)])
            else:
                self._record_survey((yield "survey", self.survey_job(settings.seed)))
        if not self.state.candidates:
            self.listener.begin("search", None)
            assert self.selection is not None
            mixtures = self.selection.initial_candidates({})
            self.state = replace(self.state, candidates=list(map(Candidate, mixtures)))
        while any(each.due for each in self.state.candidates):
            yield from self._evaluate()
        if self._table:  # The survey was also the last pass, so its event gets the result.
            best, (event, *_) = self.best_candidate, self.state.history
            score, k = best.log_likelihood, len(best.current)
            event = replace(event, log_likelihood=score, n_components=k)
            self.state = replace(self.state, history=[event])

    def has_counted(self, tally: Tally, seconds: float) -> None:
        """Record which rows a pass has seen, and how long it took."""
        self.state, self._seconds = replace(self.state, tally=tally), seconds

    def retain(self, retained: Retained | None) -> None:
        """Store the rows that a read has kept. The subsamples are drawn from them."""
        self.retained, self._selection = retained, None

    @property
    def n_effective(self) -> float:
        """The number of independent observations: as the user gave it, or from the weights."""
        assert self.state.tally is not None
        return self.settings.n_effective or self.state.tally.effective_size

    @property
    def selection(self) -> ModelSelection | None:
        """The model selection for the current survey, or None if there is no survey."""
        survey, floor = self.state.survey, self.state.floor
        if survey and floor and not (self._selection and self._selection.survey is survey):
            assert self.state.tally is not None
            subsamples = Subsamples(survey, self.state.tally, self.room, self.retained)
            self._selection = ModelSelection(
                subsamples, floor, self.settings, self.n_effective, self._executor
            )
        return self._selection

    @property
    def best_candidate(self) -> Candidate:
        candidates = self.state.candidates
        return self.selection.best_candidate(candidates) if self.selection else candidates[0]

    @property
    def _table(self) -> Survey | None:
        """The survey, if it holds every distinct row and so can replace the passes.

        Plain EM always reads the data, so it gets None.
        """
        survey = self.state.survey
        return survey if survey and survey.is_table and self._given.algorithm == "auto" else None

    @property
    def room(self) -> float:
        """How many rows may be kept in memory."""
        n_bytes = self._given.sample_memory
        if self._given.missing == "marginalize" or self._given.auxiliary.has_labels:
            n_bytes //= 2  # The E-step keeps a copy, sorted by missing values or by label.
        return room_for(n_bytes, len(self._features) + self._given.auxiliary.width)

    @property
    def may_read_again(self) -> bool:
        """Whether the fit may still need another pass over the input."""
        candidates = self.state.candidates
        return not self._table and (not candidates or any(each.due for each in candidates))

    def makes_a_level(self, n_retained: float) -> bool:
        """Return whether this many retained rows are enough for a level of subsamples."""
        is_enough = n_retained >= LEAST_RISE * self.survey_job(0).size
        return is_enough and self._given.algorithm == "auto"

    def _record(self, stage: str, best: Candidate | None = None, accepted: bool = True) -> None:
        """Add a pass to the history, save the state, and tell the listener."""
        assert self.state.tally is not None
        event = PassEvent(
            len(self.state.history) + 1,
            stage,
            best.log_likelihood if best else None,
            accepted,
            len(best.current) if best else None,
            self.state.tally.n_rows,
            self._seconds,
        )
        self.state = replace(self.state, history=[*self.state.history, event])
        if self._save:
            self._save(self.state)
        self.listener.passed(event)

    def survey_job(self, seed: int) -> SurveyJob:
        return survey_job(self._given, len(self._features), seed)

    def _record_survey(self, totals: SurveyTotals) -> None:
        """Store the sample and the covariance floor that the survey found, and record the pass."""
        survey = Survey.of(totals)
        self.state = replace(self.state, survey=survey, floor=self._floor(totals, survey))
        if self._table:
            self.retain(None)
        self._record("survey")

    def _floor(self, totals: SurveyTotals, survey: Survey) -> Floor:
        """Return the covariance floor. Refuse a column in which every value is missing."""
        settings = self.settings
        if empty := np.flatnonzero(totals.columns.mass == 0).tolist():
            name = self._features[empty[0]]
            raise NoDataError(f"Column {name!r} has no values at all. Leave it out.")
        floor = floor_for(totals.columns, survey.rows, settings.ridge, settings.resolution)
        return replace(floor, exact_single=False) if settings.background else floor

    def _evaluate(self) -> Steps:
        """Ask for one pass over the trials that are due, and advance their candidates."""
        settings, candidates = self.settings, list(self.state.candidates)
        running = {i: each.due for i, each in enumerate(candidates) if each.due}
        only_scores = [candidates[i].only_score for i in running]
        plain_stage = "score" if all(only_scores) else "em"
        stage = "refine" if settings.algorithm == "auto" else plain_stage
        # With no survey, this pass finds the floor too. A given start must not depend on the seed.
        for_floor = None if self.state.floor else self.survey_job(seed=0)
        trials = list(zip(running.values(), only_scores, strict=True))
        job = EvaluateJob(trials, self._poor_fit_level(), for_floor)
        table = self._table
        evaluation: Evaluation = table.apply(job) if table else (yield stage, job)
        if totals := evaluation.survey:
            self.state = replace(self.state, floor=self._floor(totals, Survey.of(totals)))
        assert self.state.floor is not None
        constraints = self.selection.constraints if self.selection else FREE
        for (i, trial), statistics in zip(running.items(), evaluation.statistics, strict=True):
            if settings.algorithm == "auto" and self.selection and isinstance(trial, Gaussians):
                refiner = self.selection.starters[trial.family].refiner
                candidates[i] = refiner.advance(candidates[i], statistics)
            else:
                m_step = MStep(trial.family, self.state.floor, False, constraints)
                candidates[i] = plain.advance(candidates[i], statistics, m_step, settings)
        candidates += self._after_second_search(evaluation, candidates)
        updated = self.selection.updated(candidates) if self.selection else candidates
        self.state = replace(self.state, candidates=updated)
        if table:
            return
        leader = self.best_candidate
        was_evaluated = any(candidates[i].best is leader.best for i in running)
        self._record(stage, leader, was_evaluated and leader.diagnostics.accepted)

    def _poor_fit_level(self) -> float | None:
        """Return the log-density below which the next pass collects rows, or None to collect none.

        Only the first pass after a search collects them, to find clusters that the sample missed.
        """
        settings, selection = self.settings, self.selection
        if settings.algorithm == "em" or settings.keeps_start or not settings.max_iter:
            return None  # There was no search.
        is_first = len(self.state.history) == 1
        if not (settings.sizes[-1] > 1 and is_first and selection) or selection.survey.complete:
            return None
        return selection.survey.poor_fit_level(self.state.candidates[0].current)

    def _after_second_search(
        self, evaluation: Evaluation, candidates: list[Candidate]
    ) -> list[Candidate]:
        """Search again if rows outside the sample fit badly. Return any new candidates."""
        survey, tally = self.state.survey, self.state.tally
        if not (evaluation.worst_fit and survey and tally):
            return []
        worst_fit = evaluation.worst_fit.ranked
        unseen = worst_fit.ranks[~np.isin(worst_fit.positions, survey.sample.positions)].sum()
        lost = math.ldexp(unseen, worst_fit.exponent - tally.exponent)
        if not unseen or lost < _WORTH_A_SEARCH * tally.weight:
            return []
        self.listener.begin("search", None)
        self.state = replace(self.state, survey=survey.with_worst_fit(worst_fit))
        assert self.selection is not None
        return [Candidate(each) for each in self.selection.after_second_search(candidates)]
