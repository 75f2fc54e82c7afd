"""The easy fits of many small data sets, with no Python between one and the next.

Each takes the course that ``Search.best`` takes when its first starts agree, from the same random
numbers, and is then finished. With one feature and two components, rows that are close to
Gaussian will do, if no move helps. Any other set is left for the whole search.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import float32, float64, int64, types

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import helper, kernel, reads, writes
from streamgmm.core.compile.simd import address, matrix_at
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.complete import SWEEP, sweep
from streamgmm.core.estep.outputs import Outputs
from streamgmm.core.model.covariance import CovarianceType
from streamgmm.core.model.gaussians import unfilled
from streamgmm.core.model.packed import MEAN, WEIGHT, copy, line_of
from streamgmm.core.mstep.clipping import OVER_BINS, WORK, work_for
from streamgmm.core.mstep.floor import Floor
from streamgmm.core.mstep.maximize import MStep, add_log_priors, maximize
from streamgmm.core.optimize.correction import CORRECTION, summed
from streamgmm.core.optimize.lbfgs import (
    BEST,
    MOST_STEPS,
    OBJECTIVE,
    SETTLED,
    STATE,
    TOLERANCE,
    TRIAL,
)
from streamgmm.core.optimize.solver import run, solver_state
from streamgmm.search import objective
from streamgmm.search.agreement import (
    ROWS_FOR_EACH_PARAMETER,
    SAME,
    SAME_A_ROW,
    looks_gaussian,
    n_agreeing,
)
from streamgmm.search.kmeans import TILE, draws_for, lloyd_kernel, seed_kernel
from streamgmm.search.objective import MARGIN, MOST_FINAL_STEPS
from streamgmm.search.optimum import AUTO_METHODS, MOST_RUN_STEPS, SHORT_STEPS
from streamgmm.search.starts import LLOYD_STEPS, start_from
from streamgmm.search.support import rows_needed
from streamgmm.search.tables import Tables

_N_STARTS = n_agreeing(1)
_LLOYD_STEPS = tuple(LLOYD_STEPS[method] for method in AUTO_METHODS[:_N_STARTS])
_LOOSE = objective.TOLERANCE
_N_CUTS, _N_BINS = 5, 32
_CLOSE = 0.1  # nats; with more misfit, the data may have narrow bands that no cut would find


class EasyFits(NamedTuple):
    """For each set. Its mean log-likelihood is NaN if it is left for the whole search."""

    packed: Array
    log_likelihood: Array
    resolution: Array


def easy_fits(
    tables: Tables,
    k: int,
    family: CovarianceType,
    ridge: float | None,
    resolution: Array | None,
    rng: np.random.Generator,
    tol: float,
) -> EasyFits:
    """``rng`` is the search's, and ``tol`` that of the last solve. No kind may be spherical."""
    (count, n, d), variances, gaps = tables.rows.shape, tables.variances.ravel(), tables.gaps
    steps = gaps.step if resolution is None else np.tile(resolution, count)
    # The floor treats each column on its own, so one serves all sets.
    floor = Floor.of_columns(tables.means.ravel(), variances, ridge, gaps.robust_variance)
    m_steps = [
        MStep(family, floor.with_resolution(steps, variances), over) for over in (True, False)
    ]
    limits = np.array([each.limits for each in m_steps]).reshape(2, -1, count, d)
    sds = np.sqrt(np.where(floor.constant, 1, variances)).reshape(count, d)
    units = np.stack([sds, np.maximum(tables.ranges, sds), np.ones_like(sds)], axis=1)
    seed = int(rng.integers(2**62))
    draws = np.array([draws_for(k, np.random.default_rng([seed, i])) for i in range(_N_STARTS)])
    lengths = np.where(floor.constant.reshape(count, d).any(axis=1), 0, tables.lengths)
    one = unfilled(k, d, family.diagonal)
    found = EasyFits(np.zeros((count, *one.shape)), np.full(count, np.nan), steps.reshape(count, d))
    swept = Rows(tables.rows[0]).for_kernel(one, d, Outputs(moments=True))
    _fit_each(
        tables.rows, tables.weights, lengths, tables.means, units, draws,
        limits.transpose(2, 0, 1, 3).copy(), m_steps[1].flags,
        ROWS_FOR_EACH_PARAMETER * family.n_parameters(k, d), rows_needed(d, family), tol,
        (swept[1], swept[3], swept[4:], (*solver_state(one, d), summed(())), work_for(one, d)),
        np.empty((4, n + TILE)), np.empty((2, n * max(k, d))), np.zeros(k, np.int64),
        np.empty((k, d)), np.zeros((2, *one.shape)), found.packed, found.log_likelihood,
    )  # fmt: skip
    return found


