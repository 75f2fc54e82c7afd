"""The fused kernel: the E-step and the sums of the M-step, one cached tile of rows at a time.

A tile holds one feature per line, ``stride`` doubles apart, so that rows lie along the
vector lanes. Every difference is taken from the component's own mean, so nothing cancels
at large offsets. Features are handled four at a time; the tile is padded with zero lines.
The helpers share this file because numba's cache watches no other.
"""

from __future__ import annotations

from typing import Any

from numba import float32, float64, int64

from streamgmm.core.jit import helper, kernel, reads, writes
from streamgmm.core.simd import (
    LANES,
    MANY_REGISTERS,
    STRIP,
    add_totals,
    address,
    advance,
    count_bits,
    exp,
    fill,
    fill_strip,
    fma,
    lanes_greater,
    load,
    load_strip,
    log,
    store,
    total,
    where_greater,
)

Pointer = Any
Strip = Any

# Rows that each add less than this share of a component's mass cannot, a million
# together, reach its last bit.
_NEGLIGIBLE = 2.0**-73
_LOWEST_SCORE = -1e300  # stands in for a distance that overflows


def work_lines(k: int, width: int, stride: int) -> int:
    """Two tiles, a line for each component, four more, and room for one padded row."""
    return 2 * width + k + 4 + (width + stride - 1) // stride


@helper
def _full_distance(x: Pointer, stride: int, d: int, mean: Pointer, factor: Pointer) -> Strip:
    """|factor (x - mean)|² for a strip of rows; ``factor`` is lower triangular."""
    distance = zero = fill_strip(0.0)
    first = d % 4
    for i in range(first):
        z = zero
        for j in range(i + 1):
            delta = load_strip(x, j * stride) - fill_strip(mean[j])
            z = fma(fill_strip(factor[i * d + j]), delta, z)
        distance = fma(z, z, distance)
    for i in range(first, d, 4):
        z0 = z1 = z2 = z3 = zero
        line = advance(factor, i * d)
        for j in range(i + 1):
            delta = load_strip(x, j * stride) - fill_strip(mean[j])
            z0 = fma(fill_strip(line[j]), delta, z0)
            z1 = fma(fill_strip(line[d + j]), delta, z1)
            z2 = fma(fill_strip(line[2 * d + j]), delta, z2)
            z3 = fma(fill_strip(line[3 * d + j]), delta, z3)
        delta = load_strip(x, (i + 1) * stride) - fill_strip(mean[i + 1])
        z1 = fma(fill_strip(line[d + i + 1]), delta, z1)
        z2 = fma(fill_strip(line[2 * d + i + 1]), delta, z2)
        z3 = fma(fill_strip(line[3 * d + i + 1]), delta, z3)
        delta = load_strip(x, (i + 2) * stride) - fill_strip(mean[i + 2])
        z2 = fma(fill_strip(line[2 * d + i + 2]), delta, z2)
        z3 = fma(fill_strip(line[3 * d + i + 2]), delta, z3)
        delta = load_strip(x, (i + 3) * stride) - fill_strip(mean[i + 3])
        z3 = fma(fill_strip(line[3 * d + i + 3]), delta, z3)
        distance = fma(z3, z3, fma(z2, z2, fma(z1, z1, fma(z0, z0, distance))))
    return distance


@helper
def _diagonal_distance(x: Pointer, stride: int, d: int, mean: Pointer, factor: Pointer) -> Strip:
    distance = fill_strip(0.0)
    for j in range(d):
        z = (load_strip(x, j * stride) - fill_strip(mean[j])) * fill_strip(factor[j])
        distance = fma(z, z, distance)
    return distance


