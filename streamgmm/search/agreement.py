"""When a fit is so easy that a longer search would find nothing."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from streamgmm.core.gaussians import Gaussians
from streamgmm.core.rows import Outputs
from streamgmm.search.objective import Fit, SampleObjective

_ROWS_FOR_EACH_PARAMETER = 20  # with fewer, optima abound
_AGREEING = 3  # starts, and one more for each ten components
_SAME, _SAME_A_ROW = 1.5, 2e-3  # nats over all rows, and for each, within which two fits agree
_STANDARD_ERRORS = 3.0


def have_agreed(fits: Sequence[Fit], objective: SampleObjective) -> bool:
    """Whether the last of these short runs is the one that makes enough of them at the top."""
    best, n = max(fits, key=lambda fit: fit.score), objective.rows.effective_size
    is_at_top = [fit.score > best.score - min(_SAME / n, _SAME_A_ROW) for fit in fits]
    return (
        is_at_top[-1]
        and sum(is_at_top) == _AGREEING + len(best.mixture) // 10
        and n >= _ROWS_FOR_EACH_PARAMETER * best.mixture.n_parameters
        and not objective.rows.incomplete
        and _looks_gaussian(best.mixture, objective)
    )


def _looks_gaussian(mixture: Gaussians, objective: SampleObjective) -> bool:
    """Whether each component's rows have a Gaussian's kurtosis, by Mardia's test.

    One that hides two clusters has less. One that hides a core, or far rows, has more.
    """
    rows, d = objective.rows, mixture.n_features
    scored = objective.m_step.for_e_step(mixture)
    swept = rows.sweep(scored, Outputs(log_density=True, responsibility=True))
    eta = swept.responsibility
    log_eta = np.log(np.maximum(eta, 1e-300))
    distances = 2 * (scored.log_peaks - log_eta - swept.log_density[:, None])
    kurtosis = rows.alpha @ (eta * distances**2) / np.maximum(rows.alpha @ eta, 1e-300)
    variances = 8 * d * (d + 2) / (mixture.weights * rows.effective_size)
    return bool(((kurtosis - d * (d + 2)) ** 2 < _STANDARD_ERRORS**2 * variances).all())
