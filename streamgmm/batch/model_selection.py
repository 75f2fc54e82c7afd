"""Model selection: which candidates the passes refine, and which of them is chosen."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property

from streamgmm.batch.candidate import Candidate
from streamgmm.batch.settings import FitSettings
from streamgmm.batch.starting import Searcher, Starter
from streamgmm.batch.subsamples import Subsamples
from streamgmm.core.data.auxiliary import check_label
from streamgmm.core.exceptions import TooFewRowsError
from streamgmm.core.executor import Executor, parallel_map
from streamgmm.core.model.family import Components, Family
from streamgmm.core.mstep.constraints import n_not_fixed
from streamgmm.core.mstep.floor import Floor
from streamgmm.search.criteria import Assessment, bic, choose
from streamgmm.search.objective import MARGIN, Fit
from streamgmm.search.problem import SearchProblem, SearchTask, Sizes, resize, search_sizes
from streamgmm.search.sizing import Leader
from streamgmm.search.support import most_components

_OPTIMISM = 2  # A candidate is paused only if this many times its predicted gain would not win.
_TYPICAL_SIZE = 20  # When K is to be chosen, the search has enough rows for this many components.
# These are the efforts spent on a fit that is only for ``scores_``, and on a less likely candidate.
_TABLE_EFFORT, _ROUGH_EFFORT = 0.04, 0.2
_LONGEST_JUMP = 1.5  # If the largest size so far is the best, one this many times larger is tried.

Model = tuple[Family, int]  # A model is a family with a number of components.


def _model_of(mixture: Components) -> Model:
    return mixture.family, len(mixture)


@dataclass(frozen=True)
class ModelScore:
    """One row of ``scores_``. Unless ``on_all_data``, its figures are estimated from the sample.

    ``chosen_by`` names the criterion on the row that it chose. If a component has
    ``too_few_rows``, the fit gets a penalty, so it may lose although its figures are the best.
    """

    n_components: int
    log_likelihood: float
    bic: float
    on_all_data: bool
    covariance_type: str | None = None
    icl: float = math.nan
    chosen_by: str | None = None
    too_few_rows: bool = False


class ModelSelection:
    """Finds, compares and pauses candidates between passes. ``n`` is the data's effective size."""

    def __init__(
        self,
        subsamples: Subsamples,
        floor: Floor,
        settings: FitSettings,
        n: float,
        executor: Executor,
    ) -> None:
        survey = self.survey = subsamples.survey
        self._settings, self._n = settings, n
        self.constraints = settings.constraints(survey.rows, floor, n)
        problem = SearchProblem(
            survey.rows, survey.is_worst_fit, survey.complete, floor, self.constraints,
            settings.start, settings.init_params, settings.seed,
        )  # fmt: skip
        self._searcher = Searcher(problem, executor)
        self.starters = starters = {
            family: Starter(self._searcher, subsamples, settings, family)
            for family in settings.families
        }
        self._assess = cache(lambda each: Assessment.of(each, starters[each.family].objective))

    def _sizes(self, family: Family) -> list[int]:
        """Return the allowed numbers of components that the data has enough rows for."""
        label, sizes = self.survey.rows.labels.max(initial=-1), self._settings.sizes
        check_label(label, sizes[-1])
        distinct, least = len(self.survey.rows), next(k for k in sizes if k > label)
        if all(self._settings.start.parts) and self._settings.keeps_start:
            return [least]  # The start is complete, so it needs no rows.
        if distinct < least:
            where = "The data has" if self.survey.complete else "A sample of the data has"
            raise TooFewRowsError(
                f"{where} only {distinct} distinct point{'s' * (distinct > 1)} of positive weight, "
                f"too few for {least} components. Use at most {distinct}."
            )
        most = min(distinct, most_components(self._n, self.survey.rows.locations.shape[1], family))
        return [k for k in sizes if least <= k <= max(most, least)]

    def initial_candidates(self, to_beat: Mapping[Model, Components]) -> list[Components]:
        """Search the sample, and return the mixtures for the first pass, the likeliest one first.

        If the size is fixed, a result is left out unless it beats its model's entry in ``to_beat``.
        """
        if len(self._settings.sizes) == 1:
            (k,) = self._sizes(self._settings.families[0])
            return [
                each
                for family, starter in self.starters.items()
                for each in starter.candidates(k, to_beat.get((family, k)))
            ]
        family, k = _model_of(self._choose(self._estimates({}).values()).mixture)
        starter, (task, fit) = self.starters[family], self._search_results[family, k]
        if not self._settings.max_iter:
            return starter.candidates(k)
        mixtures = [starter.with_restarts(task, fit.mixture)]
        # More data can only justify more components, so more larger sizes are tried than smaller.
        sizes = self._sizes(family)
        at, is_all = sizes.index(k), self._search_size(task) == self._n
        for size in sizes[max(at - 1, 0) : at + (2 if is_all else 3)]:
            if size != k and (family, size) in self._search_results:
                _, other = self._search_results[family, size]
                mixtures.append(starter.for_the_passes(other.mixture, effort=_ROUGH_EFFORT))
        return mixtures

    def after_second_search(self, candidates: list[Candidate]) -> list[Components]:
        """Search the sample again, now that it has more rows. Return what beats the candidates."""
        held = {_model_of(each.current): each.current for each in candidates}
        return [
            mixture
            for mixture in self.initial_candidates(held)
            if not (earlier := held.get(_model_of(mixture)))
            or self._assess(mixture).objective > self._assess(earlier).objective + MARGIN
        ]

    def best_candidate(self, candidates: list[Candidate]) -> Candidate:
        """Return the candidate that the criterion prefers, of those that a pass has scored."""
        scored = [each for each in candidates if each.best is not None]
        if len(scored) == 1:
            return scored[0]
        chosen = self._choose(self._assessed_by_passes(scored).values()).mixture
        return next(each for each in scored if each.best is chosen)

    def updated(self, candidates: list[Candidate]) -> list[Candidate]:
        """Pause the candidates that cannot win. Once only the best is left, add untried models."""
        settings = self._settings
        if not settings.has_choice and (len(candidates) == 1 or settings.algorithm == "em"):
            return candidates
        best = self.best_candidate(candidates)
        candidates = [
            replace(each, paused=each is not best and self._is_behind(each, candidates))
            for each in candidates
        ]
        is_closed = len(settings.sizes) == 1 or not settings.max_iter
        if is_closed or any(c.due and c.best is not best.best for c in candidates):
            return candidates
        return candidates + [Candidate(each) for each in self._untried(best.current, candidates)]

    def table(self, candidates: list[Candidate]) -> list[ModelScore]:
        """Return a row of ``scores_`` for each model that was compared."""
        if not self._settings.has_choice:
            return []
        standing = self._assessed_by_passes(candidates)
        chosen = self.best_candidate(candidates).best
        rows = []
        for model, fit in self._estimates(standing).items():
            n_parameters = n_not_fixed(fit.mixture, self._settings.fixed)
            row = ModelScore(
                n_components=len(fit.mixture),
                log_likelihood=fit.log_likelihood,
                bic=bic(fit.log_likelihood, n_parameters, self._n),
                on_all_data=self.survey.complete or model in standing,
                covariance_type=fit.mixture.family.name,
                icl=bic(fit.log_likelihood - fit.entropy, n_parameters, self._n),
                chosen_by=self._settings.criterion if fit.mixture is chosen else None,
                too_few_rows=fit.penalty > 0,
            )
            rows.append((self._settings.families.index(fit.mixture.family), row.n_components, row))
        return [row for *_, row in sorted(rows)]

    def _choose(self, fits: Iterable[Assessment]) -> Assessment:
        return choose(list(fits), self._settings.criterion, self._n)

    def _assessed_by_passes(self, candidates: list[Candidate]) -> dict[Model, Assessment]:
        """Return the assessment of each model's best candidate, on all of the data.

        A later candidate must be higher in both the objective and the likelihood, so that more
        effort never lowers either.
        """
        standing: dict[Model, Assessment] = {}
        for each in candidates:
            if each.best is None:
                continue
            fit = replace(self._assess(each.best), log_likelihood=each.log_likelihood)
            if not math.isnan(each.diagnostics.entropy):
                fit = replace(fit, entropy=each.diagnostics.entropy)
            held = standing.setdefault(_model_of(each.best), fit)
            if fit.log_likelihood > held.log_likelihood and fit.objective > held.objective:
                standing[_model_of(each.best)] = fit
        return standing

    def _is_behind(self, candidate: Candidate, candidates: list[Candidate]) -> bool:
        """Return whether a candidate would lose even if it gained much more than is expected."""
        if not (candidate.trial and candidate.best):
            return False
        if math.isinf(candidate.step.expected_gain):  # Plain EM predicts nothing.
            return False
        # A sample may hide gain in a flat valley. That must not hand the choice to a larger model.
        best, leader = candidate.best, self.best_candidate(candidates).current
        variance = self.starters[best.family].refiner.variance
        hidden = best.n_free * variance if best.n_free < leader.n_free else 0.0

        def with_gain(each: Candidate) -> Candidate:
            """Add the expected gain to the likelihood, and more for the candidate in question."""
            gain = abs(each.step.expected_gain) if each.trial and each.best else 0.0
            if each is candidate:
                gain = _OPTIMISM * gain + hidden
            elif math.isinf(gain):
                gain = 0.0
            return replace(each, log_likelihood=each.log_likelihood + gain)

        return self.best_candidate(list(map(with_gain, candidates))).best is not candidate.best

    def _search_size(self, task: SearchTask) -> float:
        """Return how many observations the rows of a search are worth."""
        return self.survey.effective_size(self._searcher.problem.rows_of(task), self._n)

    @cached_property
    def _search_results(self) -> dict[Model, tuple[SearchTask, Fit]]:
        """The search's best fit for each model that it tried. A resumed fit finds the same."""
        if len(self._settings.sizes) == 1:
            return {}
        found: dict[Model, tuple[SearchTask, Fit]] = {}
        best: Leader | None = None
        for family in self.starters:
            sizes = self._sizes(family)
            k = min(sizes[-1], max(sizes[0], _TYPICAL_SIZE))
            task = SearchTask(family, k, (0,), k)
            job = Sizes(task, sizes, self._search_size(task), self._settings.n_init, best)
            ((fits, leader),) = self._searcher.map(search_sizes, [job])
            found |= {(family, k): (task, fit) for k, fit in fits.items()}
            best = best if best and best.bic <= leader.bic else leader
        return found

    @cached_property
    def _on_sample(self) -> dict[Model, Assessment]:
        """The assessment, on the sample, of each model that the search tried."""

        def assessed(mixture: Components) -> Assessment:
            return self._assess(self.starters[mixture.family].finished(mixture, _TABLE_EFFORT))

        mixtures = [fit.mixture for _, fit in self._search_results.values()]
        return dict(zip(self._search_results, parallel_map(assessed, mixtures), strict=True))

    def _estimates(self, standing: dict[Model, Assessment]) -> dict[Model, Assessment]:
        """Return an assessment of every model that was tried.

        Those in ``standing`` were scored by a pass. The others are estimated from the sample.
        """
        if self.survey.complete:
            return self._on_sample | standing
        size = self.survey.effective_size(self.survey.rows, self._n)

        def expected(fit: Assessment) -> float:
            """Return the sample's likelihood, less what BIC allows for fitting its noise."""
            return -bic(fit.log_likelihood, fit.mixture.n_free, size) / (2 * size)

        offset = 0.0
        if standing:  # The sample's error is much the same for similar models.
            best = self._choose(standing.values())
            offset = best.log_likelihood - expected(self._assess(best.mixture))
        estimates = {
            model: replace(fit, log_likelihood=expected(fit) + offset)
            for model, fit in self._on_sample.items()
        }
        return estimates | standing

    def _untried(self, best: Components, candidates: list[Candidate]) -> list[Components]:
        """Return the mixtures that the passes should try next.

        That is the model with the best estimate, if no pass has scored it. Otherwise they have the
        sizes near that of ``best`` which no pass has scored.
        """
        standing = self._assessed_by_passes(candidates)
        favoured = self._choose(self._estimates(standing).values()).mixture
        if _model_of(favoured) not in standing:
            return [self.starters[favoured.family].for_the_passes(favoured)]
        sizes, k, starter = self._sizes(best.family), len(best), self.starters[best.family]
        at, tried = sizes.index(k), {size for family, size in standing if family == best.family}
        wanted = set(sizes[max(at - 1, 0) : at + 2]) - tried
        if wanted and k == max(tried) and not self.survey.complete:  # The best K may be far larger.
            farthest = max(size for size in sizes if size <= _LONGEST_JUMP * k)
            wanted |= {*sizes[at + 2 : at + 3], farthest} - tried
        if not wanted:
            return []
        task = SearchTask(best.family, max(wanted), (len(tried), 2), None)
        (resized,) = self._searcher.map(resize, [(task, best, wanted)])
        return [starter.for_the_passes(each, effort=_ROUGH_EFFORT) for each in resized]
