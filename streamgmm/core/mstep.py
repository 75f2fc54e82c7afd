"""The M-step: statistics in, parameters out. Covariance types, floor and ridge meet here."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamgmm.core.arrays import Array, broadcastable, plus_diagonal
from streamgmm.core.covariance import CovarianceType
from streamgmm.core.floor import Floor
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.moments import Moments
from streamgmm.core.parameters import LEAST_WEIGHT

# A component whose weight falls by this factor in one step has lost its rows. What is
# left of its mass is the far tail of other clusters, and says nothing about it.
_STARVED = 1e-12


@dataclass(frozen=True, eq=False)
class MStep:
    """The paper's M-step or, ``over_cells``, that of the search's objective.

    There each row is spread over its cell, a box with covariance R = diag(h²/12) for steps h.
    Its expected log-density under a component is that of its centre, less ½ tr(Σ⁻¹R). The step
    that maximises this adds R, so it needs no floor but arithmetic's.
    """

    kind: CovarianceType
    floor: Floor
    over_cells: bool = False

    def __call__(self, moments: Moments, previous: Gaussians) -> Gaussians:
        """Averages weighted by ηα. A starved component stays where it was."""
        weights, means = moments.mass / moments.mass.sum(), moments.means
        covariances = self.widened(self.kind.constrain(moments.covariances(), weights))
        starved = weights <= np.maximum(_STARVED * previous.weights, LEAST_WEIGHT)
        if starved.any():
            weights = np.maximum(weights, LEAST_WEIGHT)
            means = np.where(starved[:, None], previous.means, means)
            if not self.kind.tied:
                kept = broadcastable(starved, covariances)
                covariances = np.where(kept, previous.covariances, covariances)
        return self.bound.build(self.kind, weights, means, covariances)

    def n_parameters(self, n_components: int) -> int:
        """The free parameters of a whole mixture."""
        return self.kind.n_parameters(n_components, len(self.floor.scale))

    def log_prior(self, mixture: Gaussians) -> Array:
        """What the objective adds to each component's log-density, for every row."""
        if not self.over_cells or self._addition is None:
            return np.zeros(len(mixture))
        return -0.5 * mixture.precision_diagonals @ self._addition

    def for_e_step(self, mixture: Gaussians) -> Gaussians:
        """``mixture`` with the log-prior in its densities, so that a sweep gives the objective."""
        return mixture.shifted(self.log_prior(mixture)) if self.over_cells else mixture

    @property
    def bound(self) -> Floor:
        """The floor that the results keep to."""
        return self.floor.arithmetic if self.over_cells else self.floor

    def build(self, weights: Array, means: Array, covariances: Array) -> Gaussians:
        """A valid mixture near these parameters."""
        covariances = self.kind.constrain(covariances, weights)
        return self.bound.build(self.kind, weights, means, covariances)

    def widened(self, covariances: Array, times: float = 1) -> Array:
        """With what this step adds to the rows' own covariances."""
        if self._addition is None:
            return covariances
        return plus_diagonal(covariances, times * self._addition)

    def implied_moments(self, mixture: Gaussians, mass: float) -> Moments:
        """Statistics of total ``mass`` that give ``mixture``."""
        masses, covariances = mixture.weights * mass, self.widened(mixture.covariances, -1)
        return Moments(masses, mixture.means, broadcastable(masses, covariances) * covariances)

    def collapsed(self, moments: Moments) -> list[int]:
        """The components that have rows, but no spread in some direction."""
        raw = self.kind.constrain(moments.covariances(), moments.mass)
        return np.flatnonzero(self.floor.collapsed(raw, self.kind) & (moments.mass > 0)).tolist()

    @cached_property
    def _addition(self) -> Array | None:
        floor = self.floor
        added = np.full(len(floor.scale), floor.ridge or 0.0)
        if self.over_cells and floor.resolution is not None:
            cells = floor.resolution**2 / 12
            added += floor.for_spheres(cells) if self.kind.spherical else cells
        return added if added.any() else None
