"""The E-step for rows with measurement errors: extreme deconvolution (Bovy, Hogg and Roweis, 2011).

Under a component, a row's true value has the mean μ + ΣT⁻¹(x - μ) and the covariance Σ - ΣT⁻¹Σ.
Here T = Σ + S, and S is the covariance of the row's errors. The kernel sums the moments of those
means, and sums T⁻¹ to get the covariances. It also accepts missing values. ``convolved.py`` defines
the words *band* and *slot*.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numba import float64, types

from streamgmm.core.arrays import Array, broadcastable, matrices_of, outer, variances_of
from streamgmm.core.compile.jit import Pointer, helper, kernel, reads, writes
from streamgmm.core.compile.pointers import line_of
from streamgmm.core.compile.simd import (
    BAND,
    advance,
    fill_band,
    fma,
    lanes_greater,
    total,
    where_greater,
)
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep import driver
from streamgmm.core.estep.base import EStep, Outputs, SweepResult
from streamgmm.core.estep.convolved import (
    SHAPE,
    STRIDE,
    Shape,
    after,
    at,
    convolve,
    error_at,
    line_of_factor,
    mark_missing,
    put,
)
from streamgmm.core.estep.driver import INPUTS, OUTPUTS, drive
from streamgmm.core.model.family import Components
from streamgmm.core.model.gaussians import FULL, Gaussians
from streamgmm.core.model.packed import MEAN, PACKED

# If the slots of all components need more lines than this, they share one, and are computed twice.
_MAX_SLOT_LINES = 2**14


@dataclass
class DeconvolutionEStep(EStep):
    """Sweeps rows with errors. ``slot_lines`` is the number of lines in one component's slot.

    If the errors are matrices, a diagonal mixture is made full, and ``was_diagonal`` records that
    the statistics must be made diagonal again.
    """

    shape: Shape
    slot_lines: int
    was_diagonal: bool

    @staticmethod
    def supports(rows: Rows, mixture: Components) -> bool:
        return isinstance(mixture, Gaussians) and not rows.labels.size

    @staticmethod
    def cost(k: int, d: int, size: int) -> float:
        return size * d

    @classmethod
    def prepare(cls, rows: Rows, mixture: Gaussians) -> DeconvolutionEStep:
        d, auxiliary, was_diagonal = mixture.n_features, rows.auxiliary, mixture.family.diagonal
        if auxiliary.are_covariances and auxiliary.n_errors not in (d * d, d * (d + 1) // 2):
            raise ValueError("The shapes of the errors and the mixture differ.")
        if was_diagonal and auxiliary.are_covariances:
            full = replace(mixture, family=FULL, covariances=matrices_of(mixture.covariances))
            mixture = full.with_offsets_of(mixture)
        shape = d, mixture.covariances[0].size, auxiliary.n_errors, int(auxiliary.are_covariances)
        slot_lines = 2 * d + (0 if mixture.family.diagonal else d * (d - 1) // 2)
        return cls(rows, mixture, shape, slot_lines, was_diagonal)

    def sweep(self, wanted: Outputs) -> SweepResult:
        rows, mixture, (d, size, n_errors, _) = self.rows, self.mixture, self.shape
        k, n_lines, diagonal = len(mixture), len(mixture.packed), mixture.family.diagonal
        if_missing = 2 * np.log(variances_of(mixture.factors)) - math.log(2 * math.pi)
        if mixture.background:
            if_missing = np.vstack([if_missing, -2 * np.log(mixture.background.widths)])
        n_slots = k if wanted.statistics and k * self.slot_lines <= _MAX_SLOT_LINES else 1
        slots = driver.aligned_zeros(n_slots, self.slot_lines * STRIDE)
        precisions, is_inexact = np.zeros((k, size * wanted.statistics)), np.zeros(d)
        outputs = driver.outputs_for(len(rows), n_lines, d, size < d * d, wanted)
        totals = _sweep(
            (mixture.packed, self.shape, if_missing, slots, precisions, is_inexact),
            driver.inputs_of(rows.table, rows.weights),
            driver.work_area(n_lines, d, STRIDE, 4 * d + n_errors + 4),
            outputs,
        )
        swept = driver.result_of(outputs, totals, rows, d, diagonal)
        if not wanted.statistics:
            return swept
        scatter = swept.statistics.scatter.copy()
        unknown = _uncertainty(mixture.covariances, swept.statistics.mass[:k], precisions)
        scatter[:k] += unknown * outer(is_inexact, diagonal)  # An exact column stays exact.
        scatter = np.ascontiguousarray(variances_of(scatter)) if self.was_diagonal else scatter
        return swept._replace(statistics=replace(swept.statistics, scatter=scatter))


def _uncertainty(covariances: Array, mass: Array, precisions: Array) -> Array:
    """Return the weighted sum of the posterior covariances, Σηα(Σ - ΣT⁻¹Σ), from Σηα T⁻¹."""
    precisions, whole = precisions.reshape(covariances.shape), broadcastable(mass, covariances)
    if covariances.ndim == 2:
        return np.asarray(covariances * np.maximum(whole - precisions * covariances, 0))
    explained = covariances @ precisions @ covariances
    return np.asarray(whole * covariances - (explained + explained.swapaxes(1, 2)) / 2)


# The context holds: the mixture; the shape; what a missing value adds to a distance; the slots; the
# sums of T⁻¹; and which features have an error or a missing value.
_CONTEXT = types.Tuple(
    (PACKED, SHAPE, reads(float64, 2), writes(float64, 2), writes(float64, 2), writes(float64, 1))
)


@kernel(_CONTEXT, INPUTS, writes(float64, 2), OUTPUTS, on_demand=True)
def _sweep(context: Any, inputs: Any, work: Any, outputs: Any) -> tuple[float, float]:
    """Run the driver's loop with this E-step's two functions. Return Σα log f and the entropy."""
    mixture, k, d = context[0], len(context[4]), context[1][0]
    return drive(_distances, _true_values, context, mixture, k, d, BAND, inputs, work, outputs)  # type: ignore[no-any-return]


@helper
def _distances(context: Any, band: Pointer, n: int, _: int, alpha: Pointer, out: Pointer) -> None:
    """Write the distances of a band from each component, convolved with each row's errors."""
    mixture, shape, if_missing, slots, precisions, is_inexact = context
    d, zero, any_missing = shape[0], fill_band(0.0), False
    seen, spare = after(band, d + shape[2]), after(band, 2 * d + shape[2])
    mark_missing(band, shape)
    for j in range(d):
        is_missing = lanes_greater(fill_band(1.0), at(seen, j)) != 0
        if is_missing or lanes_greater(error_at(band, shape, j, j), zero):
            any_missing, is_inexact[j] = any_missing or is_missing, 1.0
    for m in range(len(mixture)):
        put(out, m, zero)
        if m < len(precisions):  # A background has no covariance to convolve.
            slot = line_of(slots, m % len(slots))
            convolve(line_of(mixture, m), shape, band, slot, spare, after(out, m))
        for j in range(d if any_missing else 0):
            put(out, m, fma(fill_band(1.0) - at(seen, j), fill_band(if_missing[m, j]), at(out, m)))


