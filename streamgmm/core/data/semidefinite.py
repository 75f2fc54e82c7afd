"""Checks that each row's errors form a symmetric, positive semi-definite matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import boolean, float64, int64

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import kernel, reads, writes

_ROUNDING = 1e-6  # A correlation may be wrong by this much, as it may have been a float32.


def are_covariances(errors: Array, places: Array, is_known: Array) -> Array:
    """Return, for each row, whether its errors form a valid covariance matrix.

    ``places[i, j]`` is the column of ``errors`` that holds entry (i, j). Only the features that
    ``is_known`` marks in a row are checked.
    """
    d, found = len(places), np.ones(len(errors), bool)
    _check(errors.astype(float, copy=False), places, is_known, np.empty((d, d)), np.empty(d), found)
    return found


@kernel(
    reads(float64, 2, "A"), reads(int64, 2), reads(boolean, 2, "A"),
    writes(float64, 2), writes(float64, 1), writes(boolean, 1), on_demand=True,
)  # fmt: skip
def _check(errors: Any, places: Any, is_known: Any, rests: Any, reciprocals: Any, out: Any) -> None:
    """Write to ``out`` whether each row's matrix is symmetric and positive semi-definite.

    It uses Gaussian elimination, with ``rests`` and ``reciprocals`` as work space. If a variance is
    zero, every covariance of that feature must be zero too.
    """
    for t in range(len(errors)):
        is_sound = True
        for i in range(len(places)):
            variance = errors[t, places[i, i]] if is_known[t, i] else 0.0
            pivot = variance * (1 + _ROUNDING)
            for j in range(i):
                rest = 0.0
                if is_known[t, i] and is_known[t, j]:
                    rest, bound = errors[t, places[i, j]], variance * errors[t, places[j, j]]
                    is_sound &= (rest - errors[t, places[j, i]]) ** 2 <= _ROUNDING**2 * bound
                    is_sound &= rest == 0 or bound > 0
                for p in range(j):
                    rest -= rests[i, p] * rests[j, p] * reciprocals[p]
                rests[i, j] = rest
                pivot -= rest * rest * reciprocals[j]
            is_sound &= pivot >= 0
            reciprocals[i] = 1 / pivot if pivot > 0 else 0.0
        out[t] = is_sound
