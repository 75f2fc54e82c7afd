"""A correction: statistics of either sign that are added to a sample's, to match those of all rows.

It has a line for each component: a mass, a point, and the first and second moments about the point.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import float64, int64

from streamgmm.core.arrays import Array, broadcastable, outer
from streamgmm.core.compile.jit import kernel, reads
from streamgmm.core.compile.pointers import line_of
from streamgmm.core.compile.simd import address, advance
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.packed import (
    LOG_PEAK,
    MEAN,
    PACKED,
    PACKED_OUT,
    WEIGHT,
    on_diagonal,
    size_of,
    whiten,
)
from streamgmm.core.mstep.clipping import LIMITS, STRICT, WORK, apply_floor

# Each term is a factor and a mixture. The mixture stands for its statistics at a total mass of one.
Terms = Sequence[tuple[float, Gaussians]]

NO_WEIGHT = 1e-30  # A component that is lighter than this is not extrapolated.
CORRECTION = reads(float64, 2)


def summed(terms: Terms) -> Array:
    """Add up the terms into a correction. Without terms, return an empty array."""
    if not terms:
        return np.empty((0, 0))
    base = terms[0][1]
    mass, first, second = np.zeros(len(base)), np.zeros(base.means.shape), 0 * base.covariances
    for factor, mixture in terms:
        masses, offsets = factor * mixture.weights, mixture.means - base.means
        squares = mixture.covariances + outer(offsets, base.family.diagonal)
        mass += masses
        first += masses[:, None] * offsets
        second += broadcastable(masses, squares) * squares
    lines = np.hstack([mass[:, None], base.means, first, second.reshape(len(base), -1)])
    if base.background:  # A background has no statistics but its mass.
        lines = np.pad(lines, ((0, 1), (0, 0)))
        lines[-1, 0] = sum(factor * mixture.all_weights[-1] for factor, mixture in terms)
    return lines


@kernel(CORRECTION, PACKED, int64, WORK)
def expected_score(correction: Any, mixture: Any, d: int, work: Any) -> float:
    """Return EM's Q function of the mixture, for the statistics of the correction."""
    size, scatter, score = size_of(mixture, d), address(work), 0.0
    for m in range(len(correction)):
        line, mass = line_of(mixture, m), line_of(correction, m)[0]
        point, first = advance(line_of(correction, m), 1), advance(line_of(correction, m), 1 + d)
        offset = advance(scatter, size)
        for j in range(d):
            offset[j] = line[MEAN + j] - point[j]
        for at in range(size):
            i, j = (at, at) if size == d else divmod(at, d)
            about_mean = (mass * offset[i] - first[i]) * offset[j] - offset[i] * first[j]
            scatter[at] = first[d + at] + about_mean
        whiten(advance(line, MEAN + d + size), d, size, scatter, False)
        score += mass * line[LOG_PEAK]
        for j in range(d):
            score -= 0.5 * scatter[on_diagonal(j, d, size)]
    return score


@kernel(CORRECTION, PACKED_OUT, LIMITS, int64, WORK)
def add_correction(correction: Any, mixture: Any, limits: Any, flags: int, work: Any) -> float:
    """Add the correction to a mixture in place. Return the total mass, or 0 if it is not valid."""
    d, total = limits.shape[1], 0.0
    size, offset, shift = size_of(mixture, d), address(work), advance(address(work), d)
    for m in range(len(correction)):
        line, added = line_of(mixture, m), line_of(correction, m)[0]
        point, first = advance(line_of(correction, m), 1), advance(line_of(correction, m), 1 + d)
        held, mass, covariance = line[WEIGHT], line[WEIGHT] + added, advance(line, MEAN + d)
        if max(held, abs(added)) < NO_WEIGHT:
            continue
        if not mass > 0:
            return 0.0
        for j in range(d):
            offset[j] = line[MEAN + j] - point[j]
            shift[j] = (held * offset[j] + first[j]) / mass
            line[MEAN + j] = point[j] + shift[j]
        for at in range(size):
            i, j = (at, at) if size == d else divmod(at, d)
            second = held * (covariance[at] + offset[i] * offset[j]) + first[d + at]
            covariance[at] = second / mass - shift[i] * shift[j]
        line[WEIGHT], total = mass, total + mass
    for m in range(len(mixture)):
        line_of(mixture, m)[WEIGHT] /= total
    return total if apply_floor(mixture, limits, flags | STRICT, work) else 0.0
