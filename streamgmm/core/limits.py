"""Sizes past which work is refused before anything is allocated."""

from __future__ import annotations

from streamgmm.core.covariance import CovarianceType

MAX_FEATURES = 20_000
MAX_COMPONENTS = 10_000
MAX_COVARIANCE_ENTRIES = 2**26  # half a gigabyte for each copy of the statistics
MAX_MAGNITUDE = 1e100  # squares, times weights, must stay finite


def check_features(n_features: int) -> None:
    """Refuse a table that is too wide."""
    if n_features > MAX_FEATURES:
        raise ValueError(
            f"The data has {n_features:,} features; the limit is {MAX_FEATURES:,}. "
            "Are its rows and columns swapped?"
        )


def check_model_size(n_components: int, n_features: int, kind: CovarianceType) -> None:
    """Refuse a model that is too large."""
    check_features(n_features)
    if n_components > MAX_COMPONENTS:
        raise ValueError(f"{n_components:,} components are over the limit of {MAX_COMPONENTS:,}.")
    entries = n_components * n_features ** (1 if kind.diagonal else 2)
    if entries > MAX_COVARIANCE_ENTRIES:
        raise ValueError(
            f"{n_components:,} {kind.name} covariances of {n_features:,} features hold "
            f"{entries:,} numbers; the limit is {MAX_COVARIANCE_ENTRIES:,}. "
            "Use fewer components or features, or the covariance type 'diag'."
        )
