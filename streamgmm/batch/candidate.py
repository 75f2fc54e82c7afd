"""One mixture on its way to a fixed point, and how a pass evaluates several at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamgmm.batch.survey import SurveyJob, SurveyTotals
from streamgmm.core.arrays import Array
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.outputs import Outputs
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.moments import Moments
from streamgmm.search.sampling import RankedRows, TopK, highest

_MOST_WORST_FIT = 1024


@dataclass(frozen=True, eq=False)
class StepControl:
    """How the trial was proposed, and how boldly the next one may be."""

    plain: bool = True  # the trial is a plain EM step or a start, and cannot be rejected
    expected_gain: float = np.inf
    remaining_gain: float = np.inf  # the expected gain, and all that should follow it
    previous: Gaussians | None = None  # the best mixture before the last accepted trial
    last_gain: float = np.inf
    momentum: float = 0.0
    damping: float = 0.1
    least_damping: float = 1e-4


@dataclass(frozen=True)
class Diagnostics:
    """What the passes have shown of a candidate."""

    collapsed: list[int] = field(default_factory=list)
    lower_bounds: list[float] = field(default_factory=list)
    accepted: bool = True  # whether the last trial became the best
    converged: bool = False
    entropy: float = np.nan  # of the best, on all of the data


@dataclass(frozen=True, eq=False)
class Candidate:
    """``best`` is the answer so far. ``trial`` is what the next pass evaluates; None at the end."""

    trial: Gaussians | None
    best: Gaussians | None = None
    log_likelihood: float = -np.inf  # of best, on all of the data
    stepped: Gaussians | None = None  # the averages of the plain EM step from best
    paused: bool = False  # too far behind to be worth a pass, for now
    only_score: bool = False  # the trial is final, and needs just its likelihood
    step: StepControl = field(default_factory=StepControl)
    diagnostics: Diagnostics = field(default_factory=Diagnostics)

    def with_step(self, **changes: Any) -> Candidate:
        return replace(self, step=replace(self.step, **changes))

    def with_diagnostics(self, **changes: Any) -> Candidate:
        return replace(self, diagnostics=replace(self.diagnostics, **changes))

    @property
    def due(self) -> Gaussians | None:
        """What the next pass is to evaluate."""
        return None if self.paused else self.trial

    @property
    def current(self) -> Gaussians:
        mixture = self.best or self.trial
        assert mixture is not None
        return mixture


@dataclass(frozen=True, eq=False)
class Evaluation:
    moments: list[Moments]
    worst_fit: TopK | None
    survey: SurveyTotals | None = None

    def __add__(self, other: Evaluation) -> Evaluation:
        moments = [a + b for a, b in zip(self.moments, other.moments, strict=True)]
        worst_fit = self.worst_fit + other.worst_fit if self.worst_fit and other.worst_fit else None
        survey = self.survey + other.survey if self.survey and other.survey else None
        return Evaluation(moments, worst_fit, survey)


@dataclass(frozen=True, eq=False, repr=False)
class EvaluateJob:
    """The E-step of each trial.

    Given ``poor_fit_level``, also the rows that the first explains worst. Given a
    ``survey``, also its totals.
    """

    trials: list[tuple[Gaussians, bool]]
    poor_fit_level: float | None = None
    survey: SurveyJob | None = None

    def __call__(self, rows: Rows, positions: Callable[[], Array]) -> Evaluation:
        moments, worst_fit = [], None
        for mixture, only_score in self.trials:
            if self.poor_fit_level is not None and worst_fit is None:
                swept = rows.sweep(mixture, Outputs(moments=True, log_density=True))
                deficits = rows.alpha * (self.poor_fit_level - swept.log_density)
                index = np.flatnonzero(deficits > 0)
                index = index[highest(deficits[index], _MOST_WORST_FIT)]
                worst_fit = TopK(RankedRows.of(rows, positions(), deficits, index), _MOST_WORST_FIT)
                moments.append(swept.moments)
            else:
                moments.append(rows.totals(mixture) if only_score else rows.moments(mixture))
        return Evaluation(moments, worst_fit, self.survey(rows, positions) if self.survey else None)