@helper
def _true_values(
    context: Any, m: int, band: Pointer, n: int, mass: Pointer, count: int
) -> tuple[Pointer, int]:
    """Return the posterior means under component ``m``, and add to its sum of T⁻¹."""
    mixture, shape, _, slots, precisions, _ = context
    line, slot = line_of(mixture, m), line_of(slots, m % len(slots))
    spare, values = after(band, 2 * shape[0] + shape[2]), after(band, 3 * shape[0] + shape[2])
    if len(slots) < len(precisions):
        convolve(line, shape, band, slot, spare, values)
    _posterior_means(line, shape, band, slot, mass, spare, values)
    _add_precision(slot, shape, mass, spare, line_of(precisions, m))
    return values, n


@helper
def _add_precision(slot: Pointer, shape: Shape, mass: Any, spare: Pointer, out: Pointer) -> None:
    """Add Σηα T⁻¹ to ``out``. L is replaced by its inverse W, and T⁻¹ is Wᵀ P⁻¹ W."""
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
def _posterior_means(
    line: Pointer, shape: Shape, band: Pointer, slot: Pointer, mass: Pointer,
    spare: Pointer, out: Pointer,
) -> None:  # fmt: skip
    """Write the expected true values to ``out``. A value that has no error is copied exactly."""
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
