"""Fits of each number of components on the sample, from which the finalists are drawn."""

from __future__ import annotations

import math
from collections.abc import Sequence

from streamgmm.search.landscape import Fit
from streamgmm.search.optimum import Search

_EXHAUSTIVE = 16  # a range this short is scored to its end


def bic(log_likelihood: float, n_parameters: int, n: float) -> float:
    """The Bayesian information criterion, from a mean log-likelihood; lower is better."""
    return -2 * n * log_likelihood + n_parameters * math.log(n)


def fit_bic(fit: Fit, n: float) -> float:
    return bic(fit.score, fit.mixture.n_parameters, n)


def climb_sizes(search: Search, allowed: Sequence[int], n: float) -> dict[int, Fit]:
    """Grow a component at a time until the BIC at sample size ``n`` has stopped improving."""
    fits, better = {allowed[0]: search.best(allowed[0])}, search.landscape.better

    def leader() -> int:
        return min((k for k in fits if k in allowed), key=lambda k: fit_bic(fits[k], n))

    for k in range(allowed[0] + 1, allowed[-1] + 1):
        if (
            allowed[-1] - allowed[0] >= _EXHAUSTIVE
            and sum(leader() < j < k for j in allowed) >= 3 + k // 8
        ):
            break
        fits[k] = search.repair(search.grown(fits[k - 1]), patience=1)
    searched = {allowed[0]}
    while (k := leader()) not in searched:  # greedy growth can overshoot: look again from above
        searched.add(k)
        fits[k] = better(fits[k], search.best(k))
        if k + 1 in fits:
            fits[k] = better(fits[k], search.shrunk(fits[k + 1]))
            fits[k + 1] = better(fits[k + 1], search.grown(fits[k]))
        if k - 1 in fits:
            fits[k - 1] = better(fits[k - 1], search.repair(search.shrunk(fits[k]), patience=2))
    return {k: fit for k, fit in fits.items() if k in allowed}
