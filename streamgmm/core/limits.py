"""Sizes past which work is refused before anything is allocated."""

from __future__ import annotations

from streamgmm.core.exceptions import InputError
from streamgmm.core.model.covariance import CovarianceType

MAX_FEATURES = 20_000
MAX_COMPONENTS = 10_000
MAX_COVARIANCE_ENTRIES = 2**26  # half a gigabyte for each copy of the statistics
MAX_MAGNITUDE = 1e100  # squares, times weights, must stay finite
MAX_HELD_BYTES = 2**30  # of a file, or a piece of one, that can only be read whole
MAX_EXPANSION = 100  # of an archive; tables shrink some 3 to 20 times
_ANY_EXPANSION_BYTES = 2**28


def check_held(n_bytes: int, what: str, remedy: str) -> None:
    """Refuse to load what is too large."""
    if n_bytes > MAX_HELD_BYTES:
        raise InputError(
            f"{what} unpacks to {n_bytes:,} bytes; the limit is {MAX_HELD_BYTES:,}. {remedy}"
        )


def check_expansion(packed: int, unpacked: int, name: str) -> None:
    """Refuse a small archive that would fill the disk or the memory."""
    if unpacked > max(MAX_EXPANSION * packed, _ANY_EXPANSION_BYTES):
        raise InputError(
            f"{name} unpacks from {packed:,} to {unpacked:,} bytes; the limit is {MAX_EXPANSION} "
            "times its size. If you trust it, unpack it yourself."
        )


def check_features(n_features: int) -> None:
    """Refuse a table that is too wide."""
    if n_features > MAX_FEATURES:
        raise InputError(
            f"The data has {n_features:,} features; the limit is {MAX_FEATURES:,}. "
            "Are its rows and columns swapped?"
        )


def check_model_size(n_components: int, n_features: int, family: CovarianceType) -> None:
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
