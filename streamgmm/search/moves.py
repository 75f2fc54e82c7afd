"""Moves between optima: splitting a component, and merging two."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamgmm.core.arrays import Array, coarsened
from streamgmm.core.estep.outputs import Outputs
from streamgmm.core.executor import parallel_map
from streamgmm.core.model.gaussians import Gaussians, pool
from streamgmm.core.model.packed import LEAST_WEIGHT
from streamgmm.search import starts
from streamgmm.search.objective import SampleObjective
from streamgmm.search.sampling import thinned

_LEAST_ETA = 1e-3  # of responsibility, for a row to take part in a split
_MOST_SPLIT_ROWS = 4096
_TRIAL_STEPS, _SPLIT_STEPS = 2, 10
# A component that has moved less keeps its split: in squared sds, and in the log of its peak.
_SAME_PLACE, _SAME_PEAK = 0.01, 0.05
_MOST_LOG_RATIO = 600  # keeps its exponential finite


class Split(NamedTuple):
    """Two components in the place of one, and the gain in mean log-likelihood, roughly."""

    gain: float
    halves: Gaussians


class Merge(NamedTuple):
    """Two components to make one of, and the loss in mean log-likelihood before any further EM."""

    loss: float
    pair: tuple[int, int]


class Neighbourhood:
    """The splits and merges of one mixture. Splits ``inherited`` from a similar one are reused."""

    def __init__(
        self,
        objective: SampleObjective,
        mixture: Gaussians,
        seed: int,
        inherited: Neighbourhood | None = None,
    ) -> None:
        self.objective, self.mixture, self._seed = objective.free, mixture, seed
        self._placed = objective.placed
        wanted = Outputs(log_density=True, responsibility=True)
        scored = objective.m_step.for_e_step(mixture).shifted(-objective.penalties(mixture))
        swept = self.objective.rows.sweep(scored, wanted)
        self._log_density = swept.log_density
        self._eta = np.ascontiguousarray(swept.responsibility.T)
        self._splits = inherited._unchanged_splits(mixture) if inherited else {}
        self._merges: list[Merge] | None = None

    def _unchanged_splits(self, other: Gaussians) -> dict[int, Split | None]:
        kept = {}
        for k, split in self._splits.items():
            distances = (other.whiten(self.mixture.means[k] - other.means) ** 2).sum(axis=1)
            changes = np.abs(other.log_peaks - self.mixture.log_peaks[k])
            same = (distances < _SAME_PLACE) & (changes < _SAME_PEAK)
            if same.any():
                kept[int(same.argmax())] = split
        return kept

    def splits(self) -> list[tuple[int, Split]]:
        """Each component that can be split, the most promising first."""
        unknown = [k for k in range(len(self.mixture)) if k not in self._splits]
        self._splits.update(zip(unknown, self.split_each([[k] for k in unknown]), strict=True))
        found = [(k, split) for k, split in sorted(self._splits.items()) if split]
        return sorted(found, key=lambda item: -round(item[1].gain, 7))

    def split_each(self, groups: list[list[int]]) -> Iterator[Split | None]:
        n_rows = min(len(self.objective.rows) / len(self.mixture), _MOST_SPLIT_ROWS)
        return parallel_map(self._split, groups, _SPLIT_STEPS * n_rows * self.objective.row_cost(2))

    def _split(self, components: list[int]) -> Split | None:
        """The best fit of two components to the rows of these."""
        rows, eta = self.objective.rows, self._eta[components].sum(axis=0)
        own = np.flatnonzero(eta > _LEAST_ETA)
        weights = rows.alpha[own] * eta[own]
        own, weights = own[weights > 0], weights[weights > 0]
        if len(own) < 2:
            return None
        fraction = weights.sum() / rows.total
        own_rows = thinned(rows.take(own, coarsened(weights)), _MOST_SPLIT_ROWS)
        local = self.objective.on(own_rows, len(own) > _MOST_SPLIT_ROWS, fraction)
        whole = starts.from_responsibilities(local, np.ones((1, len(local.rows))))
        single = local.score(whole) if local.rows.is_exact else local.run_em(whole, 5)
        trials = [
            local.run_em(starts.from_responsibilities(local, np.array([side, ~side])), _TRIAL_STEPS)
            for side in self._cuts(local, whole, np.random.default_rng([self._seed, *components]))
            if side.any() and not side.all()
        ]
        splits: list[Split] = []
        for trial in sorted(trials, key=lambda trial: -round(trial.score, 6)):
            fit = local.run_em(trial.mixture, _SPLIT_STEPS)
            splits.append(Split((fit.score - single.score) * fraction, fit.mixture))
            if fit.score >= trial.score:  # else it ran into the support penalty
                break
        return max(splits, key=lambda split: round(split.gain, 7), default=None)

    def _cuts(
        self, local: SampleObjective, whole: Gaussians, rng: np.random.Generator
    ) -> Iterator[Array]:
        """Ways to part the rows in two, each aimed at one thing a single Gaussian may be hiding."""
        weights, offsets = local.rows.alpha, local.apparent.filled(whole.means[0]) - whole.means[0]
        white = (
            offsets * whole.factors[0] if whole.family.diagonal else offsets @ whole.factors[0].T
        )
        radii = (white**2).sum(axis=1)
        d, edge = white.shape[1], 1e-6  # off zero, where symmetric data has a row
        plain = offsets / self.objective.units
        longest = _principal_axis(plain, weights, rng)
        yield plain @ longest > edge * np.abs(plain).max()  # side by side
        if d > 1:  # side by side along a short axis: the direction of least kurtosis
            yield white @ _flattest_axis(white, weights, radii, whole.family.diagonal) > edge
        # Tilted, so that of rows equally far the first wins, and not whichever rounding favours.
        farthest = white[(radii * (1 + 1e-9 * np.linspace(1, 0, len(radii)))).argmax()]
        yield white @ farthest > 0.5001 * (farthest @ farthest)  # a small group far out
        if whole.family.tied:
            return
        yield radii > d + edge  # a core within a halo
        if d > 1 and not whole.family.spherical:  # two that cross
            a, b = np.linalg.qr(rng.standard_normal((d, 2)))[0].T
            yield np.abs(white @ a) > np.abs(white @ b) + edge

    @property
    def merges(self) -> list[Merge]:
        """Each component with its most alike neighbour, the cheapest first."""
        if self._merges is None:  # not cached_property: in Python 3.11 all instances share its lock
            self._merges = self._find_merges()
        return self._merges

    def _find_merges(self) -> list[Merge]:
        mixture = self.mixture
        if len(mixture) < 2:
            return []
        distances = mixture.distances_between_means()
        np.fill_diagonal(distances, np.inf)
        partners = [
            *enumerate(distances.argmin(axis=1)),
            *enumerate(np.maximum(distances, distances.T).argmin(axis=1)),
        ]
        pairs = sorted({(min(i, int(j)), max(i, int(j))) for i, j in partners})
        merges = parallel_map(self._merge, pairs, self.objective.sweep_cost(2))
        return sorted(merges, key=lambda merge: round(merge.loss, 7))

    def _merge(self, pair: tuple[int, int]) -> Merge:
        rows, (i, j) = self.objective.rows, pair
        merged = self.objective.m_step.for_e_step(self._merged(self.mixture, pair))
        log_density = rows.sweep(merged, Outputs(log_density=True)).log_density
        relative = np.exp(np.minimum(log_density - self._log_density, _MOST_LOG_RATIO))
        rest = np.maximum(1 - self._eta[i] - self._eta[j], 1e-12)
        ratio = rest + self.mixture.weights[[i, j]].sum() * relative
        return Merge(float(-rows.alpha @ np.log(ratio) / rows.total), pair)

    def _merged(self, mixture: Gaussians, pair: tuple[int, int]) -> Gaussians:
        both, family = list(pair), mixture.family.untied
        weights = np.maximum(mixture.weights[both], LEAST_WEIGHT)
        mean, covariance = pool(weights, mixture.means[both], mixture.covariances[both])
        return self.objective.m_step.bound.build(family, np.ones(1), mean[None], covariance[None])

    def after(self, merge: Merge | None, *splits: tuple[list[int], Split]) -> Gaussians:
        """The mixture with a pair merged, and other components replaced by splits."""
        mixture = self.mixture
        swaps = [(list(merge.pair), self._merged(mixture, merge.pair))] if merge else []
        swaps += [(old, split.halves) for old, split in splits]
        kept = np.setdiff1d(np.arange(len(mixture)), [k for old, _ in swaps for k in old])
        new_weights = (new.weights * mixture.weights[old].sum() for old, new in swaps)
        weights = np.concatenate([mixture.weights[kept], *new_weights])
        means = np.concatenate([mixture.means[kept], *(new.means for _, new in swaps)])
        covariances = np.concatenate(
            [mixture.covariances[kept], *(new.covariances for _, new in swaps)]
        )
        return self._placed(
            self.objective.m_step.bound.build(mixture.family, weights, means, covariances)
        )


def _principal_axis(points: Array, weights: Array, rng: np.random.Generator) -> Array:
    """By a few power iterations, which suit any number of features."""
    axis: Array = np.asarray(rng.standard_normal(points.shape[1]))
    for _ in range(6):
        axis = (weights * (points @ axis)) @ points
        axis /= np.linalg.norm(axis) or 1.0
    return axis


def _flattest_axis(white: Array, weights: Array, radii: Array, diagonal: bool) -> Array:
    live = weights @ white**2 > 0.5 * weights.sum()  # floored directions have no spread
    if diagonal or not live.all():
        kurtosis = np.where(live, weights @ (white**2) ** 2, np.inf)
        return np.arange(white.shape[1]) == kurtosis.argmin()
    axis = np.linalg.eigh((white * (weights * radii)[:, None]).T @ white)[1][:, 0]
    return axis * np.sign(axis[np.abs(axis).argmax()])
