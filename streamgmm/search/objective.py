"""What the search maximises on a sample, and the effort that it may spend on that."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.blocks import Blocks
from streamgmm.core.executor import parallel_map
from streamgmm.core.model.covariance import CovarianceType
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.packed import LEAST_WEIGHT
from streamgmm.core.mstep.constraints import FREE, Constraints
from streamgmm.core.mstep.floor import Floor
from streamgmm.core.mstep.maximize import MStep
from streamgmm.core.optimize.solver import AcceleratedEM
from streamgmm.search import pinning
from streamgmm.search.shrinking import shrunk
from streamgmm.search.support import Support

# On the mean log-likelihood.
MARGIN = 1e-4
TOLERANCE = 1e-5
_NOISE_FRACTION = 0.01
MOST_FINAL_STEPS = 3000  # of the paper's EM on a sample, however cheap they are
_SINGLE_STEPS = 10  # one is enough unless values are missing

# Effort is counted in modelled seconds of one core, never read off a clock,
# so that a search takes the same course on every machine.
_STEP_OVERHEAD = 1e-4
_SECONDS_PER_PRODUCT = 5e-11
_GAP_PENALTY = 8  # a row with gaps or errors has a factorisation of its own
_AXES_PENALTY = 30  # a family with a shared part finds its axes at every step
_MOST_DOUBLINGS = 5  # of the number of blocks


class Fit(NamedTuple):
    mixture: Gaussians
    score: float


@dataclass(frozen=True, eq=False)
class SampleObjective:
    """The mean log-density of distinct weighted rows over their cells, less the support penalty.

    ``partial`` rows are a sample of the data.
    """

    rows: Rows
    family: CovarianceType
    floor: Floor
    partial: bool = False
    portion: float = 1.0  # of all weight, that the rows hold
    constraints: Constraints = FREE

    def on(self, rows: Rows, thinned: bool, fraction: float = 1.0) -> SampleObjective:
        """The same on other rows, which stand for this ``fraction`` of the weight."""
        partial = self.partial or thinned
        other = replace(self, rows=rows, partial=partial, portion=self.portion * fraction)
        if not (strength := self.constraints.strength):
            return other
        return replace(other, constraints=replace(self.constraints, strength=strength / fraction))

    @property
    def has_pinned_components(self) -> bool:
        """Whether components have an index that matters."""
        return bool(self.constraints.fixed or self.rows.auxiliary.has_labels)

    @property
    def free(self) -> SampleObjective:
        """For proposing moves: with nothing fixed, no labels and no background."""
        return self._free if self.has_pinned_components or self.constraints.background else self

    @cached_property
    def _free(self) -> SampleObjective:
        constraints = replace(self.constraints, fixed=None, background=None)
        return replace(self, rows=self.rows.unlabelled, constraints=constraints)

    def placed(self, proposal: Gaussians) -> Gaussians:
        """A start, from a proposal whose components are in any order."""
        if self.has_pinned_components:
            proposal = pinning.arranged(proposal, self.rows, self.constraints.fixed)
        return self.m_step.imposed(proposal)

    @cached_property
    def m_step(self) -> MStep:
        return MStep(self.family, self.floor, True, self.constraints)

    @cached_property
    def final_step(self) -> MStep:
        """The paper's M-step, with which every fit is finished."""
        return MStep(self.family, self.floor, False, self.constraints)

    @cached_property
    def apparent(self) -> Rows:
        """The rows with no errors, for whatever proposes a start."""
        rows = self.rows
        return Rows(shrunk(rows), rows.weights, 0, rows.incomplete) if rows.is_noisy else rows

    @cached_property
    def centre(self) -> Array:
        """The mean of each column, over the values it has."""
        return self._column_average(self.apparent.locations)

    @cached_property
    def units(self) -> Array:
        """The scale of each column; one for all if the components are spherical."""
        variances = self._column_average((self.apparent.locations - self.centre) ** 2)
        variances = np.where(self.floor.constant, 0, variances)
        if self.family.spherical:
            variances = np.full(len(variances), variances.mean())
        return np.sqrt(np.where(variances > 0, variances, self.floor.scale))

    @cached_property
    def filled(self) -> Rows:
        """With the centre's values where any are missing."""
        return Rows(self.apparent.filled(self.centre), self.rows.weights)

    @cached_property
    def standardized(self) -> Array:
        """With a line for each feature."""
        return (self.filled.locations.T.copy() - self.centre[:, None]) / self.units[:, None]

    @cached_property
    def single_score(self) -> float:
        """That of the best single Gaussian."""
        start, free = Gaussians.unit(self.family, self.centre[None]), self.free
        start = free.m_step.build(start.weights, start.means, start.covariances * self.units**2)
        return free.run_em(start, _SINGLE_STEPS).score

    def _column_average(self, values: Array) -> Array:
        if not self.rows.incomplete:
            return self.rows.alpha @ values / self.rows.total
        seen = ~np.isnan(values)
        totals = np.maximum(self.rows.alpha @ seen, LEAST_WEIGHT)
        return self.rows.alpha @ np.where(seen, values, 0) / totals

    def sweep_cost(self, n_components: int) -> float:
        """The effort of the kernel in one EM step."""
        return len(self.rows) * self.row_cost(n_components)

    def row_cost(self, n_components: int) -> float:
        d = self.rows.locations.shape[1]
        products = 30 + (2 * d if self.family.diagonal else d * (d + 3) // 2)
        gaps = 1 if self.rows.is_exact else _GAP_PENALTY
        return n_components * gaps * products * _SECONDS_PER_PRODUCT

    def steps_within(self, seconds: float, n_components: int, least: int, most: int) -> int:
        factorizing = 0 if self.family.diagonal else 10 * self.rows.locations.shape[1] ** 3
        factorizing *= _AXES_PENALTY if self.family.curved else 1
        overhead = _STEP_OVERHEAD + n_components * factorizing * _SECONDS_PER_PRODUCT
        return min(max(int(seconds / (overhead + self.sweep_cost(n_components))), least), most)

    def for_sweeps(self, n_components: int) -> Rows | Blocks:
        """The rows, in as many blocks as are worth threads of their own."""
        doublings = int(math.log(max(self.sweep_cost(n_components) / _STEP_OVERHEAD, 1), 4))
        count = 2 ** min(doublings, _MOST_DOUBLINGS)
        return Blocks.of(self.rows, count) if 1 < count <= len(self.rows) else self.rows

    def margin(self, mixture: Gaussians) -> float:
        """By how much a solution must win, so that neither rounding nor sampling noise decides."""
        noise = 2 * math.sqrt(mixture.n_parameters / len(mixture)) / self.rows.effective_size
        return max(MARGIN, noise if self.partial else 0)

    def tolerance(self, mixture: Gaussians) -> float:
        """On a sample, the last gains only fit its noise."""
        noise = _NOISE_FRACTION * mixture.n_parameters / self.rows.effective_size
        return max(TOLERANCE, noise if self.partial else 0)

    def run_em(self, start: Gaussians, steps: int) -> Fit:
        solver = AcceleratedEM(self.for_sweeps(len(start)), self.m_step)
        solution = solver.solve(start, self.tolerance(start), steps)
        return Fit(solution.mixture, solution.objective - self.penalty(solution.mixture))

    def run_each(
        self, starts: Iterable[Gaussians], k: int, steps: int, may_stop: bool = False
    ) -> Iterator[Fit]:
        """``run_em`` from several starts of ``k`` components, side by side."""
        seconds = steps * self.sweep_cost(k)
        return parallel_map(lambda start: self.run_em(start, steps), starts, seconds, may_stop)

    def finished(self, mixture: Gaussians, steps: int = 0) -> Gaussians:
        """From an optimum of the objective towards the paper's: its M-step, and more ``steps``."""
        start = self.final_step(self.rows.moments(self.m_step.for_e_step(mixture)), mixture)
        if not steps:
            return start
        solver = AcceleratedEM(self.for_sweeps(len(start)), self.final_step)
        return solver.solve(start, self.tolerance(start), steps).mixture

    def unfinished(self, mixture: Gaussians, rows: Rows | Blocks | None = None) -> Fit:
        """A finished mixture as the objective, or that on more ``rows``, has it: with its cells."""
        rows = self.rows if rows is None else rows
        return self.score(self.m_step(rows.moments(mixture), mixture), rows)

    def score(self, mixture: Gaussians, rows: Rows | Blocks | None = None) -> Fit:
        rows = self.rows if rows is None else rows
        return Fit(mixture, rows.score(self.m_step.for_e_step(mixture)) - self.penalty(mixture))

    def penalty(self, mixture: Gaussians) -> float:
        return float(mixture.weights @ self.penalties(mixture))

    def penalties(self, mixture: Gaussians) -> Array:
        return self._support.penalties(mixture)

    @cached_property
    def _support(self) -> Support:
        return Support(self.rows, self.m_step, self.portion)

    def better(self, first: Fit, *others: Fit) -> Fit:
        """The best fit; among near equals, the first."""
        for other in others:
            if other.score > first.score + self.margin(other.mixture):
                first = other
        return first
