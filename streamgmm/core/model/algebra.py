"""The distribution of some features of a Gaussian mixture, given the values of the others."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from streamgmm.core.arrays import Array, matrices_of
from streamgmm.core.model.gaussians import Gaussians


class Regression(NamedTuple):
    """Each component's linear regression of some features on those that are given.

    ``slopes`` has the shape (K, n_given, n_others), and ``residual`` is the (K, n_others, n_others)
    covariance that the regression leaves unexplained.
    """

    slopes: Array
    residual: Array

    @classmethod
    def of(cls, mixture: Gaussians, given: Array, others: Array) -> Regression:
        """Regress the features ``others`` on the features ``given``, in each component.

        One Cholesky factorization gives both fields, and is accurate in any units of the columns.
        """
        order, n = np.concatenate([given, others]), len(given)
        lower = np.linalg.cholesky(matrices_of(mixture.covariances)[:, order[:, None], order])
        upper = lower.swapaxes(1, 2)
        slopes = np.linalg.solve(upper[:, :n, :n], upper[:, :n, n:])
        return cls(slopes, lower[:, n:, n:] @ upper[:, n:, n:])

    def shifts(self, offsets: Array) -> Array:
        """Return how far the other features' means move, for these (K, n_given) offsets."""
        return np.asarray((offsets[:, None] @ self.slopes)[:, 0])


def conditional(mixture: Gaussians, given: Array, values: Array) -> Gaussians:
    """Return the distribution of the other features, when those ``given`` have these values."""
    others = np.setdiff1d(np.arange(mixture.n_features), given)
    known, rest = mixture.marginal(given), mixture.marginal(others)
    densities = np.concatenate([each.log_density(values[None]) for each in known.with_background])
    with np.errstate(divide="ignore"):
        weights = softmax(np.log(known.all_weights) + np.maximum(densities[:, 0], -1e300))
    means, covariances = rest.means, rest.covariances
    if not mixture.family.diagonal:
        regression = Regression.of(mixture, given, others)
        means, covariances = means + regression.shifts(values - known.means), regression.residual
    background = rest.background and rest.background.with_weight(weights[-1])
    return Gaussians(rest.family, weights[: len(rest)], means, covariances, background)
