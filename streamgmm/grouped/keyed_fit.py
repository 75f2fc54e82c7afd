"""Fits the groups of a table. The groups that are too large for memory share the later passes."""

from __future__ import annotations

import itertools
import math
import time
import uuid
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dask.task_spec import Task

from streamgmm.batch.fit import BatchFit, FitState, PassEvent, ProgressListener
from streamgmm.batch.reads import check_unchanged, next_request
from streamgmm.batch.retained import Keeping, Retained
from streamgmm.core.exceptions import DataChangedError
from streamgmm.engine.blas import single_threaded_blas
from streamgmm.engine.passes import Reader, check_usable, warn_of_absent_chunks
from streamgmm.engine.persisted import Persisted
from streamgmm.engine.scheduling import Scheduler
from streamgmm.engine.tasks import Job
from streamgmm.estimator.state import BatchState
from streamgmm.grouped.alone import BadValue, GroupSettings, result_of
from streamgmm.grouped.collecting import (
    CollectJob,
    GroupRows,
    GroupSurvey,
    KeyedRows,
    KeyedWork,
)
from streamgmm.grouped.models import KeyedModels, Models
from streamgmm.grouped.outcomes import GROUP_ERRORS, Failure, Group, failure_from, missing_key
from streamgmm.grouped.records import GroupProgress
from streamgmm.inputs.columns.keys import Key, identity, key_order, rows_of_each

_TASK_GROUPS, _TASK_ROWS = 32, 2**18  # One task stops taking groups at either of these limits.
_TASKS_PER_THREAD = 8  # Each thread gets this many tasks between two reports of progress.
N_SHOWN = 24  # This many groups, the first by key, keep their sample of rows for a plot.


@dataclass
class KeyedFit:
    """One fit of all groups. ``previous`` has the models for a warm start."""

    reader: Reader
    group_settings: GroupSettings
    previous: Models
    listener: ProgressListener
    progress: GroupProgress
    n_passes: int = 0
    n_keyless: int = 0  # the number of rows whose key is missing
    _shown: set[Key] = field(default_factory=set)  # the keys of the groups that a plot shows

    def run(self, max_groups: int) -> KeyedModels:
        """Collect the groups in one pass. Then fit the small ones, and then the large ones."""
        groups, finished = self._collect(max_groups), self.progress.groups
        order = sorted(groups, key=key_order)
        self._shown = set(order[:N_SHOWN])
        left = [key_id for key_id in order if key_id not in finished]
        # The rows are taken out of the dict, so that their memory is freed as they are fitted.
        self._fit_in_memory([groups.pop(k) for k in left if isinstance(groups[k], GroupRows)])
        self._fit_in_passes([groups[key_id] for key_id in left if key_id in groups])
        self.progress.save()
        return KeyedModels({key_id: finished[key_id] for key_id in order})

    def _run_pass(self, stage: str, job: Any) -> tuple[Any, float]:
        """Run a job on all input, and check that the input has not changed since the last pass.

        Return the job's result and the seconds that it took. ``stage`` is a name to show.
        """
        reader, progress, began = self.reader, self.progress, time.perf_counter()
        self.listener.begin(stage, self.n_passes + 1)
        fingerprinted = progress.checkpoint is not None or not reader.in_memory
        work = KeyedWork(job, reader.missing, self.group_settings.logarithmic, fingerprinted, False)
        outcome = reader.run_work(work, self.listener.advance)
        check_unchanged(progress.tally, outcome.tally)
        if not (n_rows := outcome.tally.n_rows):
            check_usable(outcome)
        progress.tally, seconds = outcome.tally, time.perf_counter() - began
        self.n_passes += 1
        self.listener.passed(PassEvent(self.n_passes, stage, None, True, None, n_rows, seconds))
        return outcome.result, seconds

    def _collect(self, max_groups: int) -> dict[Key, Any]:
        """Run the first pass. Return the ``GroupRows`` or the ``GroupSurvey`` of each key."""
        collection, _ = self._run_pass("survey", CollectJob(self.group_settings, max_groups))
        collection = collection.split({})
        assert self.progress.tally is not None
        warn_of_absent_chunks(self.progress.tally.absent_chunks)
        self.n_keyless = collection.n_keyless
        if self.n_keyless and (self.reader.missing == "raise" or not collection.groups):
            raise missing_key(self.reader.where(collection.first_keyless[0]))
        return dict(collection.groups)

    def _fit_in_memory(self, groups: list[GroupRows]) -> None:
        """Fit the small groups, on the dask cluster if there is one.

        Otherwise fit them one by one, because threads would only wait for Python's global lock.
        """
        scheduler, total = Scheduler(portable=True), len(groups)
        self.listener.begin(f"fitting {total:,} groups", None)
        n_tasks = 1 if scheduler.is_default else _TASKS_PER_THREAD * scheduler.n_threads
        size = min(math.ceil(total / n_tasks), _TASK_GROUPS)
        while groups:
            tasks = [self._next_task(groups, size) for _ in range(n_tasks) if groups]
            if scheduler.is_default:
                results = [task() for task in tasks]
            else:
                graph = {task.name: Task(task.name, task) for task in tasks}
                results = scheduler.compute(graph, list(graph))
            for key, outcome in itertools.chain(*results):
                self._finish(key, outcome)
            self.progress.save_if_due()
            if self.listener.advance:
                self.listener.advance(sum(map(len, results)) / total)

    def _next_task(self, groups: list[GroupRows], size: int) -> _FitGroups:
        """Remove at most ``size`` groups from the list, and return the task that fits them."""
        task, n_rows = _FitGroups([]), 0
        while groups and len(task.groups) < size and n_rows < _TASK_ROWS:
            group = groups.pop()
            task.groups.append((self._settings_for(group.key), group))
            n_rows += group.n_rows
        return task

    def _fit_in_passes(self, groups: list[GroupSurvey]) -> None:
        """Fit the large groups together, so that each read of the input serves all of them."""
        saved = dict(zip(self.progress.running_keys, self.progress.running, strict=True))
        running: dict[Key, _RunningFit] = {}
        for group in groups:
            group_settings, key_id = self._settings_for(group.key), identity(group.key)
            bad_value = group.bad_value if group.tally.n_used else None
            if failure := bad_value or group_settings.lack_of_rows(group.tally):
                self._finish(group.key, failure)
            else:
                running[key_id] = _RunningFit(group_settings, group, saved.get(key_id))
        results: dict[Key, Any] = {}
        while running:
            self.listener.begin("search", None)
            jobs = {}
            for key_id, fit in list(running.items()):
                if isinstance(step := fit.next_step(results.get(key_id)), BatchState | Failure):
                    self._finish(running.pop(key_id).group.key, step)
                else:
                    jobs[key_id] = step
            self.progress.running_keys = list(running)
            self.progress.running = [each.fit.state for each in running.values()]
            self.progress.save()
            if jobs:
                results, seconds = self._run_pass("refine", _GroupJobs(self.group_settings, jobs))
                for each in running.values():
                    each.fit.has_counted(each.group.tally, seconds)

    def _settings_for(self, key: Key) -> GroupSettings:
        """Return a group's settings, with a warm start if the group has a previous model."""
        return self.group_settings.starting_from(self.previous.mixture_of(key))

    def _finish(self, key: Key, outcome: BatchState | Failure | BadValue) -> None:
        """Record a group's outcome. The row of a ``BadValue`` must be its position in the input."""
        if isinstance(outcome, BadValue):
            error = self.reader.describe_at(outcome.row, outcome.column, outcome.problem)
            outcome = Failure(outcome.status, str(error))
        elif isinstance(outcome, BatchState) and identity(key) not in self._shown:
            outcome = outcome._replace(sample=None)
        self.progress.groups[identity(key)] = Group(key, outcome)


