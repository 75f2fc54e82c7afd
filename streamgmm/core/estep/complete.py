"""The fused kernel: the E-step and the sums of the M-step, one cached tile of rows at a time.

A tile holds one feature per line, ``stride`` doubles apart, so that rows lie along the
vector lanes. Every difference is taken from the component's own mean, so nothing cancels
at large offsets.
"""

from __future__ import annotations

from typing import Any

from numba import float32, float64, int64, uint64

from streamgmm.core.compile.jit import Pointer, helper, kernel, reads, writes
from streamgmm.core.compile.simd import (
    LANES,
    STRIP,
    address,
    advance,
    count_bits,
    exp,
    fill,
    fill_strip,
    fma,
    lanes_greater,
    load_column,
    load_strip,
    log,
    store,
    total,
    where_greater,
)
from streamgmm.core.estep.distances import diagonal_distances, full_distances
from streamgmm.core.estep.scatter import absorb
from streamgmm.core.model.packed import LOG_PEAK, MEAN, PACKED, copy, line_of, size_of

# Rows that each add less than this share of a component's mass cannot, a million
# together, reach its last bit.
_NEGLIGIBLE = 2.0**-73
_LEAST_MASS = 1e-305  # its reciprocal is finite
LOWEST_SCORE = -1e300  # stands in for a distance that overflows


def work_lines(k: int, width: int, stride: int) -> int:
    """Two tiles, a line for each component, eight more, and room for two padded rows."""
    return 2 * width + k + 8 + (2 * width + stride - 1) // stride


@helper
def to_masses(mass: Pointer, scale: Pointer, n: int, held: float) -> tuple[float, int]:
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
    x: Pointer, stride: int, n: int, d: int, mixture: Any,
    scores: Pointer, best: Pointer, label: Pointer,
) -> None:  # fmt: skip
    """log w·N(x) for each component and row, with each row's highest and where that is."""
    lowest, one, size = fill_strip(LOWEST_SCORE), fill_strip(1.0), size_of(mixture, d)
    for m in range(len(mixture)):
        mean, out = advance(line_of(mixture, m), MEAN), advance(scores, m * stride)
        if size < d * d:
            diagonal_distances(x, stride, n, d, mean, advance(mean, d + size), out)
        else:
            full_distances(x, stride, n, d, mean, advance(mean, d + size), out)
    for t in range(0, n, STRIP):
        top, top_at, index = lowest, fill_strip(0.0), fill_strip(0.0)
        for m in range(len(mixture)):
            peak = fill_strip(line_of(mixture, m)[LOG_PEAK])
            score = fma(load_strip(scores, m * stride + t), fill_strip(-0.5), peak)
            score = where_greater(score, lowest, score, lowest)
            store(scores, m * stride + t, score)
            top_at, index = where_greater(score, top, index, top_at), index + one
            top = where_greater(score, top, score, top)
        store(best, t, top)
        store(label, t, top_at)


@helper
def normalize(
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
def transpose(rows: Any, start: int, n: int, padded: int, x: Pointer, stride: int) -> None:
    whole = n // LANES * LANES
    for t in range(0, whole, LANES):
        for j in range(rows.shape[1]):
            store(x, j * stride + t, load_column(rows, start + t, j))
    for j in range(rows.shape[1] if whole < padded else 0):
        for t in range(whole, padded):
            x[j * stride + t] = rows[start + min(t, n - 1), j]


@helper
def load_weights(weights: Any, start: int, n: int, padded: int, out: Pointer) -> None:
    for t in range(0, padded, STRIP):
        store(out, t, fill_strip(1.0))
    for t in range(n if len(weights) else 0):
        out[t] = weights[uint64(start + t)]
    for t in range(n, padded):
        out[t] = 0.0


@helper
def start_sums(mixture: Any, d: int, mass: Any, means: Any, scatter: Any) -> None:
    """No mass yet, at the components' own means."""
    for m in range(len(mass)):
        address(mass)[m] = 0.0
        for j in range(means.shape[1]):
            line_of(means, m)[j] = line_of(mixture, m)[MEAN + j] if j < d else 0.0
    for at in range(scatter.size):
        address(scatter)[at] = 0.0


SWEEP = (
    reads(float64, 2, "A"), reads(float32, 2, "A"), reads(float64, 1, "A"), reads(float64, 2),
    writes(float64, 2), int64, writes(float64, 1), writes(float64, 2), writes(float64, 3),
    writes(float64, 1), writes(int64, 1), writes(float64, 2),
)  # fmt: skip


@kernel(PACKED, *SWEEP)
def sweep(
    mixture: Any, doubles: Any, singles: Any, weights: Any, given: Any,
    work: Any, sparse_below: int,
    out_mass: Any, out_mean: Any, out_scatter: Any,
    out_log_density: Any, out_label: Any, out_responsibility: Any,
) -> tuple[float, float]:  # fmt: skip
    """Sweep the rows once, fill each output that is not empty, and return the likelihood's sums.

    The rows are in ``doubles`` or in ``singles``. Empty ``weights`` are all one. Unless it is
    empty, ``given`` holds (K, n) responsibilities to use in place of the E-step's. ``work``
    began as zeros; each line is a tile and a register long, and ``work_lines`` says how many.
    """
    k, d, stride = len(mixture), doubles.shape[1] + singles.shape[1], work.shape[1]
    width, tile, diagonal = (d + 3) // 4 * 4, stride - LANES, size_of(mixture, d) < d * d
    start_sums(mixture, d, out_mass, out_mean, out_scatter)
    x = address(work)
    gathered, densities = advance(x, width * stride), advance(x, 2 * width * stride)
    scale = advance(densities, k * stride)
    log_density, label = advance(scale, stride), advance(scale, 2 * stride)
    normalizer, spare = advance(scale, 3 * stride), advance(scale, 4 * stride)
    n_rows = len(doubles) + len(singles)
    log_likelihood = entropy = 0.0
    for start in range(0, n_rows, tile):
        n = min(tile, n_rows - start)
        padded = (n + STRIP - 1) // STRIP * STRIP
        if len(doubles):
            transpose(doubles, start, n, padded, x, stride)
        else:
            transpose(singles, start, n, padded, x, stride)
        load_weights(weights, start, n, padded, scale)
        for m in range(len(given)):
            copy(advance(line_of(given, m), start), advance(densities, m * stride), n)
        if not len(given):
            _score(x, stride, padded, d, mixture, densities, log_density, label)
            sums = normalize(densities, stride, padded, k, scale, log_density, normalizer)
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
            added, count = to_masses(mass, scale, padded, held)
            if count == 0:
                continue
            lines, length = x, padded
            if count < sparse_below:
                lines, length = gathered, _gather(x, stride, padded, d, mass, gathered)
            mean = advance(address(out_mean), m * width)
            scatter = advance(address(out_scatter), m * width * out_scatter.shape[1])
            absorb(lines, stride, length, d, mass, held, added, mean, scatter, diagonal, spare)
            out_mass[m] = held + added
    return log_likelihood, entropy
