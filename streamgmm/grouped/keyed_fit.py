"""Fits the groups of a table. Those that are too large to be held share further passes."""

from __future__ import annotations

import math
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import Task

from streamgmm.batch.fit import BatchFit, FitState, PassEvent, ProgressListener
from streamgmm.batch.reads import check_unchanged, next_request
from streamgmm.batch.retained import Keeping, Retained
from streamgmm.core.data.validation import ValidRows
from streamgmm.core.exceptions import DataChangedError
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.engine.blas import single_threaded_blas
from streamgmm.engine.passes import Reader, check_usable, warn_of_absent_chunks
from streamgmm.engine.persisted import Persisted
from streamgmm.engine.scheduling import Scheduler
from streamgmm.engine.tasks import Job
from streamgmm.estimator.state import BatchState
from streamgmm.grouped.alone import Fault, Recipe, failure_from, result_of
from streamgmm.grouped.checkpoint import Progress
from streamgmm.grouped.collecting import Collect, Collected, KeyedRows, KeyedWork, Surveyed, Whole
from streamgmm.grouped.outcomes import Failure, Group, missing_key
from streamgmm.inputs.columns.keys import Key, identity, key_order, rows_of_each
from streamgmm.inputs.source import Block

_BATCH_GROUPS, _BATCH_ROWS = 32, 2**18  # in a task
_BATCHES_A_THREAD = 8  # between two looks at the progress
N_SHOWN = 24  # the first groups keep their sample, for a plot


class Results(dict[Key, Any]):
    """Of each group's job."""

    def __add__(self, other: Results) -> Results:
        both = {same: self[same] + other[same] for same in self.keys() & other.keys()}
        return Results({**self, **other, **both})


@dataclass(frozen=True, repr=False)
class _EachOwnJob:
    recipe: Recipe
    jobs: dict[Key, Job]

    def __call__(self, keyed: KeyedRows) -> Results:
        results, indices = Results(), rows_of_each(keyed.codes, len(keyed.keys))
        for same, index in zip(map(identity, keyed.keys), indices, strict=True):
            if same in self.jobs:
                validated = self.recipe.validated(keyed.block.take(index))
                if not isinstance(validated, ValidRows):
                    raise DataChangedError("the values differ")
                used = index if validated.kept is None else index[validated.kept]
                positions = keyed.positions[used]
                if len(positions):  # a job takes a function that gives them
                    results[same] = self.jobs[same](validated.rows, positions.view)
        return results


