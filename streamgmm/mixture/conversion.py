"""A mixture's parameters as scikit-learn and xarray hold them."""

from __future__ import annotations

from typing import Any

import numpy as np

from streamgmm.core.arrays import Array, matrices_of
from streamgmm.core.gaussians import Gaussians


def precisions_cholesky(mixture: Gaussians) -> Array:
    kind, factors = mixture.kind, mixture.factors
    return kind.compact(factors if kind.diagonal else factors.transpose(0, 2, 1)).copy()


def precisions(mixture: Gaussians) -> Array:
    upper = precisions_cholesky(mixture)
    return upper**2 if mixture.kind.diagonal else upper @ upper.swapaxes(-1, -2)


def as_sklearn(mixture: Gaussians, features: tuple[str, ...] | None) -> Any:
    from sklearn.mixture import GaussianMixture

    model = GaussianMixture(len(mixture), covariance_type=mixture.kind.name)
    model.weights_ = mixture.weights.copy()
    model.means_ = mixture.means.copy()
    model.covariances_ = mixture.kind.compact(mixture.covariances).copy()
    model.precisions_ = precisions(mixture)
    model.precisions_cholesky_ = precisions_cholesky(mixture)
    model.n_features_in_ = mixture.n_features
    model.converged_, model.n_iter_ = True, 0
    model.lower_bound_, model.lower_bounds_ = -np.inf, []
    if features:
        model.feature_names_in_ = np.array(features, object)
    return model


def as_xarray(mixture: Gaussians, features: tuple[str, ...] | None) -> Any:
    import xarray

    names = list(features or range(mixture.n_features))
    matrices = matrices_of(mixture.covariances)
    variables = {
        "weights": ("component", mixture.weights.copy()),
        "means": (("component", "feature"), mixture.means.copy()),
        "covariances": (("component", "feature", "feature_2"), matrices.copy()),
    }
    coordinates = {"component": np.arange(len(mixture)), "feature": names, "feature_2": names}
    return xarray.Dataset(variables, coordinates, {"covariance_type": mixture.kind.name})
