"""The coordinates that L-BFGS uses for Gaussians: steps as vectors in the Fisher metric.

The metric is that of the mixture where the step starts. In it, an EM step is the gradient of the
objective, and no direction has units. The vector holds the change of each component's weight, its
mean, and the lower triangle of its covariance.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import float64, int64

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import kernel, reads, writes
from streamgmm.core.compile.pointers import copy, line_of
from streamgmm.core.compile.simd import address, advance
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.packed import MEAN, PACKED, PACKED_OUT, WEIGHT, size_of, whiten
from streamgmm.core.mstep.clipping import LIMITS, STRICT, WORK, apply_floor, work_for
from streamgmm.core.mstep.maximize import MStep
from streamgmm.core.optimize.correction import NO_WEIGHT

_ROOT_HALF = math.sqrt(0.5)


def step_vector(start: Gaussians, end: Gaussians) -> Array:
    """Return the vector that leads from ``start`` to ``end``."""
    vector, d = np.zeros(start.packed.size), start.n_features
    vector_between(start.packed, end.packed, d, work_for(start.packed, d), vector)
    return vector


def after_step(start: Gaussians, vector: Array, m_step: MStep) -> Gaussians | None:
    """Return the mixture that a vector leads to, or None if that is not valid."""
    end, work = np.empty(start.packed.shape), work_for(start.packed, start.n_features)
    is_valid = mixture_at(start.packed, vector, m_step.limits, m_step.flags, work, end)
    return start.repacked(end) if is_valid else None


@kernel(PACKED, PACKED, int64, WORK, writes(float64, 1))
def vector_between(start: Any, end: Any, d: int, work: Any, out: Any) -> None:
    """Write to ``out`` the vector that leads from ``start`` to ``end``."""
    size, change, move = size_of(start, d), address(work), address(out)
    for m in range(len(start)):
        line, other = line_of(start, m), line_of(end, m)
        root = math.sqrt(line[WEIGHT])
        for at in range(size):
            change[at] = other[MEAN + d + at] - line[MEAN + d + at]
        for j in range(d):
            change[size + j] = other[MEAN + j] - line[MEAN + j]
        whiten(advance(line, MEAN + d + size), d, size, change, False)
        move[0] = (other[WEIGHT] - line[WEIGHT]) / max(root, math.sqrt(NO_WEIGHT))
        move = advance(move, 1)
        for i in range(d):
            across = 0 if size == d else i
            for j in range(across):
                move[j] = root * change[i * d + j]
            move[across] = root * _ROOT_HALF * change[across * d + i]
            move[across + 1] = root * change[size + i]
            move = advance(move, across + 2)


@kernel(PACKED, reads(float64, 1), LIMITS, int64, WORK, PACKED_OUT)
def mixture_at(start: Any, vector: Any, limits: Any, flags: int, work: Any, out: Any) -> bool:
    """Write ``start`` moved by ``vector`` and raised to the floor. Return whether it is valid."""
    d, total = limits.shape[1], 0.0
    size, change, move = size_of(start, d), address(work), address(vector)
    for m in range(len(start)):
        line, end = line_of(start, m), line_of(out, m)
        root = math.sqrt(line[WEIGHT])
        end[WEIGHT], move = line[WEIGHT] + root * move[0], advance(move, 1)
        for i in range(d):
            across = 0 if size == d else i
            for j in range(across):
                change[i * d + j] = change[j * d + i] = move[j] / root
            change[across * d + i] = move[across] / (root * _ROOT_HALF)
            change[size + i] = move[across + 1] / root
            move = advance(move, across + 2)
        whiten(advance(line, MEAN + d + size), d, size, change, True)
        for i in range(d):
            end[MEAN + i] = line[MEAN + i] + change[size + i]
            for j in range(0 if size == d else i):  # Rounding must not break the symmetry.
                change[j * d + i] = change[i * d + j]
        for at in range(size):
            end[MEAN + d + at] = line[MEAN + d + at] + change[at]
        if line[WEIGHT] < NO_WEIGHT:
            copy(line, end, MEAN + d + size)
        if not end[WEIGHT] > 0:
            return False
        total += end[WEIGHT]
    for m in range(len(start)):
        line_of(out, m)[WEIGHT] /= total
    return apply_floor(out, limits, flags | STRICT, work)  # type: ignore[no-any-return]
