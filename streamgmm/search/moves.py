"""The moves from one optimum towards another: splitting a component, and merging two.

They are proposed in terms of means and covariances, so they serve every component family.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamgmm.core.arrays import Array, coarsened
from streamgmm.core.estep.sweeps import sweep
from streamgmm.core.executor import parallel_map
from streamgmm.core.model.family import Components, pool
from streamgmm.core.model.gaussians import Gaussians, moment_matched
from streamgmm.core.model.packed import LEAST_WEIGHT
from streamgmm.search import starts
from streamgmm.search.objective import SampleObjective
from streamgmm.search.sampling import thinned

_LEAST_ETA = 1e-3  # A row needs this responsibility to take part in a split.
_MOST_SPLIT_ROWS = 4096  # A split is fitted on a sample of about this many rows at most.
_TRIAL_STEPS, _SPLIT_STEPS = 2, 10  # EM takes these steps from every cut, and from the best cut.
# A split is reused if the component's mean (in squared sds) and log-peak changed less than these.
_SAME_PLACE, _SAME_PEAK = 0.01, 0.05
_OFF_EDGE = 1e-6  # A cut is moved by this, as symmetric data may have a row exactly on the cut.
_MOST_LOG_RATIO = 600  # This keeps the exponential finite.


class Split(NamedTuple):
    """Two components that could replace one, and roughly their gain in mean log-likelihood."""

    gain: float
    halves: Components


class Merge(NamedTuple):
    """Two components that could become one, and the loss in mean log-likelihood before more EM."""

    loss: float
    pair: tuple[int, int]


class Neighbourhood:
    """The possible splits and merges of one mixture.

    It reuses the splits of an ``inherited`` neighbourhood, for the components that hardly changed.
    """

    def __init__(
        self,
        objective: SampleObjective,
        mixture: Components,
        seed: int,
        inherited: Neighbourhood | None = None,
    ) -> None:
        self.objective, self.mixture, self._seed = objective.free, mixture, seed
        self._placed, self._gaussians = objective.placed, moment_matched(mixture)
        scored = objective.m_step.for_e_step(mixture)
        if isinstance(scored, Gaussians):
            scored = scored.shifted(-objective.penalties(mixture))
        swept = sweep(self.objective.rows, scored, log_density=True, responsibility=True)
        self._log_density = swept.log_density
        self._eta = np.ascontiguousarray(swept.responsibility.T)
        self._splits = inherited._unchanged_splits(self._gaussians) if inherited else {}
        self._merges: list[Merge] | None = None

    def _unchanged_splits(self, other: Gaussians) -> dict[int, Split | None]:
        """Return the known splits that still suit a component of ``other``, by its index there."""
        kept = {}
        for k, split in self._splits.items():
            distances = other.distances(self.mixture.means[k])
            changes = np.abs(other.log_peaks - self._gaussians.log_peaks[k])
            same = (distances < _SAME_PLACE) & (changes < _SAME_PEAK)
            if same.any():
                kept[int(same.argmax())] = split
        return kept

    def splits(self) -> list[tuple[int, Split]]:
        """Return the index and split of each component that can be split, highest gain first."""
        unknown = [k for k in range(len(self.mixture)) if k not in self._splits]
        self._splits.update(zip(unknown, self.split_each([[k] for k in unknown]), strict=True))
        found = [(k, split) for k, split in sorted(self._splits.items()) if split]
        return sorted(found, key=lambda item: -round(item[1].gain, 7))

    def split_each(self, groups: list[list[int]]) -> Iterator[Split | None]:
        """Yield the best split of each list of components, or None if they have too few rows."""
        n_rows = min(len(self.objective.rows) / len(self.mixture), _MOST_SPLIT_ROWS)
        return parallel_map(self._split, groups, _SPLIT_STEPS * n_rows * self.objective.row_cost(2))

    def _split(self, components: list[int]) -> Split | None:
        """Return the best fit of two new components to the rows of these ``components``."""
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
        rng = np.random.default_rng([self._seed, *components])
        trials = [
            local.run_em(starts.from_responsibilities(local, np.array([side, ~side])), _TRIAL_STEPS)
            for side in self._cuts(local, moment_matched(whole), rng)
            if side.any() and not side.all()
        ]
        splits: list[Split] = []
        for trial in sorted(trials, key=lambda trial: -round(trial.score, 6)):
            fit = local.run_em(trial.mixture, _SPLIT_STEPS)
            splits.append(Split((fit.score - single.score) * fraction, fit.mixture))
            if fit.score >= trial.score:  # If not, the support penalty rose; try the next cut.
                break
        return max(splits, key=lambda split: round(split.gain, 7), default=None)

    def _cuts(
        self, local: SampleObjective, whole: Gaussians, rng: np.random.Generator
    ) -> Iterator[Array]:
        """Yield masks that divide the rows of ``local`` in two. ``whole`` is their one Gaussian."""
        weights, points = local.rows.alpha, local.apparent.filled(whole.means[0])
        white, scaled = whole.whitened(0, points), (points - whole.means[0]) / self.objective.units
        radii, d = (white**2).sum(axis=1), white.shape[1]
        # Two clusters may lie side by side along the longest axis, or along that of least kurtosis.
        yield scaled @ _principal_axis(scaled, weights, rng) > _OFF_EDGE * np.abs(scaled).max()
        if d > 1:
            yield white @ _flattest_axis(white, weights, radii, whole.family.diagonal) > _OFF_EDGE
        # A small group may lie far out. Of rows that are equally far, the first is taken.
        farthest = white[(radii * (1 + 1e-9 * np.linspace(1, 0, len(radii)))).argmax()]
        yield white @ farthest > (0.5 + _OFF_EDGE) * (farthest @ farthest)
        if whole.family.tied:
            return
        yield radii > d + _OFF_EDGE  # A dense core may lie within a wide cluster.
        if d > 1 and not whole.family.spherical:  # Two long clusters may cross each other.
            a, b = np.linalg.qr(rng.standard_normal((d, 2)))[0].T
            yield np.abs(white @ a) > np.abs(white @ b) + _OFF_EDGE

    @property
    def merges(self) -> list[Merge]:
        """The merge of each component with its nearest neighbour, the cheapest first."""
        if self._merges is None:  # A cached_property would block other threads in Python 3.11.
            self._merges = self._find_merges()
        return self._merges

    def _find_merges(self) -> list[Merge]:
        if len(self.mixture) < 2:
            return []
        distances = self._gaussians.distances_between_means()
        np.fill_diagonal(distances, np.inf)
        partners = [
            *enumerate(distances.argmin(axis=1)),
            *enumerate(np.maximum(distances, distances.T).argmin(axis=1)),
        ]
        pairs = sorted({(min(i, int(j)), max(i, int(j))) for i, j in partners})
        merges = parallel_map(self._merge, pairs, self.objective.sweep_cost(2))
        return sorted(merges, key=lambda merge: round(merge.loss, 7))

    def _merge(self, pair: tuple[int, int]) -> Merge:
        """Return the merge of this pair, with the mean log-likelihood that it loses."""
        rows, (i, j) = self.objective.rows, pair
        merged = self.objective.m_step.for_e_step(self._pooled_component(pair))
        log_density = sweep(rows, merged, log_density=True).log_density
        relative = np.exp(np.minimum(log_density - self._log_density, _MOST_LOG_RATIO))
        rest = np.maximum(1 - self._eta[i] - self._eta[j], 1e-12)
        ratio = rest + self.mixture.weights[[i, j]].sum() * relative
        return Merge(float(-rows.alpha @ np.log(ratio) / rows.total), pair)

    def _pooled_component(self, pair: tuple[int, int]) -> Components:
        """Return the one component that has the pair's mean and covariance."""
        both, mixture, family = list(pair), self.mixture, self.mixture.family.untied
        weights = np.maximum(mixture.weights[both], LEAST_WEIGHT)
        mean, covariance = pool(weights, mixture.means[both], mixture.covariances[both])
        return self.objective.m_step.bound.build(family, np.ones(1), mean[None], covariance[None])

    def after(self, merge: Merge | None, *splits: tuple[list[int], Split]) -> Components:
        """Return the mixture after this merge and these splits.

        Each split comes with the indices of the components that it replaces.
        """
        mixture = self.mixture
        swaps = [(list(merge.pair), self._pooled_component(merge.pair))] if merge else []
        swaps += [(old, split.halves) for old, split in splits]
        kept = np.setdiff1d(np.arange(len(mixture)), [k for old, _ in swaps for k in old])
        new_weights = (new.weights * mixture.weights[old].sum() for old, new in swaps)
        weights = np.concatenate([mixture.weights[kept], *new_weights])
        means = np.concatenate([mixture.means[kept], *(new.means for _, new in swaps)])
        shapes = np.concatenate([mixture.covariances[kept], *(new.covariances for _, new in swaps)])
        floor = self.objective.m_step.bound
        return self._placed(floor.build(mixture.family, weights, means, shapes))


def _principal_axis(points: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Return the longest axis, roughly, by a few power iterations."""
    axis: Array = np.asarray(rng.standard_normal(points.shape[1]))
    for _ in range(6):
        axis = (weights * (points @ axis)) @ points
        axis /= np.linalg.norm(axis) or 1.0
    return axis


def _flattest_axis(white: Array, weights: Array, radii: Array, diagonal: bool) -> Array:
    """Return the direction of least kurtosis. ``radii`` are the whitened rows' squared lengths."""
    live = weights @ white**2 > 0.5 * weights.sum()  # A direction at the floor has no spread.
    if diagonal or not live.all():
        kurtosis = np.where(live, weights @ (white**2) ** 2, np.inf)
        return np.arange(white.shape[1]) == kurtosis.argmin()
    axis = np.linalg.eigh((white * (weights * radii)[:, None]).T @ white)[1][:, 0]
    return axis * np.sign(axis[np.abs(axis).argmax()])
