"""The posterior mean and standard deviation of each row's true values, given their errors."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import float64

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import kernel, reads, writes
from streamgmm.core.compile.simd import BAND, address, advance, fill_band, fma, where_greater
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.base import Outputs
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
from streamgmm.core.estep.deconvolution import DeconvolutionEStep
from streamgmm.core.estep.driver import INPUTS, aligned_zeros, inputs_of, load_tile
from streamgmm.core.estep.sweeps import sweep_all
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.packed import MEAN, on_diagonal


def denoised(rows: Rows, mixture: Gaussians) -> tuple[Array, Array]:
    """Return the (n, D) posterior means and standard deviations of the rows' true values.

    Under the background, a true value is taken to be the measured one.
    """
    eta = sweep_all(rows, mixture, Outputs(responsibility=True)).responsibility
    rows, (k, d) = rows.unlabelled, mixture.means.shape
    step = DeconvolutionEStep.prepare(rows, mixture)
    held, means, spread = np.zeros(len(rows)), *np.zeros((2, len(rows), d))
    if box := mixture.background:
        held, means = eta[:, k].copy(), np.array(rows.filled(box.centre), float, order="C")
        errors = rows.auxiliary.variances(rows.table)
        spread[:] = held[:, None] * np.where(np.isnan(rows.locations), box.covariances, errors)
    inputs = inputs_of(rows.table, None)
    work = aligned_zeros(3 * d + rows.auxiliary.n_errors + step.slot_lines + 2, STRIDE)
    for m, line in enumerate(step.mixture.packed[:k]):
        _add_component(line, inputs, step.shape, eta[:, m], work, held, means, spread)
    return means, np.sqrt(np.maximum(spread, 0))


@kernel(
    reads(float64, 1), INPUTS, SHAPE, reads(float64, 1, "A"),
    writes(float64, 2), writes(float64, 1), writes(float64, 2), writes(float64, 2), on_demand=True,
)  # fmt: skip
def _add_component(
    component: Any, inputs: Any, shape: Shape, eta: Any,
    work: Any, held: Any, means: Any, spread: Any,
) -> None:  # fmt: skip
    """Merge one component's posterior into that of the earlier components, by Welford's update.

    For each row, ``held`` is the sum of the responsibilities ``eta`` so far, ``means`` is the
    running mean, and ``spread`` is the running variance times ``held``.

    The posterior mean is both μ + ΣT⁻¹(x - μ) and x - ST⁻¹(x - μ), with T as in ``convolved.py``.
    To avoid cancellation, the first form is used if Σ is smaller than S, and else the second.
    """
    d, size, n_errors, _ = shape
    line, band, zero = address(component), address(work), fill_band(0.0)
    covariance, found = advance(line, MEAN + d), after(band, 2 * d + n_errors)
    spare, slot = after(found, 2), after(found, 2 + d)
    for start in range(0, len(eta), BAND):
        n = min(BAND, len(eta) - start)
        load_tile(inputs, start, n, BAND, band, STRIDE)
        mark_missing(band, shape)
        convolve(line, shape, band, slot, spare, found)
        for j in range(d):
            prior = fill_band(covariance[on_diagonal(j, d, size)])
            error = error_at(band, shape, j, j)
            prior_if_seen = prior * at(band, d + n_errors + j)
            variance, shift = where_greater(prior_if_seen, error, error, prior), zero
            for i in range(0 if size > d else j, d if size > d else j + 1):
                of_prior = fill_band(covariance[i * d + j]) if size > d else prior
                of_error = zero - error_at(band, shape, max(i, j), min(i, j))
                entry = where_greater(prior_if_seen, error, of_error, of_prior)
                for p in range(i if size > d else 0):
                    entry = fma(at(line_of_factor(slot, d, i), p), at(spare, p), entry)
                put(spare, i, entry)
                variance = variance - entry * at(slot, i) * entry
                shift = fma(entry * at(slot, i), at(slot, d + i), shift)
            base = where_greater(prior_if_seen, error, at(band, j), fill_band(line[MEAN + j]))
            put(found, 0, base + shift)
            put(found, 1, variance)
            for t in range(n):
                row, share = start + t, eta[start + t]
                if share > 0:
                    offset, fraction = found[t] - means[row, j], share / (held[row] + share)
                    means[row, j] = means[row, j] + fraction * offset if held[row] else found[t]
                    spread[row, j] += (
                        share * found[STRIDE + t] + held[row] * fraction * offset * offset
                    )
        for row in range(start, start + n):
            held[row] += eta[row]
