"""Decides when a fit is so easy that a longer search would find nothing better."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from numba import float64, int64

from streamgmm.core.compile.jit import kernel, reads
from streamgmm.core.estep.sweeps import sweep
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.packed import LOG_PEAK, PACKED, WEIGHT
from streamgmm.search.objective import Fit, SampleObjective

ROWS_FOR_EACH_PARAMETER = 20  # With fewer rows there are many local optima.
SAME, SAME_A_ROW = 1.5, 2e-3  # Two fits agree if within both: nats in total, and nats for each row.
_NEGLIGIBLE = 1e-12  # A smaller responsibility is ignored.
_STANDARD_ERRORS = 3.0  # A kurtosis this near to a Gaussian's is accepted.


def have_agreed(fits: Sequence[Fit], objective: SampleObjective) -> bool:
    """Return whether the search can stop, because these short runs of EM show an easy fit.

    The latest run must bring the number that agree with the best to ``n_agreeing``. There must be
    many exact rows, no labels, nothing fixed and no background. Each component must look Gaussian.
    """
    best, rows = max(fits, key=lambda fit: fit.score), objective.rows
    mixture, n = best.mixture, rows.effective_size
    agrees = [fit.score > best.score - min(SAME / n, SAME_A_ROW) for fit in fits]
    if not (
        isinstance(mixture, Gaussians)
        and agrees[-1]
        and sum(agrees) == n_agreeing(len(mixture))
        and n >= ROWS_FOR_EACH_PARAMETER * mixture.n_free
        and rows.is_exact
        and objective.free is objective
    ):
        return False
    scored, d = objective.m_step.for_e_step(mixture), mixture.n_features
    _, log_density, _, eta = sweep(rows, scored, log_density=True, responsibility=True)
    return bool(looks_gaussian(scored.packed, d, rows.alpha, n, log_density, eta))


def n_agreeing(k: int) -> int:
    """Return how many starts must agree, for a mixture of ``k`` components."""
    return 3 + k // 10


@kernel(PACKED, int64, reads(float64, 1, "A"), float64, reads(float64, 1), reads(float64, 2))
def looks_gaussian(mixture: Any, d: int, alpha: Any, n: float, log_density: Any, eta: Any) -> bool:
    """Return whether the rows of each component have a Gaussian's kurtosis, by Mardia's test.

    A component that covers two clusters has less. One that covers a dense core or outliers has
    more. ``n`` is the effective number of rows, and ``eta`` holds their responsibilities.
    """
    for m in range(len(mixture)):
        peak, mass, fourth = mixture[m, LOG_PEAK], 1e-300, 0.0
        for t in range(len(alpha)):
            if eta[t, m] > _NEGLIGIBLE:
                distance = 2 * (peak - math.log(eta[t, m]) - log_density[t])
                mass += alpha[t] * eta[t, m]
                fourth += alpha[t] * eta[t, m] * distance * distance
        variance = 8 * d * (d + 2) / (mixture[m, WEIGHT] * n)
        if not (fourth / mass - d * (d + 2)) ** 2 < _STANDARD_ERRORS**2 * variance:
            return False
    return True
