"""Fits of each number of components on a sample, whichever criterion is to compare them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from streamgmm.core.estep.outputs import Outputs
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.search import starts
from streamgmm.search.criteria import CRITERIA, Assessment, bic, choose
from streamgmm.search.objective import Fit
from streamgmm.search.optimum import Search

_EXHAUSTIVE = 16  # a range this short is scored to its end
_REACH = 0.1  # of what growing has gained: the most that a full search is expected to add
_RECENT = 3  # sizes, over which the gain of one more component is averaged


class Leader(NamedTuple):
    bic: float  # the least so far, for each observation
    mixture: Gaussians


class SizeSearch:
    """Grows a component at a time. ``n`` is how many observations the rows are worth."""

    def __init__(self, search: Search, allowed: Sequence[int], n: float, n_init: int) -> None:
        self._search, self._allowed = search, allowed
        self._n, self._n_init = n, n_init
        self._fits: dict[int, Fit] = {}
        self._assessed: dict[Gaussians, Assessment] = {}

    def run(self, leader: Leader | None = None) -> dict[int, Fit]:
        """The ``leader`` of other covariance types is a start too: growth may stall short of it."""
        to_beat = (leader.bic, len(leader.mixture)) if leader else (math.inf, 0)
        least = self._allowed[0]
        self._fits[least] = self._search.best(least)
        self._grow(least, to_beat)
        if leader and (k := len(leader.mixture)) in self._allowed:
            objective = self._search.objective
            eta = objective.rows.sweep(leader.mixture, Outputs(responsibility=True)).responsibility
            fit = self._search.run_em(starts.from_responsibilities(objective, eta.T))
            self._fits[k] = objective.better(self._fits.get(k, fit), fit)
            self._grow(k, to_beat)
        searched = {least}
        while self._is_in_reach(to_beat[0]) and (sizes := self._choices() - searched):
            searched.add(k := min(sizes))
            self._search_around(k)
        return {k: fit for k, fit in self._fits.items() if k in self._allowed}

    @property
    def best(self) -> Leader:
        least, k = min((self._bic(k), k) for k in self._fits if k in self._allowed)
        return Leader(least, self._fits[k].mixture)

    def _grow(self, size: int, to_beat: tuple[float, int]) -> None:
        allowed, search, fits = self._allowed, self._search, self._fits
        is_long = allowed[-1] - allowed[0] >= _EXHAUSTIVE
        for k in range(size + 1, allowed[-1] + 1):
            if k in fits or (is_long and self._is_hopeless(k, to_beat)):
                break
            fits[k] = search.repair(search.grown(fits[k - 1]), patience=1)
            if self._bic(k) > self._bic(k - 1):  # several at once may gain where one does not
                fits[k] = search.objective.better(fits[k], search.run_em(search.best_start(k)))

    def _is_hopeless(self, k: int, to_beat: tuple[float, int]) -> bool:
        """Whether BIC has stopped improving, or cannot catch up at its recent rate.

        The rate can rise until each cluster has a component, so it counts only from there.
        """
        least, best = self.best
        if sum(len(best) < size < k for size in self._allowed) >= _RECENT + k // 8:
            return True
        if k <= to_beat[1] + 1 or k - 1 - _RECENT not in self._fits:
            return False
        rate = (self._bic(k - 1 - _RECENT) - self._bic(k - 1)) / _RECENT
        return least - max(rate, 0) * (self._allowed[-1] - k + 1) > to_beat[0]

    def _is_in_reach(self, to_beat: float) -> bool:
        least = self.best.bic
        return least - _REACH * (self._bic(self._allowed[0]) - least) <= to_beat

    def _search_around(self, k: int) -> None:
        """Greedy growth can overshoot, so a size that would be chosen gets full searches."""
        search, fits, better = self._search, self._fits, self._search.objective.better
        fits[k] = better(fits[k], *(search.best(k) for _ in range(self._n_init)))
        if k + 1 in fits:
            fits[k] = better(fits[k], search.shrunk(fits[k + 1]))
            fits[k + 1] = better(fits[k + 1], search.grown(fits[k]))
        if k - 1 in fits:
            fits[k - 1] = better(fits[k - 1], search.repair(search.shrunk(fits[k]), patience=2))

    def _choices(self) -> set[int]:
        fits = [self._assess(fit.mixture) for k, fit in self._fits.items() if k in self._allowed]
        return {len(choose(fits, criterion, self._n).mixture) for criterion in CRITERIA}

    def _assess(self, mixture: Gaussians) -> Assessment:
        if mixture not in self._assessed:
            objective = self._search.objective
            self._assessed[mixture] = Assessment.of(objective.finished(mixture), objective)
        return self._assessed[mixture]

    def _bic(self, k: int) -> float:
        n_parameters = self._search.objective.m_step.n_parameters(k)
        return bic(self._fits[k].score, n_parameters, self._n) / self._n
