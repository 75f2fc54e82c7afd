"""The conditional distributions of a mixture."""

from __future__ import annotations

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.outputs import Outputs
from streamgmm.core.model.gaussians import Gaussians


def conditional(mixture: Gaussians, given: Array, values: Array) -> Gaussians:
    """The distribution of the other features, when those ``given`` have these values."""
    others = np.setdiff1d(np.arange(mixture.n_features), given)
    known = mixture.marginal(given)
    weights = Rows(values[None]).sweep(known, Outputs(responsibility=True)).responsibility[0]
    means, family, box = mixture.means[:, others], mixture.family.nearest, mixture.background
    box = box and box.over(others).weighing(max(1 - weights.sum(), 0))
    if mixture.family.diagonal:
        return Gaussians(family, weights, means, mixture.covariances[:, others], box)
    order, n = np.concatenate([given, others]), len(given)
    lower = np.linalg.cholesky(mixture.covariances[:, order][:, :, order])
    means = means + (lower[:, n:, :n] @ known.whiten(values - known.means)[:, :, None])[:, :, 0]
    rest = lower[:, n:, n:]
    return Gaussians(family, weights, means, rest @ rest.transpose(0, 2, 1), box)
