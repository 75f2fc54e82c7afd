"""What the command needs of a ``Monitor``: its state file, with the alarms yet to be delivered."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.auxiliary import Auxiliary
from streamgmm.core.exceptions import InputError
from streamgmm.estimator.access import StateFile
from streamgmm.estimator.gaussian_mixture import GaussianMixture
from streamgmm.grouped.access import refused_keys
from streamgmm.grouped.estimator import GroupedMixture
from streamgmm.inputs.columns.keys import Key, identity
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.source import Block
from streamgmm.monitor import rules
from streamgmm.monitor.arrivals import Arrivals
from streamgmm.monitor.monitor import Monitor, load_monitor
from streamgmm.monitor.outlets import Outlet
from streamgmm.monitor.verdicts import Draft, Event
from streamgmm.sources.base import Batch

_OWN = tuple(Monitor().settings_)
_ADJUSTABLE = "threshold", "accept_after", "stuck_after", "silent_after", "warm_up", "half_life"


class MonitorFile(StateFile):
    """With no ``path``, nothing is saved. Events that are ``sent`` go to all of its ``outlets``."""

    model: Monitor
    takes_empty_rows = True

    def __init__(
        self, path: str, arguments: dict[str, Any], grouping: dict[str, Any], *others: Any
    ) -> None:
        self._grouping = grouping
        super().__init__(path, arguments, *others)
        saved = self.model._state.source or {}
        self.left_over: dict[str, list[Event]] = dict(saved.get("undelivered", {}))
        self.outlets: list[Outlet] = []
        silent_after = self.model._settings.for_kernel[rules.SILENT_AFTER]
        self._arrivals = Arrivals(saved.get("arrivals", []), float(silent_after))

    def _new(self, arguments: dict[str, Any]) -> Monitor:
        own = {name: value for name, value in arguments.items() if name in _OWN}
        model = GaussianMixture(**{name: arguments[name] for name in arguments.keys() - own})
        return Monitor(
            GroupedMixture(model, **self._grouping) if "by" in self._grouping else model, **own
        )

    def _loaded(self, arguments: dict[str, Any]) -> Monitor:
        monitor = load_monitor(self.path)
        settings, by = monitor._settings, list(monitor._settings.by)
        known = settings.model | settings.own | {"by": by}
        for name, value in (arguments | {"by": self._grouping.get("by", by)}).items():
            if name not in _ADJUSTABLE and value != known[name]:
                raise InputError(
                    f"{self.path} has {name}={known[name]!r}, which cannot change. Use a new state."
                )
        monitor._settings = settings = dataclasses.replace(
            settings,
            own=settings.own | {name: arguments[name] for name in _ADJUSTABLE if name in arguments},
            max_groups=self._grouping.get("max_groups", settings.max_groups),
        )
        for watch in monitor._state.watches.values():
            if watch.normal:
                watch.normal.fade_by(settings)
        return monitor

    @property
    def by(self) -> tuple[str | int, ...]:
        return self.model._settings.by

    @property
    def is_empty(self) -> bool:
        return self.model._state.n_features is None

    @property
    def allows_missing(self) -> bool:
        return True

    def selection(self, asked: Selection) -> Selection:
        """Unless they were named, the features are all that JSON messages turn out to have."""
        if asked.columns:
            self.fields["named"] = True
        if asked.exclude:
            self.fields["exclude"] = list(asked.exclude)
        return dataclasses.replace(
            super().selection(asked),
            may_grow=not self.fields.get("named"),
            exclude=tuple(self.fields.get("exclude", ())),
        )

    def check_times(self, is_live: bool = True) -> None:
        self.model._settings.check_times("time" in self.fields, is_live)

    def refusals(self, batch: Batch) -> dict[str, Array]:
        watches, most = self.model._state.watches, self.model._settings.max_groups
        if not self.by:
            return {}
        return refused_keys(batch, len(watches), lambda key: identity(key) in watches, most)

    def _learned(
        self, batch: Batch, auxiliary: Auxiliary, features: tuple[str, ...] | None, scored: bool
    ) -> Draft:
        state, settings, width = self.model._state, self.model._settings, batch.locations.shape[1]
        locations, n_features = batch.locations, len(features) if features else width
        if width < n_features and self.fields.get("named") is None:  # from a pipe's journal
            locations = np.pad(locations, ((0, 0), (0, n_features - width)), constant_values=np.nan)
        if features is None and state.n_features not in (None, width):
            raise InputError(f"The state has {state.n_features} features, and the source {width}.")
        if state.n_features != n_features:
            state = state._replace(features=features, n_features=n_features)
            settings.check_features(state.names)
        block = Block(locations, batch.weights, keys=batch.keys, times=batch.times)
        used = None if batch.weights is None else np.flatnonzero(batch.weights)
        self.model._state, draft = state.after(block, used, settings)
        self._arrivals.note(map(identity, batch.keys.distinct()[1]) if batch.keys else [None])
        return draft

    def fallen_silent(self) -> list[Event]:
        """The starts of silences, by the wall clock."""
        state = self.model._state
        keys: list[Key] = [key for key in self._arrivals.overdue() if key in state.watches]
        self.model._state, events = state.with_silent(keys)
        return events

    def silent_at_the_end(self) -> list[Event]:
        """Of a recording: the sensors whose rows stop well before those of the others."""
        times = [each.clock.latest for each in self.model._state.watches.values()]
        times = [each for each in times if not math.isnan(each)]
        return self.model.check(max(times)) if times else []

    def add_outlet(self, outlet: Outlet) -> None:
        outlet.waiting += self.left_over.pop(outlet.address, [])
        self.outlets.append(outlet)

    def send(self, events: list[Event]) -> None:
        """All outlets hold them before any can fail."""
        for outlet in self.outlets:
            outlet.waiting += events
        for outlet in self.outlets:
            outlet.send()

    @property
    def undelivered(self) -> dict[str, list[Event]]:
        held = {each.address: events for each in self.outlets if (events := each.undelivered)}
        return self.left_over | held

    def _source(self) -> dict[str, Any]:
        for outlet in self.outlets:
            outlet.secure()
        more = {"undelivered": self.undelivered, "arrivals": self._arrivals.saved()}
        return super()._source() | more
