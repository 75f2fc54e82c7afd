"""The least covariance that the data can support, in its own units; or else a ridge.

The floor is a constraint, not an addition. Clipping at it is the exact constrained
M-step, so the likelihood still rises, and a component above it is left bit for bit.
It is the variance of a recording step or, where that is less, what arithmetic needs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.resolution import written_step
from streamgmm.core.model.covariance import CovarianceType
from streamgmm.core.model.gaussians import Gaussians, pack
from streamgmm.core.mstep.clipping import (
    ADDED,
    AXES,
    CONSTANT,
    OBLIQUE,
    RIDGE,
    SINGLE,
    SPHERICAL,
    TIED,
    apply_floor,
    work_for,
)

# Along an axis nothing cancels, so arithmetic needs very little.
_AXIS_FLOOR = 1e-20
# Across axes a covariance is only good to ε times its diagonal. This floor leaves seven
# digits in the determinant, and is the same for all components so that a duplicated
# column does not sway responsibilities.
_OBLIQUE_FLOOR = 1e-9
# A constant column has the variance of one row in a thousand that is off by one in the last digit.
# A row that is off by that much then loses 500 nats: a lot, but the other columns still count.
CONSTANT_VARIANCE = 1e-3
_ROUNDING = 8 * np.finfo(float).eps
# Outliers may raise a column's scale to this many times its robust variance, no more.
_OUTLIER_ALLOWANCE = 1e8


@dataclass(frozen=True, eq=False)
class Floor:
    """``scale`` is each column's variance. A ``ridge`` replaces the floor, as in scikit-learn.

    ``least`` is each column's least variance by its ``resolution``; both are None without one.
    If ``exact_single``, a lone Gaussian is held to that only when it is singular.
    """

    scale: Array
    constant: Array
    ridge: float | None = None
    resolution: Array | None = None
    least: Array | None = None
    exact_single: bool = True

    @classmethod
    def of_columns(
        cls, means: Array, variances: Array, ridge: float | None, robust: Array | None = None
    ) -> Floor:
        """What arithmetic needs, for data with these moments and, if known, robust variances."""
        constant = variances <= np.maximum((_ROUNDING * means) ** 2, 1e-280)
        scale = np.array(variances)
        if robust is not None:
            scale = np.minimum(scale, np.where(robust > 0, robust * _OUTLIER_ALLOWANCE, np.inf))
        for j in np.flatnonzero(constant):
            scale[j] = written_step(means[j]) ** 2 * CONSTANT_VARIANCE / _AXIS_FLOOR
        return cls(scale, constant, ridge)

    def with_resolution(self, resolution: Array, at_most: Array | float = np.inf) -> Floor:
        """Also the variance h²/12 of each column's step h, or ``at_most`` if that is less."""
        least = np.minimum(resolution**2 / 12, np.where(self.constant, np.inf, at_most))
        return replace(self, resolution=resolution, least=least)

    @cached_property
    def arithmetic(self) -> Floor:
        """The same without the resolution."""
        return self if self.least is None else replace(self, resolution=None, least=None)

    def build(
        self, family: CovarianceType, weights: Array, means: Array, covariances: Array
    ) -> Gaussians:
        """A mixture of these parameters, made of this type and raised to the floor if need be."""
        return self._constrained(family, pack(weights, means, covariances), self.flags(family))[0]

    def collapsed(self, family: CovarianceType, weights: Array, covariances: Array) -> Array:
        """Which of these raw covariances lack spread in more than the constant columns."""
        floor = self if self.ridge is None else self.arithmetic
        packed = pack(weights, np.zeros(covariances.shape[:2]), covariances)
        return floor._constrained(family, packed, self.flags(family) & ~RIDGE)[1] > 0

    def _constrained(
        self, family: CovarianceType, packed: Array, flags: int
    ) -> tuple[Gaussians, Array]:
        work = work_for(packed, d := len(self.scale))
        is_valid = apply_floor(packed, self.limits(family), flags, work)
        return Gaussians.of_packed(family, packed, d, is_valid), work[: len(packed)]

    def flags(self, family: CovarianceType) -> int:
        return TIED * family.tied | SPHERICAL * family.spherical | RIDGE * (self.ridge is not None)

    def limits(self, family: CovarianceType) -> Array:
        """The table for the kernels."""
        return self._spherical_limits if family.spherical else self._limits

    def for_spheres(self, variances: Array) -> float:
        """One variance for all columns. Constant ones have no say, unless there are no others."""
        return float(variances[self.constant.all() | ~self.constant].mean())

    @cached_property
    def _limits(self) -> Array:
        limits = np.zeros((ADDED + 1, len(self.scale)))
        limits[AXES] = limits[SINGLE] = axes = _AXIS_FLOOR * self.scale
        limits[OBLIQUE], limits[CONSTANT] = _OBLIQUE_FLOOR * self.scale, self.constant
        if self.least is not None:
            has_step = self.constant & (self.least > 0)
            limits[AXES] = np.where(has_step, self.least, np.maximum(axes, self.least))
            limits[SINGLE] = np.where(self.constant | (not self.exact_single), limits[AXES], axes)
        return limits

    @cached_property
    def _spherical_limits(self) -> Array:
        limits = np.zeros(self._limits.shape)
        limits[AXES], limits[SINGLE] = map(self.for_spheres, self._limits[[AXES, SINGLE]])
        return limits
