"""Squared Mahalanobis distances of a tile's rows from one component.

Each loop over the rows is unrolled for a few features, so that its sums stay in registers.
"""

from __future__ import annotations

from streamgmm.core.compile.jit import Pointer, helper
from streamgmm.core.compile.simd import STRIP, advance, fill_strip, fma, load_strip, store


@helper
def full_distances(
    x: Pointer, stride: int, n: int, d: int, mean: Pointer, factor: Pointer, out: Pointer
) -> None:
    """Write |factor (x - mean)|² to ``out``, where ``factor`` is lower triangular."""
    first = (d - 1) % 4 + 1
    for t in range(0, n, STRIP):
        d0 = load_strip(x, t) - fill_strip(mean[0])
        z = fill_strip(factor[0]) * d0
        distance = z * z
        if first > 1:
            d1 = load_strip(x, stride + t) - fill_strip(mean[1])
            z = fma(fill_strip(factor[d + 1]), d1, fill_strip(factor[d]) * d0)
            distance = fma(z, z, distance)
            if first > 2:
                d2 = load_strip(x, 2 * stride + t) - fill_strip(mean[2])
                z = fma(fill_strip(factor[2 * d + 1]), d1, fill_strip(factor[2 * d]) * d0)
                z = fma(fill_strip(factor[2 * d + 2]), d2, z)
                distance = fma(z, z, distance)
                if first > 3:
                    d3 = load_strip(x, 3 * stride + t) - fill_strip(mean[3])
                    z = fma(fill_strip(factor[3 * d + 1]), d1, fill_strip(factor[3 * d]) * d0)
                    z = fma(fill_strip(factor[3 * d + 2]), d2, z)
                    z = fma(fill_strip(factor[3 * d + 3]), d3, z)
                    distance = fma(z, z, distance)
        store(out, t, distance)
    for i in range(first, d, 4):  # Each iteration takes four more rows of the factor.
        f0, f1 = advance(factor, i * d), advance(factor, (i + 1) * d)
        f2, f3 = advance(factor, (i + 2) * d), advance(factor, (i + 3) * d)
        for t in range(0, n, STRIP):
            line, j = advance(x, t), 0
            delta = load_strip(line, 0) - fill_strip(mean[0])
            z0, z1 = fill_strip(f0[0]) * delta, fill_strip(f1[0]) * delta
            z2, z3 = fill_strip(f2[0]) * delta, fill_strip(f3[0]) * delta
            while j != i:
                line, j = advance(line, stride), j + 1
                delta = load_strip(line, 0) - fill_strip(mean[j])
                z0, z1 = fma(fill_strip(f0[j]), delta, z0), fma(fill_strip(f1[j]), delta, z1)
                z2, z3 = fma(fill_strip(f2[j]), delta, z2), fma(fill_strip(f3[j]), delta, z3)
            delta = load_strip(line, stride) - fill_strip(mean[i + 1])
            z1 = fma(fill_strip(f1[i + 1]), delta, z1)
            z2, z3 = fma(fill_strip(f2[i + 1]), delta, z2), fma(fill_strip(f3[i + 1]), delta, z3)
            delta = load_strip(line, 2 * stride) - fill_strip(mean[i + 2])
            z2, z3 = fma(fill_strip(f2[i + 2]), delta, z2), fma(fill_strip(f3[i + 2]), delta, z3)
            delta = load_strip(line, 3 * stride) - fill_strip(mean[i + 3])
            z3 = fma(fill_strip(f3[i + 3]), delta, z3)
            store(out, t, fma(z3, z3, fma(z2, z2, fma(z1, z1, fma(z0, z0, load_strip(out, t))))))


@helper
def diagonal_distances(
    x: Pointer, stride: int, n: int, d: int, mean: Pointer, factor: Pointer, out: Pointer
) -> None:
    """Write |factor (x - mean)|² to ``out``, where ``factor`` is diagonal."""
    for t in range(0, n, STRIP):
        strip = advance(x, t)
        even = odd = fill_strip(0.0)  # The CPU can work on two sums at once.
        for j in range(d % 2, d, 2):
            z = (load_strip(strip, j * stride) - fill_strip(mean[j])) * fill_strip(factor[j])
            even = fma(z, z, even)
            z = load_strip(strip, (j + 1) * stride) - fill_strip(mean[j + 1])
            z = z * fill_strip(factor[j + 1])
            odd = fma(z, z, odd)
        if d % 2:
            z = (load_strip(strip, 0) - fill_strip(mean[0])) * fill_strip(factor[0])
            even = fma(z, z, even)
        store(out, t, even + odd)
