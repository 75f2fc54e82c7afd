"""The E-step for rows with errors or gaps: extreme deconvolution (Bovy, Hogg and Roweis, 2011).

Under a component, a row's true value has the mean μ + ΣT⁻¹(x - μ) and the covariance Σ - ΣT⁻¹Σ.
The kernel sums the moments of the first, and T⁻¹ for the second.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numba import float64, int64, types

from streamgmm.core.arrays import Array, broadcastable, matrices_of, outer, variances_of
from streamgmm.core.compile.jit import Pointer, helper, kernel, reads, writes
from streamgmm.core.compile.simd import (
    BAND,
    address,
    advance,
    fill_band,
    fma,
    lanes_greater,
    total,
    where_greater,
)
from streamgmm.core.data.auxiliary import Auxiliary
from streamgmm.core.estep import outputs as sweeps
from streamgmm.core.estep.complete import (
    LOWEST_SCORE,
    load_weights,
    normalize,
    start_sums,
    to_masses,
)
from streamgmm.core.estep.convolved import (
    STRIDE,
    TABLE,
    Shape,
    after,
    at,
    error_at,
    factorize,
    line_of_factor,
    load,
    put,
)
from streamgmm.core.estep.outputs import Outputs, SweepResult
from streamgmm.core.estep.scatter import absorb
from streamgmm.core.model.covariance import FULL
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.packed import LOG_PEAK, MEAN, PACKED, line_of

_MOST_KEPT = 2**14  # lines of factors; beyond them, each is found a second time for the sums

SHAPE = types.UniTuple(int64, 4)


def prepared(mixture: Gaussians, auxiliary: Auxiliary) -> tuple[Gaussians, Shape, int]:
    """The mixture as the kernels take it, their shape, and the lines in a slot."""
    d = mixture.n_features
    if auxiliary.are_covariances and auxiliary.n_errors not in (d * d, d * (d + 1) // 2):
        raise ValueError("The shapes of the errors and the mixture differ.")
    if mixture.family.diagonal and auxiliary.are_covariances:
        full = replace(mixture, family=FULL, covariances=matrices_of(mixture.covariances))
        mixture = full.with_offsets_of(mixture)
    shape = d, mixture.covariances[0].size, auxiliary.n_errors, int(auxiliary.are_covariances)
    return mixture, shape, 2 * d + (0 if mixture.family.diagonal else d * (d - 1) // 2)


def sweep(rows: Any, given: Gaussians, wanted: Outputs) -> SweepResult:
    """Of ``Rows`` that have no labels."""
    mixture, shape, slot_lines = prepared(given, rows.auxiliary)
    (k, d), n_lines, diagonal = mixture.means.shape, len(mixture.packed), mixture.family.diagonal
    gaps = 0.5 * math.log(2 * math.pi) - np.log(variances_of(mixture.factors))
    if mixture.background:
        gaps = np.vstack([gaps, np.log(mixture.background.widths)])
    n_slots = k if wanted.moments and k * slot_lines <= _MOST_KEPT else 1
    work = sweeps.aligned_zeros(5 * d + shape[2] + n_lines + 16 + n_slots * slot_lines, STRIDE)
    filled = sweeps.outputs(len(rows), n_lines, d, shape[1] < d * d, wanted)
    precisions, doubts = np.zeros((k if wanted.moments else 0, shape[1])), np.zeros(d)
    arguments = *sweeps.inputs(rows.table, rows.weights), shape, gaps, k, n_slots, slot_lines, work
    sums = _sweep(mixture.packed, *arguments, precisions, doubts, *filled)
    swept = sweeps.result_of(filled, sums, rows, d, diagonal)
    if not wanted.moments:
        return swept
    scatter = swept.moments.scatter.copy()
    unknown = _uncertainty(mixture.covariances, swept.moments.mass[:k], precisions)
    scatter[:k] += unknown * outer(doubts, diagonal)  # so an exact column stays exact
    scatter = np.ascontiguousarray(variances_of(scatter)) if given.family.diagonal else scatter
    return swept._replace(moments=replace(swept.moments, scatter=scatter))


def _uncertainty(covariances: Array, mass: Array, precisions: Array) -> Array:
    """Σηα(Σ - ΣT⁻¹Σ), from the sums of T⁻¹."""
    precisions, whole = precisions.reshape(covariances.shape), broadcastable(mass, covariances)
    if covariances.ndim == 2:
        return np.asarray(covariances * np.maximum(whole - precisions * covariances, 0))
    explained = covariances @ precisions @ covariances
    return np.asarray(whole * covariances - (explained + explained.swapaxes(1, 2)) / 2)


@helper
def _add_precision(slot: Pointer, shape: Shape, mass: Any, spare: Pointer, out: Pointer) -> None:
    """L gives way to its inverse W, and T⁻¹ is Wᵀ P⁻¹ W."""
    d, size = shape[0], shape[1]
    for i in range(d if size == d else 0):
        out[i] += total(at(mass, 0) * at(slot, i))
    for i in range(d if size > d else 0):
        own = line_of_factor(slot, d, i)
        for j in range(i):
            entry = at(own, j)
            for p in range(j + 1, i):
                entry = fma(at(own, p), at(line_of_factor(slot, d, p), j), entry)
            put(own, j, entry)
    for i in range(d if size > d else 0):
        first = at(mass, 0) * at(slot, i)
        diagonal = first
        for p in range(i + 1, d):
            entry = at(line_of_factor(slot, d, p), i)
            weighted = at(mass, 0) * at(slot, p) * entry
            put(spare, p, weighted)
            diagonal = fma(weighted, entry, diagonal)
        out[i * d + i] += total(diagonal)
        for j in range(i):
            entry = first * at(line_of_factor(slot, d, i), j)
            for p in range(i + 1, d):
                entry = fma(at(spare, p), at(line_of_factor(slot, d, p), j), entry)
            out[i * d + j] += total(entry)
            out[j * d + i] = out[i * d + j]


@helper
def _true_values(
    line: Pointer, shape: Shape, band: Pointer, slot: Pointer, mass: Pointer,
    spare: Pointer, out: Pointer,
) -> None:  # fmt: skip
    """Their means under the component. A value that has no error is kept bit for bit."""
    d, size, n_errors, _ = shape
    covariance, zero = advance(line, MEAN + d), fill_band(0.0)
    for i in range(d - 1, -1, -1):
        pull = where_greater(at(mass, 0), zero, at(slot, i) * at(slot, d + i), zero)
        for p in range(i + 1, d if size > d else 0):
            pull = fma(at(line_of_factor(slot, d, p), i), at(spare, p), pull)
        put(spare, i, pull)
    for i in range(d):
        shift = fill_band(covariance[i]) * at(spare, i) if size == d else zero
        for j in range(d if size > d else 0):
            shift = fma(fill_band(covariance[i * d + j]), at(spare, j), shift)
        found = fill_band(line[MEAN + i]) + shift
        exact = where_greater(error_at(band, shape, i, i), zero, zero, at(band, d + n_errors + i))
        put(out, i, where_greater(exact, zero, at(band, i), found))


@kernel(
    PACKED, *TABLE, reads(float64, 1, "A"), SHAPE, reads(float64, 2), int64, int64, int64,
    writes(float64, 2), writes(float64, 2), writes(float64, 1),
    writes(float64, 1), writes(float64, 2), writes(float64, 3),
    writes(float64, 1), writes(int64, 1), writes(float64, 2),
)  # fmt: skip
def _sweep(
    mixture: Any, doubles: Any, singles: Any, weights: Any, shape: Shape, gaps: Any,
    k: int, n_slots: int, slot_lines: int, work: Any, out_precision: Any, out_doubts: Any,
    out_mass: Any, out_mean: Any, out_scatter: Any,
    out_log_density: Any, out_label: Any, out_responsibility: Any,
) -> tuple[float, float]:  # fmt: skip
    """As the fused kernel, for ``k`` Gaussians and any background.

    ``gaps`` is what a missing value adds to a score. ``out_doubts`` marks the inexact features.
    """
    d, size, n_errors, _ = shape
    width, n_rows, zero = (d + 3) // 4 * 4, len(doubles) + len(singles), fill_band(0.0)
    band = address(work)
    seen, values = after(band, d + n_errors), after(band, 2 * d + n_errors)
    scale, scores = after(values, width), after(values, width + 4)
    log_density, label, normalizer = after(scale, 1), after(scale, 2), after(scale, 3)
    slots = after(scores, len(mixture))
    spare = after(slots, n_slots * slot_lines)
    start_sums(mixture, d, out_mass, out_mean, out_scatter)
    log_likelihood = entropy = 0.0
    for start in range(0, n_rows, BAND):
        n, has_gaps = min(BAND, n_rows - start), False
        load(doubles, singles, start, n, shape, band)
        load_weights(weights, start, n, BAND, scale)
        for j in range(d):
            has_gap = lanes_greater(fill_band(1.0), at(seen, j)) != 0
            if has_gap or lanes_greater(error_at(band, shape, j, j), zero):
                has_gaps, out_doubts[j] = has_gaps or has_gap, 1.0
        top, top_at = fill_band(LOWEST_SCORE), zero
        for m in range(len(mixture)):
            line, score = line_of(mixture, m), fill_band(line_of(mixture, m)[LOG_PEAK])
            if m < k:
                factorize(line, shape, band, after(slots, m % n_slots * slot_lines), spare, label)
                score = at(label, 0)
            for j in range(d if has_gaps else 0):
                score = fma(fill_band(1.0) - at(seen, j), fill_band(gaps[m, j]), score)
            score = where_greater(score, fill_band(LOWEST_SCORE), score, fill_band(LOWEST_SCORE))
            put(scores, m, score)
            top_at = where_greater(score, top, fill_band(float(m)), top_at)
            top = where_greater(score, top, score, top)
        put(log_density, 0, top)
        put(label, 0, top_at)
        sums = normalize(scores, STRIDE, BAND, len(mixture), scale, log_density, normalizer)
        log_likelihood, entropy = log_likelihood + sums[0], entropy + sums[1]
        for t in range(n if len(out_log_density) else 0):
            out_log_density[start + t] = log_density[t]
        for t in range(n if len(out_label) else 0):
            out_label[start + t] = int(label[t])
        for t in range(n if len(out_responsibility) else 0):
            for m in range(len(mixture)):
                out_responsibility[start + t, m] = scores[m * STRIDE + t] * normalizer[t]
        for m in range(len(out_mass)):
            line, mass, held = line_of(mixture, m), after(scores, m), out_mass[m]
            added, count = to_masses(mass, scale, BAND, held)
            out_mass[m], slot = held + added, after(slots, m % n_slots * slot_lines)
            if count == 0 or m == k:
                continue
            if n_slots < k:
                factorize(line, shape, band, slot, spare, label)
            _true_values(line, shape, band, slot, mass, spare, values)
            _add_precision(slot, shape, mass, spare, line_of(out_precision, m))
            scatter = advance(address(out_scatter), m * width * out_scatter.shape[1])
            mean, diagonal = line_of(out_mean, m), size < d * d
            absorb(values, STRIDE, BAND, d, mass, held, added, mean, scatter, diagonal, spare)
    return log_likelihood, entropy