# What the kernels need besides the rows: no singles, no responsibilities, the rest of a sweep's
# arguments, the solver's state with no correction, and room to work.
_ROOM = types.Tuple(
    (
        reads(float32, 2),
        reads(float64, 2),
        types.Tuple(SWEEP[4:]),
        types.Tuple((*STATE[:3], CORRECTION)),
        WORK,
    )
)


@helper
def _solve(
    x: Any, w: Any, total: float, room: Any, limits: Any, flags: int, tol: float, steps: int
) -> float:
    """From the trial to the best, in the solver's state; the objective there."""
    singles, none, rest, state, work = room
    _, vectors, numbers, _ = state
    for at in range(vectors.size):
        address(vectors)[at] = 0.0
    for at in range(len(numbers)):
        numbers[at] = 0.0
    numbers[TOLERANCE], numbers[MOST_STEPS] = tol, steps
    run(total, x, singles, w, none, *rest, *state, limits, flags, work)
    return numbers[OBJECTIVE]  # type: ignore[no-any-return]


@helper
def _short_run(x: Any, w: Any, total: float, eta: Any, room: Any, limits: Any, flags: int) -> float:
    """From these responsibilities; NaN if they give no mixture."""
    singles, _, rest, state, work = room
    if not start_from(eta, x, singles, w, eta, *rest, limits, flags, work, state[0][TRIAL]):
        return math.nan
    add_log_priors(state[0][TRIAL], limits)
    return _solve(x, w, total, room, limits, flags, _LOOSE, SHORT_STEPS)  # type: ignore[no-any-return]


@helper
def _k_means(
    x: Any, w: Any, centre: Any, units: Any, draws: Any, steps: int, flat: Any, clusters: Any
) -> None:
    """Its labels become responsibilities in the second line of ``flat``."""
    (n, d), (lines, seeds, means) = x.shape, clusters
    points = matrix_at(line_of(flat, 0), d, n)
    for j in range(d):
        line, origin, scale = line_of(points, j), centre[j], 1 / units[j]
        for t in range(n):
            line[t] = (address(x)[t * d + j] - origin) * scale
    seed_kernel(points, w, draws, lines, seeds)
    lloyd_kernel(points, w, seeds, steps, means, lines)
    for m in range(len(seeds)):
        for t in range(n):
            line_of(flat, 1)[m * n + t] = address(lines)[t] == m


@helper
def _cut(x: Any, centre: float, sd: float, number: int, eta: Any) -> None:
    """With one feature and two components, every move parts all of the rows in some such way.

    Cuts 0 to 2 are at -1, 0 and 1 sd, 3 is halfway to the farthest row, and 4 takes out the core.
    """
    n = len(x)
    far = x[0, 0] if centre - x[0, 0] > x[n - 1, 0] - centre else x[n - 1, 0]
    edge = (far + centre) / 2 if number == 3 else centre + (number - 1) * sd
    for t in range(n):
        eta[0, t] = abs(x[t, 0] - centre) > sd if number == 4 else x[t, 0] > edge
        eta[1, t] = 1 - eta[0, t]


@helper
def _misfit(x: Any, w: Any, total: float, mixture: Any) -> float:
    """By how many nats a histogram of sorted values beats the mixture, over its bins."""
    misfit = held = below = 0.0
    for t in range(len(x)):
        held += w[t] / total
        if held * _N_BINS < 1 and t + 1 < len(x):
            continue
        edge, above = (x[t, 0] + x[t + 1, 0]) / 2 if t + 1 < len(x) else math.inf, 0.0
        for m in range(len(mixture)):
            z = (mixture[m, MEAN] - edge) / math.sqrt(2 * mixture[m, MEAN + 1])
            above += mixture[m, WEIGHT] * math.erfc(z) / 2
        misfit += held * math.log(held / max(above - below, 1e-300))
        held, below = 0.0, above
    return misfit


