"""Runs the searches on the survey's sample, and turns what they find into candidates."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

from streamgmm.batch.refine import Refiner
from streamgmm.batch.settings import FitSettings
from streamgmm.batch.subsamples import Subsamples, near_the_best
from streamgmm.core.executor import Executor, parallel_map
from streamgmm.core.model.family import Components, Family
from streamgmm.search import problem as searches
from streamgmm.search.objective import SampleObjective
from streamgmm.search.optimum import Search, in_standard_order
from streamgmm.search.problem import SearchProblem, SearchTask

# Data gets one restart for each time that it has this many times the sample's rows. The searches
# then take about as long as a few passes would on one machine.
_ROWS_FOR_A_RESTART, _MOST_RESTARTS = 64, 15
_RESTART_STREAM = 3  # This goes into a restart's seed, to give it random numbers of its own.
_RESTART_STEPS = 50  # The results of restarts are compared after this many EM steps.

Result = TypeVar("Result")


class Searcher:
    """Runs the functions of ``search/problem.py`` on an executor, which gets the sample once."""

    def __init__(self, problem: SearchProblem, executor: Executor) -> None:
        self.problem, self._executor, self._shared = problem, executor, executor.scatter(problem)

    def map(self, function: Callable[[Any, Any], Result], jobs: Iterable[Any]) -> list[Result]:
        """Return ``function(problem, job)`` for each job, in order."""
        return list(self._executor.map(function, self._shared, jobs))


@dataclass(frozen=True)
class Starter:
    """Finds the candidates of one family."""

    searcher: Searcher
    subsamples: Subsamples
    settings: FitSettings
    family: Family

    @cached_property
    def objective(self) -> SampleObjective:
        """The objective on the whole sample."""
        return self.searcher.problem.objective(self.family)

    @cached_property
    def refiner(self) -> Refiner:
        return Refiner(self.objective, self.subsamples, self.settings)

    def candidates(self, k: int, to_beat: Components | None = None) -> list[Components]:
        """Run ``n_init`` searches for ``k`` components, and return the mixtures for the passes.

        A result is kept only if it beats the earlier ones and ``to_beat``. If the settings ask for
        no search, the starts are returned instead.
        """
        settings, searcher = self.settings, self.searcher
        tasks = [SearchTask(self.family, k, (i,), k) for i in range(settings.n_init)]
        if settings.keeps_start:
            return searcher.map(searches.complete_start, tasks[:1])
        if settings.algorithm == "em" or not settings.max_iter:
            return searcher.map(searches.draw_start, tasks)
        judge: Search | None = searcher.problem.search(tasks[0]) if to_beat or tasks[1:] else None
        best, found = judge.run_em(to_beat) if judge and to_beat else None, []
        for task, fit in zip(tasks, searcher.map(searches.search_one_size, tasks), strict=True):
            if not (judge and best) or judge.objective.better(best, fit) is fit:
                best = fit
                found.append(self.with_restarts(task, fit.mixture))
        return found

    def with_restarts(self, task: SearchTask, found: Components) -> Components:
        """Refit the mixture ``found``, and search again if the data is large. Return the best."""
        k, survey, n_restarts = len(found), self.subsamples.survey, 0
        if k > 1 and not survey.complete:
            n_restarts = self.subsamples.tally.n_used // (_ROWS_FOR_A_RESTART * len(survey.sample))
        restarts = [
            (SearchTask(self.family, k, (*task.stream, _RESTART_STREAM, number), k), None)
            for number in range(1, 1 + min(n_restarts, _MOST_RESTARTS))
        ]
        jobs = [(task._replace(k=k), found), *restarts]
        mixtures = self.searcher.map(searches.search_whole_sample, jobs)
        if restarts:
            fits = list(self.objective.run_each(mixtures, k, _RESTART_STEPS))
            mixtures = near_the_best(fits, found.n_free / len(self.objective.rows))
        return self.for_the_passes(*mixtures)

    def finished(self, mixture: Components, effort: float = 1.0) -> Components:
        """Turn a search's result into an optimum of the usual likelihood on the sample, by EM."""
        polished = self.refiner.polish(self.objective.finished(mixture), effort)
        return in_standard_order(polished, self.objective)

    def for_the_passes(self, *mixtures: Components, effort: float = 1.0) -> Components:
        """Run EM on each mixture, on the sample and then on larger subsamples. Return the best."""
        finished = list(parallel_map(partial(self.finished, effort=effort), mixtures))
        if not self.subsamples.levels:
            return finished[0]
        best = self.subsamples.refit(finished, self.objective, effort)
        return in_standard_order(best, self.objective)
