"""The search for a fixed number of components: race some starts, then repair the winner."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from streamgmm.core.gaussians import Gaussians
from streamgmm.search import starts
from streamgmm.search.landscape import Fit, Landscape
from streamgmm.search.moves import Neighbourhood

# Modelled seconds (see landscape.py) for the race, for one climb, and for all repairs.
_RACE_EFFORT, _CLIMB_EFFORT, _REPAIR_EFFORT = 0.06, 0.1, 3.0
_HEAT_STEPS, _TRIAL_STEPS = 10, 30
_PATIENCE = 6  # moves that may fail in a row
_APART = 0.2  # loss a unit of weight on merging two Gaussians some four to five sds apart


def search_size(k: int, d: int, diagonal: bool) -> int:
    """Rows enough to tell a good optimum from a poor one."""
    return max(8192, 50 * k * (3 if diagonal else d + 1))


class Search:
    """``effort`` scales how many starts and moves are tried."""

    def __init__(
        self,
        landscape: Landscape,
        rng: np.random.Generator,
        method: str = "auto",
        effort: float = 1.0,
    ) -> None:
        self.landscape, self.rng, self._method, self._effort = landscape, rng, method, effort
        self._last: Neighbourhood | None = None

    def best(self, k: int, rival: Gaussians | None = None, patience: int = _PATIENCE) -> Fit:
        """The best mixture of ``k`` components that can be found, a ``rival`` among
        the finalists.
        """
        heats = self.race(k)
        finalists = [fit.mixture for _, fit in heats[:2] if fit.score > heats[0][1].score - 0.1]
        if rival is not None:
            finalists[1:] = [rival]
        return self.repair(self.landscape.better(*map(self.climb, finalists)), patience)

    def race(self, k: int) -> list[tuple[Gaussians, Fit]]:
        """Starts, each with where a few steps take it, the most promising first."""
        count = self.landscape.steps_within(
            _RACE_EFFORT * self._effort / (2 * _HEAT_STEPS), k, 2, 16
        )
        heats = []
        for i in range(count if k > 1 else 1):
            method = (
                self._method
                if self._method != "auto"
                else ("auto", "auto", "random", "kmeans")[i % 4]
            )
            start = starts.draw(self.landscape, k, method, self.rng)
            heats.append((start, self.landscape.climb(start, _HEAT_STEPS)))
        return sorted(heats, key=lambda heat: -round(heat[1].score, 5))

    def climb(self, start: Gaussians) -> Fit:
        steps = self.landscape.steps_within(_CLIMB_EFFORT * self._effort, len(start), 30, 300)
        return self.landscape.climb(start, steps)

    def repair(self, fit: Fit, patience: int = _PATIENCE) -> Fit:
        """Merge two components and split another, for as long as that helps."""
        k = len(fit.mixture)
        allowance = self.landscape.steps_within(
            _REPAIR_EFFORT * self._effort / _TRIAL_STEPS, k, 4, 20 + 2 * k
        )
        while k > 1 and allowance > 0:
            swaps = islice(self._swaps(fit.mixture), min(patience, allowance))
            for start in chain(swaps, self._breaths(fit.mixture) if patience == _PATIENCE else ()):
                allowance -= 1
                trial = self.landscape.climb(start, _TRIAL_STEPS)
                needed = fit.score + self.landscape.margin(start)
                if trial.score > needed and (trial := self.climb(trial.mixture)).score > needed:
                    fit = trial
                    break
            else:
                break
        return fit

    def grown(self, fit: Fit, tries: int = 2) -> Fit:
        """One component more."""
        around = self._around(fit.mixture)
        options = [around.after(None, ([k], split)) for k, split in around.splits()[:tries]]
        options = options or [starts.draw(self.landscape, len(fit.mixture) + 1, "auto", self.rng)]
        return self.landscape.better(
            *(self.landscape.climb(start, _TRIAL_STEPS) for start in options)
        )

    def shrunk(self, fit: Fit) -> Fit:
        """One component fewer."""
        around = self._around(fit.mixture)
        return self.landscape.better(
            *(
                self.landscape.climb(around.after(merge), _TRIAL_STEPS)
                for merge in around.merges[:2]
            )
        )

    def is_delicate(self, mixture: Gaussians) -> bool:
        """Whether some components overlap enough that more rows might favour
        another arrangement.
        """
        merges = self._around(mixture).merges
        return any(
            merge.loss < _APART * mixture.weights[list(merge.pair)].sum() for merge in merges
        )

    def _around(self, mixture: Gaussians) -> Neighbourhood:
        if self._last is None or self._last.mixture is not mixture:
            self._last = Neighbourhood(self.landscape, mixture, self.rng, self._last)
        return self._last

    def _swaps(self, mixture: Gaussians) -> Iterator[Gaussians]:
        """Starts that may lead higher, the most promising first."""
        around = self._around(mixture)
        merges, splits = around.merges[:4], around.splits()[:4]
        options = [
            (split.gain, merge, [k], split)
            for merge in merges
            for k, split in splits
            if k not in merge.pair
        ]
        for merge in merges[:2]:  # the same two, parted another way
            if split := around.split(list(merge.pair)):
                options.append((split.gain, merge, list(merge.pair), split))
        options.sort(key=lambda option: round(option[1].loss - option[0], 7))
        for gain, merge, old, split in options:
            # Further EM recovers some of the loss, but not where the components stand apart.
            if merge.loss < 3 * max(gain, 0) + _APART * mixture.weights[list(merge.pair)].sum():
                yield around.after(merge if len(old) == 1 else None, (old, split))

    def _breaths(self, mixture: Gaussians) -> Iterator[Gaussians]:
        """Add several components and then merge as many: a way out where no single swap is."""
        if len(mixture) < 3 or not self.is_delicate(mixture):
            return
        splits = self._around(mixture).splits()
        count = min(2 + len(mixture) // 16, len(self.landscape.rows) - len(mixture))
        heaviest = sorted(splits, key=lambda item: -round(mixture.weights[item[0]], 6))
        for chosen in heaviest[:count], splits[:count]:
            larger = self._around(mixture).after(None, *(([k], split) for k, split in chosen))
            while len(larger) > len(mixture):
                around = Neighbourhood(
                    self.landscape, self.landscape.climb(larger, _HEAT_STEPS).mixture, self.rng
                )
                larger = around.after(around.merges[0])
            yield larger


def in_standard_order(mixture: Gaussians, landscape: Landscape) -> Gaussians:
    """Components by their means, first feature first, so that labels do not depend on the seed."""
    keys = np.round((mixture.means - landscape.centre) / landscape.units, 6)
    return mixture.take(np.lexsort(keys.T[::-1]))
