"""The loop of passes. Its whole state is one immutable record, which is also the checkpoint."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamgmm.batch import plain
from streamgmm.batch.candidate import Candidate, EvaluateJob, Evaluation
from streamgmm.batch.ladder import LEAST_RISE, Ladder
from streamgmm.batch.model_selection import ModelSelection
from streamgmm.batch.retained import Keeping, Retained, room_for, top_fraction
from streamgmm.batch.settings import FitSettings
from streamgmm.batch.survey import Survey, SurveyJob, SurveyTotals, sample_size
from streamgmm.core.floor import Floor
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.mstep import MStep
from streamgmm.core.screening import Tally
from streamgmm.engine.held import DataChangedError
from streamgmm.engine.passes import Reader, check_usable, warn_of_absent_chunks
from streamgmm.engine.tasks import Job
from streamgmm.search.columns import floor_for
from streamgmm.search.optimum import SHORT_STEPS

_WORTH_A_SEARCH = 1e-4  # mean log-likelihood lost on rows that the sample lacks


@dataclass(frozen=True)
class PassEvent:
    """One pass over all of the data, as ``history_`` keeps it and ``callback`` receives it.

    ``stage`` is "survey", "refine", "em" or "score". ``log_likelihood`` is the weighted mean of
    the best model so far: None in a survey, unless ``history_`` has no other pass.
    ``accepted`` says whether this pass gave it.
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
    """Told how a fit is going. This one does nothing with it."""

    advance: Callable[[float], None] | None = None  # by a fraction of the current pass

    def begin(self, stage: str, number: int | None) -> None:
        """A pass starts or, with no ``number``, work on the sample."""

    def passed(self, event: PassEvent) -> None:
        """A pass has ended, and the state after it is saved."""


