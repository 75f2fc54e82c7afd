"""Small operations that kernels apply to pointers into arrays of doubles."""

from __future__ import annotations

from typing import Any

from streamgmm.core.compile.jit import Pointer, inlined
from streamgmm.core.compile.simd import address, advance


@inlined
def line_of(matrix: Any, m: int) -> Pointer:
    """Return a pointer to line ``m`` of a matrix in C order."""
    return advance(address(matrix), m * matrix.shape[1])


@inlined
def copy(source: Pointer, target: Pointer, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@inlined
def clear(array: Any) -> None:
    """Set every entry of a contiguous float64 array to zero."""
    for i in range(array.size):
        address(array)[i] = 0.0
