"""The covariance floor: the least covariance that the data can support, in the data's own units.

The floor is a constraint, and is not added. Clipping at it is the exact constrained M-step, so the
likelihood still rises, and a component above it is not changed. The floor is the variance of
rounding to the recording step, or what floating-point arithmetic needs if that is more.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.resolution import written_step
from streamgmm.core.model.family import Components, Family
from streamgmm.core.model.gaussians import Gaussians, as_family, gaussian_family
from streamgmm.core.model.packed import pack
from streamgmm.core.mstep.clipping import (
    ADDED,
    AXES,
    CONSTANT,
    ISOTROPIC,
    OBLIQUE,
    POOLED,
    RIDGE,
    SINGLE,
    apply_floor,
    work_for,
)

# These two floors are fractions of a column's variance. Along an axis no digits cancel, so floating
# point needs only a tiny floor.
_AXIS_FLOOR = 1e-20
# Across axes a covariance is only accurate to ε times its diagonal. This floor leaves seven
# digits in the determinant, and is the same for all components so that a duplicated
# column does not change the responsibilities.
_OBLIQUE_FLOOR = 1e-9
# A constant column has the variance of one row in a thousand that is off by one in the last digit.
# A row that is off by that much then loses 500 nats: a lot, but the other columns still count.
CONSTANT_VARIANCE = 1e-3
_ROUNDING = 8 * np.finfo(float).eps  # A column is constant if its sd is at most this times |mean|.
# Outliers may raise a column's scale to this many times its robust variance, no more.
_OUTLIER_ALLOWANCE = 1e8


@dataclass(frozen=True, eq=False)
class Floor:
    """The least covariance that a component may have on this data.

    ``scale`` is each column's variance, and ``constant`` marks the constant columns. A ``ridge`` is
    added in place of the floor, as in scikit-learn. ``least`` is the least variance that each
    column's ``resolution`` allows; both may be None. If ``exact_single`` is set, a mixture of one
    Gaussian obeys ``least`` only when it is singular.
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
        """Return the floor that floating point needs, for columns with these means and variances.

        The ``robust`` variances ignore outliers, and limit how far outliers can raise the floor.
        """
        constant = variances <= np.maximum((_ROUNDING * means) ** 2, 1e-280)
        scale = np.array(variances)
        if robust is not None:
            scale = np.minimum(scale, np.where(robust > 0, robust * _OUTLIER_ALLOWANCE, np.inf))
        for j in np.flatnonzero(constant):
            scale[j] = written_step(means[j]) ** 2 * CONSTANT_VARIANCE / _AXIS_FLOOR
        return cls(scale, constant, ridge)

    def with_resolution(self, resolution: Array, at_most: Array | float = np.inf) -> Floor:
        """Add the bound h²/12 for each column's step h, or ``at_most`` if that is less."""
        least = np.minimum(resolution**2 / 12, np.where(self.constant, np.inf, at_most))
        return replace(self, resolution=resolution, least=least)

    @cached_property
    def arithmetic(self) -> Floor:
        """This floor without the bound that the resolution sets."""
        return self if self.least is None else replace(self, resolution=None, least=None)

    def build(self, family: Family, weights: Array, means: Array, covariances: Array) -> Components:
        """Return a mixture of this family from these parameters, raised to the floor."""
        packed = pack(weights, means, covariances)
        return as_family(family, self._raised(family, packed, self.flags(family))[0])

    def collapsed(self, family: Family, weights: Array, covariances: Array) -> Array:
        """Return a mask of the covariances that are below the floor, ignoring constant columns."""
        floor = self if self.ridge is None else self.arithmetic
        packed = pack(weights, np.zeros(covariances.shape[:2]), covariances)
        return floor._raised(family, packed, self.flags(family) & ~RIDGE)[1] > 0

    def _raised(self, family: Family, packed: Array, flags: int) -> tuple[Gaussians, Array]:
        """Return the raised mixture, and in how many directions each component was raised."""
        work = work_for(packed, d := len(self.scale))
        is_valid = apply_floor(packed, self.limits(family), flags, work)
        raised = Gaussians.of_packed(gaussian_family(family), packed, d, is_valid)
        return raised, work[: len(packed)]

    def flags(self, family: Family) -> int:
        """Return the kernel flags that say: tied, spherical, and with a ridge."""
        has_ridge = self.ridge is not None
        return POOLED * family.tied | ISOTROPIC * family.spherical | RIDGE * has_ridge

    def limits(self, family: Family) -> Array:
        """Return the table of limits that ``clipping.py`` describes."""
        return self._spherical_limits if family.spherical else self._limits

    def for_spheres(self, variances: Array) -> float:
        """Average the variances for a spherical type. Skip constant columns, unless all are."""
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
        """The table of limits with one least variance for all columns."""
        limits = np.zeros(self._limits.shape)
        limits[AXES], limits[SINGLE] = map(self.for_spheres, self._limits[[AXES, SINGLE]])
        return limits
