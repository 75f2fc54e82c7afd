"""All that a monitor holds, and how a block of rows changes it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.notices import warn
from streamgmm.engine.blas import single_threaded_blas
from streamgmm.grouped.outcomes import check_count
from streamgmm.inputs.columns.keys import Key
from streamgmm.inputs.columns.selection import listing
from streamgmm.inputs.source import Block
from streamgmm.monitor.settings import Settings
from streamgmm.monitor.verdicts import Draft, Event
from streamgmm.monitor.watch import Watch
from streamgmm.online.group_by import GroupBy


class MonitorState(NamedTuple):
    """It never changes, nor do its ``watches``, which are by the identity of their keys.

    Without ``by``, the one key is None. ``source`` is how the input was read.
    """

    watches: Mapping[Key, Watch]
    features: tuple[str, ...] | None = None
    n_features: int | None = None
    source: dict[str, Any] | None = None
    n_rows: int = 0

    @property
    def names(self) -> tuple[str, ...]:
        return self.features or tuple(f"x{j}" for j in range(self.n_features or 0))

    def after(
        self, block: Block, used: Array | None, settings: Settings
    ) -> tuple[MonitorState, Draft]:
        """Return the state after a block, and the verdicts. Only the ``used`` rows count."""
        draft, names, watches = Draft(len(block.locations)), self.names, dict(self.watches)

        def judge(key: Key, known: Watch | None, own: Block, places: Array) -> Watch:
            watch = known.copy() if known else Watch(key)
            watch.take(own, places, names, settings, draft)
            _warn_of_unwatched(watch, own.locations, names)
            return watch

        group_by = GroupBy(watches, block, used)
        check_count(group_by.n_keys, settings.max_groups)
        with single_threaded_blas():
            group_by.update(judge)
        return self._replace(watches=watches, n_rows=self.n_rows + len(block.locations)), draft

    def with_silent(self, keys: list[Key]) -> tuple[MonitorState, list[Event]]:
        """The ``keys`` are identities."""
        changed = {
            same: self.watches[same].copy() for same in keys if not self.watches[same].silence
        }
        events = [each.fall_silent() for each in changed.values()]
        return self._replace(watches={**self.watches, **changed}), events


def _warn_of_unwatched(watch: Watch, locations: Array, names: tuple[str, ...]) -> None:
    if watch.normal and len(watch.normal.columns) < len(names):
        has_values = ~np.isnan(locations[-1])
        has_values[watch.normal.columns] = False
        if has_values.any():
            whose = "" if watch.key is None else f" of {watch.key!r}"
            unwatched = listing([names[j] for j in np.flatnonzero(has_values)])
            warn(f"Not watched until they have had a warm-up{whose}: {unwatched}.")
