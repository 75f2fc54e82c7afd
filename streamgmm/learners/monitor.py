"""The learner of ``streamgmm monitor``."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Self

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.auxiliary import Auxiliary
from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.keys import Key, Keys, identity
from streamgmm.inputs.source import Block
from streamgmm.learners.base import (
    Arguments,
    Features,
    Learner,
    new_estimator,
    refused_keys,
    split_arguments,
)
from streamgmm.monitor.monitor import Monitor
from streamgmm.monitor.verdicts import Event, VerdictBuilder
from streamgmm.storage import document

_MONITOR_ARGUMENTS = tuple(Monitor().settings_)
# These arguments may change when a saved monitor is restored.
_ADJUSTABLE = "threshold", "accept_after", "stuck_after", "silent_after", "warm_up", "half_life"


class MonitorLearner(Learner):
    model: Monitor
    model_type, format = Monitor, document.MONITOR
    takes_empty_rows = takes_new_features = allows_missing = True

    @classmethod
    def start(cls, arguments: Arguments) -> Self:
        own, others = split_arguments(arguments, _MONITOR_ARGUMENTS)
        return cls(Monitor(new_estimator(others), **own))

    def update(
        self, block: Block, features: Features, auxiliary: Auxiliary, scored: bool
    ) -> VerdictBuilder:
        state, width = self.model._state, block.locations.shape[1]
        if features is None and state.n_features not in (None, width):
            raise InputError(f"The state has {state.n_features} features, and the source {width}.")
        if state.n_features != (n_features := len(features) if features else width):
            state = state.with_features(features, n_features)
        used = None if block.weights is None else np.flatnonzero(block.weights)
        self.model._state, verdicts = state.after(block, used)
        return verdicts

    def set_arguments(self, arguments: Arguments, path: str) -> None:
        settings = self.model._state.settings
        adjusted, fixed = split_arguments(arguments, _ADJUSTABLE)
        max_groups = fixed.pop("max_groups", settings.max_groups)
        known = settings.model | settings.own | {"by": list(settings.by)}
        for name, value in fixed.items():
            if value != known[name]:
                raise InputError(
                    f"{path} has {name}={known[name]!r}, which cannot change. Use a new state."
                )
        settings = replace(settings, own=settings.own | adjusted, max_groups=max_groups)
        self.model._state = self.model._state._replace(settings=settings)
        for sensor in self.model._state.sensors.values():
            sensor.baseline = sensor.baseline and sensor.baseline.with_settings(settings)

    def check_times(self, has_times: bool, is_live: bool = True) -> None:
        self.model._state.settings.check_times(has_times, is_live)

    @property
    def by(self) -> tuple[str | int, ...]:
        return self.model._state.settings.by

    def refusals(self, keys: Keys) -> dict[str, Array]:
        sensors, most = self.model._state.sensors, self.model._state.settings.max_groups
        return refused_keys(keys, len(sensors), lambda key: identity(key) in sensors, most)

    def mark_silent(self, identities: Iterable[Key]) -> list[Event]:
        """Mark the sensors with these keys as silent. Return events for those newly silent."""
        self.model._state, events = self.model._state.with_silent(identities)
        return events

    def mark_silent_at_the_end(self) -> list[Event]:
        """Mark each sensor whose rows stop long before a recording ends. Return the events."""
        times = [each.clock.latest for each in self.model._state.sensors.values()]
        times = [each for each in times if not math.isnan(each)]
        return self.model.check(max(times)) if times else []
