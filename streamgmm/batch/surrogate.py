"""Approximates the likelihood of all data by the gradient of a pass and a sample's curvature.

Let T be one EM step, and S the best mixture so far. Mixtures are added and subtracted here as the
sufficient statistics that give them. A pass gives d = T_all(S) - T_sample(S). The next trial solves
U = (T_sample(U) + d + λ T_all(S)) / (1 + λ) on the sample alone. If U = S, then T_all(S) = S, so
the end is a fixed point of EM on all of the data.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from streamgmm.batch.candidate import Candidate
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.sweeps import Blocks, e_step
from streamgmm.core.model.family import Components
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.mstep.maximize import MStep
from streamgmm.core.optimize.coordinates import after_step, step_vector
from streamgmm.core.optimize.correction import Terms
from streamgmm.core.optimize.solver import Solver

_STEP_BITS = 20  # An EM step is rounded to this many significant bits.


@dataclass(frozen=True)
class Proposal:
    """A trial, with its predicted gain and the damping λ that gave it."""

    trial: Components
    gain: float
    damping: float

    def applied_to(self, candidate: Candidate) -> Candidate:
        """Return the candidate with this proposal as its next trial."""
        candidate = replace(candidate, trial=self.trial)
        return candidate.with_step(plain=False, expected_gain=self.gain, damping=self.damping)


class Surrogate:
    """Approximates the likelihood of all data near ``best`` (S), using only the sample ``rows``.

    ``stepped`` is the EM step from ``best`` on all of the data, which is T_all(S). ``tol`` and
    ``steps`` limit each solve.
    """

    def __init__(
        self,
        rows: Rows | Blocks,
        m_step: MStep,
        best: Gaussians,
        stepped: Gaussians,
        tol: float,
        steps: int,
    ) -> None:
        stepped = _coarsened(best, stepped, m_step)
        self._rows, self._m_step, self.best, self.stepped = rows, m_step, best, stepped
        self._tol, self._steps = tol, steps
        moments = e_step(rows, best)
        self._difference = [(1.0, stepped), (-1.0, m_step.averages(moments, best))]
        self._objective_at_best = moments.mean_log_likelihood + _q(best, self._difference)

    def solve(
        self, damping: float, start: Components | None = None, target: Terms = ()
    ) -> Proposal | None:
        """Return the trial U for this ``damping`` λ, or None if the solve gives no valid mixture.

        The damping pulls U towards ``target``, a weighted sum of mixtures. The default is T_all(S).
        """
        pull = [(damping * factor, each) for factor, each in target or [(1.0, self.stepped)]]
        solver = Solver(self._rows, self._m_step, [*self._difference, *pull])
        trial, objective, steps, settled = solver.solve(start or self.best, self._tol, self._steps)
        if not settled and steps < self._steps:
            return None
        assert isinstance(trial, Gaussians)
        return Proposal(trial, objective - _q(trial, pull) - self._objective_at_best, damping)


def _coarsened(best: Gaussians, stepped: Gaussians, m_step: MStep) -> Gaussians:
    """Return ``stepped`` with the step from ``best`` rounded to fewer bits.

    Rounding errors depend on how the data is divided into blocks. Where the likelihood is almost
    flat, they could change the next trial a lot.
    """
    to_step = step_vector(best, m_step.constrained(stepped, best))
    unit = math.ldexp(1.0, math.frexp(np.abs(to_step).max())[1] - _STEP_BITS)
    rounded = np.rint(step_vector(best, stepped) / unit) * unit
    return after_step(best, rounded, m_step) or stepped


def _q(mixture: Gaussians, terms: Terms) -> float:
    """Return EM's Q function of the mixture, summed over the (factor, mixture) ``terms``."""
    return sum(factor * mixture.q(each) for factor, each in terms)
