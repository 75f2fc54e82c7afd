"""EM on rows held in memory, accelerated by SQUAREM (Varadhan & Roland, 2008)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.floor import Floor
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.mstep import MStep
from streamgmm.core.parameters import combine, difference, stacked
from streamgmm.core.rows import Rows

Terms = Sequence[tuple[float, Gaussians]]

_NO_WEIGHT = 1e-30  # such components take no part in extrapolation
_FIRST_BOUND = 4.0  # on the step length, and the factor by which it grows, as in the paper
_LENGTH_STEPS = 256  # so a step length keeps eight bits
_ROUNDING = 1e-10  # of a move
_QUIET_CYCLES = 2  # SQUAREM's gains are uneven, so one small gain proves little


def linear_combination(terms: Terms, floor: Floor) -> Gaussians | None:
    """A signed sum of mixtures, each read as statistics of unit mass; None if it is no mixture."""
    base = terms[0][1]
    masses = np.array([factor * mixture.weights for factor, mixture in terms])
    masses[1:, np.abs(masses).max(axis=0) < _NO_WEIGHT] = 0
    masses[0] = np.where(masses[1:].any(axis=0), masses[0], base.weights)
    weights = masses.sum(axis=0)
    if not weights.min() > 0:
        return None
    means = np.array([mixture.means for _, mixture in terms])
    stacks = np.array([stacked(mixture.covariances) for _, mixture in terms])
    shift, pooled = np.zeros(base.means.shape), np.zeros(base.covariances.shape)
    combine(masses / weights, means, stacks, base.kind.diagonal, shift, stacked(pooled))
    covariances = base.kind.constrain(pooled, weights)
    try:
        mixture = Gaussians(base.kind, weights / weights.sum(), base.means + shift, covariances)
    except np.linalg.LinAlgError:
        return None
    return floor.enforce(mixture)


class Solution(NamedTuple):
    """Where a solve ended. Not ``settled``: it ran out of steps, or left the valid mixtures."""

    mixture: Gaussians
    objective: float
    steps: int
    settled: bool


@dataclass(frozen=True)
class AcceleratedEM:
    """Maximise the M-step's objective on the rows, plus Q of the ``correction`` statistics."""

    rows: Rows
    m_step: MStep
    correction: Terms = ()

    def step(self, mixture: Gaussians) -> tuple[float, Gaussians | None]:
        """The objective at ``mixture``, and the EM step from it."""
        moments = self.rows.moments(self.m_step.for_e_step(mixture))
        following = self.m_step(moments, mixture)
        if not self.correction:
            return moments.mean_log_likelihood, following
        linear = sum(factor * mixture.q(other) for factor, other in self.correction)
        corrected = linear_combination([(1.0, following), *self.correction], self.m_step.bound)
        return moments.mean_log_likelihood + linear, corrected

    def solve(self, start: Gaussians, tol: float, max_steps: int) -> Solution:
        """Iterate until whole cycles gain less than ``tol``."""
        current, (objective, first) = start, self.step(start)
        if first is not None and _is_fixed_point(start, first):
            return Solution(first, objective, 1, True)
        steps, quiet, longest = 1, 0, _FIRST_BOUND
        while first is not None and steps < max_steps and quiet < _QUIET_CYCLES:
            before = objective
            objective, second = self.step(first)
            steps += 1
            if second is None:
                return Solution(first, objective, steps, False)
            # As good as an exact fixed point. Rounding blurs so small a gain, but not the move.
            if abs(objective - before) < tol * 1e-2 and _gain_of(current, first) < tol * 1e-4:
                return Solution(first, objective, steps, True)
            length = min(_step_length(current, first, second), longest)
            landing, taken = self._extrapolate(current, first, second, length, objective)
            if taken == longest:
                longest *= _FIRST_BOUND
            elif taken < length:
                longest = max(longest / 2, _FIRST_BOUND)
            current, (objective, first) = landing, self.step(landing)
            steps += 2
            quiet = quiet + 1 if abs(objective - before) < tol else 0
        return Solution(current, objective, steps, quiet >= _QUIET_CYCLES)

    def _extrapolate(
        self, origin: Gaussians, first: Gaussians, second: Gaussians, length: float, to_beat: float
    ) -> tuple[Gaussians, float]:
        """Extrapolate and take one steadying step; returns it and the length that held."""
        while length > 1.2:
            factors = length**2, 2 * length * (1 - length), (1 - length) ** 2
            trial = linear_combination(
                list(zip(factors, (second, first, origin), strict=True)), self.m_step.bound
            )
            if trial is not None:
                objective, steadied = self.step(trial)
                if steadied is not None and objective >= to_beat:
                    return steadied, length
                break
            length /= 2
        return second, 1.0


def _move(a: Gaussians, b: Gaussians, scale: Gaussians) -> Array:
    """From ``a`` to ``b``, in a metric that has no units."""
    move = np.empty((len(a), 1 + a.n_features + a.covariances[0].size))
    ends = [(each.weights, each.means, stacked(each.covariances)) for each in (a, b)]
    difference(*ends[0], *ends[1], scale.weights, stacked(scale.covariances), move)
    return move


def _gain_of(start: Gaussians, stepped: Gaussians) -> float:
    """About what an EM step gains, if its features are not strongly correlated."""
    with np.errstate(all="ignore"):
        return float(np.square(_move(start, stepped, stepped)).sum())


def _is_fixed_point(start: Gaussians, stepped: Gaussians) -> bool:
    """The objective cannot always tell: near a floor it has only seven digits."""
    return bool(np.abs(_move(start, stepped, stepped)).max() < _ROUNDING)


def _step_length(origin: Gaussians, first: Gaussians, second: Gaussians) -> float:
    """The first move over the change in moves, rounded so that noise in that is not amplified."""
    with np.errstate(all="ignore"):
        one, two = _move(origin, first, first), _move(first, second, first)
        ratio = np.square(one).sum() / np.square(two - one).sum()
    if not ratio > 1:
        return 1.0
    mantissa, exponent = math.frexp(math.sqrt(min(ratio, 1e30)))
    return math.ldexp(round(mantissa * _LENGTH_STEPS) / _LENGTH_STEPS, exponent)
