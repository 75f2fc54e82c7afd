"""The search for a mixture of one size: short runs of EM from many starts, and then moves.

The moves are those of split-and-merge EM (Ueda et al., 2000).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.executor import parallel_map
from streamgmm.core.model.family import Components
from streamgmm.core.optimize.solver import Solver
from streamgmm.search import pinning, starts
from streamgmm.search.agreement import have_agreed
from streamgmm.search.moves import Neighbourhood
from streamgmm.search.objective import Fit, SampleObjective
from streamgmm.search.support import rows_needed

# These are the modelled seconds for all starts, one run of EM, all repairs and all resamplings.
_STARTS_EFFORT, _EM_EFFORT, _REPAIR_EFFORT, _RESAMPLING_EFFORT = 0.06, 0.1, 3.0, 0.5
# These are the steps of EM from a start, after a move, and on a random half of the rows.
SHORT_STEPS, _TRIAL_STEPS, _RESAMPLED_STEPS = 10, 30, 4
MOST_RUN_STEPS = 300  # This bounds a run to convergence, however cheap a step is.
_PATIENCE = 6  # The repairs end when this many moves in a row have failed.
_RESAMPLING_PATIENCE = 64  # The resampling ends after this many failures in a row.
_NO_CHANGE_MISSES = 8  # A resampling that ends where it began counts as this many failures.
_NEARLY_EQUAL = 10.0  # Resampling continues from an optimum within this many nats of the best.
AUTO_METHODS = "auto", "ranges", "kmeans", "random", "random_from_data"
_APART_LOSS = 0.2  # Merging Gaussians 4 to 5 sds apart loses this for each unit of weight.


def search_size(k: int, d: int, diagonal: bool) -> int:
    """Return how many rows are enough to tell a good optimum from a poor one."""
    return max(8192, 50 * k * (3 if diagonal else d + 1))


class Search:
    """Searches for the mixture with the highest objective, from starts drawn by ``method``.

    ``effort`` scales how many starts and moves are tried. A move must gain at least ``least_gain``.
    """

    def __init__(
        self,
        objective: SampleObjective,
        rng: np.random.Generator,
        method: str = "auto",
        effort: float = 1.0,
        least_gain: float = -math.inf,
    ) -> None:
        self.objective, self.rng, self._method, self._effort = objective, rng, method, effort
        self._least_gain = least_gain
        self._last: Neighbourhood | None = None

    def best(self, k: int, other: Components | None = None, patience: int | None = None) -> Fit:
        """Return the best fit of ``k`` components that is found. ``other`` is one more start.

        If ``patience`` is given, the only moves are swaps (see ``repair``), and the search stops
        when that many have failed in a row.
        """
        fits: list[Fit] = []
        others = [other] if other else []
        for _, fit in self._short_runs(k):
            fits.append(fit)
            if self._effort <= 1 and have_agreed(fits, self.objective):
                return self._best_run([self.objective.better(*fits).mixture, *others])
        leading = [min(fits, key=_highest_first).mixture, *others]
        fit = self.repair(self._best_run(leading), patience)
        if k > 1 and patience is None and (moved := self._resampled(fit)) is not fit:
            fit = self.repair(moved)
        return fit

    def best_start(self, k: int) -> Components:
        """Return the start from which a few steps of EM reach the highest objective."""
        return min(self._short_runs(k), key=lambda run: _highest_first(run[1]))[0]

    def _short_runs(self, k: int) -> Iterator[tuple[Components, Fit]]:
        """Yield starts, each with the fit that a few steps of EM reach from it."""
        objective, effort = self.objective, _STARTS_EFFORT * self._effort / (2 * SHORT_STEPS)
        count = objective.steps_within(effort, k, 2, 16) if k > 1 else 1
        methods = AUTO_METHODS if self._method == "auto" else [self._method]
        seed = self._seed()

        def run(number: int) -> tuple[Components, Fit]:
            rng = np.random.default_rng([seed, number])
            start = starts.draw(objective, k, methods[number % len(methods)], rng)
            return start, objective.run_em(start, SHORT_STEPS)

        return parallel_map(run, range(count), SHORT_STEPS * objective.sweep_cost(k), may_stop=True)

    def _seed(self) -> int:
        """Draw a seed for one job, so that its random numbers do not depend on other jobs."""
        return int(self.rng.integers(2**62))

    def _resampled(self, fit: Fit) -> Fit:
        """Refit on a random half of the rows and then on all, for as long as that helps.

        Where rows are few, a component bends toward each of its rows, so EM never reassigns one.
        A row that is left out for a few steps can then join the component that suits it best.
        """
        objective, current, misses = self.objective, fit, 0
        effort = _RESAMPLING_EFFORT * self._effort / _TRIAL_STEPS
        for _ in range(objective.steps_within(effort, len(fit.mixture), 0, 200)):
            half = np.flatnonzero(self.rng.random(len(objective.rows)) < 0.5)
            if misses >= _RESAMPLING_PATIENCE or not len(half):
                break
            solver = Solver(objective.rows.take(half), objective.m_step)
            start = solver.solve(current.mixture, 0.0, _RESAMPLED_STEPS).mixture
            trial, margin = objective.run_em(start, _TRIAL_STEPS), objective.margin(start)
            misses += _NO_CHANGE_MISSES if abs(trial.score - current.score) < 10 * margin else 1
            if better := self._confirmed(trial, fit):
                fit, misses = better, 0
            if trial.score > fit.score - _NEARLY_EQUAL / objective.rows.effective_size:
                current = trial
        return fit

    def _confirmed(self, trial: Fit, fit: Fit) -> Fit | None:
        """Return ``trial`` run to convergence if it beats ``fit`` before and after, else None."""
        needed = fit.score + max(self.objective.margin(trial.mixture), self._least_gain)
        if trial.score > needed and (trial := self.run_em(trial.mixture)).score > needed:
            return trial
        return None

    def run_em(self, start: Components) -> Fit:
        """Run EM from the start until it converges, or until its share of the effort is spent."""
        return self._best_run([start])

    def _best_run(self, mixtures: list[Components], steps: int | None = None) -> Fit:
        """Run EM from each mixture, and return the best fit."""
        objective, k = self.objective, len(mixtures[0])
        steps = steps or objective.steps_within(_EM_EFFORT * self._effort, k, 30, MOST_RUN_STEPS)
        return objective.better(*objective.run_each(mixtures, k, steps))

    def repair(self, fit: Fit, patience: int | None = None) -> Fit:
        """Merge two components and split another (a swap), for as long as that helps.

        ``patience`` is as in ``best``. Without it, moves of several splits are tried too.
        """
        *_, fit = self.repairs(fit, patience)
        return fit

    def repairs(self, fit: Fit, patience: int | None) -> Iterator[Fit]:
        """Run ``repair`` in stages, so that a stream can pause. Yield the best fit after each."""
        yield fit
        k, d = fit.mixture.means.shape
        effort, least = _REPAIR_EFFORT * self._effort / _TRIAL_STEPS, 4
        if len(self.objective.rows) < k * rows_needed(d, fit.mixture.family) / 2:
            effort, least = effort / k, 0  # Every component is singular, so moves mean little.
        allowance = self.objective.steps_within(effort, k, least, 20 + 2 * k)
        while k > 1 and allowance > 0 and patience != 0:
            around, objective = self._around(fit.mixture), self.objective
            around.splits()
            yield fit
            swaps = islice(self._swaps(around), min(patience or _PATIENCE, allowance))
            larger = self._multiple_splits(around) if patience is None else ()
            trials = chain(
                objective.run_each(swaps, k, _TRIAL_STEPS, may_stop=True),
                parallel_map(self._merged_back, larger, _TRIAL_STEPS * objective.sweep_cost(k)),
            )
            for trial in trials:
                allowance -= 1
                better = self._confirmed(trial, fit)
                yield (fit := better or fit)
                if better:
                    break
            else:
                break

    def grown(self, fit: Fit, tries: int = 2) -> Fit:
        """Return a fit with one component more, from the most promising splits."""
        around = self._around(fit.mixture)
        options = [around.after(None, ([k], split)) for k, split in around.splits()[:tries]]
        options = options or [starts.draw(self.objective, len(fit.mixture) + 1, "auto", self.rng)]
        return self._best_run(options, _TRIAL_STEPS)

    def shrunk(self, fit: Fit) -> Fit:
        """Return a fit with one component fewer, from the cheapest merges."""
        around = self._around(fit.mixture)
        return self._best_run([around.after(merge) for merge in around.merges[:2]], _TRIAL_STEPS)

    def has_overlap(self, mixture: Components) -> bool:
        """Return whether components overlap so much that more rows might favour another fit."""
        merges, weights = self._around(mixture).merges, mixture.weights
        return any(merge.loss < _APART_LOSS * weights[list(merge.pair)].sum() for merge in merges)

    def _around(self, mixture: Components) -> Neighbourhood:
        """Return the moves around a mixture, reusing those of the last one where possible."""
        if self._last is None or self._last.mixture is not mixture:
            self._last = Neighbourhood(self.objective, mixture, self._seed(), self._last)
        return self._last

    def _swaps(self, around: Neighbourhood) -> Iterator[Components]:
        """Yield the starts that one merge and one split give, the most promising first."""
        mixture = around.mixture
        merges, splits = around.merges[:4], around.splits()[:4]
        options = [
            (split.gain, merge, [k], split)
            for merge in merges
            for k, split in splits
            if k not in merge.pair
        ]
        pairs = [list(merge.pair) for merge in merges[:2]]  # A merged pair may be split again.
        for merge, split in zip(merges, around.split_each(pairs), strict=False):
            if split:
                options.append((split.gain, merge, list(merge.pair), split))
        options.sort(key=lambda option: round(option[1].loss - option[0], 7))
        for gain, merge, old, split in options:
            # More EM recovers some of a merge's loss, unless the components are well separated.
            most_loss = 3 * max(gain, 0) + _APART_LOSS * mixture.weights[list(merge.pair)].sum()
            if gain > self._least_gain and merge.loss < most_loss:
                yield around.after(merge if len(old) == 1 else None, (old, split))

    def _multiple_splits(self, around: Neighbourhood) -> Iterator[tuple[Components, int]]:
        """Yield mixtures with several components split, each with its number of splits.

        ``_merged_back`` completes such a move, which can reach optima that one swap cannot.
        """
        mixture = around.mixture
        if len(mixture) < 3 or not self.has_overlap(mixture):
            return
        splits = around.splits()
        count = min(2 + len(mixture) // 16, len(self.objective.rows) - len(mixture))
        heaviest = sorted(splits, key=lambda item: -round(mixture.weights[item[0]], 6))
        for chosen in heaviest[:count], splits[:count]:
            yield around.after(None, *(([k], split) for k, split in chosen)), len(chosen)

    def _merged_back(self, move: tuple[Components, int]) -> Fit:
        """Return to the original size, by merging the cheapest pair once for each split. Run EM."""
        (mixture, count), objective = move, self.objective
        for _ in range(count):
            around = Neighbourhood(objective, objective.run_em(mixture, SHORT_STEPS).mixture, 0)
            mixture = around.after(around.merges[0])
        return objective.run_em(mixture, _TRIAL_STEPS)


def _highest_first(fit: Fit) -> float:
    """Return a sort key for the fit. It is rounded, so that the first of nearly equal fits wins."""
    return -round(fit.score, 5)


def standard_order(means: Array) -> Array:
    """Return the order of standardized (..., K, D) means: by the first feature, then the next."""
    return np.lexsort(np.moveaxis(np.round(means, 6), -1, 0)[::-1])


def in_standard_order(mixture: Components, objective: SampleObjective) -> Components:
    """Order the components by their means, so that their indices do not depend on the seed."""
    order = standard_order((mixture.means - objective.centre) / objective.units)
    if objective.has_pinned_components:
        return pinning.in_order(mixture, order, objective.rows, objective.constraints.fixed)
    return mixture.take(order)
