"""One mixture on its way to a fixed point, and how a pass evaluates several at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.floor import Floor
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.moments import Moments
from streamgmm.core.rows import Rows, Wanted
from streamgmm.engine.jobs import likelihood_only
from streamgmm.search.sampling import Picked, Top, highest

_MOST_STRAYS = 1024


@dataclass(frozen=True, eq=False)
class Candidate:
    """``trial`` is what the next pass evaluates, None once finished; ``best`` is
    the answer so far.
    """

    trial: Gaussians | None
    best: Gaussians | None = None
    log_likelihood: float = -np.inf  # of best, on all of the data
    stepped: Gaussians | None = None  # the plain EM step from best
    collapsed: list[int] = field(default_factory=list)
    lower_bounds: list[float] = field(default_factory=list)
    accepted: bool = True  # whether the last trial became best
    converged: bool = False
    resting: bool = False  # too far behind to be worth a pass, for now
    only_score: bool = False  # the trial is final, and needs just its likelihood
    plain: bool = True  # the trial is a plain step or a start, and cannot be refused
    expected_gain: float = np.inf
    remaining_gain: float = np.inf  # the expected gain, and all that should follow it
    previous: Gaussians | None = None  # best, before the last accepted trial
    last_gain: float = np.inf
    momentum: float = 0.0
    damping: float = 0.1
    least_damping: float = 1e-4

    @property
    def due(self) -> Gaussians | None:
        """What the next pass is to evaluate."""
        return None if self.resting else self.trial

    @property
    def current(self) -> Gaussians:
        mixture = self.best or self.trial
        assert mixture is not None
        return mixture


def collapsed_in(moments: Moments, mixture: Gaussians, floor: Floor) -> list[int]:
    """The components that have rows, but no spread in some direction."""
    raw = mixture.kind.constrain(moments.covariances(), moments.mass)
    return [int(k) for k in np.flatnonzero(floor.collapsed(raw, mixture.kind) & (moments.mass > 0))]


@dataclass(frozen=True, eq=False)
class Evaluation:
    moments: list[Moments]
    strays: Top | None

    def __add__(self, other: Evaluation) -> Evaluation:
        moments = [a + b for a, b in zip(self.moments, other.moments, strict=True)]
        return Evaluation(
            moments, self.strays + other.strays if self.strays and other.strays else None
        )


@dataclass(frozen=True, eq=False, repr=False)
class EvaluateJob:
    """The E-step of each trial.

    Given ``stray_level``, also the rows that the first explains worst.
    """

    trials: list[tuple[Gaussians, bool]]
    stray_level: float | None = None

    def __call__(self, rows: Rows, positions: Callable[[], Array]) -> Evaluation:
        moments, strays = [], None
        for mixture, only_score in self.trials:
            if self.stray_level is not None and strays is None:
                swept = rows.sweep(mixture, Wanted(moments=True, log_density=True))
                shortfall = rows.alpha * (self.stray_level - swept.log_density)
                index = np.flatnonzero(shortfall > 0)
                index = index[highest(shortfall[index], _MOST_STRAYS)]
                strays = Top(Picked.of(rows, positions(), shortfall, index), _MOST_STRAYS)
                moments.append(swept.moments)
            else:
                moments.append(
                    likelihood_only(rows, mixture) if only_score else rows.moments(mixture)
                )
        return Evaluation(moments, strays)
