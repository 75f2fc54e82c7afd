"""Nested subsamples, larger than the survey's sample, on which a mixture is refitted.

Each level brings the mixture nearer to the optimum on all of the data, which saves passes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from streamgmm.batch.retained import KeptRows, Retained, top_fraction
from streamgmm.batch.survey import Survey
from streamgmm.core.arrays import in_user_units
from streamgmm.core.data.rows import Rows
from streamgmm.core.data.validation import Tally
from streamgmm.core.estep.sweeps import Blocks
from streamgmm.core.model.family import Components
from streamgmm.core.optimize.solver import Solver
from streamgmm.engine.persisted import Persisted
from streamgmm.search.objective import Fit, SampleObjective
from streamgmm.search.redundant import with_redundant_moved
from streamgmm.search.sampling import RankedRows, is_drawn

LEAST_RISE = 2  # The lowest level has at least this many times the rows of the survey's sample.
_RISE = 8  # Each level has this many times the rows of the level below.
LEVEL_STEPS = 150  # A solve on a level takes at most this many steps.
# These are fractions of what a mixture gains by fitting a level's noise: the tolerance of a solve,
# how far behind the best a mixture may be, and how far apart two must be to count as distinct.
_SOLVED, _IN_REACH, _DISTINCT = 1e-3, 0.5, 0.005
_MOST_KEPT = 4  # This many mixtures at most go on to the next level.
_MOST_MOVES = 3  # This many redundant components at most are moved, on the top level.
_BLOCK_ROWS, _MOST_BLOCKS = 2**14, 64  # A level has blocks of this size, but at most this many.
_FEW_VALUES = 2**21  # A level with fewer values is swept faster here than on a cluster.


class Level(NamedTuple):
    """One of the nested subsamples. ``n_rows`` is the expected size of its uniform sample."""

    rows: Rows | Blocks
    n_rows: float


@dataclass(frozen=True, eq=False)
class Subsamples:
    """Builds the levels: each is the survey's sample plus a uniform sample of ``retained`` rows.

    Both samples use the same random numbers, so a row's probability of being in a level is the
    greater of its two probabilities. Heavy and rare rows are therefore represented as well as in
    the survey. ``room`` is the number of rows that memory may hold.
    """

    survey: Survey
    tally: Tally
    room: float
    retained: Retained | None

    @cached_property
    def levels(self) -> list[Level]:
        """The levels from the smallest up. Only data far larger than the sample has any."""
        retained, sample, n_rows = self.retained, self.survey.sample, self.tally.n_used
        if retained is None or self.survey.complete:
            return []
        sample, seed, levels = sample.take(sample.positions.argsort()), retained.keeping.seed, []
        fraction = min(top_fraction(self.tally.n_rows, self.room), retained.fraction)
        while fraction * n_rows >= LEAST_RISE * len(sample):
            count = min(math.ceil(fraction * n_rows / _BLOCK_ROWS), _MOST_BLOCKS)
            is_shared = is_drawn(sample.positions, seed, fraction)
            shared, rest = (sample.take(np.flatnonzero(each)) for each in (is_shared, ~is_shared))
            edges = sample.positions[len(sample) * np.arange(1, count) // count]
            (firsts, lasts), groups = retained.spans.T, []
            for start, stop in pairwise([0, *edges, lasts.max() + 1]):
                own = shared.take(np.arange(*shared.positions.searchsorted([start, stop])))
                overlapping = np.flatnonzero((firsts < stop) & (lasts >= start)).tolist()
                groups.append((partial(_level_block, own, start, stop), overlapping))
            held = retained.shares.joined(replace(retained.keeping, fraction=fraction).of, groups)
            if fraction * n_rows * sample.table.shape[1] < _FEW_VALUES:
                held = held.here()
            levels.append(Level(Blocks(partial(_on_level, held, rest.rows)), fraction * n_rows))
            fraction /= _RISE
        return levels[::-1]

    def refit(
        self, mixtures: list[Components], objective: SampleObjective, effort: float
    ) -> Components:
        """Refit optima of the sample on each level in turn, and return the one that ends highest.

        A mixture is dropped once it is lower than noise can explain. The top level may separate
        clusters that the sample could not, so redundant components are moved there.
        """
        for level in self.levels:
            noise = mixtures[0].n_free / level.n_rows
            solve = partial(_run_em, level, objective, _SOLVED * noise, int(effort * LEVEL_STEPS))
            fits = list(map(solve, mixtures))
            mixtures = near_the_best(fits, noise)
        best = next(fit for fit in fits if fit.mixture is mixtures[0])
        for _ in range(_MOST_MOVES):
            moved = with_redundant_moved(best.mixture, objective)
            if not moved or (fit := solve(moved)).score < best.score + _DISTINCT * noise:
                break
            best = fit
        return best.mixture


def _run_em(
    level: Level, objective: SampleObjective, tol: float, steps: int, start: Components
) -> Fit:
    """Run EM on one level, and score the result by the search's objective."""
    mixture = Solver(level.rows, objective.final_step).solve(start, tol, steps).mixture
    return Fit(mixture, objective.unfinished(mixture, level.rows).score)


def near_the_best(fits: list[Fit], noise: float) -> list[Components]:
    """Return the distinct mixtures whose scores are within ``noise`` of the best, highest first."""
    fits = sorted(fits, key=lambda fit: -round(fit.score, 8))
    lowest, kept = fits[0].score - _IN_REACH * noise, fits[:1]
    for fit in fits:
        if lowest < fit.score < kept[-1].score - _DISTINCT * noise:
            kept.append(fit)
    return [fit.mixture for fit in kept[:_MOST_KEPT]]


def _level_block(shared: RankedRows, start: int, stop: int, *shares: KeptRows) -> Rows:
    """Return one block of a level: the rows of the ``shares`` from position ``start`` to ``stop``.

    Each weight is divided by the row's probability of being drawn. ``shared`` has the rows that are
    in the survey's sample too. Rows are sorted, so that the chunks do not affect rounding.
    """
    tables, weights = [shared.table[:0].astype(np.float32)], [shared.weights[:0]]
    places = [shared.positions[:0]]
    for share in shares:
        for block, positions in share.blocks:
            inside = np.flatnonzero((start <= positions) & (positions < stop))
            rows = block.take(inside)
            tables.append(rows.table)
            alpha = in_user_units(rows.alpha, rows.exponent - shared.exponent)
            weights.append(alpha / share.fraction)
            places.append(positions[inside])
    positions, alpha, joined = map(np.concatenate, (places, weights, tables))
    at = shared.positions.searchsorted(positions)
    both = np.flatnonzero(np.append(shared.positions, -1)[at] == positions)
    alpha[both] = np.minimum(alpha[both], shared.weights[at[both]])
    rows = Rows(joined, alpha, shared.exponent, bool(np.isnan(joined).any()), shared.auxiliary)
    return rows.take(positions.argsort(kind="stable"))


def _on_level(held: Persisted, rest: Rows, function: Callable[[Rows], Any]) -> list[Any]:
    """Apply a function to a level's blocks, and then to the rest of the survey's sample."""
    return [*held.gather(function), function(rest)]
