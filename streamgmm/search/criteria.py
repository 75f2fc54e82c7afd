"""How finished fits of different sizes and covariance types are compared."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from streamgmm.core.gaussians import Gaussians
from streamgmm.search.objective import SampleObjective
from streamgmm.search.peaks import peak_gain

CRITERIA = "clusters", "bic", "icl"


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
    cell_loss: float  # by which the search's objective is below the log-likelihood
    peak_gain: float  # of the objective, from giving peaked clusters several components

    @classmethod
    def of(cls, mixture: Gaussians, objective: SampleObjective) -> Assessment:
        totals, over_cells = objective.rows.totals(mixture), objective.unfinished(mixture)
        return cls(
            mixture,
            totals.mean_log_likelihood,
            totals.mean_entropy,
            objective.penalty(over_cells.mixture),
            totals.mean_log_likelihood - over_cells.score,
            peak_gain(over_cells.mixture, objective),
        )

    @property
    def objective(self) -> float:
        return self.log_likelihood - self.cell_loss

    def value(self, criterion: str, n: float) -> float:
        """Lower is better. "bic" and "icl" are the published ones, unless there is a penalty."""
        score = {
            "bic": self.log_likelihood - self.penalty,
            "icl": self.log_likelihood - self.penalty - self.entropy,
            "clusters": self.objective - self.peak_gain,
        }[criterion]
        return bic(score, self.mixture.n_parameters, n)


def choose(fits: Sequence[Assessment], criterion: str, n: float) -> Assessment:
    if criterion == "clusters":
        most = len(choose(fits, "bic", n).mixture)
        fits = [each for each in fits if len(each.mixture) <= most]
    return min(fits, key=lambda each: each.value(criterion, n))
