"""The fused kernel: the E-step and the sums of the M-step, one cached tile of rows at a time.

A tile holds one feature per line, ``stride`` doubles apart, so that rows lie along the
vector lanes. Every difference is taken from the component's own mean, so nothing cancels
at large offsets. Features are handled four at a time; the tile is padded with zero lines.
"""

from __future__ import annotations

from typing import Any

from numba import float32, float64, int64, uint64

from streamgmm.core.jit import helper, inlined, kernel, reads, writes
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
    load_column,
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
_LEAST_MASS = 1e-305  # its reciprocal is finite
_LOWEST_SCORE = -1e300  # stands in for a distance that overflows


def work_lines(k: int, width: int, stride: int) -> int:
    """Two tiles, a line for each component, four more, and room for one padded row."""
    return 2 * width + k + 4 + (width + stride - 1) // stride


@inlined
def _full_distance(x: Pointer, stride: int, d: int, mean: Pointer, factor: Pointer) -> Strip:
    """|factor (x - mean)|² for a strip of rows; ``factor`` is lower triangular."""
    distance = zero = fill_strip(0.0)
    first = d % 4
    if first > 0:
        d0 = load_strip(x, 0) - fill_strip(mean[0])
        z = fill_strip(factor[0]) * d0
        distance = z * z
        if first > 1:
            d1 = load_strip(x, stride) - fill_strip(mean[1])
            z = fma(fill_strip(factor[d + 1]), d1, fill_strip(factor[d]) * d0)
            distance = fma(z, z, distance)
            if first > 2:
                d2 = load_strip(x, 2 * stride) - fill_strip(mean[2])
                z = fma(fill_strip(factor[2 * d + 1]), d1, fill_strip(factor[2 * d]) * d0)
                z = fma(fill_strip(factor[2 * d + 2]), d2, z)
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


@inlined
def _diagonal_distance(x: Pointer, stride: int, d: int, mean: Pointer, factor: Pointer) -> Strip:
    even = odd = fill_strip(0.0)  # two sums, so that neither waits for itself
    for j in range(0, d - 1, 2):
        z = (load_strip(x, j * stride) - fill_strip(mean[j])) * fill_strip(factor[j])
        even = fma(z, z, even)
        z = (load_strip(x, (j + 1) * stride) - fill_strip(mean[j + 1])) * fill_strip(factor[j + 1])
        odd = fma(z, z, odd)
    if d % 2:
        z = (load_strip(x, (d - 1) * stride) - fill_strip(mean[d - 1])) * fill_strip(factor[d - 1])
        even = fma(z, z, even)
    return even + odd


@helper
def _scatter_diagonal(
    x: Pointer, stride: int, n: int, mass: Pointer, mean: Pointer, shift: Pointer, out: Pointer
) -> None:
    """For four features, add Σ mass·(x - mean) to ``shift`` and Σ mass·(x - mean)² to ``out``."""
    m0, m1, m2, m3 = fill(mean[0]), fill(mean[1]), fill(mean[2]), fill(mean[3])
    f0 = f1 = f2 = f3 = s0 = s1 = s2 = s3 = fill(0.0)
    for t in range(0, n, LANES):
        r = load(mass, t)
        d0, d1 = load(x, t) - m0, load(x, stride + t) - m1
        d2, d3 = load(x, 2 * stride + t) - m2, load(x, 3 * stride + t) - m3
        y0, y1, y2, y3 = r * d0, r * d1, r * d2, r * d3
        f0, f1, f2, f3 = f0 + y0, f1 + y1, f2 + y2, f3 + y3
        s0, s1, s2, s3 = fma(y0, d0, s0), fma(y1, d1, s1), fma(y2, d2, s2), fma(y3, d3, s3)
    add_totals(shift, 0, f0, f1, f2, f3)
    add_totals(out, 0, s0, s1, s2, s3)


