"""How finished fits of different sizes and covariance types are compared."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.estep.outputs import Outputs
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.search.objective import SampleObjective
from streamgmm.search.peaks import peak_gain

CRITERIA = "clusters", "bic", "icl"
_BEYOND_CHANCE = 100  # times the probability of its cell, that a row's share of the weight is


def bic(log_likelihood: float, n_parameters: int, n: float) -> float:
    """The Bayesian information criterion, from a mean log-likelihood; lower is better."""
    return -2 * n * log_likelihood + n_parameters * math.log(n)


@dataclass(frozen=True, eq=False)
class Assessment:
    """A finished fit. Its figures are weighted means over the rows."""

    mixture: Gaussians
    log_likelihood: float
    entropy: float  # -log η of the likeliest component, as in ICL
    penalty: float  # for components on too few rows
    bin_loss: float  # by which the search's objective is below the log-likelihood
    peak_gain: float  # of the objective, from giving peaked clusters several components
    lone_shares: Array  # of the rows whose repeats, if they have any, chance cannot explain

    @classmethod
    def of(cls, mixture: Gaussians, objective: SampleObjective) -> Assessment:
        totals, over_bins = objective.rows.totals(mixture), objective.unfinished(mixture)
        return cls(
            mixture,
            totals.mean_log_likelihood,
            totals.mean_entropy,
            objective.penalty(over_bins.mixture),
            totals.mean_log_likelihood - over_bins.score,
            peak_gain(over_bins.mixture, objective),
            _lone_shares(mixture, objective),
        )

    @property
    def objective(self) -> float:
        return self.log_likelihood - self.bin_loss

    def value(self, criterion: str, n: float) -> float:
        """Lower is better. "bic" and "icl" are the published ones, unless there is a penalty."""
        score = {
            "bic": self.log_likelihood - self.penalty,
            "icl": self.log_likelihood - self.penalty - self.entropy,
            "clusters": self.objective - self.peak_gain,
        }[criterion]
        return bic(score, self.mixture.n_parameters, n)


def _lone_shares(mixture: Gaussians, objective: SampleObjective) -> Array:
    rows, steps = objective.rows, objective.floor.resolution
    if objective.partial or steps is None:
        return np.empty(0)
    log_cells = ~np.isnan(rows.locations) @ np.log(np.where(steps > 0, steps, 1))
    log_chances = rows.sweep(mixture, Outputs(log_density=True)).log_density + log_cells
    shares: Array = rows.alpha / rows.total
    return shares[shares > _BEYOND_CHANCE * np.exp(np.minimum(log_chances, 0))]


def choose(fits: Sequence[Assessment], criterion: str, n: float) -> Assessment:
    if criterion == "clusters":
        densest = choose(fits, "bic", n)
        fits = [each for each in fits if len(each.mixture) <= len(densest.mixture)]
        # Copies of a continuous row are one observation. As more, they make planes of chance.
        shares = densest.lone_shares
        n /= math.exp(max(float(shares @ np.log(n * shares)), 0))
    return min(fits, key=lambda each: each.value(criterion, n))
