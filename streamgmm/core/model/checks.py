"""Checks on mixture parameters that come from a user or from a file."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array, outer, variances_of
from streamgmm.core.data.validation import MISSING_POLICIES
from streamgmm.core.exceptions import InputError
from streamgmm.core.limits import MAX_COMPONENTS, MAX_COVARIANCE_ENTRIES, check_features
from streamgmm.core.model.family import Family
from streamgmm.core.model.gaussians import COVARIANCE_TYPES, Gaussians, require_gaussians
from streamgmm.core.model.uniform import Uniform


def checked_array(value: Any, name: str, shape: tuple[int, ...] | None = None) -> Array:
    """Return a float64 copy, or refuse values that are not finite or not of this shape."""
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers.") from None
    if shape is not None and array.shape != shape:
        raise InputError(f"{name} must have the shape {shape}, not {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, with no NaN or infinity.")
    return array


def checked_weights(value: Any, name: str, k: int, has_background: bool = False) -> Array:
    """Return valid mixing weights. They must sum to 1, or to at most 1 with a background."""
    weights = checked_array(value, name, (k,))
    if has_background and weights.min() >= 0 and weights.sum() <= 1:
        return weights
    if weights.min() < 0 or abs(weights.sum() - 1) > 1e-6:
        raise InputError(
            f"{name} must not be negative and must sum to 1; they sum to {weights.sum():g}."
        )
    return weights if abs(weights.sum() - 1) < 1e-12 else weights / weights.sum()


def checked_covariances(value: Any, name: str, family: Family, k: int, d: int) -> Array:
    """Check covariances or precisions in the public shape, and return them in the internal one."""
    matrices = family.expand(checked_array(value, name, family.public_shape(k, d)), k, d)
    if variances_of(matrices).min() <= 0:
        raise InputError(f"{name} must be positive definite.")
    if family.diagonal:
        return matrices
    mirrored = matrices.transpose(0, 2, 1)
    if (np.abs(matrices - mirrored) > 1e-6 * outer(np.sqrt(variances_of(matrices)), False)).any():
        raise InputError(f"{name} must be symmetric.")
    matrices = (matrices + mirrored) / 2
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise InputError(f"{name} must be positive definite.") from None
    return matrices


def checked_gaussians(
    weights: Any,
    means: Any,
    covariances: Any,
    family: Family | None,
    background: Uniform | None = None,
) -> Gaussians:
    """Return a valid mixture. With no ``family``, the shape of the covariances decides the type."""
    means, covariances = checked_array(means, "means"), checked_array(covariances, "covariances")
    if means.ndim == 1 and means.shape == checked_array(weights, "weights").shape:
        means = means[:, None]
    if means.ndim != 2 or not means.size:
        raise InputError(
            f"means must have the shape (n_components, n_features), not {means.shape}."
        )
    k, d = means.shape
    if family is None:
        types = COVARIANCE_TYPES.values()
        fitting = [each for each in types if each.public_shape(k, d) == covariances.shape]
        if len(fitting) > 1 and k > 1:
            raise InputError("These covariances could be 'tied' or 'diag'. Give covariance_type.")
        family = fitting[0] if fitting else COVARIANCE_TYPES["full"]
    require_gaussians(family, "Assigning parameters")
    return Gaussians(
        family,
        checked_weights(weights, "weights", k, bool(background)),
        means,
        checked_covariances(covariances, "covariances", family, k, d),
        background and _checked_background(background, np.sum(weights), d),
    )


def _checked_background(background: Uniform, others: float, d: int) -> Uniform:
    """Return a valid background. ``others`` is the sum of the other mixing weights."""
    centre = checked_array(background.centre, "The background", (d,))
    widths = checked_array(background.widths, "The background", (d,))
    if widths.min() <= 0 or background.weight < 0 or not abs(others + background.weight - 1) < 1e-6:
        raise InputError("The background needs widths, and the weight that the others leave.")
    return Uniform.of(background.weight, centre, widths)


def checked_ridge(reg_covar: Any) -> float | None:
    """Return ``reg_covar`` as a number, or None for "auto"."""
    if isinstance(reg_covar, str) and reg_covar == "auto":
        return None
    if not isinstance(reg_covar, Real) or not 0 <= float(reg_covar) < np.inf:
        raise InputError(f"reg_covar must be 'auto' or a non-negative number, not {reg_covar!r}.")
    return float(reg_covar)


def checked_policy(missing: Any) -> str:
    """Return the policy for missing values, or refuse an unknown one."""
    if not isinstance(missing, str) or missing not in MISSING_POLICIES:
        raise InputError(f"missing must be one of {list(MISSING_POLICIES)}, not {missing!r}.")
    return missing


def check_model_size(n_components: int, n_features: int, family: Family) -> None:
    """Refuse a model that is too large."""
    check_features(n_features)
    if n_components > MAX_COMPONENTS:
        raise InputError(f"{n_components:,} components are over the limit of {MAX_COMPONENTS:,}.")
    entries = n_components * n_features ** (1 if family.diagonal else 2)
    if entries > MAX_COVARIANCE_ENTRIES:
        raise InputError(
            f"{n_components:,} {family.name} covariances of {n_features:,} features hold "
            f"{entries:,} numbers; the limit is {MAX_COVARIANCE_ENTRIES:,}. "
            "Use fewer components or features, or the covariance type 'diag'."
        )