@helper
def _weighted_offsets(
    x: Pointer, stride: int, n: int, mass: Pointer, mean: Pointer, out: Pointer, squared: bool
) -> None:
    """Add Σ mass·(x - mean), or its square, for four features."""
    m0, m1, m2, m3 = fill(mean[0]), fill(mean[1]), fill(mean[2]), fill(mean[3])
    s0 = s1 = s2 = s3 = fill(0.0)
    for t in range(0, n, LANES):
        r0 = r1 = r2 = r3 = load(mass, t)
        d0, d1 = load(x, t) - m0, load(x, stride + t) - m1
        d2, d3 = load(x, 2 * stride + t) - m2, load(x, 3 * stride + t) - m3
        if squared:
            r0, r1, r2, r3 = r0 * d0, r1 * d1, r2 * d2, r3 * d3
        s0, s1, s2, s3 = fma(r0, d0, s0), fma(r1, d1, s1), fma(r2, d2, s2), fma(r3, d3, s3)
    add_totals(out, 0, s0, s1, s2, s3)


@helper
def _scatter_triangle(
    x: Pointer, stride: int, n: int, mass: Pointer, mean: Pointer, out: Pointer, width: int
) -> None:
    """Add the lower triangle of the scatter of four features with themselves."""
    m0, m1, m2, m3 = fill(mean[0]), fill(mean[1]), fill(mean[2]), fill(mean[3])
    s00 = s10 = s11 = s20 = s21 = s22 = s30 = s31 = s32 = s33 = zero = fill(0.0)
    for t in range(0, n, LANES):
        r = load(mass, t)
        d0, d1 = load(x, t) - m0, load(x, stride + t) - m1
        d2, d3 = load(x, 2 * stride + t) - m2, load(x, 3 * stride + t) - m3
        y = r * d0
        s00, s10, s20, s30 = fma(y, d0, s00), fma(y, d1, s10), fma(y, d2, s20), fma(y, d3, s30)
        y = r * d1
        s11, s21, s31 = fma(y, d1, s11), fma(y, d2, s21), fma(y, d3, s31)
        y = r * d2
        s22, s32 = fma(y, d2, s22), fma(y, d3, s32)
        s33 = fma(r * d3, d3, s33)
    add_totals(out, 0, s00, zero, zero, zero)
    add_totals(out, width, s10, s11, zero, zero)
    add_totals(out, 2 * width, s20, s21, s22, zero)
    add_totals(out, 3 * width, s30, s31, s32, s33)


@helper
def _scatter_block(
    x: Pointer, stride: int, n: int, mass: Pointer, mean: Pointer, out: Pointer, width: int, i: int
) -> None:
    """Add the scatter of four features with those from ``i`` on: four, or two on 16 registers."""
    m0, m1, m2, m3 = fill(mean[0]), fill(mean[1]), fill(mean[2]), fill(mean[3])
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = e0 = e1 = e2 = e3 = fill(0.0)
    other = advance(x, i * stride)
    for t in range(0, n, LANES):
        r = load(mass, t)
        d0, d1 = load(x, t) - m0, load(x, stride + t) - m1
        d2, d3 = load(x, 2 * stride + t) - m2, load(x, 3 * stride + t) - m3
        y = r * (load(other, t) - fill(mean[i]))
        a0, a1, a2, a3 = fma(y, d0, a0), fma(y, d1, a1), fma(y, d2, a2), fma(y, d3, a3)
        y = r * (load(other, stride + t) - fill(mean[i + 1]))
        b0, b1, b2, b3 = fma(y, d0, b0), fma(y, d1, b1), fma(y, d2, b2), fma(y, d3, b3)
        if MANY_REGISTERS:
            y = r * (load(other, 2 * stride + t) - fill(mean[i + 2]))
            c0, c1, c2, c3 = fma(y, d0, c0), fma(y, d1, c1), fma(y, d2, c2), fma(y, d3, c3)
            y = r * (load(other, 3 * stride + t) - fill(mean[i + 3]))
            e0, e1, e2, e3 = fma(y, d0, e0), fma(y, d1, e1), fma(y, d2, e2), fma(y, d3, e3)
    add_totals(out, i * width, a0, a1, a2, a3)
    add_totals(out, (i + 1) * width, b0, b1, b2, b3)
    if MANY_REGISTERS:
        add_totals(out, (i + 2) * width, c0, c1, c2, c3)
        add_totals(out, (i + 3) * width, e0, e1, e2, e3)


