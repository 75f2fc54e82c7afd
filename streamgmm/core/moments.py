"""Sufficient statistics that add."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from streamgmm.core.arrays import Array, broadcastable, outer, variances_of
from streamgmm.core.gaussians import pool


@dataclass(frozen=True, eq=False)
class Moments:
    """For each component the mass Σηα, the mean, and the scatter about that mean.

    ``log_likelihood`` is Σα log f, and ``entropy`` is -Σα log η of each row's likeliest component.
    All sums are in units of 2**``exponent``, so that no scale of weights overflows or underflows.
    """

    mass: Array
    means: Array
    scatter: Array
    log_likelihood: float = 0.0
    exponent: int = 0
    entropy: float = 0.0

    @property
    def mean_log_likelihood(self) -> float:
        return float(self.log_likelihood / self.mass.sum())

    @property
    def mean_entropy(self) -> float:
        return float(self.entropy / self.mass.sum())

    def scaled(self, factor: float, exponent: int | None = None) -> Moments:
        """The moments of the same rows with all their weights multiplied."""
        return Moments(
            self.mass * factor,
            self.means,
            self.scatter * factor,
            self.log_likelihood * factor,
            self.exponent if exponent is None else exponent,
            self.entropy * factor,
        )

    def __add__(self, other: Moments) -> Moments:
        """Merge pairwise, as Chan et al. do: raw moments would cancel at large offsets."""
        if not other.mass.any():
            return self
        if not self.mass.any():
            return other
        exponent = max(self.exponent, other.exponent)
        a, b = (each._in_units(exponent) for each in (self, other))
        mass = a.mass + b.mass
        divisor = np.where(mass > 0, mass, 1.0)
        fraction_a, fraction_b = (a.mass / divisor)[:, None], (b.mass / divisor)[:, None]
        gap = b.means - a.means
        means = np.where(
            fraction_a >= fraction_b, a.means + fraction_b * gap, b.means - fraction_a * gap
        )
        between = broadcastable(a.mass * fraction_b[:, 0], a.scatter) * outer(
            gap, a.scatter.ndim == 2
        )
        scatter = a.scatter + b.scatter + between
        log_likelihood = a.log_likelihood + b.log_likelihood
        return Moments(mass, means, scatter, log_likelihood, exponent, a.entropy + b.entropy)

    def _in_units(self, exponent: int) -> Moments:
        if exponent == self.exponent:
            return self
        return self.scaled(math.ldexp(1.0, self.exponent - exponent), exponent)

    @property
    def stacked(self) -> tuple[Array, Array, Array]:
        """For the kernels: the mass, the means, and the scatter as (K, D, D) or (K, 1, D)."""
        scatter = self.scatter if self.scatter.ndim == 3 else self.scatter[:, None]
        return self.mass, self.means, scatter

    def covariances(self) -> Array:
        """Each component's own covariance, with no constraint and no floor."""
        return self.scatter / broadcastable(np.where(self.mass > 0, self.mass, 1.0), self.scatter)

    def column_moments(self) -> tuple[Array, Array]:
        """The mean and variance of each feature over all components."""
        return pool(self.mass, self.means, variances_of(self.covariances()))
