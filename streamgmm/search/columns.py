"""The scale and the step of each column, from which the covariance floor is set."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.resolution import Spacing
from streamgmm.core.data.rows import Rows
from streamgmm.core.model.covariance import DIAG
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.moments import Moments
from streamgmm.core.mstep.floor import Floor


def column_moments(rows: Rows) -> Moments:
    """Each column as a component of one feature, its mass the weight of the values it has."""
    if not rows.incomplete:
        rows = Rows(rows.locations, rows.weights, rows.exponent) if rows.auxiliary else rows
        one = rows.moments(Gaussians.unit(DIAG, rows.locations[[rows.alpha.argmax()]]))
        mass = np.repeat(one.mass, one.means.shape[1])
        return Moments(mass, one.means.T, one.scatter.T, 0.0, rows.exponent)
    seen = ~np.isnan(rows.locations)
    weights = rows.alpha[:, None] * seen
    heaviest = rows.locations[weights.argmax(axis=0), np.arange(seen.shape[1])]
    anchor = np.nan_to_num(heaviest).astype(float)  # keeps a constant column exactly constant
    mass, offsets = weights.sum(axis=0), rows.filled(anchor) - anchor
    shift = (weights * offsets).sum(axis=0) / np.where(mass > 0, mass, 1)
    scatter = (weights * (offsets - shift) ** 2).sum(axis=0)
    return Moments(mass, (anchor + shift)[:, None], scatter[:, None], 0.0, rows.exponent)


def beyond_errors(steps: Array, sample: Rows) -> Array:
    """As much of the steps as the least errors do not blur already."""
    if not sample.is_noisy:
        return steps
    variances = np.where(
        np.isnan(sample.locations), np.inf, sample.auxiliary.variances(sample.table)
    )
    return np.asarray(np.sqrt(np.maximum(steps**2 - 12 * variances.min(axis=0), 0)))


def floor_for(
    columns: Moments,
    sample: Rows,
    ridge: float | None,
    resolution: Array | None,
    robust: Array | None = None,
) -> Floor:
    """The floor for data with these ``columns``. The sample shows what is not given.

    No column's floor is above its own variance, so that a rare flag costs a mixture no more than
    it costs a single Gaussian. With gaps or errors, not even that has exact moments to keep.
    """
    means, variances = columns.means[:, 0], columns.covariances()[:, 0]
    if robust is None or resolution is None:
        gaps = Spacing.of(sample.locations)
        robust = gaps.robust_variance if robust is None else robust
        resolution = beyond_errors(gaps.step, sample) if resolution is None else resolution
    floor = Floor.of_columns(means, variances, ridge, robust)
    return replace(floor.with_resolution(resolution, variances), exact_single=sample.is_exact)
