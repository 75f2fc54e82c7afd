"""Follows one sensor through its warm-up, its silences and its episodes of abnormal rows.

The *baseline* is the model of normal rows. An episode that lasts long enough gives a new baseline.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.inputs.columns.keys import Key
from streamgmm.inputs.source import Block
from streamgmm.mixture.classes import Mixture, mixture_of
from streamgmm.monitor import events, rules
from streamgmm.monitor.baseline import Baseline, Findings
from streamgmm.monitor.causes import Evidence, number
from streamgmm.monitor.settings import MonitorSettings
from streamgmm.monitor.verdicts import Event, VerdictBuilder
from streamgmm.monitor.warm_up import SensorRows, fit_baseline
from streamgmm.online.clock import Clock

STATES = "alarm", "silent", "warming up", "normal"
_LOOK_AHEAD = 8192  # how many rows are searched at a time for a feature that the baseline lacks
_SILENT = "no rows have arrived for too long"


class Sensor(NamedTuple):
    """The condition of one sensor, as ``Monitor.sensors_`` shows it."""

    state: str  # one of STATES
    n_rows: int
    n_alarms: int
    alarm: Event | None  # the start of the open episode
    differences: tuple[str, ...]  # the features that are judged by their change
    mixture: Mixture | None  # the model of normal rows, with those features as changes


class SensorBatch(NamedTuple):
    """One sensor's new rows, with their ``times`` and their indices (``places``) in the block."""

    rows: SensorRows
    times: Array
    places: Array
    names: Sequence[str]
    settings: MonitorSettings
    verdicts: VerdictBuilder

    def take(self, span: slice) -> SensorBatch:
        return SensorBatch(self.rows.take(span), self.times[span], self.places[span], *self[3:])


