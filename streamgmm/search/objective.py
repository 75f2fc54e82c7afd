"""The objective that the search maximizes on a sample, and a model of what EM costs on it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.sweeps import Blocks, e_step, mean_log_likelihood
from streamgmm.core.executor import parallel_map
from streamgmm.core.model.family import Components, Family
from streamgmm.core.model.gaussians import Gaussians, gaussian_family
from streamgmm.core.model.packed import LEAST_WEIGHT
from streamgmm.core.mstep.constraints import FREE, Constraints
from streamgmm.core.mstep.floor import Floor
from streamgmm.core.mstep.maximize import MStep
from streamgmm.core.optimize.solver import Solver
from streamgmm.search import pinning
from streamgmm.search.columns import shrunk_by_errors
from streamgmm.search.support import Support

MARGIN = 1e-4  # One solution must beat another by this much in mean log-likelihood.
TOLERANCE = 1e-5  # A run of EM in the search ends when its steps gain less than this.
_NOISE_FRACTION = 0.01  # On a sample, a run also ends at this fraction of the overfitting gain.
MOST_FINAL_STEPS = 3000  # This bounds the paper's EM on a sample, however cheap a step is.
_SINGLE_STEPS = 10  # One Gaussian needs more than one step only if values are missing.

# Effort is counted in modelled seconds of one core, and never read from a clock, so that a search
# takes the same course on every machine.
_SECONDS_PER_STEP = 1e-4
_SECONDS_PER_PRODUCT = 5e-11
_INEXACT_SLOWDOWN = 8  # A row with missing values or errors has a factorization of its own.
_AXES_SLOWDOWN = 30  # A partly shared covariance needs its eigenvectors at every step.
_MOST_DOUBLINGS = 5  # The rows are split into at most 2**this blocks.


class Fit(NamedTuple):
    """A mixture, and the value of the objective for it."""

    mixture: Components
    score: float


@dataclass(frozen=True, eq=False)
class SampleObjective:
    """What the search maximizes: the rows' mean log-density over their bins, less a penalty.

    The penalty is for components with too few rows (``support.py``). The rows are distinct and
    weighted. They are ``partial`` if they are only a sample of the data.
    """

    rows: Rows
    family: Family
    floor: Floor
    partial: bool = False
    portion: float = 1.0  # The rows hold this fraction of all weight.
    constraints: Constraints = FREE

    def on(self, rows: Rows, thinned: bool, fraction: float = 1.0) -> SampleObjective:
        """Return this objective on other rows, which stand for this ``fraction`` of the weight.

        ``thinned`` says that they are only a sample of the rows that they stand for.
        """
        partial = self.partial or thinned
        other = replace(self, rows=rows, partial=partial, portion=self.portion * fraction)
        if not (strength := self.constraints.strength):
            return other
        return replace(other, constraints=replace(self.constraints, strength=strength / fraction))

    @property
    def has_pinned_components(self) -> bool:
        """Whether fixed parameters or labelled rows make the order of the components matter."""
        return bool(self.constraints.fixed or self.rows.auxiliary.has_labels)

    @property
    def free(self) -> SampleObjective:
        """This objective with nothing fixed, no labels and no background, for proposing moves."""
        return self._free if self.has_pinned_components or self.constraints.background else self

    @cached_property
    def _free(self) -> SampleObjective:
        constraints = replace(self.constraints, fixed=None, background=None)
        return replace(self, rows=self.rows.unlabelled, constraints=constraints)

    def placed(self, proposal: Components) -> Components:
        """Reorder a proposal to match any labels and fixed values, and impose the constraints."""
        if self.has_pinned_components:
            proposal = pinning.arranged(proposal, self.rows, self.constraints.fixed)
        return self.m_step.imposed(proposal)

    @cached_property
    def m_step(self) -> MStep:
        """The M-step that maximizes this objective."""
        return MStep(self.family, self.floor, True, self.constraints)

    @cached_property
    def final_step(self) -> MStep:
        """The paper's M-step, with which every fit is finished."""
        return MStep(self.family, self.floor, False, self.constraints)

    @cached_property
    def apparent(self) -> Rows:
        """The rows with noisy values moved toward the centre, for methods that ignore errors."""
        if not (rows := self.rows).is_noisy:
            return rows
        return Rows(shrunk_by_errors(rows), rows.weights, 0, rows.incomplete)

    @cached_property
    def centre(self) -> Array:
        """The weighted mean of each column, ignoring missing values."""
        return self._column_average(self.apparent.locations)

    @cached_property
    def units(self) -> Array:
        """The standard deviation of each column, or one for all if the components are spherical."""
        variances = self._column_average((self.apparent.locations - self.centre) ** 2)
        variances = np.where(self.floor.constant, 0, variances)
        if self.family.spherical:
            variances = np.full(len(variances), variances.mean())
        return np.sqrt(np.where(variances > 0, variances, self.floor.scale))

    @cached_property
    def filled(self) -> Rows:
        """The rows with the column's mean wherever a value is missing."""
        return Rows(self.apparent.filled(self.centre), self.rows.weights)

    @cached_property
    def standardized(self) -> Array:
        """The filled rows with mean 0 and in ``units``, with one line for each feature."""
        return (self.filled.locations.T.copy() - self.centre[:, None]) / self.units[:, None]

    @cached_property
    def single_score(self) -> float:
        """The objective for the best mixture of one component."""
        start, free = Gaussians.unit(gaussian_family(self.family), self.centre[None]), self.free
        scaled = free.m_step.build(start.weights, start.means, start.covariances * self.units**2)
        return free.run_em(scaled, _SINGLE_STEPS).score

    def _column_average(self, values: Array) -> Array:
        """Return the weighted mean of each column, over the values that are not NaN."""
        if not self.rows.incomplete:
            return self.rows.alpha @ values / self.rows.total
        seen = ~np.isnan(values)
        totals = np.maximum(self.rows.alpha @ seen, LEAST_WEIGHT)
        return self.rows.alpha @ np.where(seen, values, 0) / totals

    def sweep_cost(self, n_components: int) -> float:
        """Return the modelled seconds that the E-step takes on all of the rows."""
        return len(self.rows) * self.row_cost(n_components)

    def row_cost(self, n_components: int) -> float:
        """Return the modelled seconds that the E-step takes on one row."""
        d = self.rows.locations.shape[1]
        products = 30 + (2 * d if self.family.diagonal else d * (d + 3) // 2)
        slowdown = 1 if self.rows.is_exact else _INEXACT_SLOWDOWN
        return n_components * slowdown * products * _SECONDS_PER_PRODUCT

    def steps_within(self, seconds: float, n_components: int, least: int, most: int) -> int:
        """Return how many EM steps fit in these modelled seconds, from ``least`` to ``most``."""
        factorizing = 0 if self.family.diagonal else 10 * self.rows.locations.shape[1] ** 3
        factorizing *= _AXES_SLOWDOWN if self.family.partly_shared else 1
        overhead = _SECONDS_PER_STEP + n_components * factorizing * _SECONDS_PER_PRODUCT
        return min(max(int(seconds / (overhead + self.sweep_cost(n_components))), least), most)

    def for_sweeps(self, n_components: int) -> Rows | Blocks:
        """Return the rows, in as many blocks as are worth threads of their own."""
        doublings = int(math.log(max(self.sweep_cost(n_components) / _SECONDS_PER_STEP, 1), 4))
        count = 2 ** min(doublings, _MOST_DOUBLINGS)
        return Blocks.of(self.rows, count) if 1 < count <= len(self.rows) else self.rows

    def margin(self, mixture: Components) -> float:
        """Return by how much a fit must beat another, so that rounding and noise do not decide."""
        noise = 2 * math.sqrt(mixture.n_free / len(mixture)) / self.rows.effective_size
        return max(MARGIN, noise if self.partial else 0)

    def tolerance(self, mixture: Components) -> float:
        """Return the gain at which EM stops. On a sample, the last gains only fit its noise."""
        noise = _NOISE_FRACTION * mixture.n_free / self.rows.effective_size
        return max(TOLERANCE, noise if self.partial else 0)

    def run_em(self, start: Components, steps: int) -> Fit:
        """Run at most ``steps`` of EM from the start. The fit's score includes the penalty."""
        solver = Solver(self.for_sweeps(len(start)), self.m_step)
        solution = solver.solve(start, self.tolerance(start), steps)
        return Fit(solution.mixture, solution.objective - self.penalty(solution.mixture))

    def run_each(
        self, starts: Iterable[Components], k: int, steps: int, may_stop: bool = False
    ) -> Iterator[Fit]:
        """Run EM from several starts of ``k`` components in parallel, and yield the fits.

        ``may_stop`` says that the caller may not read all of the fits.
        """
        seconds = steps * self.sweep_cost(k)
        return parallel_map(lambda start: self.run_em(start, steps), starts, seconds, may_stop)

    def finished(self, mixture: Components, steps: int = 0) -> Components:
        """Turn a search's result into a fit of the paper's EM, by one step and ``steps`` more."""
        start = self.final_step(e_step(self.rows, self.m_step.for_e_step(mixture)), mixture)
        if not steps:
            return start
        solver = Solver(self.for_sweeps(len(start)), self.final_step)
        return solver.solve(start, self.tolerance(start), steps).mixture

    def unfinished(self, mixture: Components, rows: Rows | Blocks | None = None) -> Fit:
        """Undo ``finished`` by one EM step of this objective, and score the result on ``rows``."""
        rows = self.rows if rows is None else rows
        return self.score(self.m_step(e_step(rows, mixture), mixture), rows)

    def score(self, mixture: Components, rows: Rows | Blocks | None = None) -> Fit:
        """Return the objective of a mixture, on other ``rows`` if they are given."""
        rows, scored = self.rows if rows is None else rows, self.m_step.for_e_step(mixture)
        return Fit(mixture, mean_log_likelihood(rows, scored) - self.penalty(mixture))

    def penalty(self, mixture: Components) -> float:
        """Return what the objective subtracts for components that have too few rows."""
        return float(mixture.weights @ self.penalties(mixture))

    def penalties(self, mixture: Components) -> Array:
        """Return the support penalty of each component, for each unit of its weight."""
        return self._support.penalties(mixture)

    @cached_property
    def _support(self) -> Support:
        return Support(self.rows, self.m_step, self.portion)

    def better(self, first: Fit, *others: Fit) -> Fit:
        """Return the best fit. A later fit wins only if it is higher by over the ``margin``."""
        for other in others:
            if other.score > first.score + self.margin(other.mixture):
                first = other
        return first
