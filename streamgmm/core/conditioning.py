"""Marginal and conditional distributions of a mixture."""

from __future__ import annotations

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.rows import Outputs, Rows


def marginal(mixture: Gaussians, features: Array) -> Gaussians:
    """The distribution of these features, in this order."""
    covariances = mixture.covariances[:, features]
    if not mixture.kind.diagonal:
        covariances = covariances[:, :, features]
    return Gaussians(mixture.kind, mixture.weights, mixture.means[:, features], covariances)


def conditional(mixture: Gaussians, given: Array, values: Array) -> Gaussians:
    """The distribution of the other features, when those ``given`` have these values."""
    others = np.setdiff1d(np.arange(mixture.n_features), given)
    known = marginal(mixture, given)
    weights = Rows(values[None]).sweep(known, Outputs(responsibility=True)).responsibility[0]
    means = mixture.means[:, others]
    if mixture.kind.diagonal:
        return Gaussians(mixture.kind, weights, means, mixture.covariances[:, others])
    order, n = np.concatenate([given, others]), len(given)
    lower = np.linalg.cholesky(mixture.covariances[:, order][:, :, order])
    means = means + (lower[:, n:, :n] @ known.whiten(values - known.means)[:, :, None])[:, :, 0]
    rest = lower[:, n:, n:]
    return Gaussians(mixture.kind, weights, means, rest @ rest.transpose(0, 2, 1))
