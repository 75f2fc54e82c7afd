"""Refines a Gaussian mixture in few passes: it judges the last trial, and proposes the next."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streamgmm.batch.candidate import Candidate, StepControl
from streamgmm.batch.settings import FitSettings
from streamgmm.batch.subsamples import LEVEL_STEPS, Subsamples
from streamgmm.batch.surrogate import Proposal, Surrogate
from streamgmm.core.estep.sweeps import mean_log_likelihood
from streamgmm.core.model.family import Components
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.statistics import Moments
from streamgmm.core.optimize.solver import Solver
from streamgmm.search.objective import MOST_FINAL_STEPS, SampleObjective

# The damping λ follows Levenberg and Marquardt's rule, on the ratio of gain to predicted gain.
_SHRINK, _GROW = 5.0, 4.0
_GOOD_RATIO, _POOR_RATIO = 0.7, 0.25
_SLOW_PROGRESS = 0.3  # A gain above this fraction of the last one shows a long valley.
_SLOWEST = 0.95  # No higher ratio of successive gains is extrapolated.
_LEAST_DAMPING = 1e-4  # Below this, the solve on the sample is as slow as plain EM.
_MOST_DAMPING = 4.0  # Above this, a plain step does as well.
# The first damping is about this many rows divided by those of the sample, up to this limit.
_DAMPING_ROWS, _MOST_FIRST_DAMPING = 4096, 0.1
_SOLVE_EFFORT = 1.0  # A solve on the survey's sample may take this many estimated seconds.
_INNER_FRACTION = 1e-2  # The sample's problem is solved to this fraction of tol.
_ITERATIONS_A_PASS, _FEWEST_PASSES = 100, 10  # These turn max_iter into ``_most_passes``.


def rounding(log_likelihood: float) -> float:
    """Return the difference in mean log-likelihood that rounding alone can cause."""
    return 4 * float(np.finfo(float).eps) * (1 + abs(log_likelihood))


def _inner_tolerance(settings: FitSettings, plain_gain: float) -> float:
    """Return the tolerance for a solve on the sample.

    A ridge or a prior needs a tighter one, as the gain is then linear in the step, not quadratic.
    """
    least = max(settings.tol, 1e-13)
    if settings.prior:
        return _INNER_FRACTION * max(least, abs(plain_gain)) ** 2
    return float(_INNER_FRACTION * max(least ** (1.5 if settings.ridge else 1), plain_gain))


def exact_tolerance(settings: FitSettings) -> float:
    """Return the tolerance for a solve on rows that are all of the data."""
    return _inner_tolerance(settings, 0.0) / 10


def _updated_damping(damping: float, gain_ratio: float) -> float:
    """Lower the damping if the gain was close to its prediction, and raise it if far below."""
    if gain_ratio > _GOOD_RATIO:
        return damping / _SHRINK
    return damping * 2 if gain_ratio < _POOR_RATIO else damping


@dataclass(frozen=True)
class Refiner:
    """Refines the candidates of one family. The ``objective`` is on the survey's sample."""

    objective: SampleObjective
    subsamples: Subsamples
    settings: FitSettings

    @property
    def complete(self) -> bool:
        """Whether the sample is all of the data."""
        return self.subsamples.survey.complete

    @property
    def variance(self) -> float:
        """The sampling variance of a mean over the largest subsample, for rows of variance 1."""
        levels = self.subsamples.levels
        n_rows = levels[-1].n_rows if levels else len(self.objective.rows)
        return 0.0 if self.complete else max(1 / n_rows - 1 / self.subsamples.tally.n_used, 0.0)

    def polish(self, mixture: Components, effort: float = _SOLVE_EFFORT) -> Components:
        """Run EM on the sample: precisely if it is all of the data, or else to its noise level."""
        tol = exact_tolerance(self.settings) if self.complete else self.objective.tolerance(mixture)
        steps = self.objective.steps_within(effort, len(mixture), 10, MOST_FINAL_STEPS)
        solver = Solver(self.objective.for_sweeps(len(mixture)), self.objective.final_step)
        return solver.solve(mixture, tol, steps).mixture

    def advance(self, candidate: Candidate, moments: Moments) -> Candidate:
        """Accept or reject the trial that a pass has evaluated, and propose the next."""
        if self._is_acceptable(candidate, moments.mean_log_likelihood):
            candidate = self._accepted(candidate, moments)
        else:
            candidate = self._rejected(candidate)
        assert isinstance(candidate.best, Gaussians) and isinstance(candidate.stepped, Gaussians)
        last, foreseen = abs(candidate.step.last_gain), abs(candidate.step.expected_gain)
        candidate = self._propose(candidate, candidate.best, candidate.stepped)
        expected, noise = abs(candidate.step.expected_gain), rounding(candidate.log_likelihood)
        if candidate.diagnostics.accepted and last < foreseen:  # Predictions have been too high.
            expected *= max(last / foreseen, _POOR_RATIO)
        # Gains that shrink slowly add up to many times the next one.
        rate = min(expected / last, _SLOWEST) if expected > noise and last else 0
        candidate = candidate.with_step(remaining_gain=expected / (1 - rate))
        tol = self.settings.tol and max(self.settings.tol, noise)
        converged = candidate.step.remaining_gain < tol
        n_passes = len(candidate.diagnostics.lower_bounds)
        # One plain step makes a single Gaussian exact, which is worth a pass.
        is_single = len(candidate.current.all_weights) == 1
        unfinished = is_single and n_passes == 1 and candidate.step.expected_gain > 1e-14
        if (converged and not unfinished) or n_passes > self._most_passes:
            return replace(candidate, trial=None).with_diagnostics(converged=converged)
        return candidate

    @property
    def _most_passes(self) -> int:
        """The limit on passes. It is lower for types with shared axes, which converge slowly."""
        most = self.settings.max_iter
        if self.complete and self.objective.family.code in ("VVE", "EVE"):
            return max(most // _ITERATIONS_A_PASS, min(most, _FEWEST_PASSES))
        return most

    def _is_acceptable(self, candidate: Candidate, score: float) -> bool:
        """Return whether the trial, which has this mean log-likelihood, may replace the best."""
        allowance = rounding(score)
        if self.objective.final_step.is_off_maximum:  # A ridge or a prior may cause a loss.
            allowance += 2 * max(-candidate.step.expected_gain, 0)
        return candidate.step.plain or score - candidate.log_likelihood >= -allowance

    def _rejected(self, candidate: Candidate) -> Candidate:
        """Keep the best mixture, and damp the next trial more."""
        damping = candidate.step.damping * _GROW
        bounds = [*candidate.diagnostics.lower_bounds, candidate.log_likelihood]
        candidate = candidate.with_step(momentum=0.0, damping=damping, least_damping=damping)
        return candidate.with_diagnostics(accepted=False, lower_bounds=bounds)

    def _accepted(self, candidate: Candidate, moments: Moments) -> Candidate:
        """Make the trial the best mixture. Adjust the damping by how good the prediction was."""
        trial, step, m_step = candidate.trial, candidate.step, self.objective.final_step
        assert isinstance(trial, Gaussians)
        score = moments.mean_log_likelihood
        gain, damping = score - candidate.log_likelihood, step.damping
        if candidate.best is None:
            damping = min(_DAMPING_ROWS * self.variance, _MOST_FIRST_DAMPING)
        else:
            was_predicted = step.expected_gain and not step.plain
            damping = _updated_damping(damping, gain / step.expected_gain if was_predicted else 1.0)
        is_slow = np.inf > gain > _SLOW_PROGRESS * step.last_gain
        candidate = candidate.with_step(
            previous=candidate.best,
            last_gain=gain,
            momentum=(1 + step.momentum) / 2 if is_slow else 0.0,
            damping=max(damping, _LEAST_DAMPING),
            least_damping=max(min(step.least_damping / 2, damping), _LEAST_DAMPING),
        )
        candidate = candidate.with_diagnostics(
            collapsed=m_step.collapsed(moments, trial),
            entropy=moments.mean_entropy,
            lower_bounds=[*candidate.diagnostics.lower_bounds, score],
            accepted=True,
        )
        stepped = m_step.averages(moments, trial)
        return replace(candidate, best=trial, log_likelihood=score, stepped=stepped)

    def _propose(self, candidate: Candidate, best: Gaussians, stepped: Gaussians) -> Candidate:
        """Choose the next trial: a plain EM step, or the optimum of the surrogate."""
        rows, m_step = self.objective.rows, self.objective.final_step
        following = m_step.constrained(stepped, best)
        plain_gain = following.q(stepped) - best.q(stepped)
        plain = replace(candidate, trial=following)
        plain = plain.with_step(plain=True, expected_gain=plain_gain, momentum=0.0)
        was_rejected = not candidate.diagnostics.accepted
        if (len(best.all_weights) == 1 and rows.is_exact) or (self.complete and was_rejected):
            return plain
        if self.complete:
            trial = self.polish(following)
            gain = mean_log_likelihood(rows, trial) - mean_log_likelihood(rows, best)
            return Proposal(trial, gain, plain.step.damping).applied_to(plain)
        levels = self.subsamples.levels
        steps = self.objective.steps_within(_SOLVE_EFFORT, len(best), 20, 400)
        surrogate = Surrogate(
            levels[-1].rows if levels else self.objective.for_sweeps(len(best)),
            m_step,
            best,
            stepped,
            _inner_tolerance(self.settings, plain_gain),
            LEVEL_STEPS if levels else steps,
        )
        if proposal := self._with_momentum(candidate.step, surrogate):
            return proposal.applied_to(candidate)
        proposal = self._least_damped(candidate.step, surrogate)
        if proposal is None:
            return plain.with_step(damping=_MOST_DAMPING)
        if proposal.gain < plain_gain and not m_step.is_off_maximum:
            return plain.with_step(damping=proposal.damping)
        return proposal.applied_to(plain)

    def _with_momentum(self, step: StepControl, surrogate: Surrogate) -> Proposal | None:
        """Return a proposal that is pulled beyond the EM step, as in Nesterov's method.

        This speeds up slow progress. Return None if there is no momentum, or too little gain.
        """
        if not (step.momentum and isinstance(step.previous, Gaussians)):
            return None
        ahead = [
            (1.0, surrogate.stepped),
            (step.momentum, surrogate.best),
            (-step.momentum, step.previous),
        ]
        for damping in step.damping, step.damping * _GROW:
            proposal = surrogate.solve(damping, target=ahead)
            if proposal and proposal.gain > max(step.last_gain / 2, self.settings.tol):
                return proposal
        return None

    def _least_damped(self, step: StepControl, surrogate: Surrogate) -> Proposal | None:
        """Return the proposal with the least damping that gives a valid mixture, if any does."""
        damping, tol = step.damping, self.settings.tol
        while not (proposal := surrogate.solve(damping)):
            if (damping := damping * _GROW) > _MOST_DAMPING:
                return None
        # Damping hides gain that lies along flat directions. Before concluding that no gain is
        # left, solve again with as little damping as the passes so far allow.
        while abs(proposal.gain) < tol and proposal.damping / _SHRINK >= step.least_damping:
            bolder = surrogate.solve(proposal.damping / _SHRINK, proposal.trial)
            if bolder is None or abs(bolder.gain - proposal.gain) < _INNER_FRACTION * tol:
                return bolder or proposal
            proposal = bolder
        return proposal
