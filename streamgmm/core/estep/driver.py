"""The loop that every compiled E-step runs, over tiles of rows that fit in the CPU's cache.

For each tile it loads the rows, normalizes the densities, writes the results for each row, and adds
the rows to each component's moments. An E-step supplies two functions, as ``drive`` describes.

A tile holds one column in each line, and the lines are ``stride`` doubles apart, so that the rows
lie along the vector lanes.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from numba import float32, float64, int64, types, uint64

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import Pointer, helper, inlined, reads, writes
from streamgmm.core.compile.pointers import clear, copy, line_of
from streamgmm.core.compile.simd import (
    LANES,
    STRIP,
    address,
    advance,
    count_bits,
    exp,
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
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.base import (
    LOWEST_SCORE,
    NO_MATRIX,
    NO_VECTOR,
    Outputs,
    SweepResult,
    totals_only,
)
from streamgmm.core.estep.scatter import absorb
from streamgmm.core.model.packed import LOG_PEAK, MEAN
from streamgmm.core.model.statistics import Moments

# If each row adds less than this fraction of a component's mass, then even a million of them
# together do not change its last bit.
_NEGLIGIBLE = 2.0**-73
_LEAST_MASS = 1e-305  # A smaller mass counts as zero, so that 1 / mass stays finite.
_NO_SINGLES, _NO_SUMS = np.empty((0, 0), np.float32), (NO_VECTOR, NO_MATRIX, np.empty((0, 0, 0)))

# The types of what ``inputs_of`` and ``outputs_for`` return.
INPUTS = types.Tuple(
    (reads(float64, 2, "A"), reads(float32, 2, "A"), reads(float64, 1, "A"), reads(float64, 2))
)
OUTPUTS = types.Tuple(
    (
        *(writes(float64, 1), writes(float64, 2), writes(float64, 3)),
        *(writes(float64, 1), writes(int64, 1), writes(float64, 2)),
    )
)


def inputs_of(table: Array, weights: Array | None) -> tuple[Array, ...]:
    """Return a kernel's inputs: float64 rows, float32 rows, weights and given responsibilities.

    One of the two arrays of rows is empty. An empty array of weights means that all are one. The
    last array is empty here; a kernel may pass (K, n) responsibilities there to skip computing
    them.
    """
    if weights is not None and weights.shape != table.shape[:1]:  # Kernels do not check shapes.
        raise ValueError("The shapes of the rows and their weights differ.")
    values = (NO_MATRIX, table) if table.dtype == np.float32 else (table, _NO_SINGLES)
    return *values, NO_VECTOR if weights is None else weights, NO_MATRIX


def outputs_for(n: int, k: int, d: int, diagonal: bool, wanted: Outputs) -> tuple[Array, ...]:
    """Allocate a kernel's outputs: masses, means, scatter, and then the results for each row.

    The features are padded to a multiple of four. An output that is not ``wanted`` is empty.
    """
    sums, width = _NO_SUMS, (d + 3) // 4 * 4
    if wanted.statistics:
        sums = np.empty(k), np.empty((k, width)), np.empty((k, 1 if diagonal else width, width))
    return *sums, *wanted.row_arrays(n, k)


def work_area(k: int, d: int, stride: int, own_lines: int) -> Array:
    """Allocate the work space of ``drive``, followed by ``own_lines`` for the E-step's tile."""
    return aligned_zeros(k + 8 + (2 * (d + 3) + stride - 1) // stride + own_lines, stride)


def aligned_zeros(lines: int, length: int) -> Array:
    """Return a matrix of zeros that starts at a multiple of 64 bytes, for fast vector loads."""
    raw = np.zeros(lines * length + 8)
    start = -raw.__array_interface__["data"][0] // 8 % 8
    return raw[start : start + lines * length].reshape(lines, length)


def result_of(
    outputs: tuple[Array, ...], totals: tuple[float, float], rows: Rows, d: int, diagonal: bool
) -> SweepResult:
    """Collect the ``outputs`` that a kernel has filled, and the ``totals`` that it returned."""
    (mass, means, scatter, *per_row), (log_likelihood, entropy) = outputs, totals
    if not len(mass):
        return SweepResult(totals_only(rows, *totals), *per_row)
    if diagonal:
        scatter = scatter[:, 0, :d]
    else:
        scatter = scatter.reshape(len(mass), -1).take(_lower_triangle(d, means.shape[1]), axis=1)
    moments = Moments(mass, means[:, :d], scatter, log_likelihood, rows.exponent, entropy)
    return SweepResult(moments, *per_row)


@lru_cache(maxsize=8)
def _lower_triangle(d: int, width: int) -> Array:
    """Return flat indices that read a whole symmetric matrix from its lower triangle."""
    row, column = np.indices((d, d))
    return np.maximum(row, column) * width + np.minimum(row, column)


@inlined
def drive(
    distances: Any, true_values: Any, context: Any, mixture: Any, k: int, d: int, unit: int,
    inputs: Any, work: Any, outputs: Any,
) -> tuple[float, float]:  # fmt: skip
    """Sweep the rows once, and fill each output that is not empty. Return Σα log f and entropy.

    The E-step gives two functions, and a ``context`` that is passed on to them.
    ``distances(context, x, n, padded, alpha, out)`` writes -2 log(N(x) / N(μ)) for the ``n`` rows
    of the tile ``x``, in a line for each component. ``true_values(context, m, x, padded, mass,
    count)`` returns the tile that component ``m`` is to sum, and its length; ``count`` of the rows
    have mass. A tile is padded to a multiple of ``unit`` rows. A line of the packed ``mixture``
    after the first ``k`` is a background, for which only the mass is summed.
    """
    weights, given = inputs[2:]
    out_mass, out_mean, out_scatter, out_log_density, out_label, out_responsibility = outputs
    n_rows, n_lines, stride = len(inputs[0]) + len(inputs[1]), len(mixture), work.shape[1]
    densities, alpha = address(work), line_of(work, n_lines)
    log_density, label = advance(alpha, stride), advance(alpha, 2 * stride)
    normalizer, spare = advance(alpha, 3 * stride), advance(alpha, 4 * stride)
    x = advance(spare, (4 + (2 * (d + 3) + stride - 1) // stride) * stride)
    _start_sums(mixture, d, out_mass, out_mean, out_scatter)
    log_likelihood = entropy = 0.0
    for start in range(0, n_rows, stride - LANES):
        n = min(stride - LANES, n_rows - start)
        padded = (n + unit - 1) // unit * unit
        load_tile(inputs, start, n, padded, x, stride)
        _load_weights(weights, start, n, padded, alpha)
        for m in range(len(given)):
            copy(advance(line_of(given, m), start), advance(densities, m * stride), n)
        if not len(given):
            distances(context, x, n, padded, alpha, densities)
            _to_scores(mixture, densities, stride, padded, log_density, label)
            sums = _normalize(densities, stride, padded, n_lines, alpha, log_density, normalizer)
            log_likelihood, entropy = log_likelihood + sums[0], entropy + sums[1]
        for t in range(n if len(out_log_density) else 0):
            out_log_density[uint64(start + t)] = log_density[t]
        for t in range(n if len(out_label) else 0):
            out_label[uint64(start + t)] = int64(label[t])
        for t in range(n if len(out_responsibility) else 0):
            for m in range(n_lines):
                out_responsibility[start + t, m] = densities[m * stride + t] * normalizer[t]
        for m in range(len(out_mass)):
            mass, held = advance(densities, m * stride), out_mass[m]
            added, count = _to_masses(mass, alpha, padded, held)
            out_mass[m] = held + added
            if count and m < k:
                values, length = true_values(context, m, x, padded, mass, count)
                mean, diagonal = line_of(out_mean, m), out_scatter.shape[1] == 1
                scatter = advance(address(out_scatter), m * out_scatter[0].size)
                absorb(values, stride, length, d, mass, held, added, mean, scatter, diagonal, spare)
    return log_likelihood, entropy


@helper
def _start_sums(mixture: Any, d: int, mass: Any, means: Any, scatter: Any) -> None:
    """Set the masses and the scatter to zero, and each running mean to its component's mean."""
    clear(mass)
    clear(scatter)
    for m in range(len(mass)):
        for j in range(means.shape[1]):
            line_of(means, m)[j] = line_of(mixture, m)[MEAN + j] if j < d else 0.0


@inlined
def load_tile(inputs: Any, start: int, n: int, padded: int, x: Pointer, stride: int) -> None:
    """Copy ``n`` rows into a tile. The last row is repeated to fill the padding."""
    if len(inputs[0]):
        _transpose(inputs[0], start, n, padded, x, stride)
    else:
        _transpose(inputs[1], start, n, padded, x, stride)


@helper
def _transpose(rows: Any, start: int, n: int, padded: int, x: Pointer, stride: int) -> None:
    """Do the work of ``load_tile`` for one dtype: each column of the rows becomes a line."""
    whole = n // LANES * LANES
    for t in range(0, whole, LANES):
        for j in range(rows.shape[1]):
            store(x, j * stride + t, load_column(rows, start + t, j))
    for j in range(rows.shape[1] if whole < padded else 0):
        for t in range(whole, padded):
            x[j * stride + t] = rows[start + min(t, n - 1), j]


@helper
def _load_weights(weights: Any, start: int, n: int, padded: int, out: Pointer) -> None:
    """Copy the weights of a tile's rows. The padding gets the weight zero."""
    for t in range(0, padded, STRIP):
        store(out, t, fill_strip(1.0))
    for t in range(n if len(weights) else 0):
        out[t] = weights[uint64(start + t)]
    for t in range(n, padded):
        out[t] = 0.0


@helper
def _to_scores(
    mixture: Any, scores: Pointer, stride: int, n: int, best: Pointer, label: Pointer
) -> None:
    """Turn distances into scores, log w·N(x), in place.

    Write each row's highest score to ``best``, and the index of that component to ``label``.
    """
    lowest, one = fill_strip(LOWEST_SCORE), fill_strip(1.0)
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
def _normalize(
    densities: Pointer, stride: int, n: int, k: int,
    alpha: Pointer, best: Pointer, normalizer: Pointer,
) -> tuple[float, float]:  # fmt: skip
    """Finish the E-step in place, and return Σα log f and -Σα log max η.

    The scores become densities relative to the row's highest, with η = density × ``normalizer``.
    ``best`` becomes log f, and ``alpha`` is multiplied by ``normalizer``.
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
def _to_masses(mass: Pointer, scale: Pointer, n: int, held: float) -> tuple[float, int]:
    """Turn relative densities into ηα in place. Return their sum, and how many are above zero.

    A value that is negligible compared with the mass already ``held`` becomes zero, to save work.
    """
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
