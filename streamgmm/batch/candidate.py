"""A candidate is a mixture that the passes refine. One pass evaluates several of them at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamgmm.batch.survey import SurveyJob, SurveyTotals
from streamgmm.core.arrays import Array
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.sweeps import e_step, sweep, totals
from streamgmm.core.model.family import Components
from streamgmm.search.sampling import RankedRows, TopK, highest

_MOST_WORST_FIT = 1024  # A pass collects at most this many of the rows that fit worst.


@dataclass(frozen=True, eq=False)
class StepControl:
    """How the trial was proposed, and the damping and momentum for the next proposal."""

    plain: bool = True  # The trial is a plain EM step or a start, and cannot be rejected.
    expected_gain: float = np.inf
    remaining_gain: float = np.inf  # This is the expected gain plus all that should follow it.
    previous: Components | None = None  # This was the best before the last accepted trial.
    last_gain: float = np.inf
    momentum: float = 0.0
    damping: float = 0.1
    least_damping: float = 1e-4


@dataclass(frozen=True)
class Diagnostics:
    """What the passes have shown of a candidate."""

    collapsed: list[int] = field(default_factory=list)
    lower_bounds: list[float] = field(default_factory=list)  # Each pass adds a log-likelihood.
    accepted: bool = True  # The last trial became the best.
    converged: bool = False
    entropy: float = np.nan  # This is the mean entropy of the best mixture's responsibilities.


@dataclass(frozen=True, eq=False)
class Candidate:
    """``best`` is the best mixture so far. The next pass evaluates ``trial``; None means done."""

    trial: Components | None
    best: Components | None = None
    log_likelihood: float = -np.inf  # This is the best mixture's mean over all of the data.
    stepped: Components | None = None  # This is one EM step from ``best``, before constraints.
    paused: bool = False  # For now, it is too far behind to be worth a pass.
    only_score: bool = False  # The trial is final, and needs only its likelihood.
    step: StepControl = field(default_factory=StepControl)
    diagnostics: Diagnostics = field(default_factory=Diagnostics)

    def with_step(self, **changes: Any) -> Candidate:
        return replace(self, step=replace(self.step, **changes))

    def with_diagnostics(self, **changes: Any) -> Candidate:
        return replace(self, diagnostics=replace(self.diagnostics, **changes))

    @property
    def due(self) -> Components | None:
        """The mixture that the next pass is to evaluate, if there is one."""
        return None if self.paused else self.trial

    @property
    def current(self) -> Components:
        """The best mixture, or the trial if no pass has evaluated one yet."""
        mixture = self.best or self.trial
        assert mixture is not None
        return mixture


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What a pass found: the statistics of each trial, and whatever else the job asked for."""

    statistics: list[Any]
    worst_fit: TopK | None
    survey: SurveyTotals | None = None

    def __add__(self, other: Evaluation) -> Evaluation:
        statistics = [a + b for a, b in zip(self.statistics, other.statistics, strict=True)]
        worst_fit = self.worst_fit + other.worst_fit if self.worst_fit and other.worst_fit else None
        survey = self.survey + other.survey if self.survey and other.survey else None
        return Evaluation(statistics, worst_fit, survey)


@dataclass(frozen=True, eq=False, repr=False)
class EvaluateJob:
    """Runs the E-step of each trial, or only scores it.

    With a ``poor_fit_level``, it also collects the rows that the first trial explains worst. With a
    ``survey``, it also runs that.
    """

    trials: list[tuple[Components, bool]]  # The flag is true if the trial needs only a score.
    poor_fit_level: float | None = None
    survey: SurveyJob | None = None

    def __call__(self, rows: Rows, positions: Callable[[], Array]) -> Evaluation:
        statistics, worst_fit = [], None
        for mixture, only_score in self.trials:
            if self.poor_fit_level is not None and worst_fit is None:
                swept = sweep(rows, mixture, statistics=True, log_density=True)
                deficits = rows.alpha * (self.poor_fit_level - swept.log_density)
                index = np.flatnonzero(deficits > 0)
                index = index[highest(deficits[index], _MOST_WORST_FIT)]
                worst_fit = TopK(RankedRows.of(rows, positions(), deficits, index), _MOST_WORST_FIT)
                statistics.append(swept.statistics)
            else:
                statistics.append((totals if only_score else e_step)(rows, mixture))
        survey = self.survey(rows, positions) if self.survey else None
        return Evaluation(statistics, worst_fit, survey)