@helper
def _absorb(
    x: Pointer, stride: int, n: int, width: int, mass: Pointer, held: float, added: float,
    mean: Pointer, scatter: Pointer, diagonal: bool, shift: Pointer,
) -> None:  # fmt: skip
    """Merge ``n`` rows into a component's running mean and scatter (Chan et al.).

    The scatter is taken about the new mean. What was held before joins in as one more
    row, at the old mean and with the old mass.
    """
    for j in range(width):
        shift[j] = 0.0
    for j in range(0, width, 4):
        lines = advance(x, j * stride)
        _weighted_offsets(lines, stride, n, mass, advance(mean, j), advance(shift, j), False)
    store(mass, n, fill(0.0))
    mass[n] = held
    for j in range(width):
        x[j * stride + n] = mean[j]
        mean[j] += shift[j] / (held + added)
    n += LANES
    for j in range(0, width, 4):
        lines, centre = advance(x, j * stride), advance(mean, j)
        if diagonal:
            _weighted_offsets(lines, stride, n, mass, centre, advance(scatter, j), True)
            continue
        corner = advance(scatter, j * width + j)
        _scatter_triangle(lines, stride, n, mass, centre, corner, width)
        for i in range(4, width - j, 4 if MANY_REGISTERS else 2):
            _scatter_block(lines, stride, n, mass, centre, corner, width, i)


@helper
def _weigh(mass: Pointer, scale: Pointer, n: int, held: float) -> tuple[float, int]:
    """Turn relative densities into ηα in place; their sum, and how many are not negligible."""
    added = fill_strip(0.0)
    least = fill_strip(held * _NEGLIGIBLE)
    count = 0
    for t in range(0, n, STRIP):
        r = load_strip(mass, t) * load_strip(scale, t)
        count += count_bits(lanes_greater(r, least))
        r = where_greater(r, least, r, fill_strip(0.0))
        store(mass, t, r)
        added = added + r
    return total(added), count


@helper
def _gather(x: Pointer, stride: int, n: int, d: int, mass: Pointer, out: Pointer) -> int:
    """Copy the rows that have mass into a second tile, and pack ``mass`` to match."""
    count = 0
    for start in range(0, n, STRIP):
        bits = lanes_greater(load_strip(mass, start), fill_strip(0.0))
        while bits:
            t = start + count_bits(~bits & (bits - 1))
            bits &= bits - 1
            for j in range(d):
                out[j * stride + count] = x[j * stride + t]
            mass[count] = mass[t]
            count += 1
    store(mass, count, fill(0.0))
    return (count + LANES - 1) // LANES * LANES


@helper
def _expect(
    x: Pointer, stride: int, d: int, k: int, log_peaks: Pointer, means: Pointer,
    factors: Pointer, diagonal: bool, shares: Pointer,
) -> tuple[Strip, Strip, Strip]:  # fmt: skip
    """The E-step for a strip: η = ``shares`` / sum. Returns that sum, log f and the label."""
    best, label = fill_strip(_LOWEST_SCORE), fill_strip(0.0)
    lowest = best
    for m in range(k):
        mean = advance(means, m * d)
        if diagonal:
            distance = _diagonal_distance(x, stride, d, mean, advance(factors, m * d))
        else:
            distance = _full_distance(x, stride, d, mean, advance(factors, m * d * d))
        score = fma(distance, fill_strip(-0.5), fill_strip(log_peaks[m]))
        score = where_greater(score, lowest, score, lowest)
        store(shares, m * stride, score)
        label = where_greater(score, best, fill_strip(m), label)
        best = where_greater(score, best, score, best)
    share_sum = fill_strip(0.0)
    for m in range(k):
        share = exp(load_strip(shares, m * stride) - best)
        store(shares, m * stride, share)
        share_sum = share_sum + share
    return share_sum, best + log(share_sum), label


