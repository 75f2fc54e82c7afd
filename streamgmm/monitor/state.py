"""Everything that a monitor holds, and how a block of rows changes it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.notices import warn
from streamgmm.engine.blas import single_threaded_blas
from streamgmm.grouped.outcomes import check_count
from streamgmm.inputs.columns.keys import Key
from streamgmm.inputs.columns.selection import join_names
from streamgmm.inputs.source import Block
from streamgmm.monitor.sensor import SensorState
from streamgmm.monitor.settings import MonitorSettings
from streamgmm.monitor.verdicts import Event, VerdictBuilder
from streamgmm.online.group_by import GroupBy


class MonitorState(NamedTuple):
    """A monitor at one moment. Neither it nor its sensors ever change."""

    settings: MonitorSettings
    sensors: Mapping[Key, SensorState]  # indexed by ``identity(key)``; None if there are no keys
    features: tuple[str, ...] | None = None
    n_features: int | None = None  # None until the first rows arrive
    source: dict[str, Any] | None = None  # how the input was read
    n_rows: int = 0

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the features, or x0, x1, ... if the input has none."""
        return self.features or tuple(f"x{j}" for j in range(self.n_features or 0))

    def with_features(self, features: tuple[str, ...] | None, n_features: int) -> MonitorState:
        """Return the state for these features. Refuse settings that do not suit them."""
        state = self._replace(features=features, n_features=n_features)
        self.settings.check_features(state.names)
        return state

    def after(self, block: Block, used: Array | None) -> tuple[MonitorState, VerdictBuilder]:
        """Judge and learn a block's ``used`` rows. Return the new state, and the verdicts."""
        n_rows, names, sensors = len(block.locations), self.names, dict(self.sensors)
        verdicts = VerdictBuilder(n_rows)

        def judge(key: Key, known: SensorState | None, own: Block, places: Array) -> SensorState:
            sensor = known.copy() if known else SensorState(key)
            sensor.update(own, places, names, self.settings, verdicts)
            _warn_of_unjudged_features(sensor, own.locations[-1], names)
            return sensor

        group_by = GroupBy(sensors, block, used)
        check_count(group_by.n_keys, self.settings.max_groups)
        with single_threaded_blas():
            group_by.update(judge)
        return self._replace(sensors=sensors, n_rows=self.n_rows + n_rows), verdicts

    def with_silent(self, identities: Iterable[Key]) -> tuple[MonitorState, list[Event]]:
        """Mark these sensors as silent, unless they already are. Return the state and events."""
        known = ((same, self.sensors[same]) for same in identities if same in self.sensors)
        changed = {same: each.copy() for same, each in known if not each.silence}
        events = [each.start_silence(each.n_rows - 1, each.last_time) for each in changed.values()]
        return self._replace(sensors={**self.sensors, **changed}), events


def _warn_of_unjudged_features(sensor: SensorState, row: Array, names: tuple[str, ...]) -> None:
    """Warn if the row has values for features that the sensor's baseline does not cover yet."""
    if sensor.baseline and len(sensor.baseline.columns) < len(names):
        unjudged = np.setdiff1d(np.flatnonzero(~np.isnan(row)), sensor.baseline.columns)
        if len(unjudged):
            whose = "" if sensor.key is None else f" of {sensor.key!r}"
            features = join_names([names[j] for j in unjudged])
            warn(f"Not watched until they have had a warm-up{whose}: {features}.")
