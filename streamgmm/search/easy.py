"""Fits many small data sets in one kernel, with no Python between one and the next.

For each set it runs the first stage of ``Search.best``, with the same kernels and random numbers:
a few k-means starts, and a short run of EM from each. If they agree, the fit is finished. Any other
set is left for the whole search.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import float64, int64, types

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import helper, kernel, reads, writes
from streamgmm.core.compile.pointers import copy, line_of
from streamgmm.core.compile.simd import address, matrix_at
from streamgmm.core.estep.base import Outputs
from streamgmm.core.estep.complete import BUFFERS, buffers, sweep_complete
from streamgmm.core.estep.driver import INPUTS, inputs_of
from streamgmm.core.model.family import Family
from streamgmm.core.model.packed import MEAN, WEIGHT, empty_lines, factorize, unpack
from streamgmm.core.mstep.clipping import OVER_BINS
from streamgmm.core.mstep.floor import Floor
from streamgmm.core.mstep.maximize import MStep, maximize
from streamgmm.core.optimize.lbfgs import BEST, SETTLED, STATE, TRIAL
from streamgmm.core.optimize.solver import solve_complete, solver_state
from streamgmm.search.agreement import (
    ROWS_FOR_EACH_PARAMETER,
    SAME,
    SAME_A_ROW,
    looks_gaussian,
    n_agreeing,
)
from streamgmm.search.kmeans import TILE, draws_for, lloyd_kernel, seed_kernel
from streamgmm.search.objective import MARGIN, MOST_FINAL_STEPS, TOLERANCE
from streamgmm.search.optimum import AUTO_METHODS, MOST_RUN_STEPS, SHORT_STEPS, standard_order
from streamgmm.search.starts import LLOYD_STEPS, start_from
from streamgmm.search.support import rows_needed
from streamgmm.search.tables import Tables

_N_STARTS = n_agreeing(1)
_LLOYD_STEPS = tuple(LLOYD_STEPS[method] for method in AUTO_METHODS[:_N_STARTS])
_N_CUTS, _N_BINS = 5, 32  # These count the ways to ``_cut``, and the bins of ``_misfit``.
_MOST_KL = 0.1  # With a larger ``_misfit``, the data may have narrow clusters that no cut finds.


class EasyFits(NamedTuple):
    """The ``index`` of the sets that were easy, and the results for those, in standard order."""

    index: Array  # type: ignore[assignment]
    weights: Array
    means: Array
    covariances: Array
    log_likelihood: Array
    resolution: Array


def easy_fits(
    tables: Tables, k: int, family: Family, ridge: float | None, resolution: Array | None,
    rng: np.random.Generator, tol: float,
) -> EasyFits:  # fmt: skip
    """Fit ``k`` components to each easy set. The covariance type must not be spherical.

    ``rng`` must be seeded like that of ``Search``, so that both give the same fits.
    """
    (count, n, d), variances, spacing = tables.rows.shape, tables.variances.ravel(), tables.spacing
    steps = spacing.step if resolution is None else np.tile(resolution, count)
    # The floor treats each column on its own, so one floor serves all sets.
    floor = Floor.of_columns(tables.means.ravel(), variances, ridge, spacing.robust_variance)
    m_steps = [
        MStep(family, floor.with_resolution(steps, variances), each) for each in (True, False)
    ]
    limits = np.array([each.limits for each in m_steps]).reshape(2, -1, count, d)
    sds = np.sqrt(np.where(floor.constant, 1, variances)).reshape(count, d)
    units = np.stack([sds, np.maximum(tables.ranges, sds), np.ones_like(sds)], axis=1)
    seed = int(rng.integers(2**62))
    draws = np.array([draws_for(k, np.random.default_rng([seed, i])) for i in range(_N_STARTS)])
    lengths = np.where(floor.constant.reshape(count, d).any(axis=1), 0, tables.lengths)
    one = empty_lines(k, d, family.diagonal)
    packed, scores = np.zeros((count, *one.shape)), np.full(count, np.nan)
    lines, flat = np.empty((4, n + TILE)), np.empty((2, n * max(k, d)))
    room = lines, flat, np.zeros(k, np.int64), np.empty((k, d))
    _fit_each(
        tables.rows, tables.weights, lengths, tables.means, units, draws,
        limits.transpose(2, 0, 1, 3).copy(), m_steps[1].flags,
        ROWS_FOR_EACH_PARAMETER * family.n_parameters(k, d), rows_needed(d, family), tol,
        inputs_of(tables.rows[0], None), buffers(n, one, d, Outputs(True)), solver_state(one, d),
        room, np.zeros((2, *one.shape)), packed, scores,
    )  # fmt: skip
    easy = np.flatnonzero(np.isfinite(scores))
    offsets = packed[easy, :, MEAN : MEAN + d] - tables.means[easy, None]
    order = standard_order(offsets / sds[easy, None])
    parameters = unpack(np.take_along_axis(packed[easy], order[..., None], axis=1), d, family)
    return EasyFits(easy, *parameters, scores[easy], steps.reshape(count, d)[easy])


@helper
def _solve(problem: Any, steps: int) -> float:
    """Run EM on the search's objective from the solver's trial, and return the value reached."""
    total, inputs, allocated, state, limits, flags = problem
    return solve_complete(total, inputs, allocated, state, limits, flags, TOLERANCE, steps)  # type: ignore[no-any-return]


@helper
def _short_run(problem: Any, eta: Any) -> float:
    """Run a few steps from these responsibilities. Return the objective, or NaN if that fails."""
    _, inputs, allocated, state, limits, flags = problem
    if not start_from(eta, inputs, allocated, limits, flags, state[4], state[0][TRIAL]):
        return math.nan
    return _solve(problem, SHORT_STEPS)  # type: ignore[no-any-return]


@helper
def _k_means(x: Any, w: Any, centre: Any, units: Any, draws: Any, steps: int, room: Any) -> None:
    """Cluster the rows ``x``, of weights ``w``. Write 0/1 responsibilities to ``room[1][1]``."""
    (n, d), (lines, flat, seeds, means) = x.shape, room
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
    """Write to ``eta`` a division of the sorted values ``x`` in two, as a start for EM.

    The ``number`` chooses the cut. Cuts 0 to 2 are at -1, 0 and 1 sd from the centre, 3 is halfway
    to the farthest row, and 4 separates the values within one sd from the rest.
    """
    n = len(x)
    far = x[0, 0] if centre - x[0, 0] > x[n - 1, 0] - centre else x[n - 1, 0]
    edge = (far + centre) / 2 if number == 3 else centre + (number - 1) * sd
    for t in range(n):
        eta[0, t] = abs(x[t, 0] - centre) > sd if number == 4 else x[t, 0] > edge
        eta[1, t] = 1 - eta[0, t]


@helper
def _misfit(x: Any, w: Any, total: float, mixture: Any) -> float:
    """Return the Kullback-Leibler divergence of a histogram of sorted ``x`` from the mixture."""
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
def _smallest_weight(mixture: Any) -> float:
    lightest = 1.0
    for m in range(len(mixture)):
        lightest = min(lightest, line_of(mixture, m)[WEIGHT])
    return lightest


# The scratch space of k-means has work lines, its points and its result, the seeds and the centres.
_ROOM = types.Tuple((writes(float64, 2), writes(float64, 2), writes(int64, 1), writes(float64, 2)))


@kernel(
    reads(float64, 3), reads(float64, 2), reads(int64, 1), reads(float64, 2), reads(float64, 3),
    reads(float64, 3), reads(float64, 4), int64, float64, float64, float64, INPUTS, BUFFERS, STATE,
    _ROOM, writes(float64, 3), writes(float64, 3), writes(float64, 1), on_demand=True,
)  # fmt: skip
def _fit_each(
    rows: Any, weights: Any, lengths: Any, centres: Any, units: Any, draws: Any, limits: Any,
    flags: int, enough: float, needed: float, tol: float, template: Any, allocated: Any,
    state: Any, room: Any, held: Any, out: Any, out_log_likelihood: Any,
) -> None:  # fmt: skip
    """Write the mixture and the log-likelihood of each easy set. Other sets are skipped.

    An easy set has ``enough`` rows in all, and ``needed`` rows in each component. ``limits`` has
    two tables for each set: for the search's M-step, and for the paper's. ``template`` supplies the
    E-step's unused inputs. ``held`` is scratch space for two short runs: the one that wins by the
    margin, and the one with the highest score.
    """
    k, d, size, mixtures = out.shape[1], rows.shape[2], out[0].size, state[0]
    mass, sums, scatter, _, no_labels, _ = allocated[2]
    for g in range(len(rows)):
        n = lengths[g]
        x, w, total, squares = rows[g][:n], weights[g][:n], 0.0, 0.0
        for t in range(n):
            total, squares = total + w[t], squares + w[t] * w[t]
        if not n or total * total < enough * squares:
            continue
        inputs, eta = (x, template[1], w, template[3]), matrix_at(line_of(room[1], 1), k, n)
        problem = total, inputs, allocated, state, limits[g][0], flags | OVER_BINS
        n_effective, least_weight = total * total / squares, needed / total  # The largest w is 1.
        highest, lowest, chosen, is_easy = -math.inf, math.inf, -math.inf, True
        for start in range(_N_STARTS if k > 1 else 1):
            _k_means(x, w, centres[g], units[g, start], draws[start], _LLOYD_STEPS[start], room)
            score = _short_run(problem, eta)
            is_easy &= math.isfinite(score) and _smallest_weight(mixtures[BEST]) >= least_weight
            if score > chosen + MARGIN:
                chosen = score
                copy(address(mixtures[BEST]), address(held[0]), size)
            if score > highest:
                copy(address(mixtures[BEST]), address(held[1]), size)
            highest, lowest = max(highest, score), min(lowest, score)
        if not (is_easy and lowest > highest - min(SAME / n_effective, SAME_A_ROW)):
            continue
        log_density, shares = room[0][0][:n], matrix_at(line_of(room[1], 0), n, k)
        per_row = mass[:0], sums[:0], scatter[:0], log_density, no_labels, shares
        sweep_complete(held[1], inputs, (allocated[0], allocated[1], per_row))
        is_gaussian = k == 1 or looks_gaussian(held[1], d, w, n_effective, log_density, shares)
        # Two components in one feature have so few moves that all of them can be tried here.
        if not (is_gaussian or (k == 2 and d == 1 and _misfit(x, w, total, held[1]) < _MOST_KL)):
            continue
        copy(address(held[0]), address(mixtures[TRIAL]), size)
        factorize(mixtures[TRIAL], d, 0, k)  # This removes the bin penalties. The solver adds them.
        score = _solve(problem, MOST_RUN_STEPS)
        copy(address(mixtures[BEST]), address(held[0]), size)
        for number in range(0 if is_gaussian else _N_CUTS):
            _cut(x, centres[g, 0], units[g, 0, 0], number, eta)
            is_easy &= _short_run(problem, eta) < score + MARGIN
        sweep_complete(held[0], inputs, allocated)
        final = limits[g][1]
        if is_easy and maximize(
            mass, sums, scatter, held[0], final, flags, state[4], mixtures[TRIAL]
        ):
            score = solve_complete(
                total, inputs, allocated, state, final, flags, tol, MOST_FINAL_STEPS
            )
            if state[2][SETTLED] and _smallest_weight(mixtures[BEST]) >= least_weight:
                copy(address(mixtures[BEST]), address(out[g]), size)
                out_log_likelihood[g] = score
