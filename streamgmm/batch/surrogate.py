"""Exact statistics of all the data, with a sample standing in for the curvature.

With T the EM map and S the current parameters, a pass gives d = T_all(S) - T_sample(S).
The next trial solves U = (T_sample(U) + d + λ T_all(S)) / (1 + λ) on the sample alone.
If U = S then T_all(S) = S, so the end is a fixed point of EM on all of the data.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from streamgmm.batch.candidate import Candidate
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.blocks import Blocks
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.mstep.clipping import work_for
from streamgmm.core.mstep.maximize import MStep
from streamgmm.core.optimize.coordinates import make, measure
from streamgmm.core.optimize.correction import Terms
from streamgmm.core.optimize.solver import AcceleratedEM

_STEP_BITS = 20


@dataclass(frozen=True)
class Proposal:
    trial: Gaussians
    gain: float  # predicted
    damping: float

    def applied_to(self, candidate: Candidate) -> Candidate:
        candidate = replace(candidate, trial=self.trial)
        return candidate.with_step(plain=False, expected_gain=self.gain, damping=self.damping)


class Surrogate:
    """The data near ``best``, from which EM on all of it goes to ``stepped``."""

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
        moments = rows.moments(best)
        self._difference = [(1.0, stepped), (-1.0, m_step.averages(moments, best))]
        self._at_best = moments.mean_log_likelihood + _q(best, self._difference)

    def solve(
        self, damping: float, start: Gaussians | None = None, target: Terms = ()
    ) -> Proposal | None:
        """U for this λ and its predicted gain; None if the solve leaves the valid mixtures."""
        pull = [(damping * factor, each) for factor, each in target or [(1.0, self.stepped)]]
        solver = AcceleratedEM(self._rows, self._m_step, [*self._difference, *pull])
        trial, objective, steps, settled = solver.solve(start or self.best, self._tol, self._steps)
        if not settled and steps < self._steps:
            return None
        return Proposal(trial, objective - _q(trial, pull) - self._at_best, damping)


def _coarsened(best: Gaussians, stepped: Gaussians, m_step: MStep) -> Gaussians:
    """The step without its last bits, which depend on the chunks. A flat valley magnifies them."""
    d, packed = best.n_features, np.empty(best.packed.shape)
    move, work = np.zeros(packed.size), work_for(packed, d)
    measure(best.packed, m_step.constrained(stepped, best).packed, d, work, move)
    unit = math.ldexp(1.0, math.frexp(np.abs(move).max())[1] - _STEP_BITS)
    measure(best.packed, stepped.packed, d, work, move)  # under restraints, this one stays large
    if make(best.packed, np.rint(move / unit) * unit, m_step.limits, m_step.flags, work, packed):
        return best.repacked(packed)
    return stepped


def _q(mixture: Gaussians, terms: Terms) -> float:
    return sum(factor * mixture.q(each) for factor, each in terms)
