"""The parameters of a mixture, with the factors that the kernel needs."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array, broadcastable, matrices_of, outer
from streamgmm.core.covariance import FULL, CovarianceType
from streamgmm.core.packed import LOG_PEAK, LOG_WEIGHT, MEAN, WEIGHT, factorise


@dataclass(frozen=True, eq=False)
class Gaussians:
    """Mixing weights w, means μ and covariances C. The arrays are never written to.

    Raises ``LinAlgError`` unless the covariances are positive definite.
    """

    kind: CovarianceType
    weights: Array
    means: Array
    covariances: Array
    packed: Array = field(init=False, repr=False)  # all of it, for the kernels

    def __post_init__(self) -> None:
        (k, d), rank = self.means.shape, 2 if self.kind.diagonal else 3
        if self.weights.shape != (k,) or self.covariances.shape != (k, d, d)[:rank]:
            raise ValueError("the shapes of a mixture's arrays do not fit together")
        packed = pack(self.weights, self.means, self.covariances)
        _check(factorise(packed, d, 0, k))
        vars(self).update(packed=packed, means=np.ascontiguousarray(self.means))

    @classmethod
    def of_packed(
        cls, kind: CovarianceType, packed: Array, d: int, is_valid: bool = True
    ) -> Gaussians:
        """What a kernel has left in ``packed``."""
        _check(is_valid)
        mixture, shape = object.__new__(cls), (-1, d) if kind.diagonal else (-1, d, d)
        covariances = packed[:, MEAN + d : (packed.shape[1] + MEAN + d) // 2]
        vars(mixture).update(
            kind=kind,
            weights=packed[:, WEIGHT].copy(),
            means=packed[:, MEAN : MEAN + d].copy(),
            covariances=covariances.copy().reshape(shape),
            packed=packed,
        )
        return mixture

    def __reduce__(self) -> tuple[Any, ...]:
        return Gaussians.of_packed, (self.kind, self.packed, self.n_features)

    @classmethod
    def unit(cls, kind: CovarianceType, means: Array) -> Gaussians:
        """Equal weights and identity covariances."""
        ones = np.ones(means.shape)
        weights = np.full(len(means), 1 / len(means))
        return cls(kind, weights, means.astype(float), ones if kind.diagonal else matrices_of(ones))

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def n_features(self) -> int:
        return int(self.means.shape[1])

    @property
    def n_parameters(self) -> int:
        return self.kind.n_parameters(*self.means.shape)

    @cached_property
    def factors(self) -> Array:
        """Lower triangular P, or its diagonal, with PᵀP = C⁻¹."""
        factors = self.packed[:, -self.covariances[0].size :]
        return factors.copy().reshape(self.covariances.shape)

    @property
    def log_weights(self) -> Array:
        return self.packed[:, LOG_WEIGHT]

    @property
    def log_peaks(self) -> Array:
        """The log of w·N(μ; μ, C)."""
        return self.packed[:, LOG_PEAK]

    @property
    def log_heights(self) -> Array:
        """The log of N(μ; μ, C): the peaks without the mixing weights."""
        return self.log_peaks - self.log_weights

    def shifted(self, offsets: Array) -> Gaussians:
        """The same parameters, with an offset added to each component's log-density."""
        shifted, packed = object.__new__(Gaussians), self.packed.copy()
        packed[:, LOG_WEIGHT : LOG_PEAK + 1] += offsets[:, None]
        vars(shifted).update(vars(self), packed=packed)
        return shifted

    def take(self, components: Array | list[int]) -> Gaussians:
        """These components in this order, their weights summing to one."""
        weights = self.weights[components]
        return Gaussians(
            self.kind, weights / weights.sum(), self.means[components], self.covariances[components]
        )

    def untied(self) -> CovarianceType:
        """The type that lets each of these components have a covariance of its own."""
        return FULL if self.kind.tied else self.kind

    def whiten(self, offsets: Array) -> Array:
        """Offsets (K, D), each in its own component's standard deviations."""
        if self.kind.diagonal:
            return offsets * self.factors
        return (self.factors @ offsets[:, :, None])[:, :, 0]

    def distances_between_means(self) -> Array:
        """At [i, j], the squared Mahalanobis distance of mean i from component j."""
        return np.array([(self.whiten(mean - self.means) ** 2).sum(axis=1) for mean in self.means])

    def overall(self) -> tuple[Array, Array]:
        """The mean and the (D, D) covariance of the whole mixture."""
        mean, covariance = pool(self.weights, self.means, matrices_of(self.covariances))
        return mean, covariance

    def expected_scores(self, other: Gaussians, under: int | slice = slice(None)) -> Array:
        """E[log w·N(x)] for each component, x following ``other``'s matching or given one."""
        if self.kind.diagonal:
            traces = (self.factors**2 * other.covariances[under]).sum(axis=1)
        else:
            traces = ((self.factors @ other.covariances[under]) * self.factors).sum(axis=(1, 2))
        distances = (self.whiten(other.means[under] - self.means) ** 2).sum(axis=1)
        return self.log_peaks - 0.5 * (traces + distances)

    def q(self, other: Gaussians) -> float:
        """EM's Q function of these parameters, for statistics that maximise to ``other``."""
        return float(other.weights @ self.expected_scores(other))

    def draw(self, counts: Array, rng: np.random.Generator | np.random.RandomState) -> Array:
        """``counts[k]`` points from each component in turn."""
        parts = [
            self.unwhiten(k, rng.standard_normal((n, self.n_features)))
            for k, n in enumerate(counts)
        ]
        return np.concatenate(parts)

    def unwhiten(self, component: int, white: Array) -> Array:
        """Map standard normal points onto one component."""
        covariance = self.covariances[component]
        if self.kind.diagonal:
            return self.means[component] + white * np.sqrt(covariance)
        return self.means[component] + white @ np.linalg.cholesky(covariance).T


def pool(weights: Array, means: Array, covariances: Array) -> tuple[Array, Array]:
    """The mean and covariance of several components together."""
    fractions = weights / weights.sum()
    anchor = means[fractions.argmax()]  # keeps a constant column exactly constant
    mean = anchor + fractions @ (means - anchor)
    about_mean = covariances + outer(means - mean, covariances.ndim == 2)
    return mean, (broadcastable(fractions, covariances) * about_mean).sum(axis=0)


def unfilled(k: int, d: int, diagonal: bool) -> Array:
    """Lines for a kernel to write a mixture in."""
    return np.zeros((k, MEAN + d + 2 * (d if diagonal else d * d)))


def pack(weights: Array, means: Array, covariances: Array) -> Array:
    """The lines for the kernels, with the factors and logarithms still to be filled in."""
    (k, d), size = means.shape, covariances[0].size
    packed = np.empty((k, MEAN + d + 2 * size))
    packed[:, WEIGHT], packed[:, MEAN : MEAN + d] = weights, means
    packed[:, MEAN + d : -size] = covariances.reshape(k, size)
    return packed


def _check(is_valid: bool) -> None:
    if not is_valid:
        raise np.linalg.LinAlgError("a covariance is not finite and positive definite")
