"""The limits on sizes. Work that exceeds one is refused before anything is allocated."""

from __future__ import annotations

from streamgmm.core.exceptions import InputError

MAX_FEATURES = 20_000
MAX_COMPONENTS = 10_000
MAX_COVARIANCE_ENTRIES = 2**26  # Each copy of the statistics then takes half a gigabyte.
MAX_MAGNITUDE = 1e100  # Squares, multiplied by weights, must stay finite.
MAX_HELD_BYTES = 2**30  # This bounds a file, or a part of one, that can only be read whole.
MAX_EXPANSION = 100  # An archive of a table is usually 3 to 20 times smaller than the table.
_ALWAYS_ALLOWED_BYTES = 2**28  # An archive may always unpack to this size, however small it is.


def check_held(n_bytes: int, what: str, remedy: str) -> None:
    """Refuse data that must be loaded whole and is too large. ``remedy`` says what to do."""
    if n_bytes > MAX_HELD_BYTES:
        raise InputError(
            f"{what} unpacks to {n_bytes:,} bytes; the limit is {MAX_HELD_BYTES:,}. {remedy}"
        )


def check_expansion(packed: int, unpacked: int, name: str) -> None:
    """Refuse a small archive that would fill the disk or the memory."""
    if unpacked > max(MAX_EXPANSION * packed, _ALWAYS_ALLOWED_BYTES):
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
