"""The paper's iteration: one pass, one E-step, one M-step."""

from __future__ import annotations

from dataclasses import replace

from streamgmm.batch.candidate import Candidate, collapsed_in
from streamgmm.batch.settings import Settings
from streamgmm.core.floor import Floor
from streamgmm.core.moments import Moments


def advance(candidate: Candidate, moments: Moments, floor: Floor, settings: Settings) -> Candidate:
    """Stops as scikit-learn does; a last pass then scores the parameters that are returned."""
    trial, score, bounds = candidate.trial, moments.mean_log_likelihood, candidate.lower_bounds
    assert trial is not None
    gain = score - candidate.log_likelihood
    converged = candidate.converged or abs(gain) < settings.tol
    candidate = replace(candidate, best=trial, log_likelihood=score, converged=converged)
    if candidate.only_score or not settings.max_iter:
        return replace(candidate, trial=None, expected_gain=gain)
    last = converged or len(bounds) + 1 >= settings.max_iter
    return replace(
        candidate,
        trial=moments.maximize(trial, floor),
        lower_bounds=[*bounds, score],
        only_score=last,
        collapsed=collapsed_in(moments, trial, floor) if last else [],
    )
