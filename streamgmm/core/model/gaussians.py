"""The parameters of a mixture, with the factors that the kernel needs."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array, broadcastable, matrices_of, outer
from streamgmm.core.exceptions import InputError
from streamgmm.core.model.covariance import CovarianceType
from streamgmm.core.model.packed import LOG_PEAK, LOG_WEIGHT, MEAN, WEIGHT, factorize
from streamgmm.core.model.uniform import N_PARAMETERS, Background


@dataclass(frozen=True, eq=False)
class Gaussians:
    """Mixing weights w, means μ and covariances C. The arrays are never written to.

    With a ``background``, the weights leave room for its own, and ``packed`` has a line more.
    Raises ``LinAlgError`` unless the covariances are positive definite.
    """

    family: CovarianceType
    weights: Array
    means: Array
    covariances: Array
    background: Background | None = None
    packed: Array = field(init=False, repr=False)  # all of it, for the kernels

    def __post_init__(self) -> None:
        (k, d), rank = self.means.shape, 2 if self.family.diagonal else 3
        if self.weights.shape != (k,) or self.covariances.shape != (k, d, d)[:rank]:
            raise InputError("the shapes of a mixture's arrays do not fit together")
        packed = pack(self.weights, self.means, self.covariances)
        _check(factorize(packed, d, 0, k))
        if self.background:
            packed = np.vstack([packed, self.background.line(packed.shape[1])])
        vars(self).update(packed=packed, means=np.ascontiguousarray(self.means))

    @classmethod
    def of_packed(
        cls,
        family: CovarianceType,
        packed: Array,
        d: int,
        is_valid: bool = True,
        background: Background | None = None,
    ) -> Gaussians:
        """What a kernel has left in ``packed``. Of a ``background``'s line, that is its weight."""
        _check(is_valid)
        mixture, shape = object.__new__(cls), (-1, d) if family.diagonal else (-1, d, d)
        lines = packed[:-1] if background else packed
        if background:
            background = background.weighing(packed[-1, WEIGHT])
            packed = np.vstack([lines, background.line(packed.shape[1])])
        covariances = lines[:, MEAN + d : (packed.shape[1] + MEAN + d) // 2]
        vars(mixture).update(
            family=family,
            weights=lines[:, WEIGHT].copy(),
            means=lines[:, MEAN : MEAN + d].copy(),
            covariances=covariances.copy().reshape(shape),
            background=background,
            packed=packed,
        )
        return mixture

    def repacked(self, packed: Array, is_valid: bool = True) -> Gaussians:
        """A mixture like this one, with those lines."""
        return Gaussians.of_packed(self.family, packed, self.n_features, is_valid, self.background)

    def __reduce__(self) -> tuple[Any, ...]:
        return Gaussians.of_packed, (
            self.family,
            self.packed,
            self.n_features,
            True,
            self.background,
        )

    @classmethod
    def unit(cls, family: CovarianceType, means: Array) -> Gaussians:
        """Equal weights and identity covariances."""
        ones = np.ones(means.shape)
        weights = np.full(len(means), 1 / len(means))
        return cls(
            family, weights, means.astype(float), ones if family.diagonal else matrices_of(ones)
        )

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def n_features(self) -> int:
        return int(self.means.shape[1])

    @property
    def n_parameters(self) -> int:
        return self.family.n_parameters(*self.means.shape) + (
            N_PARAMETERS if self.background else 0
        )

    @property
    def all_weights(self) -> Array:
        """With any background's last."""
        return self.packed[:, WEIGHT].copy()

    @cached_property
    def factors(self) -> Array:
        """Lower triangular P, or its diagonal, with PᵀP = C⁻¹."""
        factors = self.packed[: len(self), -self.covariances[0].size :]
        return factors.copy().reshape(self.covariances.shape)

    @property
    def log_weights(self) -> Array:
        return self.packed[: len(self), LOG_WEIGHT]

    @property
    def log_peaks(self) -> Array:
        """The log of w·N(μ; μ, C)."""
        return self.packed[: len(self), LOG_PEAK]

    @property
    def log_heights(self) -> Array:
        """The log of N(μ; μ, C): the peaks without the mixing weights."""
        return self.log_peaks - self.log_weights

    def shifted(self, offsets: Array) -> Gaussians:
        """The same parameters, with an offset added to each component's log-density."""
        shifted, packed = object.__new__(Gaussians), self.packed.copy()
        packed[: len(self), LOG_WEIGHT : LOG_PEAK + 1] += offsets[:, None]
        vars(shifted).update(vars(self), packed=packed)
        return shifted

    def take(self, components: Array | list[int]) -> Gaussians:
        """These components in this order, their weights scaled to the same sum."""
        weights = self.weights[components]
        total = weights.sum() / (self.weights.sum() if self.background else 1)
        parts = weights / total, self.means[components], self.covariances[components]
        return Gaussians(self.family, *parts, self.background)

    def marginal(self, features: Array) -> Gaussians:
        """The distribution of these features, in this order."""
        covariances, background = self.covariances[:, features], self.background
        if not self.family.diagonal:
            covariances = covariances[:, :, features]
        parts = self.weights, self.means[:, features], covariances
        return Gaussians(self.family.nearest, *parts, background and background.over(features))

    def with_offsets_of(self, other: Gaussians) -> Gaussians:
        """Shifted as the ``other``, of the same weights, has been."""
        return self.shifted(other.log_weights - self.log_weights)

    def whiten(self, offsets: Array) -> Array:
        """Offsets (K, D), each in its own component's standard deviations."""
        if self.family.diagonal:
            return offsets * self.factors
        return (self.factors @ offsets[:, :, None])[:, :, 0]

    def distances_between_means(self) -> Array:
        """At [i, j], the squared Mahalanobis distance of mean i from component j."""
        return np.array([(self.whiten(mean - self.means) ** 2).sum(axis=1) for mean in self.means])

    def overall(self) -> tuple[Array, Array]:
        """The mean and the (D, D) covariance of the whole mixture."""
        means, covariances = self.means, matrices_of(self.covariances)
        if box := self.background:
            means = np.vstack([means, box.centre])
            covariances = np.concatenate([covariances, [np.diag(box.variances)]])
        mean, covariance = pool(self.all_weights, means, covariances)
        return mean, covariance

    def expected_scores(self, other: Gaussians, under: int | slice = slice(None)) -> Array:
        """E[log w·N(x)] for each component, x following ``other``'s matching or given one."""
        if self.family.diagonal:
            traces = (self.factors**2 * other.covariances[under]).sum(axis=1)
        else:
            traces = ((self.factors @ other.covariances[under]) * self.factors).sum(axis=(1, 2))
        distances = (self.whiten(other.means[under] - self.means) ** 2).sum(axis=1)
        return self.log_peaks - 0.5 * (traces + distances)

    def q(self, other: Gaussians) -> float:
        """EM's Q function of these parameters, for statistics that maximise to ``other``."""
        rest = other.background.weight * self.packed[-1, LOG_PEAK] if other.background else 0.0
        return float(other.weights @ self.expected_scores(other) + rest)

    def draw(self, counts: Array, rng: np.random.Generator | np.random.RandomState) -> Array:
        """``counts[k]`` points from each component in turn, and then from any background."""
        parts = [
            self.unwhiten(k, rng.standard_normal((n, self.n_features)))
            for k, n in enumerate(counts[: len(self)])
        ]
        parts += [self.background.draw(counts[-1], rng)] if self.background else []
        return np.concatenate(parts)

    def unwhiten(self, component: int, white: Array) -> Array:
        """Map standard normal points onto one component."""
        covariance = self.covariances[component]
        if self.family.diagonal:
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
