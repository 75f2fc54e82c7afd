"""Small functions on arrays. Covariances may be matrices (K, D, D) or diagonals (K, D)."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# Binary exponents are clipped to ±this, which ``ldexp`` accepts. Any float is 0 or infinite there.
MOST_OCTAVES = 9999
_NO_DOUBLE_BITS, _NO_SINGLE_BITS = np.empty((0, 0), np.uint64), np.empty((0, 0), np.uint32)


def outer(offsets: Array, diagonal: bool) -> Array:
    """Return the outer product of each offset with itself, or just its diagonal."""
    return offsets * offsets if diagonal else offsets[..., :, None] * offsets[..., None, :]


def variances_of(covariances: Array) -> Array:
    """Return the (K, D) variances, which are the diagonals of the covariances."""
    return covariances if covariances.ndim == 2 else covariances.diagonal(axis1=1, axis2=2)


def matrices_of(covariances: Array) -> Array:
    """Return the covariances as (K, D, D) matrices, even if they are stored as diagonals."""
    if covariances.ndim == 3:
        return covariances
    return covariances[:, :, None] * np.eye(covariances.shape[1])


def broadcastable(values: Array, over: Array) -> Array:
    """Reshape one value for each component so that it broadcasts against ``over``."""
    return values.reshape(values.shape + (1,) * (over.ndim - values.ndim))


def coarsened(weights: Array) -> Array:
    """Divide the weights by their maximum, and round them to 16 bits.

    A search makes discrete choices. Weights that differ only by rounding, because they were
    rescaled or split and summed, then lead to the same choices.
    """
    mantissa, exponent = np.frexp(weights / weights.max())
    return np.ldexp(np.rint(mantissa * 2**16), exponent - 16)


def in_user_units(values: Any, exponent: int) -> Array:
    """Undo the scaling of weights: return ``values`` × 2**``exponent``, even if 0 or infinite."""
    with np.errstate(over="ignore"):
        return np.asarray(np.ldexp(values, max(min(exponent, MOST_OCTAVES), -MOST_OCTAVES)))


def as_bits(table: Array) -> tuple[Array, Array]:
    """View a table as integers, for a kernel that hashes rows.

    Return a uint64 table and a uint32 table. The one that does not match the dtype is empty.
    """
    if table.dtype == np.float32:
        return _NO_DOUBLE_BITS, table.view(np.uint32)
    return table.view(np.uint64), _NO_SINGLE_BITS


def rows_at(matrix: Array, index: Array | slice) -> Array:
    """Return ``matrix[index]``, by the faster ``take`` where that need not copy the matrix."""
    if isinstance(index, slice) or not matrix.flags.c_contiguous or index.dtype == bool:
        return matrix[index]
    return matrix.take(index, axis=0)
