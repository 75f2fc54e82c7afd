"""The M-steps of the covariance types that share a volume, a shape or an orientation.

Each takes the same three steps (Celeux and Govaert, 1995). It rotates the covariances to their
axes, makes the variances along those axes obey the type, and rotates back.
"""

from __future__ import annotations

import math
from typing import Any

from numba import int64

from streamgmm.core.compile.jit import Pointer, helper, kernel
from streamgmm.core.compile.lapack import eigendecompose
from streamgmm.core.compile.pointers import copy, line_of
from streamgmm.core.compile.simd import address, advance
from streamgmm.core.model.family import Family
from streamgmm.core.model.packed import LOG_WEIGHT, MEAN, PACKED, PACKED_OUT, WEIGHT, size_of
from streamgmm.core.mstep.clipping import OVER_BINS, WORK

EQUAL_VOLUME, EQUAL_SHAPE, EQUAL_AXES = 256, 512, 1024
PARTLY_SHARED = EQUAL_VOLUME | EQUAL_SHAPE | EQUAL_AXES
_VOLUME = LOG_WEIGHT  # A volume is kept here, as this entry of a line is unused until factorizing.
_TOLERANCE = 1e-12
# These bound the rounds that fit a shared shape, and the rounds of rotations that fit shared axes.
# No round lowers the likelihood, so the next M-step may finish the work.
_MOST_SHAPE_ROUNDS, _MOST_AXES_ROUNDS, _FEWEST_AXES_ROUNDS = 500, 50, 2
_MOST_PAIRS = 3200  # One M-step rotates at most this many pairs of axes.


def flags_of(family: Family) -> int:
    """Return the flags for what this covariance type shares, or 0 if it shares all or nothing."""
    letters = zip(family.code, (EQUAL_VOLUME, EQUAL_SHAPE, EQUAL_AXES), strict=True)
    return sum(flag for letter, flag in letters if letter == "E") if family.partly_shared else 0


@helper
def _share_volume_and_shape(
    mixture: Any, d: int, flags: int, own: int, step: int, out: int, shape: Pointer
) -> None:
    """Give the components' variances an equal volume or an equal shape, as the flags ask.

    In each line, the variances are read from the offset ``own``, ``step`` apart, and written at the
    offset ``out``. ``shape`` is scratch space.
    """
    total = volume = 0.0
    for m in range(len(mixture)):
        line, logs = line_of(mixture, m), 0.0
        for j in range(d):
            line[out + j] = line[own + j * step]
            logs += 0.0 if flags & EQUAL_SHAPE else math.log(line[out + j])
        line[_VOLUME] = math.exp(logs / d)
        total, volume = total + line[WEIGHT], volume + line[WEIGHT] * line[_VOLUME]
    for _ in range(_MOST_SHAPE_ROUNDS if flags & EQUAL_SHAPE else 0):
        change = 0.0
        for j in range(d):
            shape[j] = 0.0
            for m in range(len(mixture)):
                line = line_of(mixture, m)
                shape[j] += line[WEIGHT] / total * line[out + j] / line[_VOLUME]
        for m in range(0 if flags & EQUAL_VOLUME else len(mixture)):
            line, scale = line_of(mixture, m), 0.0
            for j in range(d):
                scale += line[out + j] / shape[j] / d
            change, line[_VOLUME] = max(change, abs(scale / line[_VOLUME] - 1)), scale
        if change < _TOLERANCE:
            break
    for m in range(len(mixture) if flags & (EQUAL_SHAPE | EQUAL_VOLUME) else 0):
        line = line_of(mixture, m)
        for j in range(d):
            rescaled = line[out + j] * (volume / total / line[_VOLUME])
            line[out + j] = line[_VOLUME] * shape[j] if flags & EQUAL_SHAPE else rescaled


@helper
def _decompose(matrix: Pointer, d: int, values: Pointer, work: Pointer) -> bool:
    """Eigendecompose a matrix in place, with eigenvalues kept positive. Return False on failure."""
    if not eigendecompose(matrix, d, values, work):
        return False
    for j in range(d):
        values[j] = max(values[j], 1e-16 * values[d - 1])
    return True


@helper
def _compose(axes: Pointer, variances: Pointer, d: int, out: Pointer) -> None:
    """Write the matrix whose eigenvectors are ``axes`` and whose eigenvalues are ``variances``."""
    for i in range(d):
        for j in range(i + 1):
            entry = 0.0
            for p in range(d):
                entry += axes[p * d + i] * variances[p] * axes[p * d + j]
            out[i * d + j] = out[j * d + i] = entry


