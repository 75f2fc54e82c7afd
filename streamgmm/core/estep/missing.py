"""The E-step for rows that have gaps but no errors, with the components along the vector lanes.

Given the rest of a row, its m missing values have the precision P[m, m]. So a row costs D² + m³,
where taking them for infinite errors costs D³.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numba import float64, int64

from streamgmm.core.arrays import Array, variances_of
from streamgmm.core.compile.jit import Pointer, helper, inlined, kernel, reads, writes
from streamgmm.core.compile.simd import (
    BAND,
    TEAM,
    address,
    advance,
    exp,
    fill_band,
    fill_team,
    fma,
    lanes_greater,
    load_team,
    log,
    store,
    total,
    where_greater,
)
from streamgmm.core.estep import outputs as sweeps
from streamgmm.core.estep.complete import LOWEST_SCORE, start_sums
from streamgmm.core.estep.convolved import STRIDE, TABLE, after, at, load, put
from streamgmm.core.estep.outputs import Outputs, SweepResult
from streamgmm.core.estep.scatter import absorb
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.packed import LOG_PEAK, PACKED, line_of

_MOST_INFLATION = 1e6  # of a feature's variance over that given the others: P loses those digits
_LEAST_SIZE = 32  # components times features: below it, rows fill the lanes better
_LARGE = 1e100  # a product of ratios that cannot overflow at the next
# A *team* is TEAM components, with a vector for each of their numbers: the log-peak; a score for
# lanes that hold none; then the mean, what each gap adds to a score, P, and its factor.
_PEAK, _VACANT, _MEAN = range(3)


def suits(mixture: Gaussians) -> bool:
    if mixture.family.diagonal or mixture.means.size < _LEAST_SIZE:
        return False
    inflation = (mixture.factors**2).sum(axis=1) * variances_of(mixture.covariances)
    return bool(inflation.max() < _MOST_INFLATION)


def sweep(rows: Any, mixture: Gaussians, wanted: Outputs) -> SweepResult:
    """Of ``Rows`` that have no labels, and no errors but zeros."""
    (k, d), n_lines, teams = mixture.means.shape, len(mixture.packed), _teams(mixture)
    band = sweeps.aligned_zeros(4 * d + n_lines + 16, STRIDE)
    slots = sweeps.aligned_zeros(len(teams), (1 + 2 * d + d * d) * TEAM)
    filled_in = sweeps.aligned_zeros(BAND * d * wanted.moments, len(teams) * TEAM)
    unknown = sweeps.aligned_zeros(len(teams) * wanted.moments, d * d * TEAM)
    outputs, lacking = (
        sweeps.outputs(len(rows), n_lines, d, False, wanted),
        np.empty((BAND, d + 1), int),
    )
    table = sweeps.inputs(rows.locations, rows.weights)
    sums = _sweep(
        mixture.packed, teams, *table, k, lacking, band, slots, filled_in, unknown, *outputs
    )
    swept = sweeps.result_of(outputs, sums, rows, d, False)
    if not wanted.moments:
        return swept
    unknown = np.moveaxis(unknown.reshape(-1, d, d, TEAM), 3, 1).reshape(-1, d, d)[:k]
    scatter = swept.moments.scatter.copy()
    scatter[:k] += (unknown + unknown.swapaxes(1, 2)) / 2
    return swept._replace(moments=replace(swept.moments, scatter=scatter))


def _teams(mixture: Gaussians) -> Array:
    """A background, and a vacant lane, are at no distance from any row."""
    (k, d), n_lines, factors = mixture.means.shape, len(mixture.packed), mixture.factors
    lanes = np.zeros((-(-n_lines // TEAM) * TEAM, _MEAN + 2 * d + 2 * d * d))
    means, gaps, precisions, roots = np.split(lanes[:, _MEAN:], [d, 2 * d, 2 * d + d * d], axis=1)
    lanes[:n_lines, _PEAK], lanes[n_lines:, _VACANT] = mixture.packed[:, LOG_PEAK], 2 * LOWEST_SCORE
    means[:k], roots[:k] = mixture.means, factors.reshape(k, -1)
    precisions[:k] = (factors.swapaxes(1, 2) @ factors).reshape(k, -1)
    precisions[k:, :: d + 1] = 1
    gaps[:k] = (math.log(2 * math.pi) - np.log(precisions[:k, :: d + 1])) / 2
    if mixture.background:
        gaps[k] = np.log(mixture.background.widths)
    teams = sweeps.aligned_zeros(len(lanes) // TEAM, TEAM * lanes.shape[1])
    teams[:] = lanes.reshape(len(teams), TEAM, -1).swapaxes(1, 2).reshape(teams.shape)
    return teams


@inlined
def _get(vectors: Pointer, i: int) -> Any:
    return load_team(vectors, i * TEAM)


@inlined
def _set(vectors: Pointer, i: int, vector: Any) -> None:
    store(vectors, i * TEAM, vector)


@inlined
def _from(vectors: Pointer, i: int) -> Pointer:
    return advance(vectors, i * TEAM)


@inlined
def _dot(a: Pointer, b: Pointer, n: int) -> Any:
    sums = fill_team(0.0)
    for j in range(n):
        sums = fma(_get(a, j), _get(b, j), sums)
    return sums


@inlined
def _invert(precision: Pointer, d: int, gaps: Any, out: Pointer) -> Any:
    """Invert P[gaps, gaps] by Gauss and Jordan. Returns log(its diagonal's product / its det)."""
    m, one = len(gaps), fill_team(1.0)
    logs, product = fill_team(0.0), one
    for a in range(m):
        for b in range(m):
            _set(out, a * m + b, _get(precision, gaps[a] * d + gaps[b]))
    for p in range(m):
        reciprocal = one / _get(out, p * m + p)
        ratio = _get(precision, gaps[p] * (d + 1)) * reciprocal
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
def _complete(team: Pointer, d: int, row: Pointer, gaps: Any, slot: Pointer) -> None:
    """Fill a slot: the score, the completed row less the mean, spare room, and the inverse."""
    offsets, pulls, inverse = _from(slot, 1), _from(slot, 1 + d), _from(slot, 1 + 2 * d)
    precision, root = _from(team, _MEAN + 2 * d), _from(team, _MEAN + 2 * d + d * d)
    score, m = _get(team, _PEAK), len(gaps)
    for j in range(d):
        _set(offsets, j, fill_team(row[j * STRIDE]) - _get(team, _MEAN + j))
    for a in range(m):
        _set(offsets, gaps[a], fill_team(0.0))
        score = score + _get(team, _MEAN + d + gaps[a])
    for a in range(m):
        _set(pulls, a, fill_team(0.0) - _dot(_from(precision, gaps[a] * d), offsets, d))
    excess = _invert(precision, d, gaps, inverse)
    for a in range(m):
        _set(offsets, gaps[a], _dot(_from(inverse, a * m), pulls, m))
    distance = fill_team(0.0)
    for i in range(d):
        white = _dot(_from(root, i * d), offsets, i + 1)
        distance = fma(white, white, distance)
    score = fma(excess - distance, fill_team(0.5), score)
    score = where_greater(score, fill_team(LOWEST_SCORE), score, fill_team(LOWEST_SCORE))
    _set(slot, 0, score + _get(team, _VACANT))


@helper
def _weigh(slots: Any, n_lines: int) -> tuple[int, float, float]:
    """Scores become densities relative to the highest. Its place and score, and their sum."""
    label, top, density = 0, -math.inf, fill_team(0.0)
    for m in range(n_lines):
        score = slots[m // TEAM, m % TEAM]
        if score > top:
            label, top = m, score
    for s in range(len(slots)):
        slot = line_of(slots, s)
        _set(slot, 0, exp(_get(slot, 0) - fill_team(top)))
        density = density + _get(slot, 0)
    return label, top, total(density)


@inlined
def _add_unknown(slot: Pointer, d: int, gaps: Any, scale: float, out: Pointer) -> None:
    mass, inverse, m = _get(slot, 0) * fill_team(scale), _from(slot, 1 + 2 * d), len(gaps)
    for a in range(m):
        for b in range(m):
            place = gaps[a] * d + gaps[b]
            _set(out, place, fma(mass, _get(inverse, a * m + b), _get(out, place)))


@kernel(
    PACKED, reads(float64, 2), *TABLE, reads(float64, 1, "A"), int64, writes(int64, 2),
    writes(float64, 2), writes(float64, 2), writes(float64, 2), writes(float64, 2),
    writes(float64, 1), writes(float64, 2), writes(float64, 3),
    writes(float64, 1), writes(int64, 1), writes(float64, 2),
)  # fmt: skip
def _sweep(
    mixture: Any, teams: Any, doubles: Any, singles: Any, weights: Any, k: int, lacking: Any,
    work: Any, slots: Any, filled_in: Any, out_unknown: Any,
    out_mass: Any, out_mean: Any, out_scatter: Any,
    out_log_density: Any, out_label: Any, out_responsibility: Any,
) -> tuple[float, float]:  # fmt: skip
    """As the fused kernel. ``lacking`` has each row's count of gaps, and then their places."""
    d, n_lines, n_rows = lacking.shape[1] - 1, len(mixture), len(doubles) + len(singles)
    width, band = out_mean.shape[1], address(work)
    seen, values = after(band, d), after(band, 2 * d)
    masses, spare = after(values, d + 4), after(values, d + 4 + n_lines)
    start_sums(mixture, d, out_mass, out_mean, out_scatter)
    log_likelihood = entropy = 0.0
    for start in range(0, n_rows, BAND):
        n, of_band = min(BAND, n_rows - start), 0.0
        load(doubles, singles, start, n, (d, d * d, 0, 0), band)
        for m in range(n_lines):
            put(masses, m, fill_band(0.0))
        for t in range(n):
            count = 0
            for j in range(d):
                lacking[t, 1 + count] = j
                count += not seen[j * STRIDE + t]
            lacking[t, 0], gaps = count, lacking[t, 1 : 1 + count]
            for s in range(len(teams)):
                _complete(line_of(teams, s), d, advance(band, t), gaps, line_of(slots, s))
            label, top, density = _weigh(slots, n_lines)
            alpha, log_sum = weights[start + t] if len(weights) else 1.0, math.log(density)
            of_band, entropy = of_band + alpha * (top + log_sum), entropy + alpha * log_sum
            if len(out_log_density):
                out_log_density[start + t] = top + log_sum
            if len(out_label):
                out_label[start + t] = label
            for m in range(out_responsibility.shape[1]):
                out_responsibility[start + t, m] = slots[m // TEAM, m % TEAM] / density
            for m in range(len(out_mass)):
                masses[m * STRIDE + t] = slots[m // TEAM, m % TEAM] * (alpha / density)
            for s in range(len(out_unknown)):
                slot, team = line_of(slots, s), line_of(teams, s)
                _add_unknown(slot, d, gaps, alpha / density, line_of(out_unknown, s))
                for a in range(count):
                    value = _get(team, _MEAN + gaps[a]) + _get(slot, 1 + gaps[a])
                    value = where_greater(_get(slot, 0), fill_team(0.0), value, fill_team(0.0))
                    _set(line_of(filled_in, t * d + a), s, value)
        log_likelihood += of_band
        for m in range(len(out_mass)):
            held, added = out_mass[m], total(at(masses, m))
            out_mass[m] = held + added
            if added and m < k:
                _fill_in(band, d, lacking[:n], filled_in, m, values)
                scatter = advance(address(out_scatter), m * width * width)
                mass, mean = after(masses, m), line_of(out_mean, m)
                absorb(values, STRIDE, BAND, d, mass, held, added, mean, scatter, False, spare)
    return log_likelihood, entropy


@helper
def _fill_in(band: Pointer, d: int, lacking: Any, filled_in: Any, m: int, out: Pointer) -> None:
    """The band's rows as component ``m`` completes them."""
    for j in range(d):
        put(out, j, at(band, j))
    for t in range(len(lacking)):
        for a in range(lacking[t, 0]):
            out[lacking[t, 1 + a] * STRIDE + t] = filled_in[t * d + a, m]
