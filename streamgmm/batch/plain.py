"""The paper's iteration: one pass, one E-step, one M-step."""

from __future__ import annotations

from dataclasses import replace

from streamgmm.batch.candidate import Candidate
from streamgmm.batch.settings import FitSettings
from streamgmm.core.model.moments import Moments
from streamgmm.core.mstep.maximize import MStep


def advance(
    candidate: Candidate, moments: Moments, m_step: MStep, settings: FitSettings
) -> Candidate:
    """Stops as scikit-learn does; a last pass then scores the parameters that are returned."""
    trial, score = candidate.trial, moments.mean_log_likelihood
    assert trial is not None
    gain = score - candidate.log_likelihood
    converged = candidate.diagnostics.converged or abs(gain) < settings.tol
    candidate = replace(candidate, best=trial, log_likelihood=score)
    candidate = candidate.with_diagnostics(converged=converged, entropy=moments.mean_entropy)
    if candidate.only_score or not settings.max_iter:
        return replace(candidate, trial=None).with_step(expected_gain=gain)
    bounds = [*candidate.diagnostics.lower_bounds, score]
    is_last = converged or len(bounds) >= settings.max_iter
    collapsed = m_step.collapsed(moments, trial) if is_last else []
    candidate = replace(candidate, trial=m_step(moments, trial), only_score=is_last)
    return candidate.with_diagnostics(lower_bounds=bounds, collapsed=collapsed)
