"""Runs EM on rows in memory from a start to an optimum. L-BFGS accelerates it for Gaussians."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numba import float64, int64

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import kernel
from streamgmm.core.compile.simd import LANES
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.base import Outputs
from streamgmm.core.estep.complete import BUFFERS, CompleteEStep, buffers, sweep_complete
from streamgmm.core.estep.driver import INPUTS, inputs_of
from streamgmm.core.estep.sweeps import Blocks, cheapest_e_step, e_step
from streamgmm.core.model.family import Components
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.packed import factorize, is_diagonal
from streamgmm.core.mstep.clipping import LIMITS, work_for
from streamgmm.core.mstep.maximize import MStep
from streamgmm.core.optimize import lbfgs
from streamgmm.core.optimize.correction import Terms, summed
from streamgmm.core.optimize.lbfgs import OBJECTIVE, STATE, TRIAL, begin, iterate

_MOST_PAIRS, _FEWEST_PAIRS = 10, 2  # These bound how many past moves L-BFGS remembers.
_MOST_REMEMBERED = 2**21  # Within those bounds, the past moves hold at most this many numbers.


class Solution(NamedTuple):
    """Where EM ended. ``settled`` is False if it ran out of steps or gave an invalid mixture."""

    mixture: Components
    objective: float
    steps: int
    settled: bool


@dataclass(frozen=True)
class Solver:
    """Maximizes the M-step's objective on the rows, plus the Q function of the ``correction``."""

    rows: Rows | Blocks
    m_step: MStep
    correction: Terms = ()

    def solve(self, start: Components, tol: float, max_steps: int) -> Solution:
        """Iterate until the steps gain less than ``tol``. Each step sweeps the rows once."""
        if not isinstance(start, Gaussians):
            return self._by_plain_em(start, tol, max_steps)
        rows, (k, d), rules = self.rows, start.means.shape, (self.m_step.limits, self.m_step.flags)
        mixtures, _, numbers, *_ = state = solver_state(start.packed, d, self.correction)
        mixtures[TRIAL] = start.packed
        if isinstance(rows, Rows) and cheapest_e_step(rows, start) is CompleteEStep:
            allocated = buffers(len(rows), start.packed, d, Outputs(statistics=True))
            inputs = inputs_of(rows.locations, rows.weights)
            solve_complete(rows.total, inputs, allocated, state, *rules, tol, max_steps)
        else:
            begin(state, *rules, tol, max_steps)
            is_unfinished = True
            while is_unfinished:
                moments = e_step(rows, self._unpacked(mixtures[TRIAL].copy(), start, True))
                score = moments.mean_log_likelihood
                is_unfinished = iterate(score, *moments.stacked, state, *rules)
        best = mixtures[lbfgs.BEST].copy()
        # Factorizing again removes any bin penalties.
        mixture = self._unpacked(best, start, factorize(best, d, 0, k))
        steps, settled = int(numbers[lbfgs.STEPS]), bool(numbers[lbfgs.SETTLED])
        return Solution(mixture, float(numbers[OBJECTIVE]), steps, settled)

    def _unpacked(self, packed: Array, start: Gaussians, is_valid: bool) -> Gaussians:
        """Return the packed lines as ``Gaussians``, with the background of ``start``."""
        family, d = self.m_step.family, start.n_features
        return Gaussians.of_packed(family, packed, d, is_valid, start.background)

    def _by_plain_em(self, mixture: Components, tol: float, max_steps: int) -> Solution:
        """Run EM without L-BFGS, for the families that are not Gaussian."""
        last, step = -math.inf, 1
        while True:
            statistics = e_step(self.rows, mixture)
            score = statistics.mean_log_likelihood
            if score - last < tol or step >= max_steps:
                return Solution(mixture, score, step, score - last < tol)
            mixture, last, step = self.m_step(statistics, mixture), score, step + 1


def solver_state(packed: Array, d: int, correction: Terms = ()) -> tuple[Array, ...]:
    """Allocate the state of L-BFGS for mixtures of this shape."""
    n_free = len(packed) * (1 + d + (d if is_diagonal(packed, d) else d * (d + 1) // 2))
    n_pairs = min(max(_MOST_REMEMBERED // n_free, _FEWEST_PAIRS), _MOST_PAIRS)
    vectors = np.empty((lbfgs.N_VECTORS + 2 * n_pairs, -(-n_free // LANES) * LANES))
    mixtures = np.empty((lbfgs.N_MIXTURES, *packed.shape))
    numbers = np.empty(lbfgs.N_NUMBERS + n_pairs)
    return mixtures, vectors, numbers, summed(correction), work_for(packed, d)


@kernel(float64, INPUTS, BUFFERS, STATE, LIMITS, int64, float64, int64)
def solve_complete(
    weight: float, inputs: Any, allocated: Any, state: Any,
    limits: Any, flags: int, tol: float, max_steps: int,
) -> float:  # fmt: skip
    """Run ``Solver.solve`` as one kernel, on complete rows of this total ``weight``.

    Return the final objective. The best mixture is left in the ``state``.
    """
    (mass, means, scatter), is_unfinished = allocated[2][:3], True
    begin(state, limits, flags, tol, max_steps)
    while is_unfinished:
        log_likelihood, _ = sweep_complete(state[0][TRIAL], inputs, allocated)
        is_unfinished = iterate(log_likelihood / weight, mass, means, scatter, state, limits, flags)
    return state[2][OBJECTIVE]  # type: ignore[no-any-return]
