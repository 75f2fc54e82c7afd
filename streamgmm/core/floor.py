"""What keeps covariances positive definite: a floor in the data's own units, or a ridge.

The floor is a constraint, not an addition. Clipping at it is the exact constrained
M-step, so the likelihood still rises, and a component above it is left bit for bit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamgmm.core.arrays import Array, outer, variances_of
from streamgmm.core.covariance import CovarianceType
from streamgmm.core.gaussians import Gaussians

# Along an axis nothing cancels, so the floor can be far below any real spread.
_AXIS_FLOOR = 1e-20
# Across axes a covariance is only good to ε times its diagonal. This floor leaves seven
# digits in the determinant, and is the same for all components so that a duplicated
# column does not sway responsibilities...
_OBLIQUE_FLOOR = 1e-9
# ...within these bounds on a component's own variance: enough for Cholesky (per feature)
# in a very wide component, harmless to a very narrow one.
_OBLIQUE_BOUNDS = 1e-13, 1e-6
# A constant column has no spread to scale by. It gets a millionth of its value as sd.
_CONSTANT_VARIANCE = 1e-12
_ROUNDING = 8 * np.finfo(float).eps
# Outliers may raise a column's scale to this many times its robust variance, no more.
_OUTLIER_ALLOWANCE = 1e8


@dataclass(frozen=True, eq=False)
class Floor:
    """``scale`` is each column's variance. A ``ridge`` replaces the floor, as in scikit-learn."""

    scale: Array
    constant: Array
    ridge: float | None = None

    @classmethod
    def of_columns(
        cls, means: Array, variances: Array, ridge: float | None, robust: Array | None = None
    ) -> Floor:
        """The floor for data with these moments and, if known, these robust variances."""
        constant = variances <= np.maximum((_ROUNDING * means) ** 2, 1e-280)
        if robust is not None:
            variances = np.minimum(
                variances, np.where(robust > 0, robust * _OUTLIER_ALLOWANCE, np.inf)
            )
        size = np.where(np.abs(means) > 1e-130, means, 1.0)
        scale = np.where(constant, size**2 * _CONSTANT_VARIANCE / _AXIS_FLOOR, variances)
        return cls(scale, constant, ridge)

    def add_ridge(self, covariances: Array, times: float = 1) -> Array:
        if not self.ridge:
            return covariances
        identity = 1.0 if covariances.ndim == 2 else np.eye(covariances.shape[1])
        return covariances + times * self.ridge * identity

    def build(
        self, kind: CovarianceType, weights: Array, means: Array, covariances: Array
    ) -> Gaussians:
        """A mixture of these parameters, the covariances raised to the floor if need be."""
        try:
            mixture = Gaussians(kind, weights, means, covariances)
        except np.linalg.LinAlgError:
            return Gaussians(kind, weights, means, self._clip(covariances, kind)[0])
        return self.enforce(mixture)

    def enforce(self, mixture: Gaussians) -> Gaussians:
        """``mixture`` itself, unless a covariance lies below the floor."""
        if self.ridge is not None:
            return mixture
        precisions = np.minimum(np.abs(mixture.factors), 1e150) ** 2
        levels = self._levels(mixture.covariances, mixture.kind)
        if mixture.kind.diagonal:
            clear = (precisions * levels).max() <= 1
        else:  # the trace bounds the largest eigenvalue
            clear = (precisions @ levels[:, :, None]).sum(axis=1).max() <= 1
        if clear:
            return mixture
        covariances = self._clip(mixture.covariances, mixture.kind)[0]
        return Gaussians(mixture.kind, mixture.weights, mixture.means, covariances)

    def collapsed(self, covariances: Array, kind: CovarianceType) -> Array:
        """Which of these raw covariances lack spread in more than the constant columns."""
        expected = 0 if kind.spherical else self.constant.sum()
        return self._clip(covariances, kind)[1] > expected

    def thin_part(self, offsets: Array, covariance: Array, kind: CovarianceType) -> Array:
        """Offsets (n, D) projected on the directions in which a covariance is below the floor."""
        levels = self._levels(covariance[None], kind)[0]
        if kind.diagonal:
            return offsets * (covariance < levels)
        units = np.sqrt(levels)
        values, vectors = np.linalg.eigh(covariance / outer(units, False))
        thin = vectors[:, values < 1]
        return (offsets / units) @ thin @ thin.T * units

    def _levels(self, covariances: Array, kind: CovarianceType) -> Array:
        """The (K, D) diagonal matrices that each covariance must dominate."""
        if kind.spherical:
            varying = self.scale if self.constant.all() else self.scale[~self.constant]
            return np.full(covariances.shape, _AXIS_FLOOR * varying.mean())
        if kind.diagonal:
            return np.broadcast_to(_AXIS_FLOOR * self.scale, covariances.shape)
        own, (least, most) = variances_of(covariances), _OBLIQUE_BOUNDS
        oblique = np.minimum(_OBLIQUE_FLOOR * self.scale, most * own)
        oblique = np.maximum(oblique, least * len(self.scale) * own)
        return np.maximum(oblique, _AXIS_FLOOR * self.scale)

    def _clip(self, covariances: Array, kind: CovarianceType) -> tuple[Array, Array]:
        """The covariances raised to the floor, and in how many directions each was."""
        levels = self._levels(covariances, kind)
        if kind.diagonal:
            return np.maximum(covariances, levels), (covariances < levels).sum(axis=1)
        units = outer(np.sqrt(levels), False)
        values, vectors = np.linalg.eigh(covariances / units)
        lift = (vectors * np.maximum(1 - values, 0)[:, None, :]) @ vectors.transpose(0, 2, 1)
        lift = (lift + lift.transpose(0, 2, 1)) / 2
        return covariances + lift * units, (values < 1).sum(axis=1)


def robust_variances(locations: Array) -> Array:
    """Each column's squared extent once its widest gaps are closed up; 0 if it is constant.

    Neither a wild value nor the distance between clusters can inflate it.
    """
    result = np.zeros(locations.shape[1])
    for j, column in enumerate(np.sort(locations.T, axis=1)):
        steps = np.diff(column)
        if len(steps := steps[steps > 0]):
            result[j] = (np.quantile(steps, 0.75, method="lower") * len(steps)) ** 2
    return result
