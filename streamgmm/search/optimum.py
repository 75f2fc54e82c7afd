"""The search for one size of mixture: short runs from many starts, then repairs of the best."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from streamgmm.core.executor import parallel_map
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.optimize.solver import AcceleratedEM
from streamgmm.search import pinning, starts
from streamgmm.search.agreement import have_agreed
from streamgmm.search.moves import Neighbourhood
from streamgmm.search.objective import MARGIN, Fit, SampleObjective
from streamgmm.search.support import rows_needed

# Modelled seconds (see objective.py) for all starts, one run of EM, all repairs, all resamplings.
_STARTS_EFFORT, _EM_EFFORT, _REPAIR_EFFORT, _RESAMPLING_EFFORT = 0.06, 0.1, 3.0, 0.5
SHORT_STEPS, _TRIAL_STEPS, _RESAMPLED_STEPS = 10, 30, 4
MOST_RUN_STEPS = 300  # of a run to its end, however cheap they are
_PATIENCE = 6  # moves that may fail in a row
_RESAMPLING_PATIENCE = 64  # misses in a row
_LED_BACK = 8  # what a miss counts if it ends where it began, as it does when rows are many
_NEARLY_EQUAL = 10.0  # nats over all rows: resampling goes on from an optimum this near the best
_TIE = 0.25  # nats over all distinct rows
_RUNNER_UP = 0.1  # nats a row: the second of the short runs goes on if it is this near the first
AUTO_METHODS = "auto", "ranges", "kmeans", "random", "random_from_data"
_APART = 0.2  # loss a unit of weight on merging two Gaussians some four to five sds apart


def search_size(k: int, d: int, diagonal: bool) -> int:
    """Rows enough to tell a good optimum from a poor one."""
    return max(8192, 50 * k * (3 if diagonal else d + 1))


class Search:
    """``effort`` scales how many starts and moves are tried. A move must gain ``least_gain``."""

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

    def best(self, k: int, other: Gaussians | None = None, patience: int | None = None) -> Fit:
        """The best mixture of ``k`` components that can be found, also trying an ``other``.

        A ``patience`` asks for a quick search: swaps alone, until so many have failed in a row.
        """
        fits: list[Fit] = []
        for _, fit in self._short_runs(k):
            fits.append(fit)
            if self._effort <= 1 and have_agreed(fits, self.objective):
                rivals = [self.objective.better(*fits).mixture, *([other] if other else [])]
                return self._best_run(rivals)
        fits.sort(key=_most_promising)
        leading = [fit.mixture for fit in fits[:2] if fit.score > fits[0].score - _RUNNER_UP]
        if other is not None:
            leading[1:] = [other]
        fit = self.repair(self._best_run(leading), patience)
        if k > 1 and patience is None and (moved := self._resampled(fit)) is not fit:
            fit = self.repair(moved)
        return self._likeliest_of_equals(fit, fits)

    def best_start(self, k: int) -> Gaussians:
        """The start that a few steps take highest."""
        return min(self._short_runs(k), key=lambda run: _most_promising(run[1]))[0]

    def _likeliest_of_equals(self, best: Fit, others: list[Fit]) -> Fit:
        """On a handful of rows the objective is all but tied. The plain likelihood then decides."""
        objective = self.objective
        equals = [each for each in others if each.score > best.score - _TIE / len(objective.rows)]
        if _TIE / len(objective.rows) < MARGIN or len(best.mixture) == 1 or not equals:
            return best

        def likelihood(fit: Fit) -> Fit:
            plain = objective.rows.score(objective.finished(fit.mixture))
            return Fit(fit.mixture, plain - objective.penalty(fit.mixture))

        likeliest = objective.better(*map(likelihood, [best, *equals])).mixture
        return next(each for each in (best, *equals) if each.mixture is likeliest)

    def _short_runs(self, k: int) -> Iterator[tuple[Gaussians, Fit]]:
        """Starts, each with where a few steps take it."""
        objective, effort = self.objective, _STARTS_EFFORT * self._effort / (2 * SHORT_STEPS)
        count = objective.steps_within(effort, k, 2, 16) if k > 1 else 1
        methods = AUTO_METHODS if self._method == "auto" else [self._method]
        seed = self._seed()

        def run(number: int) -> tuple[Gaussians, Fit]:
            rng = np.random.default_rng([seed, number])
            start = starts.draw(objective, k, methods[number % len(methods)], rng)
            return start, objective.run_em(start, SHORT_STEPS)

        return parallel_map(run, range(count), SHORT_STEPS * objective.sweep_cost(k), may_stop=True)

    def _seed(self) -> int:
        """For work that has randomness of its own, as it may be done in any order or in vain."""
        return int(self.rng.integers(2**62))

    def _resampled(self, fit: Fit) -> Fit:
        """Refit on a random half of the rows and then on all, for as long as that helps.

        Where rows are few, each holds its own component in place and EM cannot move it.
        Left out for a few steps, it goes where the other rows say it belongs.
        """
        objective, current, misses = self.objective, fit, 0
        effort = _RESAMPLING_EFFORT * self._effort / _TRIAL_STEPS
        for _ in range(objective.steps_within(effort, len(fit.mixture), 0, 200)):
            half = np.flatnonzero(self.rng.random(len(objective.rows)) < 0.5)
            if misses >= _RESAMPLING_PATIENCE or not len(half):
                break
            solver = AcceleratedEM(objective.rows.take(half), objective.m_step)
            start = solver.solve(current.mixture, 0.0, _RESAMPLED_STEPS).mixture
            trial, margin = objective.run_em(start, _TRIAL_STEPS), objective.margin(start)
            misses += _LED_BACK if abs(trial.score - current.score) < 10 * margin else 1
            if better := self._confirmed(trial, fit):
                fit, misses = better, 0
            if trial.score > fit.score - _NEARLY_EQUAL / objective.rows.effective_size:
                current = trial
        return fit

    def _confirmed(self, trial: Fit, fit: Fit) -> Fit | None:
        """``trial`` run to its end, if it beats ``fit`` both before and after."""
        needed = fit.score + max(self.objective.margin(trial.mixture), self._least_gain)
        if trial.score > needed and (trial := self.run_em(trial.mixture)).score > needed:
            return trial
        return None

    def run_em(self, start: Gaussians) -> Fit:
        return self._best_run([start])

    def _best_run(self, rivals: list[Gaussians], steps: int | None = None) -> Fit:
        objective, k = self.objective, len(rivals[0])
        steps = steps or objective.steps_within(_EM_EFFORT * self._effort, k, 30, MOST_RUN_STEPS)
        return objective.better(*objective.run_each(rivals, k, steps))

    def repair(self, fit: Fit, patience: int | None = None) -> Fit:
        """Merge two components and split another, for as long as that helps."""
        *_, fit = self.repairs(fit, patience)
        return fit

    def repairs(self, fit: Fit, patience: int | None) -> Iterator[Fit]:
        """The best so far, before and after each piece of the work."""
        yield fit
        k = len(fit.mixture)
        effort = _REPAIR_EFFORT * self._effort / _TRIAL_STEPS
        if (
            len(self.objective.rows)
            < k * rows_needed(fit.mixture.n_features, fit.mixture.family) / 2
        ):
            allowance = self.objective.steps_within(effort / k, k, 0, 20 + 2 * k)  # all singular
        else:
            allowance = self.objective.steps_within(effort, k, 4, 20 + 2 * k)
        while k > 1 and allowance > 0 and patience != 0:
            around, objective = self._around(fit.mixture), self.objective
            around.splits()
            yield fit
            swaps = islice(self._swaps(around), min(patience or _PATIENCE, allowance))
            wider = self._wider_moves(around) if patience is None else ()
            trials = chain(
                objective.run_each(swaps, k, _TRIAL_STEPS, may_stop=True),
                parallel_map(self._merged_back, wider, _TRIAL_STEPS * objective.sweep_cost(k)),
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
        """One component more."""
        around = self._around(fit.mixture)
        options = [around.after(None, ([k], split)) for k, split in around.splits()[:tries]]
        options = options or [starts.draw(self.objective, len(fit.mixture) + 1, "auto", self.rng)]
        return self._best_run(options, _TRIAL_STEPS)

    def shrunk(self, fit: Fit) -> Fit:
        """One component fewer."""
        around = self._around(fit.mixture)
        return self._best_run([around.after(merge) for merge in around.merges[:2]], _TRIAL_STEPS)

    def has_overlap(self, mixture: Gaussians) -> bool:
        """Whether components overlap enough that more rows might favour another arrangement."""
        merges = self._around(mixture).merges
        return any(
            merge.loss < _APART * mixture.weights[list(merge.pair)].sum() for merge in merges
        )

    def _around(self, mixture: Gaussians) -> Neighbourhood:
        if self._last is None or self._last.mixture is not mixture:
            self._last = Neighbourhood(self.objective, mixture, self._seed(), self._last)
        return self._last

    def _swaps(self, around: Neighbourhood) -> Iterator[Gaussians]:
        """Starts that may lead higher, the most promising first."""
        mixture = around.mixture
        merges, splits = around.merges[:4], around.splits()[:4]
        options = [
            (split.gain, merge, [k], split)
            for merge in merges
            for k, split in splits
            if k not in merge.pair
        ]
        pairs = [list(merge.pair) for merge in merges[:2]]  # the same two, parted another way
        for merge, split in zip(merges, around.split_each(pairs), strict=False):
            if split:
                options.append((split.gain, merge, list(merge.pair), split))
        options.sort(key=lambda option: round(option[1].loss - option[0], 7))
        for gain, merge, old, split in options:
            # Further EM recovers some of the loss, but not where the components stand apart.
            most_loss = 3 * max(gain, 0) + _APART * mixture.weights[list(merge.pair)].sum()
            if gain > self._least_gain and merge.loss < most_loss:
                yield around.after(merge if len(old) == 1 else None, (old, split))

    def _wider_moves(self, around: Neighbourhood) -> Iterator[tuple[Gaussians, int]]:
        """Several components more, and how many: a way out where no single swap is."""
        mixture = around.mixture
        if len(mixture) < 3 or not self.has_overlap(mixture):
            return
        splits = around.splits()
        count = min(2 + len(mixture) // 16, len(self.objective.rows) - len(mixture))
        heaviest = sorted(splits, key=lambda item: -round(mixture.weights[item[0]], 6))
        for chosen in heaviest[:count], splits[:count]:
            yield around.after(None, *(([k], split) for k, split in chosen)), len(chosen)

    def _merged_back(self, move: tuple[Gaussians, int]) -> Fit:
        (mixture, count), objective = move, self.objective
        for _ in range(count):
            around = Neighbourhood(objective, objective.run_em(mixture, SHORT_STEPS).mixture, 0)
            mixture = around.after(around.merges[0])
        return objective.run_em(mixture, _TRIAL_STEPS)


def _most_promising(fit: Fit) -> float:
    """A key to sort by. It is rounded, so that among near equals the first stays first."""
    return -round(fit.score, 5)


def in_standard_order(mixture: Gaussians, objective: SampleObjective) -> Gaussians:
    """Components by their means, first feature first, so that labels do not depend on the seed."""
    keys = np.round((mixture.means - objective.centre) / objective.units, 6)
    order = np.lexsort(keys.T[::-1])
    if objective.has_pinned_components:
        return pinning.in_order(mixture, order, objective.rows, objective.constraints.fixed)
    return mixture.take(order)