@dataclass(eq=False)
class SensorState:
    """Everything about one sensor. ``update`` changes it in place, so call that on a ``copy``."""

    key: Key
    baseline: Baseline | None = None  # None during the warm-up
    # The rows of the warm-up, or the latest rows of the open episode.
    recent: SensorRows = field(default_factory=SensorRows)
    # The rows of a second warm-up, which starts when a feature that the baseline lacks has a value.
    wider: SensorRows = field(default_factory=SensorRows)
    clock: Clock = field(default_factory=Clock)
    episode: Event | None = None  # the event that started the open episode
    silence: Event | None = None  # the event that started the open silence
    reported: tuple[str, ...] = ()  # the features that the open episode's events have named
    n_rows: int = 0
    n_alarms: int = 0
    last_time: float = math.nan
    abnormal_row: int = 0  # the last abnormal row
    abnormal_time: float = math.nan

    def copy(self) -> SensorState:
        other = copy.copy(self)
        other.baseline = self.baseline and self.baseline.copy()
        return other

    @property
    def state(self) -> str:
        """The sensor's condition, which is one of ``STATES``."""
        if self.silence or self.episode:
            return "silent" if self.silence else "alarm"
        return "normal" if self.baseline else "warming up"

    def summary(self, names: Sequence[str]) -> Sensor:
        differences, mixture, alarm = (), None, self.silence or self.episode
        if baseline := self.baseline:
            differences = tuple(names[j] for j in baseline.columns[baseline.differenced])
            mixture = mixture_of(baseline.mixture, tuple(names[j] for j in baseline.columns))
        return Sensor(self.state, self.n_rows, self.n_alarms, alarm, differences, mixture)

    def update(
        self,
        block: Block,
        places: Array,
        names: Sequence[str],
        settings: MonitorSettings,
        verdicts: VerdictBuilder,
    ) -> None:
        """Judge this sensor's valid rows, and learn the normal ones.

        The results go into ``verdicts``, at the indices ``places``.
        """
        n = len(places)
        times, elapsed = np.full(n, np.nan), np.zeros(n)
        if block.times is not None:
            before, times = self.clock.now, block.times
            self.clock, stamps = self.clock.after(times)
            elapsed = np.diff(np.maximum.accumulate(np.concatenate([[before], stamps])))
        weights = np.ones(n) if block.weights is None else block.weights
        rows = SensorRows(block.locations.astype(float, copy=False), weights, elapsed)
        batch = SensorBatch(rows, times, places, names, settings, verdicts)
        while len(batch.places):
            if self.baseline is None:
                done = self._warm_up(batch)
            elif len(self.baseline.columns) < len(names):
                done = self._judge_and_widen(batch.take(slice(_LOOK_AHEAD)), self.baseline)
            else:
                done = self._judge(batch, self.baseline)
            self.n_rows, self.last_time = self.n_rows + done, float(batch.times[done - 1])
            batch = batch.take(slice(done, None))

    def is_overdue(self, now: float, settings: MonitorSettings) -> bool:
        """Return whether the sensor has sent nothing for too long."""
        lines = [rules.LONGEST_PAUSE, rules.N_PAUSES]
        pauses = self.baseline.table[lines, -1] if self.baseline else (0, 0)
        allowed = settings.for_kernel[rules.SILENT_AFTER] or rules.longest_allowed(*pauses)
        return bool(now - self.clock.latest > allowed)

    def start_silence(self, row: int, time: float) -> Event:
        """Mark the sensor as silent after this ``row`` and ``time``, and return the event."""
        self.silence = events.start(self.key, "silent", row, time, _SILENT, {}, [])
        self.n_alarms += 1
        return self.silence

    def _end_silence(self, batch: SensorBatch, i: int) -> None:
        """End the open silence, if there is one, at row ``i`` of the batch."""
        if self.silence:
            ended = events.end(self.silence, "end", self.n_rows + i, batch.times[i])
            batch.verdicts.events.append((batch.places[i], ended))
            self.silence = None

    def _warm_up(self, batch: SensorBatch) -> int:
        """Collect rows for the warm-up, and fit once there are enough. Return how many it took."""
        self._end_silence(batch, 0)
        most = batch.settings.warm_up
        rows = batch.rows.take(slice(max(most - len(self.recent), 1)))
        self.recent = self.recent.followed_by(rows, most)
        self._fit_if_warm(batch)
        return len(rows)

    def _fit_if_warm(self, batch: SensorBatch) -> None:
        """Fit the baseline to the recent rows, if there are enough of them."""
        if len(self.recent) >= batch.settings.warm_up:
            self.baseline = fit_baseline(self.recent, batch.names, batch.settings)
            self.recent = SensorRows()

    def _judge_and_widen(self, batch: SensorBatch, baseline: Baseline) -> int:
        """Judge some rows when the baseline lacks features. Return how many were judged.

        Once such a feature has a value, rows are also collected in ``wider``. After a full warm-up
        they give a new baseline that includes the feature.
        """
        others = np.delete(batch.rows.locations, baseline.columns, axis=1)
        is_lacking = np.asarray(np.isnan(others).all(axis=1))
        if is_lacking[0] and not len(self.wider):
            return self._judge(batch.take(slice(int(is_lacking.argmin()) or None)), baseline)
        most = batch.settings.warm_up
        done = self._judge(batch.take(slice(max(most - len(self.wider), 1))), baseline)
        rows = batch.rows.take(slice(done))
        is_abnormal = batch.verdicts.anomaly[batch.places[:done]]
        rows = replace(rows, locations=np.where(is_abnormal[:, None], np.nan, rows.locations))
        self.wider = self.wider.followed_by(rows, most)
        if len(self.wider) == most and self.baseline is baseline and not self.episode:
            found = fit_baseline(self.wider, batch.names, batch.settings)
            if found and set(found.columns) > set(baseline.columns):
                self.baseline = found
        if len(self.wider) == most or self.baseline is not baseline:
            self.wider = SensorRows()
        return done

    def _judge(self, batch: SensorBatch, baseline: Baseline) -> int:
        """Judge rows until they end, or an episode is accepted as normal. Return their number."""
        rows, _, places, names, settings, verdicts = batch
        values = rows.locations
        values = values if len(baseline.columns) == len(names) else values[:, baseline.columns]
        names = [names[j] for j in baseline.columns.tolist()]
        found, start, why = Findings.blank(*values.shape), 0, rules.RAN_OUT
        while start < len(places) and why != rules.LASTED:
            limits = baseline.limits(settings)
            evidence = Evidence(found, values, limits, names, baseline.differenced, settings.window)
            stop, why = baseline.judge(values, rows.weights, rows.elapsed, start, settings, found)
            self._record_silences(batch, found, start, stop)
            self._record_episode(batch, evidence, start, stop, why)
            start = stop
        tails = found.tail_probabilities(slice(start), settings.threshold)
        verdicts.tail_probability[places[:start]] = tails
        return start

    def _record_silences(self, batch: SensorBatch, found: Findings, start: int, stop: int) -> None:
        """Raise an alarm at each row that ends a silence, and add that silence's events."""
        ends = (start + found.results[rules.ENDS_SILENCE, start:stop].nonzero()[0]).tolist()
        if start == 0 and ends[:1] != [0]:
            self._end_silence(batch, 0)
        for i in ends:
            place, verdicts = batch.places[i], batch.verdicts
            verdicts.anomaly[place] = verdicts.alarm[place] = True
            verdicts.silences.append((place, f"was silent for {batch.rows.elapsed[i]:,.6g} s"))
            if not self.silence:
                time = batch.times[i - 1] if i else self.last_time
                verdicts.events.append((place, self.start_silence(self.n_rows + i - 1, time)))
            self._end_silence(batch, i)

    def _record_episode(
        self, batch: SensorBatch, evidence: Evidence, start: int, stop: int, why: int
    ) -> None:
        """Mark the abnormal rows from ``start`` to ``stop``, and start or end the episode.

        ``why`` is the reason that the kernel stopped. If the episode has lasted long enough, its
        latest rows become the warm-up of a new baseline.
        """
        if why != rules.STARTED and not self.episode:
            return
        rows, times, places, _, settings, verdicts = batch
        if len(abnormal := start + evidence.found.kinds[start:stop].nonzero()[0]):
            verdicts.anomaly[places[abnormal]] = True
            verdicts.evidence.append((places[abnormal], abnormal, evidence))
            self.abnormal_row = self.n_rows + int(abnormal[-1])
            self.abnormal_time = float(times[abnormal[-1]])
        if why == rules.STARTED:
            start = stop - 1
            self.reported = ()
            self.episode = self._start_event(evidence, start, self.abnormal_row, self.abnormal_time)
            self.n_alarms += 1
            verdicts.alarm[places[start]] = True
            verdicts.events.append((places[start], self.episode))
        elif len(abnormal) and len(self.reported) < len(evidence.names):
            self._record_spread(batch, evidence, abnormal)
        self.recent = self.recent.followed_by(rows.take(slice(start, stop)), settings.warm_up)
        if self.episode and why in (rules.ENDED, rules.LASTED):
            how = "end" if why == rules.ENDED else "accepted"
            ended = events.end(self.episode, how, self.abnormal_row, self.abnormal_time)
            verdicts.events.append((places[stop - 1], ended))
            self.episode = None
        if why == rules.ENDED:
            self.recent = SensorRows()
        elif why == rules.LASTED:
            self.baseline = None
            self._fit_if_warm(batch)

    def _record_spread(self, batch: SensorBatch, evidence: Evidence, abnormal: Array) -> None:
        """Report each new feature that goes wrong in an episode, so that no fault is hidden."""
        assert self.episode is not None
        wrong = evidence.plainly_wrong(abnormal) & ~np.isin(evidence.names, self.reported)
        firsts = ((int(abnormal[own.argmax()]), j) for j, own in enumerate(wrong.T) if own.any())
        for i, j in sorted(firsts):
            event = self._start_event(evidence, i, self.n_rows + i, float(batch.times[i]), [j])
            batch.verdicts.events.append((batch.places[i], events.spread(self.episode, event)))

    def _start_event(
        self, evidence: Evidence, i: int, row: int, time: float, features: list[int] | None = None
    ) -> Event:
        """Return a start event, and record the features that it names.

        ``i`` is the abnormal row's index in the evidence, and ``row`` is its index among all of the
        sensor's rows.
        """
        kind, cause, message = evidence.explain(i, features)
        self.reported += tuple(each["feature"] for each in cause)
        values = dict(zip(evidence.names, map(number, evidence.rows[i]), strict=True))
        return events.start(self.key, kind, row, time, message, values, cause)