class KeyedFit:
    """``last`` holds the mixtures for a warm start. ``progress`` may have some groups finished."""

    def __init__(
        self,
        reader: Reader,
        recipe: Recipe,
        last: dict[Key, Gaussians | None],
        listener: ProgressListener,
        progress: Progress,
    ) -> None:
        self._reader, self._recipe, self._last = reader, recipe, last
        self._listener, self._progress = listener, progress
        self._shown: set[Key] = set()
        self.n_passes = self.n_keyless = 0

    def run(self, max_groups: int) -> dict[Key, Group]:
        groups, finished = self._collected(max_groups), self._progress.groups
        order = sorted(groups, key=key_order)
        self._shown = set(order[:N_SHOWN])
        left = {same: groups.pop(same) for same in order if same not in finished}
        large = {
            same: left.pop(same) for same in list(left) if isinstance(left[same].rows, Surveyed)
        }
        self._fit_whole(left)
        self._share_passes(large)
        self._progress.save()
        return {same: finished[same] for same in order}

    def _pass(self, stage: str, job: Any) -> tuple[Any, float]:
        reader, progress, began = self._reader, self._progress, time.perf_counter()
        self._listener.begin(stage, self.n_passes + 1)
        fingerprinted = progress.is_saved or not reader.in_memory
        work = KeyedWork(job, reader.missing, self._recipe.logarithmic, fingerprinted, False)
        outcome = reader.run_work(work, self._listener.advance)
        check_unchanged(progress.tally, outcome.tally)
        if not outcome.tally.n_rows:
            check_usable(outcome)
        progress.tally, seconds = outcome.tally, time.perf_counter() - began
        self.n_passes += 1
        event = PassEvent(self.n_passes, stage, None, True, None, outcome.tally.n_rows, seconds)
        self._listener.passed(event)
        return outcome.result, seconds

    def _collected(self, max_groups: int) -> dict[Key, Collected]:
        collection = self._pass("survey", Collect(self._recipe, max_groups))[0].sorted({})
        assert self._progress.tally is not None
        warn_of_absent_chunks(self._progress.tally.absent_chunks)
        self.n_keyless = collection.n_keyless
        if self.n_keyless and (self._reader.missing == "raise" or not collection.groups):
            raise missing_key(self._reader.where(collection.first_keyless[0]))
        return dict(collection.groups)

    def _failure(self, fault: Fault, position: int) -> Failure:
        error = self._reader.describe_at(position, fault.column, fault.problem)
        return Failure(fault.status, str(error))

    def _fit_whole(self, groups: dict[Key, Collected]) -> None:
        """On a cluster if there is one. Threads would only queue for the interpreter."""
        scheduler, total = Scheduler(portable=True), len(groups)
        self._listener.begin(f"fitting {total:,} groups", None)
        n_batches = 1 if scheduler.is_default else _BATCHES_A_THREAD * scheduler.n_threads
        size = min(math.ceil(total / n_batches), _BATCH_GROUPS)
        while groups:
            taken: list[tuple[Key, Key, Any]] = []
            batches = [self._batch(groups, size, taken) for _ in range(n_batches) if groups]
            outcomes = _fitted(scheduler, batches)
            for (same, key, positions), outcome in zip(taken, outcomes, strict=True):
                if isinstance(outcome, Fault):
                    outcome = self._failure(outcome, positions[outcome.row])
                self._finish(same, key, outcome)
            self._progress.save_now_and_then()
            if self._listener.advance:
                self._listener.advance(len(taken) / total)

    def _batch(self, groups: dict[Key, Collected], size: int, taken: list[Any]) -> list[Any]:
        """Move up to ``size`` of the ``groups`` into a task's items, and list them in ``taken``."""
        items: list[Any] = []
        n_rows = 0
        while groups and len(items) < size and n_rows < _BATCH_ROWS:
            same, group = groups.popitem()
            assert isinstance(group.rows, Whole)
            block, positions = group.rows.joined()
            n_rows += group.n_rows
            items.append((self._recipe.from_last(self._last.get(same)), block))
            taken.append((same, group.key, positions))
        return items

    def _share_passes(self, groups: dict[Key, Collected]) -> None:
        running = {same: fit for same, each in groups.items() if (fit := self._begun(same, each))}
        results: dict[Key, Any] = {}
        while running:
            self._listener.begin("search", None)
            jobs = {}
            for same, fit in list(running.items()):
                if isinstance(step := fit.next_step(results.get(same)), BatchState | Failure):
                    self._finish(same, groups.pop(same).key, step)
                    del running[same]
                else:
                    jobs[same] = step
            self._progress.running = {same: each.fit.state for same, each in running.items()}
            self._progress.save()
            if jobs:
                results, seconds = self._pass("refine", _EachOwnJob(self._recipe, jobs))
                for each in running.values():
                    each.fit.has_counted(each.rows.tally, seconds)

    def _begun(self, same: Key, group: Collected) -> _Running | None:
        recipe, rows = self._recipe.from_last(self._last.get(same)), group.rows
        assert isinstance(rows, Surveyed)
        if rows.fault and rows.tally.n_used:
            refusal: Failure | None = self._failure(rows.fault, rows.fault.row)
        else:
            refusal = recipe.refusal(rows.tally)
        if refusal:
            self._finish(same, group.key, refusal)
            return None
        return _Running(recipe, rows, self._progress.running.get(same))

    def _finish(self, same: Key, key: Key, outcome: BatchState | Failure) -> None:
        if isinstance(outcome, BatchState) and same not in self._shown:
            outcome = outcome._replace(sample=None)
        self._progress.groups[same] = Group(key, outcome)


class _Running:
    """The fit of a group that was surveyed, from the ``state`` of a checkpoint if there is one."""

    def __init__(self, recipe: Recipe, rows: Surveyed, state: FitState | None) -> None:
        self.rows = rows
        self.fit = BatchFit(recipe.settings, recipe.features, ProgressListener(), None, state)
        self.fit.has_counted(rows.tally, 0.0)
        if rows.share and self.fit.makes_a_level(rows.share.fraction * rows.tally.n_used):
            keeping = Keeping(rows.share.fraction, np.inf, recipe.settings.seed)
            self.fit.retain(Retained(Persisted([rows.share]), keeping))
        self._steps = self.fit.steps()

    def next_step(self, result: Any) -> Job | BatchState | Failure:
        """The job for the next pass, given the ``result`` of the last; or else the outcome."""
        try:
            request = next_request(self._steps, result)
            if request and request[0] == "survey":  # the first pass has made it already
                request = next_request(self._steps, self.rows.totals)
        except ValueError as error:
            return failure_from(error)
        return request[1] if request else result_of(self.fit)


def _fitted(scheduler: Scheduler, batches: list[list[tuple[Recipe, Block]]]) -> Iterator[Any]:
    tasks = [_Batch(each, f"groups-{uuid.uuid4().hex}") for each in batches]
    if scheduler.is_default:
        found = [task() for task in tasks]
    else:
        graph = {task.key: Task(task.key, task) for task in tasks}
        found = scheduler.compute(graph, list(graph))
    return (outcome for each in found for outcome in each)


@dataclass(frozen=True, repr=False)
class _Batch:
    items: list[tuple[Recipe, Block]]
    key: str

    def __dask_tokenize__(self) -> str:
        return self.key

    def __call__(self) -> list[BatchState | Failure | Fault]:
        with single_threaded_blas():
            return [recipe.fit(block) for recipe, block in self.items]
