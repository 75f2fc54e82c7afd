"""Searches a sample for a mixture of each size, so that a criterion can choose among them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from streamgmm.core.estep.sweeps import sweep
from streamgmm.core.model.family import Components
from streamgmm.search import starts
from streamgmm.search.criteria import CRITERIA, Assessment, bic, choose
from streamgmm.search.objective import Fit
from streamgmm.search.optimum import Search

_EXHAUSTIVE = 16  # If the range has at most this many sizes, all of them are fitted.
_REACH = 0.1  # A full search is assumed to add at most this fraction of what growing has gained.
_RECENT = 3  # The gain of one more component is averaged over this many sizes.


class Leader(NamedTuple):
    """The mixture with the least BIC so far, and that BIC divided by the number of observations."""

    bic: float
    mixture: Components


class SizeSearch:
    """Fits the ``allowed`` sizes by adding one component at a time, for ``n`` observations."""

    def __init__(self, search: Search, allowed: Sequence[int], n: float, n_init: int) -> None:
        self._search, self._allowed = search, allowed
        self._n, self._n_init = n, n_init
        self._fits: dict[int, Fit] = {}
        objective = search.objective
        self._assess = cache(lambda mixture: Assessment.of(objective.finished(mixture), objective))

    def run(self, leader: Leader | None = None) -> dict[int, Fit]:
        """Return a fit of each size tried. The ``leader`` of earlier types is one more start."""
        to_beat = (leader.bic, len(leader.mixture)) if leader else (math.inf, 0)
        least = self._allowed[0]
        self._fits[least] = self._search.best(least)
        self._grow(least, to_beat)
        if leader and (k := len(leader.mixture)) in self._allowed:
            objective = self._search.objective
            eta = sweep(objective.rows, leader.mixture, responsibility=True).responsibility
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
        """The fit of an allowed size that has the least BIC so far."""
        least, k = min((self._bic(k), k) for k in self._fits if k in self._allowed)
        return Leader(least, self._fits[k].mixture)

    def _grow(self, size: int, to_beat: tuple[float, int]) -> None:
        """Fit each size above ``size`` from the one before, until ``_is_hopeless`` says to stop.

        ``to_beat`` holds the BIC and the size of the leader of the earlier covariance types.
        """
        allowed, search, fits = self._allowed, self._search, self._fits
        is_long = allowed[-1] - allowed[0] >= _EXHAUSTIVE
        for k in range(size + 1, allowed[-1] + 1):
            if k in fits or (is_long and self._is_hopeless(k, to_beat)):
                break
            fits[k] = search.repair(search.grown(fits[k - 1]), patience=1)
            if self._bic(k) > self._bic(k - 1):  # A fresh start may gain where one split does not.
                fits[k] = search.objective.better(fits[k], search.run_em(search.best_start(k)))

    def _is_hopeless(self, k: int, to_beat: tuple[float, int]) -> bool:
        """Return whether BIC has stopped improving, or cannot catch up at its recent rate.

        The rate can rise until each cluster has a component, so it is used only for sizes above the
        leader's.
        """
        least, best = self.best
        if sum(len(best) < size < k for size in self._allowed) >= _RECENT + k // 8:
            return True
        if k <= to_beat[1] + 1 or k - 1 - _RECENT not in self._fits:
            return False
        rate = (self._bic(k - 1 - _RECENT) - self._bic(k - 1)) / _RECENT
        return least - max(rate, 0) * (self._allowed[-1] - k + 1) > to_beat[0]

    def _is_in_reach(self, to_beat: float) -> bool:
        """Return whether full searches might lower the best BIC to ``to_beat``."""
        least = self.best.bic
        return least - _REACH * (self._bic(self._allowed[0]) - least) <= to_beat

    def _search_around(self, k: int) -> None:
        """Run full searches at size ``k`` and refit k ± 1, as growing can miss the best fit."""
        search, fits, better = self._search, self._fits, self._search.objective.better
        fits[k] = better(fits[k], *(search.best(k) for _ in range(self._n_init)))
        if k + 1 in fits:
            fits[k] = better(fits[k], search.shrunk(fits[k + 1]))
            fits[k + 1] = better(fits[k + 1], search.grown(fits[k]))
        if k - 1 in fits:
            fits[k - 1] = better(fits[k - 1], search.repair(search.shrunk(fits[k]), patience=2))

    def _choices(self) -> set[int]:
        """Return the sizes that any of the criteria would choose now."""
        fits = [self._assess(fit.mixture) for k, fit in self._fits.items() if k in self._allowed]
        return {len(choose(fits, criterion, self._n).mixture) for criterion in CRITERIA}

    def _bic(self, k: int) -> float:
        """Return the BIC of the fit of size ``k``, divided by the number of observations."""
        n_parameters = self._search.objective.m_step.n_parameters(k)
        return bic(self._fits[k].score, n_parameters, self._n) / self._n