@helper
def _scatter_triangle(
    x: Pointer, stride: int, n: int, mass: Pointer, mean: Pointer, shift: Pointer,
    out: Pointer, width: int, has_fourth: bool,
) -> None:  # fmt: skip
    """The same, with the whole lower triangle of the four features' scatter."""
    m0, m1, m2, m3 = fill(mean[0]), fill(mean[1]), fill(mean[2]), fill(mean[3])
    s00 = s10 = s11 = s20 = s21 = s22 = s30 = s31 = s32 = s33 = f0 = f1 = f2 = f3 = zero = fill(0.0)
    for t in range(0, n, LANES):
        r = load(mass, t)
        d0, d1, d2 = load(x, t) - m0, load(x, stride + t) - m1, load(x, 2 * stride + t) - m2
        y0, y1, y2 = r * d0, r * d1, r * d2
        f0, f1, f2 = f0 + y0, f1 + y1, f2 + y2
        s00, s10, s20 = fma(y0, d0, s00), fma(y0, d1, s10), fma(y0, d2, s20)
        s11, s21, s22 = fma(y1, d1, s11), fma(y1, d2, s21), fma(y2, d2, s22)
        if has_fourth:
            d3 = load(x, 3 * stride + t) - m3
            y3 = r * d3
            s30, s31 = fma(y0, d3, s30), fma(y1, d3, s31)
            s32, s33 = fma(y2, d3, s32), fma(y3, d3, s33)
            f3 = f3 + y3
    add_totals(shift, 0, f0, f1, f2, f3)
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
def _recentre(
    x: Pointer, stride: int, n: int, d: int, mass: Pointer, held: float, added: float, mean: Pointer
) -> None:
    """Move ``mean`` to where the tile takes it.

    What was held joins the tile, as a row at the old mean.
    """
    for j in range(d):
        moment, centre = fill(0.0), fill(mean[j])
        for t in range(0, n, LANES):
            moment = fma(load(mass, t), load(x, j * stride + t) - centre, moment)
        x[j * stride + n] = mean[j]
        mean[j] += total(moment) / (held + added)
    store(mass, n, fill(0.0))
    mass[n] = held


@helper
def _absorb(
    x: Pointer, stride: int, n: int, d: int, mass: Pointer, held: float, added: float,
    mean: Pointer, scatter: Pointer, diagonal: bool, shift: Pointer,
) -> None:  # fmt: skip
    """Merge ``n`` rows into a component's running mean and scatter (Chan et al.).

    Sums are taken about the running mean, and corrected for how far that then moves. The
    correction is small beside the sums unless the tile outweighs all that went before.
    """
    width = (d + 3) // 4 * 4
    if added > held:
        _recentre(x, stride, n, d, mass, held, added, mean)
        n += LANES
    for j in range(0, width, 4):
        lines, centre, moved = advance(x, j * stride), advance(mean, j), advance(shift, j)
        moved[0] = moved[1] = moved[2] = moved[3] = 0.0
        if diagonal:
            _scatter_diagonal(lines, stride, n, mass, centre, moved, advance(scatter, j))
            continue
        corner = advance(scatter, j * width + j)
        _scatter_triangle(lines, stride, n, mass, centre, moved, corner, width, j + 3 < d)
        for i in range(4, d - j, 4 if MANY_REGISTERS else 2):
            _scatter_block(lines, stride, n, mass, centre, corner, width, i)
    reciprocal = 1 / (held + added)
    for i in range(d):
        step = shift[i] * reciprocal
        mean[i] += step
        if diagonal:
            scatter[i] -= step * shift[i]
        for j in range(0 if diagonal else i + 1):
            scatter[i * width + j] -= step * shift[j]


@helper
def _to_masses(mass: Pointer, scale: Pointer, n: int, held: float) -> tuple[float, int]:
    """Turn relative densities into ηα in place; their sum, and how many are not negligible."""
    added = fill_strip(0.0)
    least = fill_strip(max(held * _NEGLIGIBLE, _LEAST_MASS))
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
def _score(
    x: Pointer, stride: int, n: int, d: int, k: int, log_peaks: Pointer, means: Pointer,
    factors: Pointer, diagonal: bool, scores: Pointer, best: Pointer, label: Pointer,
) -> None:  # fmt: skip
    """log w·N(x) for each component and row, with each row's highest and where that is."""
    lowest, one = fill_strip(_LOWEST_SCORE), fill_strip(1.0)
    for t in range(0, n, STRIP):
        strip, top = advance(x, t), lowest
        top_at = index = fill_strip(0.0)
        for m in range(k):
            mean = advance(means, m * d)
            if diagonal:
                distance = _diagonal_distance(strip, stride, d, mean, advance(factors, m * d))
            else:
                distance = _full_distance(strip, stride, d, mean, advance(factors, m * d * d))
            score = fma(distance, fill_strip(-0.5), fill_strip(log_peaks[m]))
            score = where_greater(score, lowest, score, lowest)
            store(scores, m * stride + t, score)
            top_at, index = where_greater(score, top, index, top_at), index + one
            top = where_greater(score, top, score, top)
        store(best, t, top)
        store(label, t, top_at)


