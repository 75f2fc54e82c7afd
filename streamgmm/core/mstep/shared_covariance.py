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
_VOLUME = LOG_WEIGHT  # This place in a line is free until the line is factorized.
_SETTLED = 1e-12
# These bound the inner iterations. No round loses, so the next M-step may finish the common axes.
_MOST_ROUNDS, _MOST_TURNS, _FEWEST_TURNS = 500, 50, 2
_MOST_PAIRS = 3200  # One M-step rotates at most this many pairs of axes.


def flags_of(family: Family) -> int:
    """Return the flags for what this covariance type shares, unless it shares all or nothing."""
    letters = zip(family.code, (EQUAL_VOLUME, EQUAL_SHAPE, EQUAL_AXES), strict=True)
    return sum(flag for letter, flag in letters if letter == "E") if family.partly_shared else 0


@helper
def _obey(mixture: Any, d: int, flags: int, own: int, step: int, out: int, shape: Pointer) -> None:
    """Make each line's variances obey the shared volume and shape.

    They are read from the place ``own``, ``step`` apart, and written at the place ``out``.
    """
    total = volume = 0.0
    for m in range(len(mixture)):
        line, logs = line_of(mixture, m), 0.0
        for j in range(d):
            line[out + j] = line[own + j * step]
            logs += 0.0 if flags & EQUAL_SHAPE else math.log(line[out + j])
        line[_VOLUME] = math.exp(logs / d)
        total, volume = total + line[WEIGHT], volume + line[WEIGHT] * line[_VOLUME]
    for _ in range(_MOST_ROUNDS if flags & EQUAL_SHAPE else 0):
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
        if change < _SETTLED:
            break
    for m in range(len(mixture) if flags & (EQUAL_SHAPE | EQUAL_VOLUME) else 0):
        line = line_of(mixture, m)
        for j in range(d):
            rescaled = line[out + j] * (volume / total / line[_VOLUME])
            line[out + j] = line[_VOLUME] * shape[j] if flags & EQUAL_SHAPE else rescaled


@helper
def _decompose(matrix: Pointer, d: int, values: Pointer, work: Pointer) -> bool:
    """Replace the rows of a matrix by its eigenvectors, and keep its eigenvalues positive."""
    if not eigendecompose(matrix, d, values, work):
        return False
    for j in range(d):
        values[j] = max(values[j], 1e-16 * values[d - 1])
    return True


@helper
def _compose(axes: Pointer, variances: Pointer, d: int, out: Pointer) -> None:
    """Write the matrix that has these eigenvectors and eigenvalues."""
    for i in range(d):
        for j in range(i + 1):
            entry = 0.0
            for p in range(d):
                entry += axes[p * d + i] * variances[p] * axes[p * d + j]
            out[i * d + j] = out[j * d + i] = entry


@helper
def _turn(a: Pointer, b: Pointer, d: int, step: int, cos: float, sin: float) -> None:
    """Apply a Givens rotation to two rows or two columns."""
    for i in range(0, d * step, step):
        a[i], b[i] = cos * a[i] + sin * b[i], cos * b[i] - sin * a[i]


@helper
def _turn_axes(mixture: Any, d: int, axes: Pointer) -> float:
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
            _turn(advance(axes, p * d), advance(axes, q * d), d, 1, cos, sin)
            for m in range(len(mixture)):
                matrix = advance(line_of(mixture, m), own)
                _turn(advance(matrix, p * d), advance(matrix, q * d), d, 1, cos, sin)
                _turn(advance(matrix, p), advance(matrix, q), d, d, cos, sin)
    return gain


@helper
def _to_axes(matrix: Pointer, axes: Pointer, d: int, spare: Pointer) -> None:
    """Express a symmetric matrix in these axes, by two products that each also transpose."""
    for source, target in (matrix, spare), (spare, matrix):
        for i in range(d):
            for j in range(d):
                entry = 0.0
                for p in range(d):
                    entry += axes[i * d + p] * source[j * d + p]
                target[i * d + j] = entry


@helper
def _with_common_axes(mixture: Any, previous: Any, d: int, flags: int, work: Pointer) -> bool:
    """Fit common axes. They start from the ``previous`` ones, so that the step cannot lose."""
    own, out, axes, spare = MEAN + d, MEAN + d + d * d, work, advance(work, d * d)
    for at in range(d * d):
        axes[at] = 0.0
        for m in range(len(mixture)):  # Any blend has those axes, unless eigenvalues are equal.
            blend = line_of(previous, m)[own + at] + 1e-12 * line_of(mixture, m)[own + at]
            axes[at] += blend * math.sqrt(line_of(previous, m)[WEIGHT] / (m + 1.5))
    if not _decompose(axes, d, spare, advance(spare, d)):
        return False
    for m in range(len(mixture)):
        _to_axes(advance(line_of(mixture, m), own), axes, d, advance(line_of(mixture, m), out))
    _obey(mixture, d, flags, own, d + 1, out, spare)
    turns = 0 if flags & OVER_BINS else min(_MOST_PAIRS // (d * d), _MOST_TURNS)
    for _ in range(max(turns, _FEWEST_TURNS)):
        gain = _turn_axes(mixture, d, axes)
        _obey(mixture, d, flags, own, d + 1, out, spare)
        if gain < _SETTLED**1.5:
            break
    for m in range(len(mixture)):
        _compose(axes, advance(line_of(mixture, m), out), d, advance(line_of(mixture, m), own))
    return True


@kernel(PACKED_OUT, PACKED, int64, int64, WORK)
def reshape(mixture: Any, previous: Any, d: int, flags: int, work: Any) -> bool:
    """Replace each component's own covariance by that of the type. Return whether that worked."""
    size, spare = size_of(mixture, d), address(work)
    own, factor = MEAN + d, MEAN + d + size
    if size == d:
        _obey(mixture, d, flags, own, 1, own, spare)
        return True
    if flags & EQUAL_AXES:
        return _with_common_axes(mixture, previous, d, flags, spare)  # type: ignore[no-any-return]
    for m in range(len(mixture)):
        line = line_of(mixture, m)
        copy(advance(line, own), advance(line, factor), size)
        if not _decompose(advance(line, factor), d, advance(line, own), spare):
            return False
    _obey(mixture, d, flags, own, 1, own, spare)
    for m in range(len(mixture)):
        line = line_of(mixture, m)
        copy(advance(line, own), spare, d)
        _compose(advance(line, factor), spare, d, advance(line, own))
    return True
