"""What the search needs to know about each column: its moments, its step and its floor."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.resolution import Spacing
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.sweeps import e_step
from streamgmm.core.model.gaussians import DIAG, Gaussians
from streamgmm.core.model.statistics import Moments
from streamgmm.core.mstep.floor import Floor

_SHRINKING_ROUNDS = 10  # Each round can handle errors about ten times larger than the last.


def column_moments(rows: Rows) -> Moments:
    """Return the moments of each column, as if it were a component with one feature."""
    if not rows.incomplete:
        rows = Rows(rows.locations, rows.weights, rows.exponent) if rows.auxiliary else rows
        one = e_step(rows, Gaussians.unit(DIAG, rows.locations[[rows.alpha.argmax()]]))
        mass = np.repeat(one.mass, one.means.shape[1])
        return Moments(mass, one.means.T, one.scatter.T, 0.0, rows.exponent)
    seen = ~np.isnan(rows.locations)
    weights = rows.alpha[:, None] * seen
    heaviest = rows.locations[weights.argmax(axis=0), np.arange(seen.shape[1])]
    origin = np.nan_to_num(heaviest).astype(float)  # This keeps a constant column constant.
    mass, offsets = weights.sum(axis=0), rows.filled(origin) - origin
    shift = (weights * offsets).sum(axis=0) / np.where(mass > 0, mass, 1)
    scatter = (weights * (offsets - shift) ** 2).sum(axis=0)
    return Moments(mass, (origin + shift)[:, None], scatter[:, None], 0.0, rows.exponent)


def beyond_errors(steps: Array, sample: Rows) -> Array:
    """Reduce each column's recording step by its smallest measurement error in the sample.

    An error already spreads a value over its bin, so the floor need only cover what is left.
    """
    if not sample.is_noisy:
        return steps
    variances = sample.auxiliary.variances(sample.table)
    least = variances.min(axis=0, where=~np.isnan(sample.locations), initial=np.inf)
    return np.asarray(np.sqrt(np.maximum(steps**2 - 12 * least, 0)))


def floor_for(
    columns: Moments,
    sample: Rows,
    ridge: float | None,
    resolution: Array | None,
    robust: Array | None = None,
) -> Floor:
    """Return the floor for data whose columns have the moments ``columns``.

    If the ``resolution`` or the ``robust`` variances are None, they are estimated from the sample.
    No column gets a floor above its own variance, so that a 0/1 column that is rarely 1 costs a
    mixture no more than it costs a single Gaussian.
    """
    means, variances = columns.means[:, 0], columns.covariances()[:, 0]
    if robust is None or resolution is None:
        spacing = Spacing.of(sample.locations)
        robust = spacing.robust_variance if robust is None else robust
        resolution = beyond_errors(spacing.step, sample) if resolution is None else resolution
    floor = Floor.of_columns(means, variances, ridge, robust)
    return replace(floor.with_resolution(resolution, variances), exact_single=sample.is_exact)


def shrunk_by_errors(rows: Rows) -> Array:
    """Move each value toward its column's centre: the larger its measurement error, the more.

    k-means knows nothing of errors, and would follow the worst values. The centre and the spread
    are estimated from the values that are precise enough.
    """
    is_seen = ~np.isnan(rows.locations)
    values, noise = np.where(is_seen, rows.locations, 0), rows.auxiliary.variances(rows.table)
    trust, tiny = is_seen.astype(float), np.finfo(float).tiny
    for _ in range(_SHRINKING_ROUNDS):
        weights = rows.alpha[:, None] * trust**2
        weights /= np.maximum(weights.sum(axis=0), tiny)
        centre = (weights * values).sum(axis=0)
        spread = np.maximum((weights * (values - centre) ** 2).sum(axis=0), tiny)
        trust = is_seen * spread / (spread + noise)
        trust /= np.maximum(trust.max(axis=0), tiny)
    return np.where(is_seen, centre + trust * (values - centre), np.nan)
