"""The criteria that compare finished fits of different sizes and covariance types."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.estep.sweeps import sweep, totals
from streamgmm.core.model.family import Components
from streamgmm.search.objective import SampleObjective
from streamgmm.search.peaks import peak_gain

CRITERIA = "clusters", "bic", "icl"
_BEYOND_CHANCE = 100  # A row counts as repeated if its share is this times its bin's probability.


def bic(log_likelihood: float, n_parameters: int, n: float) -> float:
    """Return the Bayesian information criterion for a mean log-likelihood. Lower is better."""
    return -2 * n * log_likelihood + n_parameters * math.log(n)


@dataclass(frozen=True, eq=False)
class Assessment:
    """A finished fit with what the criteria need. Each float is a weighted mean over the rows."""

    mixture: Components
    log_likelihood: float
    entropy: float  # This is -log η of the likeliest component, as in ICL.
    penalty: float  # This is charged for components that have too few rows.
    bin_loss: float  # The search's objective is this much below the log-likelihood.
    peak_gain: float  # The objective gains this by giving peaked clusters several components.
    lone_shares: Array  # These are the weight shares of the rows that count as repeated.

    @classmethod
    def of(cls, mixture: Components, objective: SampleObjective) -> Assessment:
        """Measure a finished mixture on the objective's rows."""
        plain, over_bins = totals(objective.rows, mixture), objective.unfinished(mixture)
        return cls(
            mixture,
            plain.mean_log_likelihood,
            plain.mean_entropy,
            objective.penalty(over_bins.mixture),
            plain.mean_log_likelihood - over_bins.score,
            peak_gain(over_bins.mixture, objective),
            _shares_of_repeated_rows(mixture, objective),
        )

    @property
    def objective(self) -> float:
        """The value of the search's objective for this fit."""
        return self.log_likelihood - self.bin_loss

    def value(self, criterion: str, n: float) -> float:
        """Return the criterion's value for ``n`` observations. Lower is better.

        If ``penalty`` is zero, BIC and ICL have their usual values.
        """
        score = {
            "bic": self.log_likelihood - self.penalty,
            "icl": self.log_likelihood - self.penalty - self.entropy,
            "clusters": self.objective - self.peak_gain,
        }[criterion]
        return bic(score, self.mixture.n_free, n)


def _shares_of_repeated_rows(mixture: Components, objective: SampleObjective) -> Array:
    """Return the weight shares of rows that are far heavier than the model's density predicts."""
    rows, steps = objective.rows, objective.floor.resolution
    if objective.partial or steps is None:
        return np.empty(0)
    log_bins = ~np.isnan(rows.locations) @ np.log(np.where(steps > 0, steps, 1))
    log_chances = sweep(rows, mixture, log_density=True).log_density + log_bins
    shares: Array = rows.alpha / rows.total
    return shares[shares > _BEYOND_CHANCE * np.exp(np.minimum(log_chances, 0))]


def choose(fits: Sequence[Assessment], criterion: str, n: float) -> Assessment:
    """Return the best fit. "clusters" never chooses more components than BIC does."""
    if criterion == "clusters":
        densest = choose(fits, "bic", n)
        fits = [each for each in fits if len(each.mixture) <= len(densest.mixture)]
        # The copies of a repeated row count as one observation. Otherwise a few repeated rows that
        # lie in a plane by chance would be a cluster.
        shares = densest.lone_shares
        n /= math.exp(max(float(shares @ np.log(n * shares)), 0))
    return min(fits, key=lambda each: each.value(criterion, n))
