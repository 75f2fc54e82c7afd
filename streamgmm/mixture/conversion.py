"""Converts a mixture's parameters to and from the forms of scikit-learn and xarray."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array, matrices_of, outer, variances_of
from streamgmm.core.exceptions import InputError
from streamgmm.core.model.checks import checked_array, checked_covariances, checked_gaussians
from streamgmm.core.model.family import Components, Family
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.uniform import Uniform
from streamgmm.core.notices import warn

# These are three forms of the components' covariances. Each determines the other two.
SHAPES = "covariances_", "precisions_", "precisions_cholesky_"
PARAMETERS = "weights_", "means_", *SHAPES
_AGREEMENT = 1e-3  # The relative tolerance between two forms, which may have been float32.


def precisions_cholesky(mixture: Gaussians) -> Array:
    """Return scikit-learn's ``precisions_cholesky_``: upper triangular factors of precisions."""
    family, factors = mixture.family, mixture.factors
    return family.compact(factors if family.diagonal else factors.transpose(0, 2, 1)).copy()


def precisions(mixture: Gaussians) -> Array:
    upper = precisions_cholesky(mixture)
    return upper**2 if mixture.family.diagonal else upper @ upper.swapaxes(-1, -2)


def from_attributes(
    given: Mapping[str, Any], family: Family, background: Uniform | None = None
) -> Gaussians:
    """Build and check a mixture from scikit-learn's fitted attributes, ``given`` by name.

    It needs the weights, the means, and at least one form of the covariances (``SHAPES``).
    """
    forms = [name for name in SHAPES if name in given]
    absent = [name for name in ("weights_", "means_") if name not in given]
    if not forms:
        absent.append("covariances_")
    if absent:
        raise InputError(f"The model has no {' or '.join(absent)} yet.")
    weights, means = (checked_array(given[name], name) for name in ("weights_", "means_"))
    if means.ndim != 2 or weights.shape != means.shape[:1]:
        raise InputError(
            f"weights_ has the shape {weights.shape} and means_ {means.shape}, but they must be "
            "(n_components,) and (n_components, n_features)."
        )
    expected_sum = 1 - background.weight if background else 1
    if abs((total := weights.sum()) - expected_sum) > 1e-6 and total > 0 and weights.min() >= 0:
        warn(f"weights_ sums to {total:g}, and is scaled to sum to {expected_sum:g}.")
        weights = weights / total * expected_sum
    found = (_covariances(given[name], name, family, *means.shape) for name in forms)
    first, *others = (checked_gaussians(weights, means, each, family, background) for each in found)
    if others and not _covariances_agree(first, others[-1]):
        warn(
            f"{forms[0]} and {forms[-1]} disagree. The second is used, as scikit-learn would. "
            "Assign one of them only, or both alike."
        )
        return others[-1]
    return first


def _covariances(value: Any, name: str, family: Family, k: int, d: int) -> Array:
    """Convert the attribute ``name``, one of ``SHAPES``, to covariances in scikit-learn's shape.

    There are ``k`` components and ``d`` features. A Cholesky factor may be upper or lower.
    """
    values = checked_array(value, name, family.public_shape(k, d))
    if name != "precisions_cholesky_":
        values = family.compact(checked_covariances(values, name, family, k, d))
    if name == "covariances_":
        return values
    try:
        with np.errstate(divide="raise"):
            inverse = 1 / values if family.diagonal else np.linalg.inv(values)
    except (np.linalg.LinAlgError, FloatingPointError):
        raise InputError(f"{name} must be invertible.") from None
    if name == "precisions_":
        return inverse
    return inverse**2 if family.diagonal else inverse.swapaxes(-1, -2) @ inverse


def _covariances_agree(a: Gaussians, b: Gaussians) -> bool:
    scale = outer(np.sqrt(variances_of(a.covariances)), a.family.diagonal)
    return bool((np.abs(a.covariances - b.covariances) <= _AGREEMENT * scale).all())


def as_sklearn(mixture: Gaussians, features: tuple[str, ...] | None) -> Any:
    from sklearn.mixture import GaussianMixture

    if mixture.background:
        raise InputError("scikit-learn's mixture has no background. Fit without one.")
    model = GaussianMixture(len(mixture), covariance_type=mixture.family.nearest.name)
    model.weights_ = mixture.weights.copy()
    model.means_ = mixture.means.copy()
    model.covariances_ = mixture.family.compact(mixture.covariances).copy()
    model.precisions_ = precisions(mixture)
    model.precisions_cholesky_ = precisions_cholesky(mixture)
    model.n_features_in_ = mixture.n_features
    model.converged_, model.n_iter_ = True, 0
    model.lower_bound_, model.lower_bounds_ = -np.inf, []
    if features:
        model.feature_names_in_ = np.array(features, object)
    return model


def as_xarray(mixture: Components, features: tuple[str, ...] | None) -> Any:
    import xarray

    names = list(features or range(mixture.n_features))
    matrices = matrices_of(mixture.covariances)
    variables: dict[str, Any] = {
        "weights": ("component", mixture.weights.copy()),
        "means": (("component", "feature"), mixture.means.copy()),
        "covariances": (("component", "feature", "feature_2"), matrices.copy()),
    }
    if background := mixture.background:
        variables["background_weight"] = (), np.array(background.weight)
        variables["background_centre"] = "feature", background.centre.copy()
        variables["background_widths"] = "feature", background.widths.copy()
    coordinates = {"component": np.arange(len(mixture)), "feature": names, "feature_2": names}
    return xarray.Dataset(variables, coordinates, {"covariance_type": mixture.family.name})
