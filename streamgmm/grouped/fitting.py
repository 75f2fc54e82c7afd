"""Runs one call of ``fit``, for a grid or a table, and defines the state that it returns."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from streamgmm.batch.fit import PassEvent, ProgressListener
from streamgmm.batch.summary import range_end_remark
from streamgmm.core.exceptions import DataChangedError, InputError
from streamgmm.core.executor import threads
from streamgmm.core.notices import warn
from streamgmm.engine.blas import single_threaded_blas
from streamgmm.engine.passes import Reader
from streamgmm.engine.scheduling import n_local_threads
from streamgmm.estimator.arguments import batch_settings
from streamgmm.estimator.fitting import changed, checkpoint_for
from streamgmm.estimator.progress import reporting
from streamgmm.estimator.state import source_of
from streamgmm.grouped.alone import GroupSettings
from streamgmm.grouped.grid_fit import GridFit
from streamgmm.grouped.keyed_fit import KeyedFit
from streamgmm.grouped.maps import free_name
from streamgmm.grouped.models import CellModels, KeyedModels, Models
from streamgmm.grouped.outcomes import failures_remark, unconverged_remark
from streamgmm.grouped.records import PROGRESS, GroupProgress
from streamgmm.grouped.tiles import Tiling, are_cells, grid_of
from streamgmm.inputs.columns.selection import Reading
from streamgmm.inputs.samples import Samples, auxiliary_of, is_logarithmic, keys_of


class GroupedState(NamedTuple):
    """Everything that a fitted ``GroupedMixture`` holds. It is replaced, and never changed."""

    by: tuple[str | int, ...]
    features: tuple[str, ...] | None
    n_features: int
    source: dict[str, Any] | None = None  # how the input was read
    models: Models | GridFit = KeyedModels({})  # a GridFit if a lazy grid is not fitted yet
    n_rows: int = 0
    n_passes: int = 0
    coordinates: Any = None  # an xarray Dataset, if the keys are dimensions of a grid

    @property
    def key_names(self) -> list[str]:
        return list(map(str, self.by))

    @property
    def dims(self) -> list[str]:
        """The names of the keys as dimensions of maps."""
        return list(map(free_name, self.key_names))

    @property
    def feature_names(self) -> Sequence[str | int]:
        """The features' names, or their positions if they have none."""
        return self.features or range(self.n_features)

    @property
    def reading(self) -> Reading:
        """The options with which the fitted input was read, to read later input in the same way."""
        reading: Reading = (self.source or {}).get("reading", {})
        return reading


def fit(
    samples: Samples, arguments: dict[str, Any], max_groups: int, warm: Models | None, console: Any
) -> GroupedState:
    """Fit all groups, from the ``warm`` models if any. Show progress on the rich ``console``."""
    settings = batch_settings(arguments, samples.n_features, None, auxiliary_of(samples))
    progress, previous = GroupProgress(), warm or KeyedModels({})
    if checkpoint := checkpoint_for(arguments, settings, samples, PROGRESS):
        settings, progress = checkpoint.settings, checkpoint.state or progress
        progress.checkpoint = checkpoint
    features = samples.features or range(samples.n_features)
    group_settings = GroupSettings(settings, features, is_logarithmic(samples))
    coordinates, keyed = grid_of(samples), None
    models: Models | GridFit
    try:
        if are_cells(samples):
            if settings.background or settings.auxiliary.has_labels:
                name = "background" if settings.background else "labels"
                raise InputError(f"The cells of a grid do not support {name}. Fit them as a table.")
            tiling = Tiling(samples, coordinates, settings.sample_memory)
            models, n_rows, n_passes = GridFit(tiling, group_settings, previous), tiling.n_rows, 1
            coordinates = tiling.grid.coordinates
            if tiling.in_memory or checkpoint:
                models = compute_cells(models, arguments, console, progress)
        else:
            listening = _progress_listener(arguments, console)
            with single_threaded_blas(), threads(n_local_threads()), listening as listener:
                reader = Reader(samples, settings.missing)
                keyed = KeyedFit(reader, group_settings, previous, listener, progress)
                models = keyed.run(max_groups)
            assert progress.tally is not None
            n_rows, n_passes = progress.tally.n_rows, keyed.n_passes
            _check_some_are_fitted(models)
            if remarks := " ".join(_remarks(models, keyed.n_keyless, settings.sizes)):
                warn(remarks)
    except DataChangedError as change:
        raise changed(change, None if keyed and keyed.n_passes else checkpoint) from None
    described = keys_of(samples), samples.features, samples.n_features, source_of(samples)
    return GroupedState(*described, models, n_rows, n_passes, coordinates)


def compute_cells(
    lazy: GridFit, arguments: dict[str, Any], console: Any, progress: GroupProgress | None = None
) -> CellModels:
    """Run the fit of a grid now, and report it as one pass."""
    with _progress_listener(arguments, console) as listener:
        began = time.perf_counter()
        listener.begin(f"fitting {lazy.grid.size:,} cells", None)
        models = lazy.compute(listener.advance, progress or GroupProgress())
        seconds = time.perf_counter() - began
        listener.passed(PassEvent(1, "survey", None, True, None, lazy.tiling.n_rows, seconds))
    _check_some_are_fitted(models)
    return models


def _progress_listener(
    arguments: dict[str, Any], console: Any
) -> AbstractContextManager[ProgressListener]:
    return reporting(arguments["callback"], console, arguments["verbose_interval"], None)


def _check_some_are_fitted(models: Models) -> None:
    """Raise ``InputError`` if every group failed."""
    if (count := sum(1 for _ in models.failures())) == len(models):
        raise InputError(failures_remark(count, count, models.failures()))


def _remarks(models: KeyedModels, n_keyless: int, sizes: tuple[int, ...]) -> Iterator[str]:
    """Yield a sentence for each warning that separate fits would give, with a count of groups.

    ``n_keyless`` counts the rows with no key. ``sizes`` are the numbers of components to try.
    """
    if failures := list(models.failures()):
        yield failures_remark(len(failures), len(models), failures)
    fitted = [(each.key, each.state) for each in models.by_identity.values() if each.state]
    if count := sum(bool(state.summary.stopped_short) for _, state in fitted):
        yield unconverged_remark(count)
    if count := n_keyless + sum(state.summary.tally.n_dropped for _, state in fitted):
        yield f"Rows dropped for a missing value or key: {count:,}."
    problems = {
        "a constant column": lambda s: s.summary.constant_columns,
        "a collapsed or starved component": lambda s: s.summary.collapsed or s.summary.starved,
        "a size at the end of the range": lambda s: range_end_remark(len(s.mixture), sizes),
    }
    for problem, applies in problems.items():
        if keys := [key for key, state in fitted if applies(state)]:
            yield f"Groups with {problem}: {len(keys):,}, such as {keys[0]!r}."
