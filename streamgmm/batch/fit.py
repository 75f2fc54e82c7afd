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
from streamgmm.batch.contest import Contest, Score
from streamgmm.batch.settings import Settings
from streamgmm.batch.survey import Findings, Survey, SurveyJob, sample_size
from streamgmm.core.floor import Floor, robust_variances
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.screening import Tally
from streamgmm.engine.passes import Reader, check_usable, warn_of_absent_chunks
from streamgmm.engine.tasks import Job
from streamgmm.search.columns import floor_for

_WORTH_A_SEARCH = 1e-4  # mean log-likelihood lost on rows that the sample lacks


@dataclass(frozen=True)
class PassEvent:
    """One full read of the data, as ``history_`` keeps it and ``callback`` receives it.

    ``stage`` is "survey", "refine", "em" or "score". ``log_likelihood`` is the weighted mean
    of the best model so far (None in the survey); ``accepted`` says whether this pass gave it.
    """

    number: int
    stage: str
    log_likelihood: float | None
    accepted: bool
    n_components: int | None
    n_rows: int
    seconds: float


@dataclass(frozen=True, eq=False)
class State:
    """Everything that the passes so far have established."""

    tally: Tally | None = None
    floor: Floor | None = None
    survey: Survey | None = None
    candidates: list[Candidate] = field(default_factory=list)
    sample_scores: list[Score] = field(default_factory=list)
    history: list[PassEvent] = field(default_factory=list)


class Watcher:
    """Told how a fit is going. This one does nothing with it."""

    advance: Callable[[float], None] | None = None  # by a share of the current pass

    def begin(self, stage: str, number: int | None) -> None:
        """A pass starts or, with no ``number``, work on the sample."""

    def passed(self, event: PassEvent) -> None:
        """A pass has ended, and the state after it is saved."""


class DataChangedError(ValueError):
    """The data is not what an earlier pass read."""


