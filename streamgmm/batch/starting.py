"""The work on the survey's sample that gives the passes candidates of one covariance type."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from streamgmm.batch.refine import Refiner
from streamgmm.batch.settings import FitSettings
from streamgmm.batch.subsamples import Subsamples, in_the_running
from streamgmm.batch.survey import Survey
from streamgmm.core.data.rows import Rows
from streamgmm.core.executor import parallel_map
from streamgmm.core.model.covariance import CovarianceType
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.mstep.constraints import Constraints
from streamgmm.core.mstep.floor import Floor
from streamgmm.search import starts
from streamgmm.search.objective import Fit, SampleObjective
from streamgmm.search.optimum import Search, in_standard_order, search_size

_ROWS_A_RIVAL, _MOST_RIVALS = 64, 15  # one more search for so many times the sample's rows
_RIVAL_STREAM, _RIVAL_STEPS = 3, 50


@dataclass(frozen=True)
class Starter:
    subsamples: Subsamples
    floor: Floor
    settings: FitSettings
    family: CovarianceType
    constraints: Constraints

    @property
    def survey(self) -> Survey:
        return self.subsamples.survey

    @cached_property
    def objective(self) -> SampleObjective:
        """On the whole sample."""
        return self._objective_on(self.survey.rows)

    @cached_property
    def refiner(self) -> Refiner:
        return Refiner(self.objective, self.subsamples, self.settings)

    def _objective_on(self, rows: Rows) -> SampleObjective:
        is_partial = len(rows) < len(self.survey.rows) or not self.survey.complete
        return SampleObjective(
            rows, self.family, self.floor, is_partial, constraints=self.constraints
        )

    def search(self, k: int, *stream: int, everything: bool = False) -> Search:
        """A search on enough rows for ``k`` components, with its own ``stream`` of randomness."""
        rows = self.survey.rows
        size = search_size(k, rows.locations.shape[1], self.family.diagonal)
        if everything:
            size = len(rows)
        elif not rows.is_exact:  # such rows cost more
            size //= 2
        objective = self._objective_on(self.survey.for_search(max(size, 2 * k)))
        rng = np.random.default_rng([self.settings.seed, *stream])
        return Search(objective, rng, self.settings.init_params)

    def candidates(self, k: int, to_beat: Gaussians | None = None) -> list[Gaussians]:
        """What ``n_init`` searches find. A larger ``n_init`` only adds to the list."""
        settings = self.settings
        if settings.keeps_start:
            return [self._given(self.search(k, 0), k)]
        if settings.algorithm == "em" or not settings.max_iter:
            return [self._drawn(self.search(k, i), k) for i in range(settings.n_init)]
        best, found = None, []
        for i in range(settings.n_init):
            search = self.search(k, i)
            fit = search.best(k, self._known(search, k))
            if best is None and to_beat is not None:
                best = search.run_em(to_beat)
            if best is None or search.objective.better(best, fit) is fit:
                best = fit
                found.append(self.strongest(fit, search, i))
        return found

    def strongest(self, fit: Fit, search: Search, stream: int = 0) -> Gaussians:
        """What a ``search`` found or, where passes are dear, the best of several searches."""
        k = len(fit.mixture)

        def rival(number: int) -> Gaussians:
            if not number:
                return self._on_whole_sample(fit, search, stream)
            other = self.search(k, stream, _RIVAL_STREAM, number)
            return self._on_whole_sample(other.best(k), other, stream, _RIVAL_STREAM, number)

        rivals = list(parallel_map(rival, range(1 + self._n_rivals if k > 1 else 1)))
        if len(rivals) > 1:
            fits = list(self.objective.run_each(rivals, k, _RIVAL_STEPS))
            rivals = in_the_running(fits, fit.mixture.n_parameters / len(self.survey.rows))
        return self.for_the_passes(*rivals)

    @property
    def _n_rivals(self) -> int:
        """The search takes about as long as a few passes would on one machine."""
        if self.survey.complete:
            return 0
        return min(
            self.subsamples.tally.n_used // (_ROWS_A_RIVAL * len(self.survey.sample)), _MOST_RIVALS
        )

    def _given(self, search: Search, k: int) -> Gaussians:
        return self.settings.start.completed(search.objective, lambda: self._drawn(search, k))

    def _known(self, search: Search, k: int) -> Gaussians | None:
        """A start from what the user knows, to try beside those that are drawn."""
        if self.settings.fixed:
            return self._given(search, k)
        labels = search.objective.rows.labels
        return starts.from_labels(search.objective, labels, k) if (labels >= 0).any() else None

    def _drawn(self, search: Search, k: int) -> Gaussians:
        method = self.settings.init_params
        if method == "auto":
            start = search.best_start(k)
        else:
            start = starts.draw(search.objective, k, method, search.rng)
        return in_standard_order(start, self.objective)

    def _on_whole_sample(self, fit: Fit, search: Search, *stream: int) -> Gaussians:
        """With more rows than the ``search`` had, overlapping components may part another way."""
        mixture, k = fit.mixture, len(fit.mixture)
        if len(search.objective.rows) == len(self.survey.rows) or not search.has_overlap(mixture):
            return mixture
        return self.search(k, *stream, 1, everything=True).best(k, mixture, patience=2).mixture

    def finished(self, mixture: Gaussians, effort: float = 1.0) -> Gaussians:
        """From an optimum of the search to the paper's optimum on the sample."""
        polished = self.refiner.polish(self.objective.finished(mixture), effort)
        return in_standard_order(polished, self.objective)

    def for_the_passes(self, *rivals: Gaussians, effort: float = 1.0) -> Gaussians:
        """The same, and on up the ladder."""
        finished = list(parallel_map(partial(self.finished, effort=effort), rivals))
        if not self.subsamples.levels:
            return finished[0]
        return in_standard_order(
            self.subsamples.refit(finished, self.objective, effort), self.objective
        )