@helper
def _lightest(mixture: Any) -> float:
    lightest = 1.0
    for m in range(len(mixture)):
        lightest = min(lightest, line_of(mixture, m)[WEIGHT])
    return lightest


@kernel(
    reads(float64, 3), reads(float64, 2), reads(int64, 1), reads(float64, 2), reads(float64, 3),
    reads(float64, 3), reads(float64, 4), int64, float64, float64, float64, _ROOM,
    writes(float64, 2), writes(float64, 2), writes(int64, 1), writes(float64, 2),
    writes(float64, 3), writes(float64, 3), writes(float64, 1),
)  # fmt: skip
def _fit_each(
    rows: Any, weights: Any, lengths: Any, centres: Any, units: Any,
    draws: Any, limits: Any, flags: int, enough: float, needed: float, tol: float, room: Any,
    lines: Any, flat: Any, seeds: Any, means: Any,
    held: Any, out: Any, out_log_likelihood: Any,
) -> None:  # fmt: skip
    k, d, size = len(seeds), rows.shape[2], out[0].size
    singles, none, rest, (mixtures, _, numbers, _), work = room
    tiles, sparse_below, mass, sums, scatter, no_vector, no_labels, _ = rest
    clusters = lines, seeds, means
    for g in range(len(rows)):
        n = lengths[g]
        x, w, searching, over_bins = rows[g][:n], weights[g][:n], limits[g][0], flags | OVER_BINS
        total = squares = 0.0
        for t in range(n):
            total, squares = total + w[t], squares + w[t] * w[t]
        if not n or total * total < enough * squares:
            continue
        n_effective, least_weight = total * total / squares, needed / total  # the heaviest is 1
        eta = matrix_at(line_of(flat, 1), k, n)
        highest, lowest, chosen, is_easy = -math.inf, math.inf, -math.inf, True
        for start in range(_N_STARTS if k > 1 else 1):
            _k_means(
                x, w, centres[g], units[g, start], draws[start], _LLOYD_STEPS[start], flat, clusters
            )
            score = _short_run(x, w, total, eta, room, searching, over_bins)
            is_easy &= math.isfinite(score) and _lightest(mixtures[BEST]) >= least_weight
            if score > chosen + MARGIN:
                chosen = score
                copy(address(mixtures[BEST]), address(held[0]), size)
            if score > highest:
                copy(address(mixtures[BEST]), address(held[1]), size)
            highest, lowest = max(highest, score), min(lowest, score)
        if not (is_easy and lowest > highest - min(SAME / n_effective, SAME_A_ROW)):
            continue
        log_density, shares = lines[0][:n], matrix_at(line_of(flat, 0), n, k)
        no_sums = no_vector, sums[:0], scatter[:0]
        sweep(
            held[1], x, singles, w, none, tiles, sparse_below,
            *no_sums, log_density, no_labels, shares,
        )  # fmt: skip
        is_gaussian = k == 1 or looks_gaussian(held[1], d, w, n_effective, log_density, shares)
        if not (is_gaussian or (k == 2 and d == 1 and _misfit(x, w, total, held[1]) < _CLOSE)):
            continue
        copy(address(held[0]), address(mixtures[TRIAL]), size)
        score = _solve(x, w, total, room, searching, over_bins, _LOOSE, MOST_RUN_STEPS)
        copy(address(mixtures[BEST]), address(held[0]), size)
        for number in range(0 if is_gaussian else _N_CUTS):
            _cut(x, centres[g, 0], units[g, 0, 0], number, eta)
            is_easy &= _short_run(x, w, total, eta, room, searching, over_bins) < score + MARGIN
        sweep(held[0], x, singles, w, none, *rest)
        if is_easy and maximize(
            mass, sums, scatter, held[0], limits[g][1], flags, work, mixtures[TRIAL]
        ):
            score = _solve(x, w, total, room, limits[g][1], flags, tol, MOST_FINAL_STEPS)
            if numbers[SETTLED] and _lightest(mixtures[BEST]) >= least_weight:
                copy(address(mixtures[BEST]), address(out[g]), size)
                out_log_likelihood[g] = score
