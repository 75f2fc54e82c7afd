"""The parameters of a mixture, with the factors that the kernel needs."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg.lapack import dtrtri

from streamgmm.core.arrays import Array, broadcastable, matrices_of, outer
from streamgmm.core.covariance import DIAG, FULL, CovarianceType
from streamgmm.core.parameters import factorise, stacked, sum_squares, take_logarithms

_LAPACK_FROM = 26  # features, from which its factorisation outruns plain loops


@dataclass(frozen=True, eq=False)
class Gaussians:
    """Mixing weights w, means μ and covariances C. The arrays are never written to.

    Raises ``LinAlgError`` unless the covariances are positive definite.
    """

    kind: CovarianceType
    weights: Array
    means: Array
    covariances: Array
    factors: Array = field(init=False)  # lower triangular P, or its diagonal, with PᵀP = C⁻¹
    log_weights: Array = field(init=False)
    log_peaks: Array = field(init=False)  # log of w·N(μ; μ, C)

    def __post_init__(self) -> None:
        (k, d), rank = self.means.shape, 2 if self.kind.diagonal else 3
        if self.weights.shape != (k,) or self.covariances.shape != (k, d, d)[:rank]:
            raise ValueError("the shapes of a mixture's arrays do not fit together")
        factors = _precision_factors(self.covariances, self.kind)
        log_weights, log_peaks = np.empty(k), np.empty(k)
        weights = self.weights.astype(float, copy=False)
        if not math.isfinite(take_logarithms(weights, stacked(factors), log_weights, log_peaks)):
            raise np.linalg.LinAlgError("a covariance is not finite and positive definite")
        object.__setattr__(self, "means", np.ascontiguousarray(self.means))
        object.__setattr__(self, "factors", factors)
        object.__setattr__(self, "log_weights", log_weights)
        object.__setattr__(self, "log_peaks", log_peaks)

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

    @property
    def log_heights(self) -> Array:
        """The log of N(μ; μ, C): the peaks without the mixing weights."""
        return self.log_peaks - self.log_weights

    @property
    def precision_diagonals(self) -> Array:
        """The (K, D) diagonals of the inverse covariances."""
        diagonals = np.zeros(self.means.shape)
        sum_squares(stacked(self.factors), diagonals)
        return diagonals

    def shifted(self, offsets: Array) -> Gaussians:
        """The same parameters, with an offset added to each component's log-density."""
        shifted = object.__new__(Gaussians)
        vars(shifted).update(
            vars(self), log_weights=self.log_weights + offsets, log_peaks=self.log_peaks + offsets
        )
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


def nearest_centre(centres: Array) -> Gaussians:
    """A mixture whose labels are those of the nearest centre."""
    return Gaussians.unit(DIAG, centres)


def _precision_factors(covariances: Array, kind: CovarianceType) -> Array:
    factors = np.zeros(covariances.shape)
    if kind.diagonal or covariances.shape[1] < _LAPACK_FROM:
        factorise(stacked(covariances.astype(float, copy=False)), stacked(factors))
        return factors
    lower = np.linalg.cholesky(covariances[:1] if kind.tied else covariances)
    factors[:] = [dtrtri(each, lower=1)[0] for each in lower]
    return factors
