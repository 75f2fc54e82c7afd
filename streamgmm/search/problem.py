"""The searches that an executor runs. Each is a pure function of a sample, settings and a seed.

A task names its own stream of random numbers, so no result depends on where or when it is run.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamgmm.core.arrays import Array, coarsened
from streamgmm.core.data.rows import Rows
from streamgmm.core.model.family import Components, Family
from streamgmm.core.mstep.constraints import Constraints
from streamgmm.core.mstep.floor import Floor
from streamgmm.search import starts
from streamgmm.search.objective import Fit, SampleObjective
from streamgmm.search.optimum import Search, in_standard_order, search_size
from streamgmm.search.sampling import thinned
from streamgmm.search.sizing import Leader, SizeSearch
from streamgmm.search.starts import Start


class SearchTask(NamedTuple):
    """One search for ``k`` components. Its random numbers are seeded with ``stream``.

    It uses enough rows for ``rows_for`` components, or all rows of the sample if that is None.
    """

    family: Family
    k: int
    stream: tuple[int, ...]
    rows_for: int | None


@dataclass(frozen=True, eq=False)
class SearchProblem:
    """The sample and the settings that all tasks share. Rows marked in ``keep`` are always used."""

    rows: Rows
    keep: Array
    is_all_data: bool
    floor: Floor
    constraints: Constraints
    start: Start
    init_params: str
    seed: int

    def objective(self, family: Family, rows: Rows | None = None) -> SampleObjective:
        """Return the objective on the whole sample, or on some ``rows`` drawn from it."""
        rows = self.rows if rows is None else rows
        is_partial = len(rows) < len(self.rows) or not self.is_all_data
        return SampleObjective(rows, family, self.floor, is_partial, constraints=self.constraints)

    def size_of(self, task: SearchTask) -> int:
        """Return the number of rows that a task may use."""
        size, d = len(self.rows), self.rows.locations.shape[1]
        if task.rows_for is not None:
            size = search_size(task.rows_for, d, task.family.diagonal)
            size //= 1 if self.rows.is_exact else 2  # Missing values and errors make a row slower.
        return max(size, 2 * task.k)

    def rows_of(self, task: SearchTask) -> Rows:
        """Return a task's rows. Their weights are rounded, so that tiny errors do not matter."""
        rows = self.rows.take(slice(None), coarsened(self.rows.alpha))
        return thinned(rows, self.size_of(task), self.keep)

    def search(self, task: SearchTask) -> Search:
        """Set up the task's ``Search``, with its rows and its random numbers."""
        objective = self.objective(task.family, self.rows_of(task))
        return Search(objective, np.random.default_rng([self.seed, *task.stream]), self.init_params)


def draw_start(problem: SearchProblem, task: SearchTask) -> Components:
    """Draw a start by ``init_params``, for a fit that makes no search."""
    return _drawn_start(problem, problem.search(task), task.k)


def _drawn_start(problem: SearchProblem, search: Search, k: int) -> Components:
    """Draw a start in standard order. For "auto", take the best of several starts."""
    if problem.init_params == "auto":
        start = search.best_start(k)
    else:
        start = starts.draw(search.objective, k, problem.init_params, search.rng)
    return in_standard_order(start, problem.objective(search.objective.family))


def complete_start(problem: SearchProblem, task: SearchTask) -> Components:
    """Fill in the starting parameters that the user did not give."""
    return _completed_start(problem, problem.search(task), task.k)


def _completed_start(problem: SearchProblem, search: Search, k: int) -> Components:
    """Return the user's start, completed from a drawn start if no means were given."""
    return problem.start.completed(search.objective, lambda: _drawn_start(problem, search, k))


def search_one_size(problem: SearchProblem, task: SearchTask) -> Fit:
    """Search for the best mixture. Fixed parameters or labels give one more start to try."""
    search, known = problem.search(task), None
    if problem.constraints.fixed:
        known = _completed_start(problem, search, task.k)
    elif ((labels := search.objective.rows.labels) >= 0).any():
        known = starts.from_labels(search.objective, labels, task.k)
    return search.best(task.k, known)


def search_whole_sample(
    problem: SearchProblem, job: tuple[SearchTask, Components | None]
) -> Components:
    """Continue a task's result on the whole sample. If no result is given, search for it first.

    With more rows, components that overlap may be divided in another way.
    """
    task, mixture = job
    if mixture is not None and problem.size_of(task) >= len(problem.rows):
        return mixture
    search = problem.search(task)
    mixture = mixture or search.best(task.k).mixture
    if len(search.objective.rows) == len(problem.rows) or not search.has_overlap(mixture):
        return mixture
    wider = problem.search(task._replace(stream=(*task.stream, 1), rows_for=None))
    return wider.best(task.k, mixture, patience=2).mixture


class Sizes(NamedTuple):
    """The job of ``search_sizes``: try the ``allowed`` sizes, on data worth ``n`` observations.

    A promising size gets ``n_init`` full searches. ``leader`` is the best fit of the covariance
    types that were searched before.
    """

    task: SearchTask
    allowed: Sequence[int]
    n: float
    n_init: int
    leader: Leader | None


def search_sizes(problem: SearchProblem, job: Sizes) -> tuple[dict[int, Fit], Leader]:
    """Return a fit of each size that was tried, and the one with the least BIC."""
    growth = SizeSearch(problem.search(job.task), job.allowed, job.n, job.n_init)
    return growth.run(job.leader), growth.best


def resize(
    problem: SearchProblem, job: tuple[SearchTask, Components, Collection[int]]
) -> list[Components]:
    """Return a mixture of each wanted size, by splitting and merging the job's finished mixture."""
    (task, mixture, wanted), k = job, len(job[1])
    search, found = problem.search(task), []
    for step, count in (search.grown, max(wanted) - k), (search.shrunk, k - min(wanted)):
        fit = search.objective.unfinished(mixture)
        for _ in range(count):
            if len((fit := step(fit)).mixture) in wanted:
                found.append(fit.mixture)
    return found