class BatchFit:
    """Runs passes until every candidate has finished. ``save`` is given the state after each."""

    def __init__(
        self,
        reader: Reader,
        settings: FitSettings,
        listener: ProgressListener,
        save: Callable[[FitState], None] | None = None,
        state: FitState | None = None,
    ) -> None:
        self._reader, self._given, self._listener, self._save = reader, settings, listener, save
        self.state = state or FitState()
        self._selection: ModelSelection | None = None
        self._retained: Retained | None = None  # no checkpoint has it: the next read draws it again
        self._seconds = 0.0
        self.has_read = False

    @property
    def settings(self) -> FitSettings:
        """Where the sample is all of the data, a search's steps are iterations on all of it.

        So a ``max_iter`` that is below even one of its short runs asks for the plain iteration.
        """
        given, survey = self._given, self.state.survey
        is_one_model = len(given.sizes) == len(given.kinds) == 1
        if survey and survey.complete and is_one_model and 0 < given.max_iter < SHORT_STEPS:
            return replace(given, algorithm="em")
        return given

    def run(self) -> FitState:
        settings, start = self.settings, self.settings.start
        if not self.state.history:
            if settings.algorithm == "em" and all(start.parts):
                given = Gaussians(settings.kinds[0], start.weights, start.means, start.covariances)  # type: ignore[arg-type]
                self.state = FitState(candidates=[Candidate(given)])
            else:
                self._survey()
        if not self.state.candidates:
            if not self.has_read and self._keeping:
                self._read("check", None)
            self._listener.begin("search", None)
            assert self.selection is not None
            mixtures = self.selection.initial_candidates({})
            self.state = replace(self.state, candidates=list(map(Candidate, mixtures)))
        while any(each.due for each in self.state.candidates):
            self._evaluate()
        if self._table:  # the survey was the last pass too, so it has the result
            best, (event, *_) = self.best_candidate, self.state.history
            event = replace(
                event, log_likelihood=best.log_likelihood, n_components=len(best.current)
            )
            self.state = replace(self.state, history=[event])
        if not self.has_read:  # a finished checkpoint: make sure that it is of this data
            self._read("check", None)
        return self.state

    @property
    def n_effective(self) -> float:
        assert self.state.tally is not None
        return self.settings.n_effective or self.state.tally.effective_size

    @property
    def selection(self) -> ModelSelection | None:
        survey, floor = self.state.survey, self.state.floor
        if survey and floor and not (self._selection and self._selection.survey is survey):
            assert self.state.tally is not None
            ladder = Ladder(survey, self.state.tally, self._room, self._retained)
            self._selection = ModelSelection(ladder, floor, self.settings, self.n_effective)
        return self._selection

    @property
    def best_candidate(self) -> Candidate:
        return (
            self.selection.best_candidate(self.state.candidates)
            if self.selection
            else self.state.candidates[0]
        )

    @property
    def _table(self) -> Survey | None:
        """What stands in for the data after the survey. Plain EM, if asked for, reads it anyway."""
        survey = self.state.survey
        return survey if survey and survey.is_table and self._given.algorithm == "auto" else None

    @property
    def _room(self) -> float:
        n_bytes = self._given.sample_memory
        if self._given.missing == "marginalize":  # a sweep keeps a copy, sorted by its gaps
            n_bytes //= 2
        return room_for(n_bytes, self._reader.samples.n_features)

    @property
    def _keeping(self) -> Keeping | None:
        """What the next read is to keep. Once the length is known, there may be room for more."""
        reader, settings, state = self._reader, self._given, self.state
        if self._table or (state.candidates and not any(each.due for each in state.candidates)):
            return None
        n_rows = state.tally.n_rows if state.tally and state.candidates else reader.samples.n_rows
        keeping = Keeping.within(
            self._room, n_rows, reader.n_tasks, reader.in_memory, settings.seed
        )
        if self._retained and self._retained.fraction >= keeping.fraction:
            return None
        if keeping.fraction == 1 and not reader.in_memory:
            return keeping if self._room >= 1 else None
        has_a_rung = keeping.fraction * (n_rows or 0) >= LEAST_RISE * self._survey_job(0).size
        return keeping if has_a_rung and settings.algorithm == "auto" else None

    def _read(self, stage: str, job: Job | None) -> Any:
        self._listener.begin(stage, len(self.state.history) + 1)
        began, advance = time.perf_counter(), self._listener.advance
        if job and self._retained and self._retained.fraction == 1:
            result = self._retained.apply(job, advance)
        else:
            result = self._read_input(job)
        self._seconds = time.perf_counter() - began
        return result

    def _read_input(self, job: Job | None) -> Any:
        reader, keeping, before = self._reader, self._keeping, self.state.tally
        fingerprinted = bool(self._save) or not reader.in_memory
        if keeping:
            self._retained = self._selection = None
        outcome, shares = reader.run_and_keep(job, keeping, self._listener.advance, fingerprinted)
        tally = outcome.tally
        if before and (before.n_rows, before.fingerprint) != (tally.n_rows, tally.fingerprint):
            what = (
                f"the data had {before.n_rows:,} rows and now has {tally.n_rows:,}"
                if before.n_rows != tally.n_rows
                else "the values differ"
            )
            raise DataChangedError(what)
        if not self.has_read:
            warn_of_absent_chunks(tally.absent_chunks)
        check_usable(outcome)
        if keeping:
            most = top_fraction(tally.n_rows, self._room)
            self._retained = Retained(shares, keeping).thinned(most)
        self.state, self.has_read = replace(self.state, tally=tally), True
        return outcome.result

    def _record(
        self, stage: str, best_candidate: Candidate | None = None, accepted: bool = True
    ) -> None:
        assert self.state.tally is not None
        event = PassEvent(
            len(self.state.history) + 1,
            stage,
            best_candidate.log_likelihood if best_candidate else None,
            accepted,
            len(best_candidate.current) if best_candidate else None,
            self.state.tally.n_rows,
            self._seconds,
        )
        self.state = replace(self.state, history=[*self.state.history, event])
        if self._save:
            self._save(self.state)
        self._listener.passed(event)

    def _survey_job(self, seed: int) -> SurveyJob:
        size = sample_size(self._reader.samples.n_features, self.settings.sizes[-1])
        return SurveyJob(size, seed)

    def _survey(self) -> None:
        totals: SurveyTotals = self._read("survey", self._survey_job(self.settings.seed))
        survey = Survey.of(totals)
        self.state = replace(self.state, survey=survey, floor=self._floor(totals, survey))
        if self._table:
            self._retained = None
        self._record("survey")

    def _floor(self, totals: SurveyTotals, survey: Survey) -> Floor:
        features, settings = self._reader.samples.features, self.settings
        for j in np.flatnonzero(totals.columns.mass == 0):
            name = features[j] if features else int(j)
            raise ValueError(f"Column {name!r} has no values at all. Leave it out.")
        return floor_for(totals.columns, survey.rows, settings.ridge, settings.resolution)

    def _evaluate(self) -> None:
        settings, candidates = self.settings, list(self.state.candidates)
        running = {i: each.due for i, each in enumerate(candidates) if each.due}
        only_scores = [candidates[i].only_score for i in running]
        stage = "refine" if settings.algorithm == "auto" else "score" if all(only_scores) else "em"
        # With no survey, this pass finds the floor too. A fixed start leaves nothing to chance.
        survey_job = None if self.state.floor else self._survey_job(seed=0)
        trials = list(zip(running.values(), only_scores, strict=True))
        job = EvaluateJob(trials, self._poor_fit_level(), survey_job)
        table = self._table
        evaluation: Evaluation = table.apply(job) if table else self._read(stage, job)
        if totals := evaluation.survey:
            self.state = replace(self.state, floor=self._floor(totals, Survey.of(totals)))
        assert self.state.floor is not None
        for (i, trial), moments in zip(running.items(), evaluation.moments, strict=True):
            if settings.algorithm == "auto" and self.selection:
                refiner = self.selection.starters[trial.kind].refiner
                candidates[i] = refiner.advance(candidates[i], moments)
            else:
                m_step = MStep(trial.kind, self.state.floor)
                candidates[i] = plain.advance(candidates[i], moments, m_step, settings)
        candidates += self._after_second_search(evaluation, candidates)
        updated = self.selection.updated(candidates) if self.selection else candidates
        self.state = replace(self.state, candidates=updated)
        if table:
            return
        best_candidate = self.best_candidate
        self._record(
            stage,
            best_candidate,
            any(
                candidates[i].best is best_candidate.best and best_candidate.diagnostics.accepted
                for i in running
            ),
        )

    def _poor_fit_level(self) -> float | None:
        """The first pass after a search also looks for small clusters that the sample missed."""
        settings, selection = self.settings, self.selection
        searched = (
            settings.algorithm == "auto"
            and not any(settings.start.parts)
            and settings.sizes[-1] > 1
            and settings.max_iter > 0
        )
        if (
            not (searched and selection and len(self.state.history) == 1)
            or selection.survey.complete
        ):
            return None
        return selection.survey.poor_fit_level(self.state.candidates[0].current)

    def _after_second_search(
        self, evaluation: Evaluation, candidates: list[Candidate]
    ) -> list[Candidate]:
        survey, tally = self.state.survey, self.state.tally
        if not (evaluation.worst_fit and survey and tally):
            return []
        worst_fit = evaluation.worst_fit.ranked
        unseen = worst_fit.ranks[~np.isin(worst_fit.positions, survey.sample.positions)].sum()
        if (
            not unseen
            or math.ldexp(unseen, worst_fit.exponent - tally.exponent)
            < _WORTH_A_SEARCH * tally.weight
        ):
            return []
        self._listener.begin("search", None)
        self.state = replace(self.state, survey=survey.with_worst_fit(worst_fit))
        assert self.selection is not None
        return [Candidate(each) for each in self.selection.after_second_search(candidates)]