@helper
def _normalize(
    densities: Pointer,
    stride: int,
    n: int,
    k: int,
    alpha: Pointer,
    best: Pointer,
    normalizer: Pointer,
) -> tuple[float, float]:
    """Finish the E-step in place, and return Σ α log f and -Σ α log max η.

    Scores become densities relative to the row's highest, with η = density × ``normalizer``;
    ``best`` becomes log f; and ``alpha`` is multiplied by ``normalizer``.
    """
    for t in range(0, n, STRIP):
        top, density_sum = load_strip(best, t), fill_strip(0.0)
        for m in range(k):
            density = exp(load_strip(densities, m * stride + t) - top)
            store(densities, m * stride + t, density)
            density_sum = density_sum + density
        store(normalizer, t, density_sum)
    log_likelihood = entropy = fill_strip(0.0)
    for t in range(0, n, STRIP):
        density_sum, weight = load_strip(normalizer, t), load_strip(alpha, t)
        log_sum, reciprocal = log(density_sum), fill_strip(1.0) / density_sum
        log_density = load_strip(best, t) + log_sum
        entropy = fma(weight, log_sum, entropy)
        log_likelihood = fma(weight, log_density, log_likelihood)
        store(best, t, log_density)
        store(normalizer, t, reciprocal)
        store(alpha, t, weight * reciprocal)
    return total(log_likelihood), total(entropy)


@helper
def _transpose(rows: Any, start: int, n: int, padded: int, x: Pointer, stride: int) -> None:
    whole = n // LANES * LANES
    for t in range(0, whole, LANES):
        for j in range(rows.shape[1]):
            store(x, j * stride + t, load_column(rows, start + t, j))
    for j in range(rows.shape[1] if whole < padded else 0):
        for t in range(whole, padded):
            x[j * stride + t] = rows[start + min(t, n - 1), j]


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
) -> tuple[float, float]:  # fmt: skip
    """Sweep the rows once, fill each output that is not empty, and return the likelihood's sums.

    The rows are in ``doubles`` or in ``singles``. Empty ``weights`` are all one. ``work``
    is zeroed; each line is a tile and a register long, and ``work_lines`` says how many.
    """
    (k, d), stride = means.shape, work.shape[1]
    width, tile, diagonal = (d + 3) // 4 * 4, stride - LANES, factors.shape[1] != d
    x = address(work)
    gathered, densities = advance(x, width * stride), advance(x, 2 * width * stride)
    scale = advance(densities, k * stride)
    log_density, label = advance(scale, stride), advance(scale, 2 * stride)
    normalizer, shift = advance(scale, 3 * stride), advance(scale, 4 * stride)
    n_rows = len(doubles) + len(singles)
    log_likelihood = entropy = 0.0
    for start in range(0, n_rows, tile):
        n = min(tile, n_rows - start)
        padded = (n + STRIP - 1) // STRIP * STRIP
        if len(doubles):
            _transpose(doubles, start, n, padded, x, stride)
        else:
            _transpose(singles, start, n, padded, x, stride)
        for t in range(0, padded, STRIP):
            store(scale, t, fill_strip(1.0))
        for t in range(n if len(weights) else 0):
            scale[t] = weights[uint64(start + t)]
        for t in range(n, padded):
            scale[t] = 0.0
        _score(
            x, stride, padded, d, k, address(log_peaks), address(means), address(factors),
            diagonal, densities, log_density, label,
        )  # fmt: skip
        sums = _normalize(densities, stride, padded, k, scale, log_density, normalizer)
        log_likelihood, entropy = log_likelihood + sums[0], entropy + sums[1]
        for t in range(n if len(out_log_density) else 0):
            out_log_density[uint64(start + t)] = log_density[t]
        for t in range(n if len(out_label) else 0):
            out_label[uint64(start + t)] = int64(label[t])
        for t in range(n if len(out_responsibility) else 0):
            for m in range(k):
                out_responsibility[start + t, m] = densities[m * stride + t] * normalizer[t]
        for m in range(len(out_mass)):
            mass, held = advance(densities, m * stride), out_mass[m]
            added, count = _to_masses(mass, scale, padded, held)
            if count == 0:
                continue
            lines, length = x, padded
            if count < sparse_below:
                lines, length = gathered, _gather(x, stride, padded, d, mass, gathered)
            mean = advance(address(out_mean), m * width)
            scatter = advance(address(out_scatter), m * width * out_scatter.shape[1])
            _absorb(lines, stride, length, d, mass, held, added, mean, scatter, diagonal, shift)
            out_mass[m] = held + added
    return log_likelihood, entropy