@dataclass(frozen=True, repr=False)
class _FitGroups:
    """A task that fits some groups, one after another."""

    groups: list[tuple[GroupSettings, GroupRows]]
    name: str = field(default_factory=lambda: f"groups-{uuid.uuid4().hex}")

    def __dask_tokenize__(self) -> str:
        return self.name

    def __call__(self) -> list[tuple[Key, BatchState | Failure | BadValue]]:
        with single_threaded_blas():
            return [(group.key, settings.fit(*group.joined())) for settings, group in self.groups]


class _RunningFit:
    """The fit of one large group, one pass at a time. It resumes from a checkpoint's ``state``."""

    def __init__(
        self, group_settings: GroupSettings, group: GroupSurvey, state: FitState | None
    ) -> None:
        self.group, subsample, settings = group, group.subsample, group_settings.settings
        self.fit = BatchFit(settings, group_settings.features, ProgressListener(), None, state)
        self.fit.has_counted(group.tally, 0.0)
        if subsample and self.fit.makes_a_level(subsample.fraction * group.tally.n_used):
            keeping = Keeping(subsample.fraction, np.inf, settings.seed)
            self.fit.retain(Retained(Persisted([subsample]), keeping))
        self._steps = self.fit.steps()

    def next_step(self, result: Any) -> Job | BatchState | Failure:
        """Take the ``result`` of the last pass. Return the job for the next one, or the outcome."""
        if isinstance(result, Failure):
            return result
        try:
            request = next_request(self._steps, result)
            if request and request[0] == "survey":  # The first pass was this group's survey.
                request = next_request(self._steps, self.group.totals)
            return request[1] if request else result_of(self.fit)
        except GROUP_ERRORS as error:
            return failure_from(error)


class _GroupResults(dict[Key, Any]):
    """The result of each group's job. ``+`` sums them by key, but keeps a group's first failure."""

    def __add__(self, other: _GroupResults) -> _GroupResults:
        total = _GroupResults(self | other)
        for key_id in self.keys() & other.keys():
            a, b = self[key_id], other[key_id]
            total[key_id] = a if isinstance(a, Failure) else b if isinstance(b, Failure) else a + b
        return total


@dataclass(frozen=True, repr=False)
class _GroupJobs:
    """The job of a shared pass: it runs each group's own job on that group's rows."""

    group_settings: GroupSettings
    jobs: dict[Key, Job]

    def __call__(self, keyed: KeyedRows) -> _GroupResults:
        results, split = _GroupResults(), rows_of_each(keyed.codes, len(keyed.keys))
        for key_id, rows in zip(map(identity, keyed.keys), split, strict=True):
            if key_id not in self.jobs:
                continue
            if isinstance(valid := self.group_settings.validated(keyed.block.take(rows)), BadValue):
                raise DataChangedError("the values differ")
            positions = keyed.positions[rows if valid.kept is None else rows[valid.kept]]
            try:
                if len(positions):  # a job takes a function that returns the positions
                    results[key_id] = self.jobs[key_id](valid.rows, positions.view)
            except GROUP_ERRORS as error:
                results[key_id] = failure_from(error)
        return results
