"""The likelihood surface of one sample: climbing it, and comparing the summits fairly."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamgmm.core.acceleration import AcceleratedEM
from streamgmm.core.arrays import Array
from streamgmm.core.covariance import CovarianceType
from streamgmm.core.floor import Floor
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.rows import Rows
from streamgmm.search.discounts import Support, luck, without_minor_cores, without_spikes

# On the mean log-likelihood.
MARGIN = 1e-4
_TOLERANCE = 1e-5
_NOISE_SHARE = 0.01

# Effort is counted in modelled seconds of one core, never read off a clock,
# so that a search takes the same course on every machine.
_STEP_OVERHEAD = 1e-4
_SECONDS_PER_PRODUCT = 5e-11
_GAP_PENALTY = 25  # rows with missing values take a scalar path


class Fit(NamedTuple):
    """A mixture and its mean log-likelihood, after the discounts; ``honest`` was
    scored in its place.
    """

    mixture: Gaussians
    score: float
    honest: Gaussians


@dataclass(frozen=True, eq=False)
class Landscape:
    """Distinct weighted rows, and the kind of mixture to fit to them.

    ``partial`` rows are a sample of the data. Given ``single_score``, that of one Gaussian,
    a minor core inside a halo earns only ``core_credit`` of its gain.
    """

    rows: Rows
    kind: CovarianceType
    floor: Floor
    partial: bool = False
    single_score: float | None = None
    core_credit: float = 0.0

    def on(self, rows: Rows, thinned: bool) -> Landscape:
        return Landscape(rows, self.kind, self.floor, self.partial or thinned)

    @cached_property
    def centre(self) -> Array:
        """The mean of each column, over the values it has."""
        return self._column_average(self.rows.locations)

    @cached_property
    def units(self) -> Array:
        """The scale of each column; one for all if the components are spherical."""
        variances = np.where(
            self.floor.constant, 0, self._column_average((self.rows.locations - self.centre) ** 2)
        )
        if self.kind.spherical:
            variances = np.full(len(variances), variances.mean())
        return np.sqrt(np.where(variances > 0, variances, self.floor.scale))

    @cached_property
    def standardized(self) -> Array:
        return (self.rows.filled(self.centre) - self.centre) / self.units

    def _column_average(self, values: Array) -> Array:
        if not self.rows.incomplete:
            return self.rows.alpha @ values / self.rows.total
        seen = ~np.isnan(values)
        return (
            self.rows.alpha @ np.where(seen, values, 0) / np.maximum(self.rows.alpha @ seen, 1e-300)
        )

    def step_cost(self, n_components: int) -> float:
        """The effort of one EM step."""
        d = self.rows.locations.shape[1]
        products = 30 + (2 * d if self.kind.diagonal else d * (d + 3) // 2)
        rows = len(self.rows) * (_GAP_PENALTY if self.rows.incomplete else 1)
        factorizing = 0 if self.kind.diagonal else 10 * d**3
        return (
            _STEP_OVERHEAD + n_components * (rows * products + factorizing) * _SECONDS_PER_PRODUCT
        )

    def steps_within(self, seconds: float, n_components: int, least: int, most: int) -> int:
        return min(max(int(seconds / self.step_cost(n_components)), least), most)

    def margin(self, mixture: Gaussians) -> float:
        """By how much a solution must win, so that neither rounding nor sampling noise decides."""
        noise = 2 * math.sqrt(mixture.n_parameters / len(mixture)) / self.rows.effective_size
        return max(MARGIN, noise if self.partial else 0)

    def tolerance(self, mixture: Gaussians) -> float:
        """On a sample, the last gains only fit its noise."""
        noise = _NOISE_SHARE * mixture.n_parameters / self.rows.effective_size
        return max(_TOLERANCE, noise if self.partial else 0)

    def climb(self, start: Gaussians, steps: int, tol: float | None = None) -> Fit:
        solution = AcceleratedEM(self.rows, self.floor).solve(
            start, tol or self.tolerance(start), steps
        )
        return self.judge(solution.mixture)

    def better(self, first: Fit, *others: Fit) -> Fit:
        """The best fit; among near equals, the first."""
        for other in others:
            if other.score > first.score + self.margin(other.mixture):
                first = other
        return first

    def judge(self, mixture: Gaussians) -> Fit:
        if mixture.kind.tied or len(mixture) == 1:
            return Fit(mixture, self.rows.score(mixture), mixture)
        support = Support(mixture, self.rows)
        honest, penalty = without_spikes(support, self.floor, self.units)
        score = (
            support.moments.mean_log_likelihood if honest is mixture else self.rows.score(honest)
        )
        if self.single_score is not None:
            merged = without_minor_cores(honest, self.rows, self.floor, self.single_score)
            if merged is not honest:
                honest, score = (
                    merged,
                    self.core_credit * score + (1 - self.core_credit) * self.rows.score(merged),
                )
        return Fit(mixture, score - penalty - (luck(support) if self.partial else 0), honest)
