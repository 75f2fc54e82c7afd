"""Accelerated EM on rows that are held, from a start to an optimum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numba import float64

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import kernel
from streamgmm.core.compile.simd import LANES
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.blocks import Blocks
from streamgmm.core.estep.complete import SWEEP, sweep
from streamgmm.core.estep.outputs import Outputs
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.packed import factorize, is_diagonal
from streamgmm.core.mstep.clipping import work_for
from streamgmm.core.mstep.maximize import MStep
from streamgmm.core.optimize.correction import Terms, summed
from streamgmm.core.optimize.lbfgs import (
    BEST,
    MOST_STEPS,
    N_MIXTURES,
    N_NUMBERS,
    N_VECTORS,
    OBJECTIVE,
    SETTLED,
    STATE,
    STEPS,
    TOLERANCE,
    TRIAL,
    iterate,
)

_PAIRS, _FEWEST_PAIRS = 10, 2  # in the memory of past moves
_MOST_REMEMBERED = 2**21  # numbers


class Solution(NamedTuple):
    """Where a solve ended. Not ``settled``: it ran out of steps, or left the valid mixtures."""

    mixture: Gaussians
    objective: float
    steps: int
    settled: bool


def solver_state(packed: Array, d: int) -> tuple[Array, Array, Array]:
    """Room for solving for mixtures of this shape: the mixtures, vectors and numbers."""
    n_free = len(packed) * (1 + d + (d if is_diagonal(packed, d) else d * (d + 1) // 2))
    n_pairs = min(max(_MOST_REMEMBERED // n_free, _FEWEST_PAIRS), _PAIRS)
    vectors = np.zeros((N_VECTORS + 2 * n_pairs, -(-n_free // LANES) * LANES))
    return np.empty((N_MIXTURES, *packed.shape)), vectors, np.zeros(N_NUMBERS + n_pairs)


@dataclass(frozen=True)
class AcceleratedEM:
    """Maximise the M-step's objective on the rows, plus Q of the ``correction`` statistics."""

    rows: Rows | Blocks
    m_step: MStep
    correction: Terms = ()

    def solve(self, start: Gaussians, tol: float, max_steps: int) -> Solution:
        """Iterate until several steps in a row gain less than ``tol``. A step is one sweep."""
        rows, m_step, (k, d) = self.rows, self.m_step, start.means.shape
        mixtures, vectors, numbers = solver_state(start.packed, d)
        mixtures[TRIAL] = m_step.for_e_step(start).packed
        numbers[TOLERANCE], numbers[MOST_STEPS] = tol, max_steps
        rules = summed(self.correction), m_step.limits, m_step.flags, work_for(start.packed, d)
        state = mixtures, vectors, numbers, *rules
        if isinstance(rows, Rows) and rows.is_plain:
            run(rows.total, *rows.for_kernel(start.packed, d, Outputs(moments=True)), *state)
        else:
            is_unfinished = True
            while is_unfinished:
                packed = mixtures[TRIAL].copy()
                trial = Gaussians.of_packed(m_step.family, packed, d, True, start.background)
                moments = rows.moments(trial)
                is_unfinished = iterate(moments.mean_log_likelihood, *moments.stacked, *state)
        best = mixtures[BEST].copy()
        is_valid = factorize(best, d, 0, k)  # without the cells
        mixture = Gaussians.of_packed(m_step.family, best, d, is_valid, start.background)
        steps, settled = int(numbers[STEPS]), bool(numbers[SETTLED])
        return Solution(mixture, float(numbers[OBJECTIVE]), steps, settled)


@kernel(float64, *SWEEP, *STATE)
def run(
    weight: float, doubles: Any, singles: Any, weights: Any, given: Any,
    tiles: Any, sparse_below: int,
    mass: Any, means: Any, scatter: Any, log_density: Any, label: Any, responsibility: Any,
    mixtures: Any, vectors: Any, numbers: Any, correction: Any, limits: Any, flags: int, work: Any,
) -> None:  # fmt: skip
    """The whole loop, so that it holds no lock from start to end."""
    is_unfinished = True
    while is_unfinished:
        log_likelihood, _ = sweep(
            mixtures[TRIAL], doubles, singles, weights, given, tiles, sparse_below,
            mass, means, scatter, log_density, label, responsibility,
        )  # fmt: skip
        is_unfinished = iterate(
            log_likelihood / weight, mass, means, scatter,
            mixtures, vectors, numbers, correction, limits, flags, work,
        )  # fmt: skip
