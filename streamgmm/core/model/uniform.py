"""The uniform family, whose one component is the background that takes a mixture's outliers."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.model.family import Components, Family, Generator


class Uniform(Components):
    """A uniform distribution over a range of each feature.

    As in mclust, its density stays the same outside those ranges.
    """

    @classmethod
    def of(cls, weight: float, centre: Array, widths: Array) -> Uniform:
        """Build it from its mixing weight, and the centre and width of each feature's range."""
        moments = centre[None], widths[None] ** 2 / 12
        return cls(_UNIFORM, np.array([weight], float), *moments, None, {"widths": widths[None]})

    @property
    def weight(self) -> float:
        return float(self.weights[0])

    @property
    def centre(self) -> Array:
        return np.asarray(self.means[0])

    @property
    def widths(self) -> Array:
        return np.asarray(self.parameters["widths"][0])

    def with_weight(self, weight: float) -> Self:
        return replace(self, weights=np.array([weight], float))

    def log_density(self, X: Array) -> Array:
        return np.full((1, len(X)), -np.log(self.widths).sum())

    def statistics(self, X: Array, masses: Array) -> Array:
        """Return no sums. The ranges are those of the data, and EM changes only the weight."""
        return np.empty(0)

    def maximize(self, statistics: Any, mass: Array, m_step: Any) -> Self:
        return self

    @staticmethod
    def n_parameters(family: Family, k: int, d: int) -> int:
        """Count the volume as the only parameter, as mclust does."""
        return k

    def sample(self, component: int, n: int, rng: Generator) -> Array:
        return self.centre + self.widths * rng.uniform(-0.5, 0.5, (n, self.n_features))

    def marginal(self, features: Array) -> Uniform:
        return Uniform.of(self.weight, self.centre[features], self.widths[features])


_UNIFORM = Family("uniform", "VVI", Uniform)