@helper
def _rotate(a: Pointer, b: Pointer, d: int, step: int, cos: float, sin: float) -> None:
    """Apply a Givens rotation to two rows (``step`` is 1) or two columns (``step`` is ``d``)."""
    for i in range(0, d * step, step):
        a[i], b[i] = cos * a[i] + sin * b[i], cos * b[i] - sin * a[i]


@helper
def _rotate_axes(mixture: Any, d: int, axes: Pointer) -> float:
    """Rotate each pair of axes by its best angle (Flury and Gautschi, 1986). Return the gain."""
    own, out, gain = MEAN + d, MEAN + d + d * d, 0.0
    for p in range(d):
        for q in range(p):
            along = across = 0.0
            for m in range(len(mixture)):
                line = line_of(mixture, m)
                pull = line[WEIGHT] * (1 / line[out + q] - 1 / line[out + p])
                along += pull * (line[own + p * d + p] - line[own + q * d + q]) / 2
                across += pull * line[own + p * d + q]
            if not across:
                continue
            angle = math.atan2(across, along) / 2
            gain += across * math.tan(angle)
            cos, sin = math.cos(angle), math.sin(angle)
            _rotate(advance(axes, p * d), advance(axes, q * d), d, 1, cos, sin)
            for m in range(len(mixture)):
                matrix = advance(line_of(mixture, m), own)
                _rotate(advance(matrix, p * d), advance(matrix, q * d), d, 1, cos, sin)
                _rotate(advance(matrix, p), advance(matrix, q), d, d, cos, sin)
    return gain


@helper
def _to_axes(matrix: Pointer, axes: Pointer, d: int, scratch: Pointer) -> None:
    """Replace a symmetric matrix M by A M Aᵀ, where the rows of A are the ``axes``."""
    for source, target in (matrix, scratch), (scratch, matrix):
        for i in range(d):
            for j in range(d):
                entry = 0.0
                for p in range(d):
                    entry += axes[i * d + p] * source[j * d + p]
                target[i * d + j] = entry


@helper
def _fit_common_axes(mixture: Any, previous: Any, d: int, flags: int, work: Pointer) -> bool:
    """Give all covariances the same axes, and return whether that worked.

    The axes start from those of ``previous``, so that the step cannot lower the likelihood.
    """
    own, out, axes, scratch = MEAN + d, MEAN + d + d * d, work, advance(work, d * d)
    for at in range(d * d):
        axes[at] = 0.0
        # A weighted sum of the previous covariances has their axes, unless eigenvalues are equal.
        for m in range(len(mixture)):
            blend = line_of(previous, m)[own + at] + 1e-12 * line_of(mixture, m)[own + at]
            axes[at] += blend * math.sqrt(line_of(previous, m)[WEIGHT] / (m + 1.5))
    if not _decompose(axes, d, scratch, advance(scratch, d)):
        return False
    for m in range(len(mixture)):
        _to_axes(advance(line_of(mixture, m), own), axes, d, advance(line_of(mixture, m), out))
    _share_volume_and_shape(mixture, d, flags, own, d + 1, out, scratch)
    rounds = 0 if flags & OVER_BINS else min(_MOST_PAIRS // (d * d), _MOST_AXES_ROUNDS)
    for _ in range(max(rounds, _FEWEST_AXES_ROUNDS)):
        gain = _rotate_axes(mixture, d, axes)
        _share_volume_and_shape(mixture, d, flags, own, d + 1, out, scratch)
        if gain < _TOLERANCE**1.5:
            break
    for m in range(len(mixture)):
        _compose(axes, advance(line_of(mixture, m), out), d, advance(line_of(mixture, m), own))
    return True


@kernel(PACKED_OUT, PACKED, int64, int64, WORK)
def reshape(mixture: Any, previous: Any, d: int, flags: int, work: Any) -> bool:
    """Make the covariances share a volume, shape or axes, in place. Return whether that worked."""
    size, scratch = size_of(mixture, d), address(work)
    own, factor = MEAN + d, MEAN + d + size
    if size == d:
        _share_volume_and_shape(mixture, d, flags, own, 1, own, scratch)
        return True
    if flags & EQUAL_AXES:
        return _fit_common_axes(mixture, previous, d, flags, scratch)  # type: ignore[no-any-return]
    for m in range(len(mixture)):
        line = line_of(mixture, m)
        copy(advance(line, own), advance(line, factor), size)
        if not _decompose(advance(line, factor), d, advance(line, own), scratch):
            return False
    _share_volume_and_shape(mixture, d, flags, own, 1, own, scratch)
    for m in range(len(mixture)):
        line = line_of(mixture, m)
        copy(advance(line, own), scratch, d)
        _compose(advance(line, factor), scratch, d, advance(line, own))
    return True