class BatchFit:
    """Runs passes until every candidate has finished. ``save`` is given the state after each."""

    def __init__(
        self,
        reader: Reader,
        settings: Settings,
        watcher: Watcher,
        save: Callable[[State], None] | None = None,
        state: State | None = None,
    ) -> None:
        self._reader, self._settings, self._watcher, self._save = reader, settings, watcher, save
        self.state = state or State()
        self._contest: Contest | None = None
        self._seconds = 0.0
        self.has_read = False

    def run(self) -> State:
        settings, start = self._settings, self._settings.start
        if not self.state.history:
            if (
                settings.algorithm == "em"
                and all(start.parts)
                and settings.missing != "marginalize"
            ):
                given = Gaussians(settings.kind, start.weights, start.means, start.covariances)  # type: ignore[arg-type]
                self.state = State(candidates=[Candidate(given)])
            else:
                self._survey()
        if not self.state.candidates:
            self._watcher.begin("search", None)
            assert self.contest is not None
            mixtures, scores = self.contest.entrants()
            self.state = replace(
                self.state, candidates=[Candidate(each) for each in mixtures], sample_scores=scores
            )
        while any(each.due for each in self.state.candidates):
            self._evaluate()
        if not self.has_read:  # a finished checkpoint: make sure that it is of this data
            self._read("check", None)
        return self.state

    @property
    def n_effective(self) -> float:
        assert self.state.tally is not None
        return self._settings.n_effective or self.state.tally.effective_size

    @property
    def contest(self) -> Contest | None:
        survey, floor = self.state.survey, self.state.floor
        if survey and floor and not (self._contest and self._contest.survey is survey):
            self._contest = Contest(survey, floor, self._settings, self.n_effective)
        return self._contest

    @property
    def leader(self) -> Candidate:
        return (
            self.contest.leader(self.state.candidates) if self.contest else self.state.candidates[0]
        )

    def _read(self, stage: str, job: Job | None) -> Any:
        self._watcher.begin(stage, len(self.state.history) + 1)
        began, before = time.perf_counter(), self.state.tally
        outcome = self._reader.run(
            job, self._watcher.advance, bool(self._save) or not self._reader.in_memory
        )
        self._seconds, tally = time.perf_counter() - began, outcome.tally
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
        self.state, self.has_read = replace(self.state, tally=tally), True
        return outcome.result

    def _record(self, stage: str, leader: Candidate | None = None, accepted: bool = True) -> None:
        assert self.state.tally is not None
        event = PassEvent(
            len(self.state.history) + 1,
            stage,
            leader.log_likelihood if leader else None,
            accepted,
            len(leader.current) if leader else None,
            self.state.tally.n_rows,
            self._seconds,
        )
        self.state = replace(self.state, history=[*self.state.history, event])
        if self._save:
            self._save(self.state)
        self._watcher.passed(event)

    def _survey(self) -> None:
        samples = self._reader.samples
        size = sample_size(samples.n_features, self._settings.sizes[-1])
        findings: Findings = self._read("survey", SurveyJob(size, self._settings.seed))
        for j in np.flatnonzero(findings.columns.mass == 0):
            name = samples.features[j] if samples.features else int(j)
            raise ValueError(f"Column {name!r} has no values at all. Leave it out.")
        survey = Survey.of(findings)
        floor = floor_for(
            findings.columns, robust_variances(survey.rows.locations), self._settings.ridge
        )
        self.state = replace(self.state, survey=survey, floor=floor)
        self._record("survey")

    def _evaluate(self) -> None:
        settings, candidates = self._settings, list(self.state.candidates)
        running = {i: each.due for i, each in enumerate(candidates) if each.due}
        only_scores = [candidates[i].only_score for i in running]
        stage = "refine" if settings.algorithm == "auto" else "score" if all(only_scores) else "em"
        job = EvaluateJob(
            list(zip(running.values(), only_scores, strict=True)), self._stray_level()
        )
        evaluation: Evaluation = self._read(stage, job)
        if self.state.floor is None:
            floor = Floor.of_columns(*evaluation.moments[0].column_moments(), settings.ridge)
            self.state = replace(self.state, floor=floor)
        assert self.state.floor is not None
        for i, moments in zip(running, evaluation.moments, strict=True):
            if settings.algorithm == "auto" and self.contest:
                candidates[i] = self.contest.refiner.advance(candidates[i], moments)
            else:
                candidates[i] = plain.advance(candidates[i], moments, self.state.floor, settings)
        candidates += self._challengers(evaluation, candidates)
        self.state = replace(
            self.state, candidates=self.contest.pruned(candidates) if self.contest else candidates
        )
        leader = self.leader
        self._record(
            stage,
            leader,
            any(candidates[i].best is leader.best and leader.accepted for i in running),
        )

    def _stray_level(self) -> float | None:
        """The first pass after a search also looks for small clusters that the sample missed."""
        settings, contest = self._settings, self.contest
        searched = (
            settings.algorithm == "auto"
            and not any(settings.start.parts)
            and settings.sizes[-1] > 1
        )
        if not (searched and contest and len(self.state.history) == 1) or contest.survey.complete:
            return None
        return contest.stray_level(self.state.candidates[0].current)

    def _challengers(self, evaluation: Evaluation, candidates: list[Candidate]) -> list[Candidate]:
        survey, tally = self.state.survey, self.state.tally
        if not (evaluation.strays and survey and tally):
            return []
        strays = evaluation.strays.picked
        unseen = strays.ranks[~np.isin(strays.positions, survey.sample.positions)].sum()
        if (
            not unseen
            or math.ldexp(unseen, strays.exponent - tally.exponent) < _WORTH_A_SEARCH * tally.weight
        ):
            return []
        self._watcher.begin("search", None)
        self.state = replace(self.state, survey=survey.with_strays(strays))
        assert self.contest is not None
        return [Candidate(each) for each in self.contest.challengers(candidates)]