@helper
def _transpose(rows: Any, start: int, n: int, padded: int, x: Pointer, stride: int) -> None:
    for first in range(0, n, 64):  # both sides of the copy stay in the first-level cache
        for j in range(rows.shape[1]):
            for t in range(first, min(first + 64, n)):
                x[j * stride + t] = rows[int64(start + t), j]
    for j in range(rows.shape[1]):
        for t in range(n, padded):
            x[j * stride + t] = x[j * stride]


@kernel(
    reads(float64, 2, "A"), reads(float32, 2, "A"), reads(float64, 1, "A"),
    reads(float64, 1), reads(float64, 2), reads(float64, 3), writes(float64, 2), int64,
    writes(float64, 1), writes(float64, 2), writes(float64, 3),
    writes(float64, 1), writes(int64, 1), writes(float64, 2),
)  # fmt: skip
def sweep(
    doubles: Any, singles: Any, weights: Any,
    log_peaks: Any, means: Any, factors: Any, work: Any, sparse_below: int,
    out_mass: Any, out_mean: Any, out_scatter: Any,
    out_log_density: Any, out_label: Any, out_responsibility: Any,
) -> float:  # fmt: skip
    """Sweep the rows once, fill each output that is not empty, and return Σ α log f.

    The rows are in ``doubles`` or in ``singles``. Empty ``weights`` are all one. ``work``
    is zeroed; each line is a tile and a register long, and ``work_lines`` says how many.
    """
    (k, d), stride = means.shape, work.shape[1]
    width, tile, diagonal = (d + 3) // 4 * 4, stride - LANES, factors.shape[1] != d
    x = address(work)
    gathered, shares = advance(x, width * stride), advance(x, 2 * width * stride)
    scale = advance(shares, k * stride)
    log_density, label = advance(scale, stride), advance(scale, 2 * stride)
    normalizer, shift = advance(scale, 3 * stride), advance(scale, 4 * stride)
    n_rows = len(doubles) + len(singles)
    log_likelihood = fill_strip(0.0)
    for start in range(0, n_rows, tile):
        n = min(tile, n_rows - start)
        padded = (n + STRIP - 1) // STRIP * STRIP
        if len(doubles):
            _transpose(doubles, start, n, padded, x, stride)
        else:
            _transpose(singles, start, n, padded, x, stride)
        for t in range(n):
            scale[t] = weights[start + t] if len(weights) else 1.0
        for t in range(n, padded):
            scale[t] = 0.0
        for t in range(0, padded, STRIP):
            share_sum, log_f, best = _expect(
                advance(x, t), stride, d, k, address(log_peaks), address(means),
                address(factors), diagonal, advance(shares, t),
            )  # fmt: skip
            alpha = load_strip(scale, t)
            log_likelihood = fma(alpha, log_f, log_likelihood)
            reciprocal = fill_strip(1.0) / share_sum
            store(normalizer, t, reciprocal)
            store(scale, t, alpha * reciprocal)
            store(log_density, t, log_f)
            store(label, t, best)
        for t in range(n if len(out_log_density) else 0):
            out_log_density[start + t] = log_density[t]
        for t in range(n if len(out_label) else 0):
            out_label[start + t] = int64(label[t])
        for t in range(n if len(out_responsibility) else 0):
            for m in range(k):
                out_responsibility[start + t, m] = shares[m * stride + t] * normalizer[t]
        for m in range(len(out_mass)):
            mass, held = advance(shares, m * stride), out_mass[m]
            added, count = _weigh(mass, scale, padded, held)
            if count == 0:
                continue
            lines, length = x, padded
            if count < sparse_below:
                lines, length = gathered, _gather(x, stride, padded, d, mass, gathered)
            mean = advance(address(out_mean), m * width)
            scatter = advance(address(out_scatter), m * width * out_scatter.shape[1])
            _absorb(lines, stride, length, width, mass, held, added, mean, scatter, diagonal, shift)
            out_mass[m] = held + added
    return total(log_likelihood)
