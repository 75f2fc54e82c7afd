"""The E-step for rows that have missing values but no errors, with full covariances.

Given the rest of a row, the precision of its m missing values is their m × m block of the precision
matrix P. So a row costs D² + m³, where the deconvolution would cost D³. Here each lane of a vector
holds another component, and a *slot* is the work space for one row and one team (see below).
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numba import float64, int64, types

from streamgmm.core.arrays import Array, variances_of
from streamgmm.core.compile.jit import Pointer, helper, inlined, kernel, reads, writes
from streamgmm.core.compile.pointers import line_of
from streamgmm.core.compile.simd import (
    BAND,
    TEAM,
    advance,
    exp,
    fill_team,
    fma,
    lanes_greater,
    load_team,
    log,
    store,
    total,
    where_greater,
)
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep import driver
from streamgmm.core.estep.base import LOWEST_SCORE, EStep, Outputs, SweepResult
from streamgmm.core.estep.convolved import STRIDE, after, at, mark_missing, put
from streamgmm.core.estep.driver import INPUTS, OUTPUTS, drive
from streamgmm.core.model.family import Components
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.packed import LOG_PEAK, PACKED

# If a feature's variance is this many times its variance given the others, P loses too many digits.
_MAX_VARIANCE_INFLATION = 1e6
_ROW_OVERHEAD = 32  # Each row costs at least as much as this many components would.
_LARGE = 1e100  # A running product above this is moved into a sum of logs, to avoid overflow.
# A *team* is TEAM components, with one vector for each of their numbers: the log-peak, the mean,
# what each missing value adds to a distance, the precision P, and its Cholesky factor.
_PEAK, _MEAN = range(2)


class MissingValuesEStep(EStep):
    """Sweeps rows with missing values. Each component fills them in with its conditional mean."""

    @staticmethod
    def supports(rows: Rows, mixture: Components) -> bool:
        if not isinstance(mixture, Gaussians) or mixture.family.diagonal:
            return False
        inflation = (mixture.factors**2).sum(axis=1) * variances_of(mixture.covariances)
        return not (rows.is_noisy or rows.labels.size) and inflation.max() < _MAX_VARIANCE_INFLATION

    @staticmethod
    def cost(k: int, d: int, size: int) -> float:
        return max(k, _ROW_OVERHEAD) * d * d

    def sweep(self, wanted: Outputs) -> SweepResult:
        rows, mixture, teams = self.rows, self.mixture, _teams(self.mixture)
        (k, d), n_lines = mixture.means.shape, len(mixture.packed)
        slots = driver.aligned_zeros(len(teams), (1 + 2 * d + d * d) * TEAM)
        filled_in = driver.aligned_zeros(BAND * d * wanted.statistics, len(teams) * TEAM)
        unknown = driver.aligned_zeros(len(teams) * wanted.statistics, d * d * TEAM)
        outputs = driver.outputs_for(len(rows), n_lines, d, False, wanted)
        totals = _sweep(
            (mixture.packed, teams, np.empty((BAND, d + 1), np.int64), slots, filled_in, unknown),
            k,
            driver.inputs_of(rows.locations, rows.weights),
            driver.work_area(n_lines, d, STRIDE, 3 * d + 4),
            outputs,
        )
        swept = driver.result_of(outputs, totals, rows, d, False)
        if not wanted.statistics:
            return swept
        unknown = np.moveaxis(unknown.reshape(-1, d, d, TEAM), 3, 1).reshape(-1, d, d)[:k]
        scatter = swept.statistics.scatter.copy()
        scatter[:k] += (unknown + unknown.swapaxes(1, 2)) / 2
        return swept._replace(statistics=replace(swept.statistics, scatter=scatter))


def _teams(mixture: Gaussians) -> Array:
    """Return one line for each team. A background is stored so that every distance from it is 0."""
    (k, d), n_lines, factors = mixture.means.shape, len(mixture.packed), mixture.factors
    lanes = np.zeros((-(-n_lines // TEAM) * TEAM, _MEAN + 2 * d + 2 * d * d))
    means, if_missing, precisions, roots = np.split(lanes[:, _MEAN:], [d, 2 * d, 2 * d + d * d], 1)
    lanes[:n_lines, _PEAK], lanes[n_lines:, _PEAK] = mixture.packed[:, LOG_PEAK], 2 * LOWEST_SCORE
    means[:k], roots[:k] = mixture.means, factors.reshape(k, -1)
    precisions[:k] = (factors.swapaxes(1, 2) @ factors).reshape(k, -1)
    precisions[k:, :: d + 1] = 1
    if_missing[:k] = np.log(precisions[:k, :: d + 1]) - math.log(2 * math.pi)
    if mixture.background:
        if_missing[k] = -2 * np.log(mixture.background.widths)
    teams = driver.aligned_zeros(len(lanes) // TEAM, TEAM * lanes.shape[1])
    teams[:] = lanes.reshape(len(teams), TEAM, -1).swapaxes(1, 2).reshape(teams.shape)
    return teams


@inlined
def _get(vectors: Pointer, i: int) -> Any:
    """Return vector ``i``."""
    return load_team(vectors, i * TEAM)


@inlined
def _set(vectors: Pointer, i: int, vector: Any) -> None:
    store(vectors, i * TEAM, vector)


@inlined
def _from(vectors: Pointer, i: int) -> Pointer:
    """Return a pointer to vector ``i``."""
    return advance(vectors, i * TEAM)


@inlined
def _dot(a: Pointer, b: Pointer, n: int) -> Any:
    """Return the dot product of ``n`` vectors from ``a`` and from ``b``, in each lane."""
    sums = fill_team(0.0)
    for j in range(n):
        sums = fma(_get(a, j), _get(b, j), sums)
    return sums


@inlined
def _invert(precision: Pointer, d: int, absent: Any, out: Pointer) -> Any:
    """Write the inverse of P's block for the ``absent`` columns to ``out``, by Gauss-Jordan.

    Return log(product of the block's diagonal / determinant of the block).
    """
    m, one = len(absent), fill_team(1.0)
    logs, product = fill_team(0.0), one
    for a in range(m):
        for b in range(m):
            _set(out, a * m + b, _get(precision, absent[a] * d + absent[b]))
    for p in range(m):
        reciprocal = one / _get(out, p * m + p)
        ratio = _get(precision, absent[p] * (d + 1)) * reciprocal
        product = product * where_greater(ratio, one, ratio, one)
        if lanes_greater(product, fill_team(_LARGE)):
            logs, product = logs + log(product), one
        _set(out, p * m + p, one)
        for b in range(m):
            _set(out, p * m + b, _get(out, p * m + b) * reciprocal)
        for a in range(m):
            if a != p:
                factor = fill_team(0.0) - _get(out, a * m + p)
                _set(out, a * m + p, fill_team(0.0))
                for b in range(m):
                    _set(out, a * m + b, fma(factor, _get(out, p * m + b), _get(out, a * m + b)))
    return logs + log(product) if m > 1 else logs


@inlined
def _complete(team: Pointer, d: int, row: Pointer, absent: Any, slot: Pointer) -> None:
    """Fill in a row's ``absent`` columns with their conditional means, under one team.

    The slot gets, in order: the distance over the present features, the completed row minus the
    mean, work space, and the conditional covariance of the missing values.
    """
    offsets, pulls, inverse = _from(slot, 1), _from(slot, 1 + d), _from(slot, 1 + 2 * d)
    precision, root = _from(team, _MEAN + 2 * d), _from(team, _MEAN + 2 * d + d * d)
    distance, m = fill_team(0.0), len(absent)
    for j in range(d):
        _set(offsets, j, fill_team(row[j * STRIDE]) - _get(team, _MEAN + j))
    for a in range(m):
        _set(offsets, absent[a], fill_team(0.0))
        distance = distance + _get(team, _MEAN + d + absent[a])
    for a in range(m):
        _set(pulls, a, fill_team(0.0) - _dot(_from(precision, absent[a] * d), offsets, d))
    excess = _invert(precision, d, absent, inverse)
    for a in range(m):
        _set(offsets, absent[a], _dot(_from(inverse, a * m), pulls, m))
    for i in range(d):
        white = _dot(_from(root, i * d), offsets, i + 1)
        distance = fma(white, white, distance)
    distance, largest = distance - excess, fill_team(-2 * LOWEST_SCORE)
    _set(slot, 0, where_greater(largest, distance, distance, largest))


@inlined
def _relative_densities(teams: Any, slots: Any) -> float:
    """Turn the slots' distances into densities relative to the highest, and return their sum."""
    top, density = -math.inf, fill_team(0.0)
    for s in range(len(slots)):
        slot = line_of(slots, s)
        _set(slot, 0, fma(_get(slot, 0), fill_team(-0.5), _get(line_of(teams, s), _PEAK)))
        for lane in range(TEAM):
            top = slot[lane] if slot[lane] > top else top
    for s in range(len(slots)):
        slot = line_of(slots, s)
        _set(slot, 0, exp(_get(slot, 0) - fill_team(top)))
        density = density + _get(slot, 0)
    return total(density)  # type: ignore[no-any-return]


@inlined
def _add_conditional_covariance(
    slot: Pointer, d: int, absent: Any, scale: float, out: Pointer
) -> None:
    """Add ηα times the conditional covariance of the missing values to ``out``."""
    mass, inverse, m = _get(slot, 0) * fill_team(scale), _from(slot, 1 + 2 * d), len(absent)
    for a in range(m):
        for b in range(m):
            place = absent[a] * d + absent[b]
            _set(out, place, fma(mass, _get(inverse, a * m + b), _get(out, place)))


# The context holds: the mixture; its teams; for each row, the number of its missing values and then
# their columns; a slot for each team; the filled-in values; and the sums of their covariances.
_CONTEXT = types.Tuple((PACKED, reads(float64, 2), writes(int64, 2), *[writes(float64, 2)] * 3))


@kernel(_CONTEXT, int64, INPUTS, writes(float64, 2), OUTPUTS, on_demand=True)
def _sweep(context: Any, k: int, inputs: Any, work: Any, outputs: Any) -> tuple[float, float]:
    """Run the driver's loop with this E-step's two functions. Return Σα log f and the entropy."""
    mixture, d = context[0], context[2].shape[1] - 1
    return drive(_distances, _filled_in, context, mixture, k, d, BAND, inputs, work, outputs)  # type: ignore[no-any-return]


@helper
def _distances(context: Any, band: Pointer, n: int, _: int, alpha: Pointer, out: Pointer) -> None:
    """Write the distances of a band's rows from each component, and record the filled-in values.

    The conditional covariances are summed here too, as they are too large to keep for later.
    """
    mixture, teams, lacking, slots, filled_in, unknown = context
    d = lacking.shape[1] - 1
    mark_missing(band, (d, d * d, 0, 0))
    for t in range(n, BAND):
        lacking[t, 0] = 0
    for t in range(n):
        count = 0
        for j in range(d):
            lacking[t, 1 + count] = j
            count += not band[(d + j) * STRIDE + t]
        lacking[t, 0], absent = count, lacking[t, 1 : 1 + count]
        for s in range(len(teams)):
            _complete(line_of(teams, s), d, advance(band, t), absent, line_of(slots, s))
        for m in range(len(mixture)):
            out[m * STRIDE + t] = slots[m // TEAM, m % TEAM]
        if not (count and len(unknown)):
            continue
        scale = alpha[t] / _relative_densities(teams, slots)
        for s in range(len(teams)):
            slot, team = line_of(slots, s), line_of(teams, s)
            _add_conditional_covariance(slot, d, absent, scale, line_of(unknown, s))
            for a in range(count):
                value = _get(team, _MEAN + absent[a]) + _get(slot, 1 + absent[a])
                value = where_greater(_get(slot, 0), fill_team(0.0), value, fill_team(0.0))
                _set(line_of(filled_in, t * d + a), s, value)


@helper
def _filled_in(
    context: Any, m: int, band: Pointer, n: int, mass: Pointer, count: int
) -> tuple[Pointer, int]:
    """Return the band's rows with component ``m``'s conditional means for the missing values."""
    lacking, filled_in = context[2], context[4]
    d = lacking.shape[1] - 1
    out = after(band, 2 * d)
    for j in range(d):
        put(out, j, at(band, j))
    for t in range(BAND):
        for a in range(lacking[t, 0]):
            out[lacking[t, 1 + a] * STRIDE + t] = filled_in[t * d + a, m]
    return out, n
