"""What a component family provides, so that the rest of the package can fit a mixture of it.

A family is a module with a subclass of ``Components``, and a line in ``registry.py``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from streamgmm.core.arrays import Array, broadcastable, matrices_of, outer, variances_of

Generator = np.random.Generator | np.random.RandomState

SCIKIT_LEARN_NAMES = {"VVV": "full", "EEE": "tied", "VVI": "diag", "VII": "spherical"}


@dataclass(frozen=True)
class Family:
    """A class of ``components`` with a covariance type, under the ``name`` that users give.

    The ``code`` of the covariance type is mclust's: the volume, the shape and the orientation are
    each Equal, Variable or the Identity (Celeux and Govaert, 1995). Internally, the covariances of
    every type are (K, D, D) matrices or, if the type is ``diagonal``, (K, D) variances.
    """

    name: str = field(compare=False)
    code: str
    components: type[Components]

    @cached_property
    def diagonal(self) -> bool:
        return self.code[2] == "I"

    @cached_property
    def spherical(self) -> bool:
        return self.code[1] == "I"

    @cached_property
    def tied(self) -> bool:
        """Whether all components have the same covariance."""
        return "V" not in self.code

    @cached_property
    def partly_shared(self) -> bool:
        """Whether the components share some, but not all, of volume, shape and orientation."""
        return "V" in self.code and "E" in self.code

    @cached_property
    def untied(self) -> Family:
        """The same family, but with a covariance of its own for each component."""
        return self._with_code("VII" if self.spherical else "VVI" if self.diagonal else "VVV")

    @cached_property
    def nearest(self) -> Family:
        """The most restricted scikit-learn covariance type that includes this one."""
        return self._with_code("EEE") if self.code == "EEE" else self.untied

    def _with_code(self, code: str) -> Family:
        """Return this family with another covariance type, or itself if it has only one type.

        A family that is not named after its covariance type, such as the uniform, has only one.
        """
        if self.name not in (self.code, SCIKIT_LEARN_NAMES.get(self.code)):
            return self
        return Family(SCIKIT_LEARN_NAMES[code], code, self.components)

    def public_shape(self, k: int, d: int) -> tuple[int, ...]:
        """Return the shape that scikit-learn gives to the covariances of the nearest type."""
        features = () if self.spherical else (d,) if self.diagonal else (d, d)
        return features if self.code == "EEE" else (k, *features)

    def compact(self, covariances: Array) -> Array:
        """Convert covariances from the internal shape to the public one."""
        if self.code == "EEE":
            return covariances[0]
        return covariances[:, 0] if self.spherical else covariances

    def expand(self, covariances: Array, k: int, d: int) -> Array:
        """Convert covariances from the public shape to the internal one."""
        if self.code == "EEE":
            return np.repeat(covariances[None], k, axis=0)
        return np.repeat(covariances[:, None], d, axis=1) if self.spherical else covariances

    def n_parameters(self, k: int, d: int) -> int:
        """Return the number of free parameters of a mixture, its mixing weights included."""
        return k - 1 + self.components.n_parameters(self, k, d)


@dataclass(frozen=True, eq=False)
class Components(ABC):
    """A mixture of K components of one family, and perhaps a uniform ``background``.

    Every family has mixing ``weights``, and the ``means`` and ``covariances`` of its components.
    The search proposes starts in those terms, and tables show them. Any other ``parameters`` are
    arrays whose first axis runs over the components; a family sets them if they are not given.
    With a background, the weights sum to 1 minus its weight. No array is ever written to.
    """

    family: Family
    weights: Array
    means: Array
    covariances: Array
    background: Any = None
    parameters: Mapping[str, Array] = field(default_factory=dict)

    # A family defines these five methods, and ``marginal`` if it has other ``parameters``.

    @abstractmethod
    def log_density(self, X: Array) -> Array:
        """Return the (K, n) log-densities of the rows, without the mixing weights."""

    @abstractmethod
    def statistics(self, X: Array, masses: Array) -> Any:
        """Return the sufficient statistics of the rows, for the (K, n) ``masses`` ηα.

        They may be any object that supports ``a + b`` and ``a * factor``. An array can be saved.
        """

    @abstractmethod
    def maximize(self, statistics: Any, mass: Array, m_step: Any) -> Self:
        """Return the components that fit the statistics best. Each has a positive ``mass`` Σηα.

        ``m_step`` provides the covariance floor, and sets the mixing weights after this call.
        """

    @staticmethod
    @abstractmethod
    def n_parameters(family: Family, k: int, d: int) -> int:
        """Return the number of free parameters of ``k`` components, without the mixing weights."""

    @abstractmethod
    def sample(self, component: int, n: int, rng: Generator) -> Array:
        """Draw ``n`` rows from one component."""

    def marginal(self, features: Array) -> Self:
        """Return the distribution of these features, in this order."""
        covariances = self.covariances[:, features]
        return replace(
            self,
            family=self.family.nearest,
            means=self.means[:, features],
            covariances=covariances if self.family.diagonal else covariances[:, :, features],
            background=self.background and self.background.marginal(features),
        )

    # The rest is the same for every family.

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def n_features(self) -> int:
        return int(self.means.shape[1])

    @property
    def with_background(self) -> tuple[Components, ...]:
        """These components, and then the background if there is one."""
        return (self, self.background) if self.background else (self,)

    @property
    def all_weights(self) -> Array:
        """The mixing weights, and then that of the background if there is one."""
        return np.concatenate([each.weights for each in self.with_background])

    @cached_property
    def n_free(self) -> int:
        """The number of free parameters of the whole mixture."""
        counts = (each.family.n_parameters(*each.means.shape) + 1 for each in self.with_background)
        return sum(counts) - 1

    def reordered(self, order: Array | list[int]) -> Self:
        """Return the components at the indices in ``order``, with their weights unchanged."""
        return replace(
            self,
            weights=self.weights[order],
            means=self.means[order],
            covariances=self.covariances[order],
            parameters={name: values[order] for name, values in self.parameters.items()},
        )

    def take(self, components: Array | list[int]) -> Self:
        """Return the components at these indices, with weights rescaled to the old total."""
        taken = self.reordered(components)
        total = taken.weights.sum() / (self.weights.sum() if self.background else 1)
        return replace(taken, weights=taken.weights / total)

    def draw(self, counts: Array, rng: Generator) -> Array:
        """Draw ``counts[k]`` rows from each component in turn, and then from the background."""
        sources = [(each, k) for each in self.with_background for k in range(len(each))]
        drawn = (each.sample(k, n, rng) for (each, k), n in zip(sources, counts, strict=True))
        return np.concatenate(list(drawn))

    def overall(self) -> tuple[Array, Array]:
        """Return the mean and the (D, D) covariance of the whole mixture."""
        means = np.concatenate([each.means for each in self.with_background])
        matrices = np.concatenate([matrices_of(each.covariances) for each in self.with_background])
        return pool(self.all_weights, means, matrices)

    def column_moments(self, statistics: Any) -> tuple[Array, Array]:
        """Return each column's mean and variance. A family may use the statistics for it."""
        mean, covariance = pool(self.weights, self.means, self.covariances)
        return mean, variances_of(covariance[None])[0]

    def has_parameters_of(self, other: Components) -> bool:
        """Return whether the two mixtures are the same, bit for bit."""

        def arrays(mixture: Components) -> list[Array]:
            return [
                array
                for each in mixture.with_background
                for array in (each.weights, each.means, each.covariances, *each.parameters.values())
            ]

        own, others = arrays(self), arrays(other)
        is_alike = self.family.name == other.family.name and len(own) == len(others)
        return is_alike and all(map(np.array_equal, own, others))


def pool(weights: Array, means: Array, covariances: Array) -> tuple[Array, Array]:
    """Return the mean and the covariance of several components taken together."""
    fractions = weights / weights.sum()
    origin = means[fractions.argmax()]  # This keeps a constant column exactly constant.
    mean = origin + fractions @ (means - origin)
    about_mean = covariances + outer(means - mean, covariances.ndim == 2)
    return mean, (broadcastable(fractions, covariances) * about_mean).sum(axis=0)
