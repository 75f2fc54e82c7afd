"""The paper's iteration: each pass is one E-step, and is followed by one M-step."""

from __future__ import annotations

from dataclasses import replace

from streamgmm.batch.candidate import Candidate
from streamgmm.batch.settings import FitSettings
from streamgmm.core.exceptions import InputError
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.statistics import FamilySums, Moments
from streamgmm.core.mstep.maximize import MStep

_IMPOSSIBLE = -1e200  # A mean log-likelihood below this shows that some row has zero density.


def advance(
    candidate: Candidate, statistics: Moments | FamilySums, m_step: MStep, settings: FitSettings
) -> Candidate:
    """Return the candidate after the M-step on the ``statistics`` of its trial.

    Convergence is tested as in scikit-learn. One more pass then scores the final mixture.
    """
    trial, score = candidate.trial, statistics.mean_log_likelihood
    assert trial is not None
    gain = score - candidate.log_likelihood
    converged = candidate.diagnostics.converged or abs(gain) < settings.tol
    candidate = replace(candidate, best=trial, log_likelihood=score)
    candidate = candidate.with_diagnostics(converged=converged, entropy=statistics.mean_entropy)
    if candidate.only_score or not settings.max_iter:
        if score < _IMPOSSIBLE and not isinstance(trial, Gaussians):
            raise InputError(f"Some rows are impossible for {trial.family.name!r} components.")
        return replace(candidate, trial=None).with_step(expected_gain=gain)
    bounds = [*candidate.diagnostics.lower_bounds, score]
    is_last = converged or len(bounds) >= settings.max_iter
    collapsed = m_step.collapsed(statistics, trial) if is_last else []
    candidate = replace(candidate, trial=m_step(statistics, trial), only_score=is_last)
    return candidate.with_diagnostics(lower_bounds=bounds, collapsed=collapsed)
