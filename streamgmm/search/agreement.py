"""When a fit is so easy that a longer search would find nothing."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from numba import float64, int64

from streamgmm.core.compile.jit import kernel, reads
from streamgmm.core.estep.outputs import Outputs
from streamgmm.core.model.packed import LOG_PEAK, PACKED, WEIGHT
from streamgmm.search.objective import Fit, SampleObjective

ROWS_FOR_EACH_PARAMETER = 20  # with fewer, optima abound
SAME, SAME_A_ROW = 1.5, 2e-3  # nats over all rows, and for each, within which two fits agree
_NEGLIGIBLE = 1e-12  # of responsibility
_STANDARD_ERRORS = 3.0


def have_agreed(fits: Sequence[Fit], objective: SampleObjective) -> bool:
    """Whether the last of these short runs is the one that makes enough of them at the top."""
    best, rows = max(fits, key=lambda fit: fit.score), objective.rows
    n, d = rows.effective_size, best.mixture.n_features
    is_at_top = [fit.score > best.score - min(SAME / n, SAME_A_ROW) for fit in fits]
    if not (
        is_at_top[-1]
        and sum(is_at_top) == n_agreeing(len(best.mixture))
        and n >= ROWS_FOR_EACH_PARAMETER * best.mixture.n_parameters
        and rows.is_exact
        and objective.free is objective
    ):
        return False
    scored = objective.m_step.for_e_step(best.mixture)
    swept = rows.sweep(scored, Outputs(log_density=True, responsibility=True))
    return bool(
        looks_gaussian(scored.packed, d, rows.alpha, n, swept.log_density, swept.responsibility)
    )


def n_agreeing(k: int) -> int:
    return 3 + k // 10


@kernel(PACKED, int64, reads(float64, 1, "A"), float64, reads(float64, 1), reads(float64, 2))
def looks_gaussian(mixture: Any, d: int, alpha: Any, n: float, log_density: Any, eta: Any) -> bool:
    """Whether each component's rows have a Gaussian's kurtosis, by Mardia's test.

    One that hides two clusters has less. One that hides a core, or far rows, has more.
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
