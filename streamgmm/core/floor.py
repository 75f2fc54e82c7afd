"""The least covariance that the data can support, in its own units; or else a ridge.

The floor is a constraint, not an addition. Clipping at it is the exact constrained
M-step, so the likelihood still rises, and a component above it is left bit for bit.
It is the variance of a recording step or, where that is less, what arithmetic needs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamgmm.core.arrays import Array, matrices_of, outer, variances_of
from streamgmm.core.covariance import CovarianceType
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.parameters import bound_levels
from streamgmm.core.resolution import written_step

# Along an axis nothing cancels, so arithmetic needs very little.
_AXIS_FLOOR = 1e-20
# Across axes a covariance is only good to ε times its diagonal. This floor leaves seven
# digits in the determinant, and is the same for all components so that a duplicated
# column does not sway responsibilities...
_OBLIQUE_FLOOR = 1e-9
# ...within these bounds on a component's own variance: enough for Cholesky (per feature)
# in a very wide component, harmless to a very narrow one.
_OBLIQUE_BOUNDS = 1e-13, 1e-6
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
        self, kind: CovarianceType, weights: Array, means: Array, covariances: Array
    ) -> Gaussians:
        """A mixture of these parameters, the covariances raised to the floor if need be."""
        if self.constant.any() and not kind.diagonal and self.ridge is None:
            # Such columns covary with nothing, so they need no eigenvalues.
            lacking = self._levels(covariances, kind) - variances_of(covariances)
            covariances = covariances + matrices_of(np.maximum(lacking, 0) * self.constant)
        try:
            mixture = Gaussians(kind, weights, means, covariances)
        except np.linalg.LinAlgError:
            return Gaussians(kind, weights, means, self._clip(covariances, kind)[0])
        return self.enforce(mixture)

    def enforce(self, mixture: Gaussians) -> Gaussians:
        """``mixture`` itself, unless a covariance lies below the floor."""
        if self.ridge is not None:
            return mixture
        levels = self._levels(mixture.covariances, mixture.kind)
        precisions = mixture.precision_diagonals * levels
        if not mixture.kind.diagonal:  # the trace bounds the largest eigenvalue
            precisions = precisions @ ~self.constant
        if precisions.max() <= 1:
            return mixture
        covariances, counts = self._clip(mixture.covariances, mixture.kind)
        if not counts.any():
            return mixture
        return Gaussians(mixture.kind, mixture.weights, mixture.means, covariances)

    def collapsed(self, covariances: Array, kind: CovarianceType) -> Array:
        """Which of these raw covariances lack spread in more than the constant columns."""
        floor = self if self.ridge is None else self.arithmetic
        return floor._clip(covariances, kind)[1] > self._n_flat(kind)

    def for_spheres(self, variances: Array) -> float:
        """One variance for all columns. Constant ones have no say, unless there are no others."""
        return float(variances[self.constant.all() | ~self.constant].mean())

    def _n_flat(self, kind: CovarianceType) -> int:
        return 0 if kind.spherical else int(self.constant.sum())

    def _levels(self, covariances: Array, kind: CovarianceType) -> Array:
        """The (K, D) diagonal matrices that each covariance must dominate."""
        if kind.diagonal:
            axis = self.for_spheres(self._axes) if kind.spherical else self._axes
            return np.broadcast_to(axis, covariances.shape)
        levels, (least, most) = np.empty(covariances.shape[:2]), _OBLIQUE_BOUNDS
        oblique, least = _OBLIQUE_FLOOR * self.scale, least * len(self.scale)
        bound_levels(covariances, self._axes, oblique, least, most, levels)
        return levels

    @cached_property
    def _axes(self) -> Array:
        axes = _AXIS_FLOOR * self.scale
        if self.least is None:
            return axes
        return np.where(self.constant & (self.least > 0), self.least, np.maximum(axes, self.least))

    def _clip(self, covariances: Array, kind: CovarianceType) -> tuple[Array, Array]:
        """The covariances raised to the floor, and in how many directions each was."""
        if len(covariances) == 1 and self.exact_single and self.least is not None:
            floor = replace(self, least=self.least * self.constant, exact_single=False)
            exact, counts = floor._clip(covariances, kind)
            if counts[0] <= self._n_flat(kind):
                return exact, counts
        levels = self._levels(covariances, kind)
        if kind.diagonal:
            return np.maximum(covariances, levels), (covariances < levels).sum(axis=1)
        units = outer(np.sqrt(levels), False)
        values, vectors = np.linalg.eigh(covariances / units)
        lift = (vectors * np.maximum(1 - values, 0)[:, None, :]) @ vectors.transpose(0, 2, 1)
        lift = (lift + lift.transpose(0, 2, 1)) / 2
        return covariances + lift * units, (values < 1).sum(axis=1)
