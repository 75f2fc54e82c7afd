"""Small helpers on arrays. Those for covariances take matrices (K, D, D) or diagonals (K, D)."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

MOST_OCTAVES = 9999  # takes any float to zero or infinity, and fits the C int of ``ldexp``
_NO_DOUBLE_BITS, _NO_SINGLE_BITS = np.empty((0, 0), np.uint64), np.empty((0, 0), np.uint32)


def outer(offsets: Array, diagonal: bool) -> Array:
    """Each offset times its own transpose, or just the diagonal of that."""
    return offsets * offsets if diagonal else offsets[..., :, None] * offsets[..., None, :]


def variances_of(covariances: Array) -> Array:
    """The (K, D) diagonals."""
    return covariances if covariances.ndim == 2 else covariances.diagonal(axis1=1, axis2=2)


def matrices_of(covariances: Array) -> Array:
    """The (K, D, D) matrices."""
    if covariances.ndim == 3:
        return covariances
    return covariances[:, :, None] * np.eye(covariances.shape[1])


def plus_diagonal(covariances: Array, variances: Array) -> Array:
    """With these (D,) variances added to each."""
    return covariances + (variances if covariances.ndim == 2 else np.diag(variances))


def broadcastable(values: Array, over: Array) -> Array:
    """One value a component, shaped to broadcast against ``over``."""
    return values.reshape(values.shape + (1,) * (over.ndim - values.ndim))


def coarsened(weights: Array) -> Array:
    """Weights over their maximum, kept to 16 bits.

    Searches make discrete choices. On these values, weights that differ only by
    rounding (rescaled, or split and summed) lead to the same choices.
    """
    mantissa, exponent = np.frexp(weights / weights.max())
    return np.ldexp(np.rint(mantissa * 2**16), exponent - 16)


def in_user_units(values: Any, exponent: int) -> Array:
    """``values`` × 2**``exponent`` as plain floats, which may be 0 or infinite."""
    with np.errstate(over="ignore"):
        return np.asarray(np.ldexp(values, max(min(exponent, MOST_OCTAVES), -MOST_OCTAVES)))


def as_bits(table: Array) -> tuple[Array, Array]:
    """The bits of its doubles and of its singles, for a kernel that hashes; one is empty."""
    if table.dtype == np.float32:
        return _NO_DOUBLE_BITS, table.view(np.uint32)
    return table.view(np.uint64), _NO_SINGLE_BITS


def rows_at(matrix: Array, index: Array | slice) -> Array:
    """``take`` is the faster way, except that it first copies a matrix that is not row by row."""
    if isinstance(index, slice) or not matrix.flags.c_contiguous or index.dtype == bool:
        return matrix[index]
    return matrix.take(index, axis=0)
