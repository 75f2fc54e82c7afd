"""The work on the survey's sample that gives the passes candidates of one covariance type."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamgmm.batch.ladder import Ladder
from streamgmm.batch.refine import Refiner
from streamgmm.batch.settings import FitSettings
from streamgmm.batch.survey import Survey
from streamgmm.core.covariance import CovarianceType
from streamgmm.core.floor import Floor
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.rows import Rows
from streamgmm.search import starts
from streamgmm.search.objective import Fit, SampleObjective
from streamgmm.search.optimum import Search, in_standard_order, search_size


@dataclass(frozen=True)
class Starter:
    ladder: Ladder
    floor: Floor
    settings: FitSettings
    kind: CovarianceType

    @property
    def survey(self) -> Survey:
        return self.ladder.survey

    @cached_property
    def objective(self) -> SampleObjective:
        """On the whole sample."""
        return self._objective_on(self.survey.rows)

    @cached_property
    def refiner(self) -> Refiner:
        return Refiner(self.objective, self.ladder, self.settings)

    def _objective_on(self, rows: Rows) -> SampleObjective:
        partial = len(rows) < len(self.survey.rows) or not self.survey.complete
        return SampleObjective(rows, self.kind, self.floor, partial)

    def search(self, k: int, *stream: int, everything: bool = False) -> Search:
        """A search on enough rows for ``k`` components, with its own ``stream`` of randomness."""
        rows = self.survey.rows
        size = search_size(k, rows.locations.shape[1], self.kind.diagonal)
        if everything:
            size = len(rows)
        elif rows.incomplete:  # such rows cost far more
            size //= 4
        objective = self._objective_on(self.survey.for_search(max(size, 2 * k)))
        rng = np.random.default_rng([self.settings.seed, *stream])
        return Search(objective, rng, self.settings.init_params)

    def candidates(self, k: int) -> list[Gaussians]:
        """What ``n_init`` searches find. A larger ``n_init`` only adds to the list."""
        settings = self.settings
        if any(settings.start.parts):
            search = self.search(k, 0)
            return [settings.start.completed(search.objective, lambda: self._drawn(search, k))]
        searches = (self.search(k, i) for i in range(settings.n_init))
        if settings.algorithm == "em" or not settings.max_iter:
            return [self._drawn(search, k) for search in searches]
        best, found = None, []
        for i, search in enumerate(searches):
            fit = search.best(k)
            if best is None or search.objective.better(best, fit) is fit:
                best = fit
                found.append(self.for_the_passes(self.on_whole_sample(fit, search, i)))
        return found

    def _drawn(self, search: Search, k: int) -> Gaussians:
        method = self.settings.init_params
        if method == "auto":
            start = search.best_start(k)
        else:
            start = starts.draw(search.objective, k, method, search.rng)
        return in_standard_order(start, self.objective)

    def on_whole_sample(self, fit: Fit, search: Search, stream: int = 0) -> Gaussians:
        """With more rows than the ``search`` had, overlapping components may part another way."""
        mixture, k = fit.mixture, len(fit.mixture)
        if len(search.objective.rows) == len(self.survey.rows) or not search.has_overlap(mixture):
            return mixture
        return self.search(k, stream, 1, everything=True).best(k, mixture, patience=2).mixture

    def finished(self, mixture: Gaussians, effort: float = 1.0) -> Gaussians:
        """From an optimum of the search to the paper's optimum on the sample."""
        polished = self.refiner.polish(self.objective.finished(mixture), effort)
        return in_standard_order(polished, self.objective)

    def for_the_passes(self, mixture: Gaussians, effort: float = 1.0) -> Gaussians:
        """The same, and on up the ladder."""
        climbed = self.refiner.climb(self.finished(mixture, effort), effort)
        return in_standard_order(climbed, self.objective)
