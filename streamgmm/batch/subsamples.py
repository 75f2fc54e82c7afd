"""Nested samples between the survey's and the data. A mixture climbs them before the next pass."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamgmm.batch.retained import Retained, Share, top_fraction
from streamgmm.batch.survey import Survey
from streamgmm.core.arrays import in_user_units
from streamgmm.core.data.rows import Rows
from streamgmm.core.data.validation import Tally
from streamgmm.core.estep.blocks import Blocks
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.moments import Moments
from streamgmm.core.optimize.solver import AcceleratedEM
from streamgmm.engine.persisted import Persisted
from streamgmm.search.objective import Fit, SampleObjective
from streamgmm.search.sampling import RankedRows, is_drawn
from streamgmm.search.spare import with_spare_moved

LEAST_RISE, _RISE = 2, 8  # of a rung over the survey's sample, and over the rung below
LEVEL_STEPS = 150  # the most, for one solve
_SOLVED = 1e-3  # of what a mixture gains by fitting a rung's noise
_IN_REACH, _DISTINCT, _MOST_RUNNING = 0.5, 0.005, 4  # the first two are of that too
_MOST_MOVES = 3  # of spare components, on the top rung
_BLOCK_ROWS, _MOST_BLOCKS = 2**14, 64
_FEW_VALUES = 2**21  # the client sweeps so many sooner than a cluster answers


class Level(NamedTuple):
    rows: Rows | Blocks
    n_rows: float


@dataclass(frozen=True, eq=False)
class Subsamples:
    """A rung is the survey's sample together with a uniform one, from the rows ``retained``.

    The two are drawn by the same random numbers, so a row's chance is the greater of its two.
    Heavy rows and rare ones therefore count as well as they do in the survey.
    """

    survey: Survey
    tally: Tally
    room: float
    retained: Retained | None

    @cached_property
    def levels(self) -> list[Level]:
        """From the lowest up. There are none unless the data is far larger than the sample."""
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
                groups.append((partial(_block, own, start, stop), overlapping))
            held = retained.shares.joined(replace(retained.keeping, fraction=fraction).of, groups)
            if fraction * n_rows * sample.table.shape[1] < _FEW_VALUES:
                held = held.here()
            levels.append(Level(Blocks(partial(_apply, held, rest.rows)), fraction * n_rows))
            fraction /= _RISE
        return levels[::-1]

    def refit(
        self, rivals: list[Gaussians], objective: SampleObjective, effort: float
    ) -> Gaussians:
        """Take optima of the sample to those of each rung in turn; the one that ends highest.

        A rival is left behind once it is lower than a rung's noise can explain. The top rung
        may tell apart what the sample could not, so it is offered the components that are spare.
        """
        for level in self.levels:
            noise = rivals[0].n_parameters / level.n_rows
            solve = partial(_solved, level, objective, _SOLVED * noise, int(effort * LEVEL_STEPS))
            fits = list(map(solve, rivals))
            rivals = in_the_running(fits, noise)
        best = next(fit for fit in fits if fit.mixture is rivals[0])
        for _ in range(_MOST_MOVES):
            moved = with_spare_moved(best.mixture, objective)
            if not moved or (fit := solve(moved)).score < best.score + _DISTINCT * noise:
                break
            best = fit
        return best.mixture


def _solved(
    level: Level, objective: SampleObjective, tol: float, steps: int, start: Gaussians
) -> Fit:
    mixture = AcceleratedEM(level.rows, objective.final_step).solve(start, tol, steps).mixture
    return Fit(mixture, objective.unfinished(mixture, level.rows).score)


def in_the_running(fits: list[Fit], noise: float) -> list[Gaussians]:
    """The distinct optima that are about as high as any, the highest first."""
    fits = sorted(fits, key=lambda fit: -round(fit.score, 8))
    lowest, kept = fits[0].score - _IN_REACH * noise, fits[:1]
    for fit in fits:
        if lowest < fit.score < kept[-1].score - _DISTINCT * noise:
            kept.append(fit)
    return [fit.mixture for fit in kept[:_MOST_RUNNING]]


def _block(shared: RankedRows, start: int, stop: int, *shares: Share) -> Rows:
    """The uniform sample's rows in a range of positions, each weighted by one over its chance.

    They are in order, so that no bit of a sweep depends on the chunks of the data.
    """
    tables, weights = [shared.table[:0].astype(np.float32)], [shared.weights[:0]]
    places = [shared.positions[:0]]
    for share in shares:
        for block, positions in share.blocks:
            inside = np.flatnonzero((start <= positions) & (positions < stop))
            rows = block.take(inside)
            tables.append(rows.table)
            weights.append(
                in_user_units(rows.alpha, rows.exponent - shared.exponent) / share.fraction
            )
            places.append(positions[inside])
    positions, alpha, joined = map(np.concatenate, (places, weights, tables))
    at = shared.positions.searchsorted(positions)
    both = np.flatnonzero(np.append(shared.positions, -1)[at] == positions)
    alpha[both] = np.minimum(alpha[both], shared.weights[at[both]])
    rows = Rows(joined, alpha, shared.exponent, bool(np.isnan(joined).any()), shared.auxiliary)
    return rows.take(positions.argsort(kind="stable"))


def _apply(held: Persisted, rest: Rows, function: Callable[[Rows], Moments]) -> list[Moments]:
    return [*held.gather(function), function(rest)]
