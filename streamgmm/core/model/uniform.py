"""A uniform component for outliers. As in mclust, its density is the same beyond its box."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.model.packed import LEAST_WEIGHT, MEAN

N_PARAMETERS = 2  # its weight and its volume, as mclust counts


@dataclass(frozen=True, eq=False)
class Background:
    weight: float
    centre: Array
    widths: Array

    @property
    def log_density(self) -> float:
        return -float(np.log(self.widths).sum())

    @property
    def variances(self) -> Array:
        return self.widths**2 / 12

    def weighing(self, weight: float) -> Background:
        return replace(self, weight=float(weight))

    def over(self, features: Array) -> Background:
        return Background(self.weight, self.centre[features], self.widths[features])

    def line(self, length: int) -> Array:
        """As the last of a packed mixture: a Gaussian of no precision, so kernels need no more.

        Its covariance is of no use, and starts with the log of the density instead.
        """
        line, log_weight = np.zeros(length), math.log(max(self.weight, LEAST_WEIGHT))
        height = self.log_density
        head = [self.weight, log_weight, log_weight + height, *self.centre, height]
        line[: MEAN + len(self.centre) + 1] = head
        return line

    def draw(self, count: int, rng: np.random.Generator | np.random.RandomState) -> Array:
        return self.centre + self.widths * rng.uniform(-0.5, 0.5, (count, len(self.widths)))
