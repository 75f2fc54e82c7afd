"""Which candidates the passes start with, which are paused, and which is chosen."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from streamgmm.batch.candidate import Candidate
from streamgmm.batch.refine import Refiner
from streamgmm.batch.settings import FitSettings
from streamgmm.batch.survey import Survey
from streamgmm.core.floor import Floor
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.rows import Outputs, Rows
from streamgmm.search import starts
from streamgmm.search.landscape import MARGIN, Fit, Landscape
from streamgmm.search.optimum import Search, in_standard_order, search_size
from streamgmm.search.sizing import bic, climb_sizes, fit_bic

_OPTIMISM = 2  # times its predicted gain, that a candidate is credited with before it is paused
_POOR_FIT_QUANTILE, _POOR_FIT_DEPTH = 1e-3, 10.0  # a poorly fitted row scores this far below it
# With K fixed, a cluster's core should get a component only after every cluster has one.
_CORE_CREDIT = 0.25
_TYPICAL_SIZE = 20  # of mixture, for sizing the sample when choosing K


@dataclass(frozen=True)
class ModelScore:
    """One row of ``scores_``.

    Unless ``on_all_data``, the log-likelihood is the sample's, and the BIC an estimate: the
    chosen model's, plus this size's excess on the sample scaled to all of the data.
    """

    n_components: int
    log_likelihood: float
    bic: float
    on_all_data: bool


@dataclass(frozen=True)
class ModelSelection:
    """The work on the sample before and between passes. ``n`` is the data's effective size."""

    survey: Survey
    floor: Floor
    settings: FitSettings
    n: float
    _discounts: WeakKeyDictionary[Gaussians, float] = field(default_factory=WeakKeyDictionary)

    @cached_property
    def landscape(self) -> Landscape:
        return self._landscape_of(self.survey.rows)

    def _landscape_of(self, rows: Rows) -> Landscape:
        partial = len(rows) < len(self.survey.rows) or not self.survey.complete
        landscape = Landscape(rows, self.settings.kind, self.floor, partial)
        single = landscape.climb(starts.from_shares(landscape, np.ones((1, len(rows)))), 10)
        credit = _CORE_CREDIT if len(self.settings.sizes) == 1 else 0.0
        return replace(landscape, single_score=single.score, core_credit=credit)

    @cached_property
    def refiner(self) -> Refiner:
        return Refiner(self.landscape, self.survey.complete, self.settings)

    @cached_property
    def sizes(self) -> list[int]:
        """The numbers of components that the distinct rows can support."""
        distinct, least = len(self.survey.rows), self.settings.sizes[0]
        if distinct < least:
            where = "The data has" if self.survey.complete else "A sample of the data has"
            raise ValueError(
                f"{where} only {distinct} distinct point{'s' * (distinct > 1)} of positive weight, "
                f"too few for {least} components. Use at most {distinct}."
            )
        return [k for k in self.settings.sizes if k <= distinct]

    def _search(self, stream: int, k: int, everything: bool = False) -> Search:
        rows = self.survey.rows
        size = search_size(k, rows.locations.shape[1], self.settings.kind.diagonal)
        size = len(rows) if everything else size // 4 if rows.incomplete else size
        landscape = self._landscape_of(self.survey.for_search(max(size, 2 * k)))
        return Search(
            landscape,
            np.random.default_rng([self.settings.seed, stream]),
            self.settings.init_params,
        )

    def initial_candidates(self) -> tuple[list[Gaussians], list[ModelScore]]:
        """The mixtures for the first pass and, when choosing K, the sample's excess BICs."""
        settings, k = self.settings, self.sizes[0]
        if any(settings.start.parts):
            search = self._search(0, k)
            return [
                settings.start.completed(search.landscape, lambda: self._plain_start(search, k))
            ], []
        if len(settings.sizes) > 1:
            return self._shortlist()
        searches = [self._search(i, k) for i in range(settings.n_init)]
        if settings.algorithm == "em":
            return [self._plain_start(search, k) for search in searches], []
        return [
            self._polished(
                searches[0].landscape.better(*(search.best(k) for search in searches)), searches[0]
            )
        ], []

    def _plain_start(self, search: Search, k: int) -> Gaussians:
        method = self.settings.init_params
        start = (
            search.race(k)[0][0]
            if method == "auto"
            else starts.draw(search.landscape, k, method, search.rng)
        )
        return in_standard_order(start, self.landscape)

    def _polished(self, fit: Fit, search: Search, repair: bool = True) -> Gaussians:
        """Refit on the whole sample, where overlapping components may part in another way."""
        mixture = fit.mixture
        if (
            repair
            and len(search.landscape.rows) < len(self.survey.rows)
            and search.is_delicate(mixture)
        ):
            wider = self._search(self.settings.n_init, len(mixture), everything=True)
            mixture = wider.best(len(mixture), rival=mixture, patience=2).mixture
        polished = self.refiner.polish(mixture, effort=1.0 if repair else 0.2)
        return in_standard_order(polished, self.landscape)

    def _shortlist(self) -> tuple[list[Gaussians], list[ModelScore]]:
        sizes = self.sizes
        search = self._search(0, min(sizes[-1], max(sizes[0], _TYPICAL_SIZE)))
        n = self.survey.effective_size(search.landscape.rows, self.n)
        fits = climb_sizes(search, sizes, n)
        bics = {k: fit_bic(fit, n) for k, fit in fits.items()}
        best = min(bics, key=bics.__getitem__)
        table = [
            ModelScore(k, fits[k].score, (bics[k] - bics[best]) * self.n / n, False) for k in fits
        ]
        # More data can only justify more components, so most of the shortlist is on that side.
        at = sizes.index(best)
        shortlist = [k for k in sizes[max(at - 1, 0) : at + (2 if n == self.n else 3)] if k in fits]
        shortlist.sort(key=lambda k: k != best)
        return [self._polished(fits[k], search, repair=k == best) for k in shortlist], table

    def poor_fit_level(self, mixture: Gaussians) -> float:
        """The log-density below which a row is unlike anything in the sample."""
        rows = self.survey.rows
        log_density = rows.sweep(mixture, Outputs(log_density=True)).log_density
        order = log_density.argsort()
        at = rows.alpha[order].cumsum().searchsorted(_POOR_FIT_QUANTILE * rows.total)
        return float(log_density[order[at]] - _POOR_FIT_DEPTH)

    def search_again(self, current: list[Candidate]) -> list[Gaussians]:
        """What a new search finds that beats the ``current`` candidates on the enlarged sample."""
        scores = {len(c.current): self.landscape.judge(c.current).score for c in current}
        return [
            mixture
            for mixture in self.initial_candidates()[0]
            if self.landscape.judge(mixture).score > scores.get(len(mixture), -np.inf) + MARGIN
        ]

    def criterion(self, candidate: Candidate, expected_gain: float = 0.0) -> float:
        """The BIC on all of the data, less the discounts that the sample shows."""
        mixture = candidate.current
        if mixture not in self._discounts:
            judged = replace(self.landscape, partial=False).judge(mixture)
            self._discounts[mixture] = self.survey.rows.score(mixture) - judged.score
        score = candidate.log_likelihood - self._discounts[mixture] + expected_gain
        return bic(score, mixture.n_parameters, self.n)

    def best_candidate(self, candidates: list[Candidate]) -> Candidate:
        scored = [each for each in candidates if each.best is not None]
        return scored[0] if len(scored) == 1 else min(scored, key=self.criterion)

    def pruned(self, candidates: list[Candidate]) -> list[Candidate]:
        """Pause the candidates that cannot catch up, and add the sizes next to a clear best."""
        are_plain_starts = self.settings.algorithm == "em" and len(self.settings.sizes) == 1
        if len(candidates) == 1 or are_plain_starts:
            return candidates
        best_candidate = self.best_candidate(candidates)
        to_beat = self.criterion(
            best_candidate, abs(best_candidate.step.expected_gain) if best_candidate.trial else 0.0
        )

        def is_behind(each: Candidate) -> bool:
            if each is best_candidate or not (each.trial and each.best):
                return False
            return self.criterion(each, _OPTIMISM * abs(each.step.expected_gain)) > to_beat

        candidates = [replace(each, paused=is_behind(each)) for each in candidates]
        if any(each.due and each.best is not best_candidate.best for each in candidates):
            return candidates
        tried = {len(each.current) for each in candidates}
        return candidates + [
            Candidate(each) for each in self._neighbours(best_candidate.current, tried)
        ]

    def _neighbours(self, mixture: Gaussians, tried: set[int]) -> list[Gaussians]:
        sizes, k = self.sizes, len(mixture)
        at = sizes.index(k)
        wanted = set(sizes[max(at - 1, 0) : at + 2]) - tried
        if wanted and k == max(tried):  # the best may be far beyond: stride
            wanted |= {
                *sizes[at + 2 : at + 3],
                max(size for size in sizes if size <= 1.5 * k),
            } - tried
        if not wanted:
            return []
        search = self._search(len(tried), max(wanted), everything=True)
        found = []
        for step, count in (search.grown, max(wanted) - k), (search.shrunk, k - min(wanted)):
            fit = search.landscape.judge(mixture)
            for _ in range(count):
                fit = step(fit)
                if len(fit.mixture) in wanted:
                    found.append(self._polished(fit, search, repair=False))
        return found

    def table(self, candidates: list[Candidate], on_sample: list[ModelScore]) -> list[ModelScore]:
        """The sample's table, with the candidates' rows taken from all of the data."""
        if len(self.settings.sizes) == 1:
            return []
        finals = [
            ModelScore(len(c.current), c.log_likelihood, self.criterion(c), True)
            for c in candidates
        ]
        least = min(score.bic for score in finals)
        rows = {score.n_components: replace(score, bic=least + score.bic) for score in on_sample}
        rows |= {
            score.n_components: score for score in sorted(finals, key=lambda score: -score.bic)
        }
        return [rows[k] for k in sorted(rows)]
