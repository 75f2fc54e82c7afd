"""Sufficient statistics. They add over blocks of rows, and they scale with the sample weights."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numba import float64

from streamgmm.core.arrays import Array, broadcastable
from streamgmm.core.compile.jit import kernel, reads, writes


class SufficientStatistics(ABC):
    """The result of an E-step: the ``mass`` Σηα of each component, and the family's own sums.

    ``log_likelihood`` is Σα log f, and ``entropy`` is -Σα log η of each row's likeliest component.
    All sums are in units of 2**``exponent``, so that no scale of weights overflows or underflows.
    """

    mass: Array
    log_likelihood: float
    exponent: int
    entropy: float

    @property
    def mean_log_likelihood(self) -> float:
        return float(self.log_likelihood / self.mass.sum())

    @property
    def mean_entropy(self) -> float:
        return float(self.entropy / self.mass.sum())

    @abstractmethod
    def __mul__(self, factor: float) -> Self:
        """Return the statistics of the same rows with all of their weights multiplied."""

    @abstractmethod
    def _combined(self, a: float, other: Self, b: float, *totals: Any) -> Self:
        """Return ``a * self + b * other``. ``totals`` are its log-likelihood, exponent, entropy."""

    def __add__(self, other: Self) -> Self:
        if not np.count_nonzero(other.mass):
            return self
        if not np.count_nonzero(self.mass):
            return other
        exponent = max(self.exponent, other.exponent)
        a, b = (math.ldexp(1.0, each.exponent - exponent) for each in (self, other))
        log_likelihood = a * self.log_likelihood + b * other.log_likelihood
        entropy = a * self.entropy + b * other.entropy
        return self._combined(a, other, b, log_likelihood, exponent, entropy)


@dataclass(frozen=True, eq=False)
class FamilySums(SufficientStatistics):
    """The statistics of any family. ``sums`` is what its ``Components.statistics`` returned.

    A background has no sums. It has only the last entry of ``mass``.
    """

    mass: Array
    sums: Any
    log_likelihood: float = 0.0
    exponent: int = 0
    entropy: float = 0.0

    def __mul__(self, factor: float) -> FamilySums:
        totals = self.log_likelihood * factor, self.exponent, self.entropy * factor
        return FamilySums(self.mass * factor, self.sums * factor, *totals)

    def _combined(self, a: float, other: FamilySums, b: float, *totals: Any) -> FamilySums:
        return FamilySums(a * self.mass + b * other.mass, self.sums * a + other.sums * b, *totals)


@dataclass(frozen=True, eq=False)
class Moments(SufficientStatistics):
    """The statistics of Gaussians: each component's mass, mean, and scatter about that mean.

    They are merged as Chan et al. (1979) do, because raw moments would cancel at large offsets.
    """

    mass: Array
    means: Array
    scatter: Array
    log_likelihood: float = 0.0
    exponent: int = 0
    entropy: float = 0.0

    @classmethod
    def of(cls, X: Array, masses: Array, diagonal: bool) -> Moments:
        """Compute the moments in NumPy, from rows and their (K, n) masses ηα."""
        mass = masses.sum(axis=1)
        means = X[0] + masses @ (X - X[0]) / np.where(mass > 0, mass, 1.0)[:, None]
        scatter = [
            own @ (X - mean) ** 2 if diagonal else (X - mean).T * own @ (X - mean)
            for own, mean in zip(masses, means, strict=True)
        ]
        return cls(mass, means, np.array(scatter))

    def __mul__(self, factor: float) -> Moments:
        totals = self.log_likelihood * factor, self.exponent, self.entropy * factor
        return Moments(self.mass * factor, self.means, self.scatter * factor, *totals)

    def _combined(self, a: float, other: Moments, b: float, *totals: Any) -> Moments:
        if self.scatter.shape != other.scatter.shape:  # Kernels do not check shapes.
            raise ValueError("The shapes of the statistics differ.")
        mass, means, scatter = (
            np.empty(each.shape) for each in (self.mass, self.means, self.scatter)
        )
        total = Moments(mass, means, scatter, *totals)
        _merge(a, *self.stacked, b, *other.stacked, *total.stacked)
        return total

    @property
    def stacked(self) -> tuple[Array, Array, Array]:
        """The arrays as kernels take them, with the scatter of shape (K, D, D) or (K, 1, D)."""
        scatter = self.scatter if self.scatter.ndim == 3 else self.scatter[:, None]
        return self.mass, self.means, scatter

    def covariances(self) -> Array:
        """Return each component's own covariance, with no constraint and no floor."""
        return self.scatter / broadcastable(np.where(self.mass > 0, self.mass, 1.0), self.scatter)

    def column_moments(self) -> tuple[Array, Array]:
        """Return the mean and the variance of each feature over all components."""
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
    """Merge two sets of moments, weighted by ``a`` and ``b``, into the last three arrays."""
    _, n_lines, d = scatter.shape
    for m in range(len(mass)):
        own, added = a * mass_a[m], b * mass_b[m]
        mass[m] = own + added
        divisor = mass[m] if mass[m] > 0 else 1.0
        own_share, added_share = own / divisor, added / divisor
        for j in range(d):
            shift = means_b[m, j] - means_a[m, j]
            if own_share >= added_share:
                means[m, j] = means_a[m, j] + added_share * shift
            else:
                means[m, j] = means_b[m, j] - own_share * shift
            for i in range(n_lines):
                across = shift if n_lines == 1 else means_b[m, i] - means_a[m, i]
                within = a * scatter_a[m, i, j] + b * scatter_b[m, i, j]
                scatter[m, i, j] = within + own * added_share * (across * shift)


@kernel(*MOMENTS, writes(float64, 1), writes(float64, 1))
def _pool_columns(mass: Any, means: Any, scatter: Any, mean: Any, variance: Any) -> None:
    """Write the ``mean`` and ``variance`` of each feature over all components together."""
    total, heaviest = 0.0, 0
    for m in range(len(mass)):
        total += mass[m]
        if mass[m] > mass[heaviest]:
            heaviest = m
    for j in range(len(mean)):
        shift = spread = 0.0
        for m in range(len(mass)):  # Starting from one mean keeps a constant column exact.
            shift += mass[m] / total * (means[m, j] - means[heaviest, j])
        mean[j] = means[heaviest, j] + shift
        for m in range(len(mass)):
            within = scatter[m, j if scatter.shape[1] > 1 else 0, j] / total
            spread += within + mass[m] / total * (means[m, j] - mean[j]) ** 2
        variance[j] = spread
