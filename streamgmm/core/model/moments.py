"""Sufficient statistics that add."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import float64

from streamgmm.core.arrays import Array, broadcastable
from streamgmm.core.compile.jit import kernel, reads, writes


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
        if not np.count_nonzero(other.mass):
            return self
        if not np.count_nonzero(self.mass):
            return other
        if self.scatter.shape != other.scatter.shape:  # kernels do not check
            raise ValueError("The shapes of the statistics differ.")
        exponent = max(self.exponent, other.exponent)
        a, b = (math.ldexp(1.0, each.exponent - exponent) for each in (self, other))
        total = Moments(
            np.empty(len(self.mass)),
            np.empty(self.means.shape),
            np.empty(self.scatter.shape),
            a * self.log_likelihood + b * other.log_likelihood,
            exponent,
            a * self.entropy + b * other.entropy,
        )
        _merge(a, *self.stacked, b, *other.stacked, *total.stacked)
        return total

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
        means, variances = np.empty((2, self.means.shape[1]))
        _pool_columns(*self.stacked, means, variances)
        return means, variances


MOMENTS = reads(float64, 1, "A"), reads(float64, 2, "A"), reads(float64, 3, "A")


@kernel(float64, *MOMENTS, float64, *MOMENTS, *(writes(float64, rank) for rank in (1, 2, 3)))
def _merge(
    a: float, mass_a: Any, means_a: Any, scatter_a: Any,
    b: float, mass_b: Any, means_b: Any, scatter_b: Any,
    mass: Any, means: Any, scatter: Any,
) -> None:  # fmt: skip
    """``a`` times the first and ``b`` times the second."""
    _, n_lines, d = scatter.shape
    for m in range(len(mass)):
        own, added = a * mass_a[m], b * mass_b[m]
        mass[m] = own + added
        divisor = mass[m] if mass[m] > 0 else 1.0
        own_share, added_share = own / divisor, added / divisor
        for j in range(d):
            gap = means_b[m, j] - means_a[m, j]
            if own_share >= added_share:
                means[m, j] = means_a[m, j] + added_share * gap
            else:
                means[m, j] = means_b[m, j] - own_share * gap
            for i in range(n_lines):
                across = gap if n_lines == 1 else means_b[m, i] - means_a[m, i]
                within = a * scatter_a[m, i, j] + b * scatter_b[m, i, j]
                scatter[m, i, j] = within + own * added_share * (across * gap)


@kernel(*MOMENTS, writes(float64, 1), writes(float64, 1))
def _pool_columns(mass: Any, means: Any, scatter: Any, mean: Any, variance: Any) -> None:
    total, heaviest = 0.0, 0
    for m in range(len(mass)):
        total += mass[m]
        if mass[m] > mass[heaviest]:
            heaviest = m
    for j in range(len(mean)):
        shift = spread = 0.0
        for m in range(len(mass)):  # from one of the means, so that a constant column is exact
            shift += mass[m] / total * (means[m, j] - means[heaviest, j])
        mean[j] = means[heaviest, j] + shift
        for m in range(len(mass)):
            within = scatter[m, j if scatter.shape[1] > 1 else 0, j] / total
            spread += within + mass[m] / total * (means[m, j] - mean[j]) ** 2
        variance[j] = spread
