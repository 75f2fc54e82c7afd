"""What a sweep over rows is asked for and gives, and the arrays that its kernels fill."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.model.moments import Moments

NO_VECTOR, NO_MATRIX, _NO_STACK = np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0))
_NO_FEATURES = np.empty((1, 0))
_NO_SINGLES, _NO_LABELS = np.empty((0, 0), np.float32), np.empty(0, np.int64)


class Outputs(NamedTuple):
    """Which results a sweep is to produce."""

    moments: bool = False
    log_density: bool = False
    label: bool = False
    responsibility: bool = False


class SweepResult(NamedTuple):
    """The results of a sweep. Arrays not wanted are empty, and ``moments`` then has no features."""

    moments: Moments
    log_density: Array
    label: Array
    responsibility: Array


def inputs(table: Array, weights: Array | None) -> tuple[Array, Array, Array]:
    """The rows as doubles or else as singles, and their weights."""
    if weights is not None and weights.shape != table.shape[:1]:  # kernels do not check
        raise ValueError("The shapes of the rows and their weights differ.")
    alpha = NO_VECTOR if weights is None else weights
    return (NO_MATRIX, table, alpha) if table.dtype == np.float32 else (table, _NO_SINGLES, alpha)


def outputs(n: int, k: int, d: int, diagonal: bool, wanted: Outputs) -> tuple[Array, ...]:
    sums, width = (NO_VECTOR, NO_MATRIX, _NO_STACK), (d + 3) // 4 * 4
    if wanted.moments:
        sums = np.empty(k), np.empty((k, width)), np.empty((k, 1 if diagonal else width, width))
    return *sums, *row_outputs(n, k, wanted)


def row_outputs(n: int, k: int, wanted: Outputs) -> tuple[Array, Array, Array]:
    """Room for the log-densities, labels and responsibilities that are wanted."""
    return (
        np.empty(n) if wanted.log_density else NO_VECTOR,
        np.empty(n, np.int64) if wanted.label else _NO_LABELS,
        np.empty((n, k)) if wanted.responsibility else NO_MATRIX,
    )


def result_of(
    filled: tuple[Array, ...], sums: tuple[float, float], rows: Any, d: int, diagonal: bool
) -> SweepResult:
    """From the ``outputs`` that a kernel has ``filled`` for some ``Rows``, and what it returned."""
    (mass, means, scatter, *per_row), (log_likelihood, entropy) = filled, sums
    if not len(mass):
        mass, means, scatter = np.array([rows.total]), _NO_FEATURES, _NO_FEATURES
    elif diagonal:
        means, scatter = means[:, :d], scatter[:, 0, :d]
    else:
        lower = _lower_triangle(d, means.shape[1])
        means, scatter = means[:, :d], scatter.reshape(len(mass), -1).take(lower, axis=1)
    moments = Moments(mass, means, scatter, log_likelihood, rows.exponent, entropy)
    return SweepResult(moments, *per_row)


@lru_cache(maxsize=8)
def _lower_triangle(d: int, width: int) -> Array:
    """Flat indices that read a whole symmetric matrix from its lower triangle."""
    row, column = np.indices((d, d))
    return np.maximum(row, column) * width + np.minimum(row, column)


def aligned_zeros(lines: int, length: int) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    raw = np.zeros(lines * length + 8)
    start = -raw.__array_interface__["data"][0] // 8 % 8
    return raw[start : start + lines * length].reshape(lines, length)
