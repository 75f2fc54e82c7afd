"""Refinement: exact statistics of all the data, with the sample standing in for the curvature.

With T the EM map and S the current parameters, a pass gives d = T_all(S) - T_sample(S).
The next trial solves U = (T_sample(U) + d + λS) / (1 + λ) on the sample alone. If U = S
then T_all(S) = S, so the end is a fixed point of EM on all of the data.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streamgmm.batch.candidate import Candidate, collapsed_in
from streamgmm.batch.settings import Settings
from streamgmm.core.acceleration import Problem, Terms
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.moments import Moments
from streamgmm.search.landscape import Landscape

_SHRINK, _GROW = 5.0, 4.0
_CRAWL = 0.3  # of the gain before: above it, steps are following a long valley
_SLOWEST = 0.95  # the highest ratio of successive gains that is extrapolated
_LEAST_DAMPING = 1e-4  # below it, the inner solve crawls as plain EM does
_MOST_DAMPING = 4.0  # beyond it, a plain step does as well
_SOLVE_EFFORT = 1.0  # modelled seconds
_INNER_SHARE = 1e-2  # of tol, to which the sample's problem is solved


def rounding(log_likelihood: float) -> float:
    """Differences in mean log-likelihood below this are noise."""
    return 4 * float(np.finfo(float).eps) * (1 + abs(log_likelihood))


@dataclass(frozen=True)
class _Proposal:
    trial: Gaussians
    gain: float  # predicted
    damping: float

    def put_to(self, candidate: Candidate) -> Candidate:
        return replace(
            candidate, trial=self.trial, plain=False, expected_gain=self.gain, damping=self.damping
        )


@dataclass(frozen=True)
class Refiner:
    """``complete`` says that the landscape's rows are all of the data."""

    landscape: Landscape
    complete: bool
    settings: Settings

    def polish(self, mixture: Gaussians, effort: float = _SOLVE_EFFORT) -> Gaussians:
        """The sample's own optimum: exactly if that is the answer, else to within
        its sampling error.
        """
        tol = (
            self._inner_tolerance(0.0) / 10 if self.complete else self.landscape.tolerance(mixture)
        )
        steps = self.landscape.steps_within(effort, len(mixture), 30, 3000)
        return Problem(self.landscape.rows, self.landscape.floor).solve(mixture, tol, steps).mixture

    def advance(self, candidate: Candidate, moments: Moments) -> Candidate:
        """Accept or refuse the trial that a pass has evaluated, and propose the next."""
        candidate = self._weigh(candidate, moments)
        assert candidate.best is not None and candidate.stepped is not None
        candidate = self._propose(candidate, candidate.best, candidate.stepped)
        # Gains that shrink slowly add up to many times the next one.
        expected, last = abs(candidate.expected_gain), abs(candidate.last_gain)
        slowness = (
            min(expected / last, _SLOWEST)
            if expected > rounding(candidate.log_likelihood) and last
            else 0
        )
        candidate = replace(candidate, remaining_gain=expected / (1 - slowness))
        tol = self.settings.tol and max(self.settings.tol, rounding(candidate.log_likelihood))
        # One plain step makes a single Gaussian exact, which is worth a pass.
        unfinished = (
            len(candidate.current) == 1
            and len(candidate.lower_bounds) == 1
            and candidate.expected_gain > 1e-14
        )
        converged = candidate.remaining_gain < tol
        if (converged and not unfinished) or len(candidate.lower_bounds) > self.settings.max_iter:
            return replace(candidate, trial=None, converged=converged)
        return candidate

    def _weigh(self, candidate: Candidate, moments: Moments) -> Candidate:
        trial, floor, score = candidate.trial, self.landscape.floor, moments.mean_log_likelihood
        assert trial is not None
        gain, expected, damping = (
            score - candidate.log_likelihood,
            candidate.expected_gain,
            candidate.damping,
        )
        # A ridge moves the fixed point off the maximum, so a foreseen loss is then no fault.
        allowance = rounding(score) + (2 * max(-expected, 0) if floor.ridge else 0)
        if not candidate.plain and not gain >= -allowance:
            return replace(
                candidate,
                accepted=False,
                momentum=0.0,
                damping=damping * _GROW,
                least_damping=damping * _GROW,
                lower_bounds=[*candidate.lower_bounds, candidate.log_likelihood],
            )
        if candidate.best is not None:
            ratio = gain / expected if expected and not candidate.plain else 1.0
            damping = damping / _SHRINK if ratio > 0.7 else damping * 2 if ratio < 0.25 else damping
        return replace(
            candidate,
            best=trial,
            previous=candidate.best,
            last_gain=gain,
            momentum=(1 + candidate.momentum) / 2
            if np.inf > gain > _CRAWL * candidate.last_gain
            else 0.0,
            log_likelihood=score,
            stepped=moments.maximize(trial, floor),
            collapsed=collapsed_in(moments, trial, floor),
            lower_bounds=[*candidate.lower_bounds, score],
            accepted=True,
            damping=max(damping, _LEAST_DAMPING),
            least_damping=max(min(candidate.least_damping / 2, damping), _LEAST_DAMPING),
        )

    def _propose(self, candidate: Candidate, best: Gaussians, stepped: Gaussians) -> Candidate:
        rows, plain_gain = self.landscape.rows, stepped.q(stepped) - best.q(stepped)
        plain = replace(
            candidate, trial=stepped, plain=True, expected_gain=plain_gain, momentum=0.0
        )
        if (len(best) == 1 and not rows.incomplete) or (self.complete and not candidate.accepted):
            return plain
        if self.complete:
            trial = self.polish(stepped)
            gain = rows.score(trial) - rows.score(best)
            return replace(plain, trial=trial, plain=False, expected_gain=gain)
        if leaning := self._leaning_ahead(candidate, best, stepped):
            return leaning.put_to(candidate)
        proposal = self._least_damped(candidate, best, stepped)
        if proposal is None:
            return replace(plain, damping=_MOST_DAMPING)
        if proposal.gain < plain_gain and not self.landscape.floor.ridge:
            return replace(plain, damping=proposal.damping)
        return proposal.put_to(plain)

    def _leaning_ahead(
        self, candidate: Candidate, best: Gaussians, stepped: Gaussians
    ) -> _Proposal | None:
        """Along a valley, damp towards a point beyond S, as Nesterov's method does."""
        if not (candidate.momentum and candidate.previous):
            return None
        ahead = [(1 + candidate.momentum, best), (-candidate.momentum, candidate.previous)]
        for damping in candidate.damping, candidate.damping * _GROW:
            proposal = self._corrected(best, stepped, damping, best, ahead)
            if proposal and proposal.gain > max(candidate.last_gain / 2, self.settings.tol):
                return proposal
        return None

    def _least_damped(
        self, candidate: Candidate, best: Gaussians, stepped: Gaussians
    ) -> _Proposal | None:
        damping, tol = candidate.damping, self.settings.tol
        while not (proposal := self._corrected(best, stepped, damping, best)):
            if (damping := damping * _GROW) > _MOST_DAMPING:
                return None
        # Damping hides gain that lies along flat directions. Before believing that none is
        # left, look with as little of it as the passes so far allow.
        while abs(proposal.gain) < tol and proposal.damping / _SHRINK >= candidate.least_damping:
            bolder = self._corrected(best, stepped, proposal.damping / _SHRINK, proposal.trial)
            if bolder is None or abs(bolder.gain - proposal.gain) < _INNER_SHARE * tol:
                return bolder or proposal
            proposal = bolder
        return proposal

    def _corrected(
        self,
        best: Gaussians,
        stepped: Gaussians,
        damping: float,
        start: Gaussians,
        anchor: Terms = (),
    ) -> _Proposal | None:
        """U for this λ and its predicted gain; None if the solve leaves the valid mixtures."""
        rows, floor = self.landscape.rows, self.landscape.floor
        on_sample = rows.moments(best)
        difference = [(1.0, stepped), (-1.0, on_sample.maximize(best, floor))]
        steps = self.landscape.steps_within(_SOLVE_EFFORT, len(best), 20, 400)
        tol = self._inner_tolerance(stepped.q(stepped) - best.q(stepped))
        solution = Problem(
            rows,
            floor,
            [*difference, *((damping * f, each) for f, each in anchor or [(1.0, best)])],
        ).solve(start, tol, steps)
        if not solution.settled and solution.steps < steps:
            return None
        trial = solution.mixture
        linear = sum(sign * (trial.q(each) - best.q(each)) for sign, each in difference)
        return _Proposal(trial, rows.score(trial) - on_sample.mean_log_likelihood + linear, damping)

    def _inner_tolerance(self, plain_gain: float) -> float:
        return max(_INNER_SHARE * max(self.settings.tol, plain_gain), 1e-15)
