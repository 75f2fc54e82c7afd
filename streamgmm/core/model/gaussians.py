"""The Gaussian family, with scikit-learn's four covariance types and mclust's 14.

It is the family that has compiled E-steps, a compiled M-step and coordinates for L-BFGS.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array, matrices_of
from streamgmm.core.exceptions import InputError
from streamgmm.core.model.family import SCIKIT_LEARN_NAMES, Components, Family, Generator
from streamgmm.core.model.packed import (
    LEAST_WEIGHT,
    LOG_PEAK,
    LOG_WEIGHT,
    MEAN,
    WEIGHT,
    factorize,
    pack,
    unpack,
)
from streamgmm.core.model.statistics import Moments
from streamgmm.core.model.uniform import Uniform

_INVALID = "a covariance is not finite and positive definite"


@dataclass(frozen=True, eq=False)
class Gaussians(Components):
    """Mixing weights w, means μ and covariances C, which must be positive definite.

    ``packed`` holds them in the form that kernels read, with one more line for a background.
    Only the core and the search may use it.
    """

    packed: Array = field(init=False, repr=False)

    def __post_init__(self) -> None:
        (k, d), rank = self.means.shape, 2 if self.family.diagonal else 3
        if self.weights.shape != (k,) or self.covariances.shape != (k, d, d)[:rank]:
            raise InputError("the shapes of a mixture's arrays do not fit together")
        packed = pack(self.weights, self.means, self.covariances)
        if not factorize(packed, d, 0, k):
            raise np.linalg.LinAlgError(_INVALID)
        packed = _with_line_for(self.background, packed)
        vars(self).update(packed=packed, means=np.ascontiguousarray(self.means))

    @classmethod
    def of_packed(
        cls,
        family: Family,
        packed: Array,
        d: int,
        is_valid: bool = True,
        background: Uniform | None = None,
    ) -> Gaussians:
        """Build a mixture from lines that a kernel has written, without factorizing them again.

        Raise an error if the kernel reported that they are not valid. If a ``background`` is given,
        the last line holds its new weight.
        """
        if not is_valid:
            raise np.linalg.LinAlgError(_INVALID)
        if background:
            background, packed = background.with_weight(packed[-1, WEIGHT]), packed[:-1]
        mixture, (weights, means, covariances) = object.__new__(cls), unpack(packed, d, family)
        vars(mixture).update(
            family=family,
            weights=weights,
            means=means,
            covariances=covariances,
            background=background,
            parameters={},
            packed=_with_line_for(background, packed),
        )
        return mixture

    def repacked(self, packed: Array, is_valid: bool = True) -> Gaussians:
        """Wrap other lines as a mixture of the same family, features and background."""
        return Gaussians.of_packed(self.family, packed, self.n_features, is_valid, self.background)

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self.family, self.packed, self.n_features, True, self.background
        return Gaussians.of_packed, arguments

    @classmethod
    def unit(cls, family: Family, means: Array) -> Gaussians:
        """Return a mixture with equal weights and identity covariances."""
        ones, weights = np.ones(means.shape), np.full(len(means), 1 / len(means))
        covariances = ones if family.diagonal else matrices_of(ones)
        return cls(family, weights, means.astype(float), covariances)

    def log_density(self, X: Array) -> Array:
        distances = [(self.whitened(k, X) ** 2).sum(axis=1) for k in range(len(self))]
        return self.log_heights[:, None] - np.array(distances) / 2

    def statistics(self, X: Array, masses: Array) -> Moments:
        return Moments.of(X, masses, self.family.diagonal)

    def maximize(self, statistics: Moments, mass: Array, m_step: Any) -> Gaussians:
        parts = mass / mass.sum(), statistics.means, m_step.widened(statistics.covariances())
        maximized: Gaussians = m_step.bound.build(self.family, *parts)
        return maximized

    @staticmethod
    def n_parameters(family: Family, k: int, d: int) -> int:
        volumes, shapes, orientations = ({"I": 0, "E": 1, "V": k}[each] for each in family.code)
        return k * d + volumes + shapes * (d - 1) + orientations * (d * (d - 1) // 2)

    def sample(self, component: int, n: int, rng: Generator) -> Array:
        return self.unwhitened(component, rng.standard_normal((n, self.n_features)))

    def column_moments(self, statistics: Moments) -> tuple[Array, Array]:
        return statistics.column_moments()

    @cached_property
    def factors(self) -> Array:
        """The lower triangular matrices P with PᵀP = C⁻¹, or their diagonals."""
        factors = self.packed[: len(self), -self.covariances[0].size :]
        return factors.copy().reshape(self.covariances.shape)

    @property
    def log_weights(self) -> Array:
        return self.packed[: len(self), LOG_WEIGHT]

    @property
    def log_peaks(self) -> Array:
        """The logarithm of w·N(μ; μ, C) for each component."""
        return self.packed[: len(self), LOG_PEAK]

    @property
    def log_heights(self) -> Array:
        """The logarithm of N(μ; μ, C) for each component."""
        return self.log_peaks - self.log_weights

    def shifted(self, offsets: Array) -> Gaussians:
        """Return a copy whose E-step adds an offset, such as a penalty, to each log w·N(x)."""
        shifted, packed = object.__new__(Gaussians), self.packed.copy()
        packed[: len(self), LOG_WEIGHT : LOG_PEAK + 1] += offsets[:, None]
        vars(shifted).update(vars(self), packed=packed)
        return shifted

    def with_offsets_of(self, other: Gaussians) -> Gaussians:
        """Return a copy with the offsets that ``shifted`` gave to ``other``.

        Both mixtures must have the same mixing weights.
        """
        return self.shifted(other.log_weights - self.log_weights)

    def only(self, component: int) -> Gaussians:
        """Return one component alone. It keeps its mixing weight and its offset."""
        line = self.packed[component : component + 1]
        return Gaussians.of_packed(self.family, line, self.n_features)

    def whitened(self, component: int, X: Array) -> Array:
        """Map rows so that those of one component become standard normal."""
        offsets, factor = X - self.means[component], self.factors[component]
        return np.asarray(offsets * factor if self.family.diagonal else offsets @ factor.T)

    def unwhitened(self, component: int, white: Array) -> Array:
        """Map standard normal rows onto one component."""
        covariance = self.covariances[component]
        if self.family.diagonal:
            return self.means[component] + white * np.sqrt(covariance)
        return self.means[component] + white @ np.linalg.cholesky(covariance).T

    def distances(self, points: Array) -> Array:
        """Return the squared Mahalanobis distance from each component.

        ``points`` is one point for all components, or (K, D) with a point for each.
        """
        offsets = points - self.means
        if self.family.diagonal:
            return np.asarray(((offsets * self.factors) ** 2).sum(axis=1))
        return np.asarray(((self.factors @ offsets[:, :, None])[:, :, 0] ** 2).sum(axis=1))

    def distances_between_means(self) -> Array:
        """Return, at [i, j], the squared Mahalanobis distance of mean i from component j."""
        return np.array([self.distances(mean) for mean in self.means])

    def expected_scores(self, other: Gaussians, under: int | slice = slice(None)) -> Array:
        """Return E[log w·N(x)] for each component.

        Here x follows component ``under`` of the ``other`` mixture. By default, each component is
        paired with the one of the same index.
        """
        if self.family.diagonal:
            traces = (self.factors**2 * other.covariances[under]).sum(axis=1)
        else:
            traces = ((self.factors @ other.covariances[under]) * self.factors).sum(axis=(1, 2))
        return self.log_peaks - 0.5 * (traces + self.distances(other.means[under]))

    def q(self, other: Gaussians) -> float:
        """Return EM's Q function: the expected complete-data log-likelihood per unit of weight.

        The statistics of the data are given as ``other``, the mixture that an M-step makes of them.
        """
        rest = other.background.weight * self.packed[-1, LOG_PEAK] if other.background else 0.0
        return float(other.weights @ self.expected_scores(other) + rest)


def _with_line_for(background: Uniform | None, packed: Array) -> Array:
    """Append the background's line. It has zero precision, so its density is constant.

    The line needs no covariance, so that place holds the logarithm of the density.
    """
    if not background:
        return packed
    line, log_weight = np.zeros(packed.shape[1]), math.log(max(background.weight, LEAST_WEIGHT))
    height = background.log_density(background.means).item()
    head = [background.weight, log_weight, log_weight + height, *background.centre, height]
    line[: MEAN + background.n_features + 1] = head
    return np.vstack([packed, line])


def gaussian_family(family: Family) -> Family:
    """Return the Gaussian family that has the same covariance type."""
    return family if family.components is Gaussians else MCLUST_TYPES[family.code]


def moment_matched(mixture: Components) -> Gaussians:
    """Return the Gaussian mixture that has the same weights, means and covariances."""
    if isinstance(mixture, Gaussians):
        return mixture
    moments = mixture.weights, mixture.means, mixture.covariances
    return Gaussians(gaussian_family(mixture.family), *moments, mixture.background)


def as_family(family: Family, mixture: Gaussians) -> Components:
    """Return the mixture of this family that has the same weights, means and covariances."""
    if family.components is Gaussians:
        return mixture
    moments = mixture.weights, mixture.means, mixture.covariances
    return family.components(family, *moments, mixture.background)


def require_gaussians(family: Family, what: str) -> None:
    """Refuse the operation named ``what``, unless the family is Gaussian."""
    if family.components is not Gaussians:
        raise InputError(f"{what} is not supported for {family.name!r} components.")


def only_gaussians(mixture: Components, what: str) -> Gaussians:
    """Return the mixture, or refuse ``what`` if its components are not Gaussian."""
    require_gaussians(mixture.family, what)
    assert isinstance(mixture, Gaussians)
    return mixture


COVARIANCE_TYPES = {
    name: Family(name, code, Gaussians) for code, name in SCIKIT_LEARN_NAMES.items()
}
FULL, TIED, DIAG = (COVARIANCE_TYPES[name] for name in ("full", "tied", "diag"))
# Saved models of grids hold an index into these codes, so their order must not change.
_CODES = "VVV EEE VVI VII VEV EEV EVV VVE VEE EVE VEI EVI EEI EII"
MCLUST_TYPES = {code: Family(code, code, Gaussians) for code in _CODES.split()}
FAMILIES = [*COVARIANCE_TYPES.values(), *MCLUST_TYPES.values()]
