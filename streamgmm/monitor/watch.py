"""One sensor's course: a warm-up, normal rows, episodes, and a new normal if one lasts."""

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
from streamgmm.monitor import events, rules
from streamgmm.monitor.causes import KINDS, Evidence, number
from streamgmm.monitor.normal import Findings, Normal
from streamgmm.monitor.settings import Settings
from streamgmm.monitor.verdicts import Draft, Event
from streamgmm.monitor.warm_up import Held, normal_of
from streamgmm.online.clock import Clock

STATES = "alarm", "silent", "warming up", "normal"
_LOOK_AHEAD = 8192  # rows
_SILENT = "no rows have arrived for too long"


class Arrival(NamedTuple):
    """A sensor's rows, with their ``times`` and their ``places`` in the ``draft``."""

    rows: Held
    times: Array
    places: Array
    names: Sequence[str]
    settings: Settings
    draft: Draft

    def take(self, span: slice) -> Arrival:
        return Arrival(self.rows.take(span), self.times[span], self.places[span], *self[3:])


@dataclass(eq=False)
class Watch:
    """It changes as it takes rows, so work on a ``copy``.

    ``held`` are the rows of the warm-up, or the latest of the open ``episode``. That and the
    ``silence`` are the events that started them, and ``reported`` has the episode's features.
    ``wider`` is a further warm-up, since a feature that the model lacks has had a value.
    """

    key: Key
    normal: Normal | None = None
    held: Held = field(default_factory=Held.nothing)
    clock: Clock = field(default_factory=Clock)
    episode: Event | None = None
    silence: Event | None = None
    n_rows: int = 0
    n_alarms: int = 0
    last_time: float = math.nan
    abnormal_row: int = 0  # the last that was
    abnormal_time: float = math.nan
    reported: tuple[str, ...] = ()
    wider: Held = field(default_factory=Held.nothing)

    def copy(self) -> Watch:
        other = copy.copy(self)
        other.normal = self.normal and self.normal.copy()
        return other

    @property
    def state(self) -> str:
        if self.silence or self.episode:
            return "silent" if self.silence else "alarm"
        return "normal" if self.normal else "warming up"

    def take(
        self, block: Block, places: Array, names: Sequence[str], settings: Settings, draft: Draft
    ) -> None:
        """Judge rows that are all usable, and learn the normal ones."""
        n = len(places)
        times, elapsed = np.full(n, np.nan), np.zeros(n)
        if block.times is not None:
            before, times = self.clock.now, block.times
            self.clock, stamps = self.clock.after(times)
            elapsed = np.diff(np.maximum.accumulate(np.concatenate([[before], stamps])))
        weights = np.ones(n) if block.weights is None else block.weights
        rows = Held(block.locations.astype(float, copy=False), weights, elapsed)
        arrival = Arrival(rows, times, places, names, settings, draft)
        while len(arrival.places):
            if self.normal is None:
                done = self._warm_up(arrival)
            elif len(self.normal.columns) < len(names):
                done = self._judge_and_widen(arrival.take(slice(_LOOK_AHEAD)), self.normal)
            else:
                done = self._judge(arrival, self.normal)
            self.n_rows, self.last_time = self.n_rows + done, float(arrival.times[done - 1])
            arrival = arrival.take(slice(done, None))

    def is_overdue(self, now: float, settings: Settings) -> bool:
        pauses = (
            self.normal.table[[rules.LONGEST_PAUSE, rules.N_PAUSES], -1] if self.normal else (0, 0)
        )
        allowed = settings.for_kernel[rules.SILENT_AFTER] or rules.longest_allowed(*pauses)
        return bool(now - self.clock.latest > allowed)

    def fall_silent(self) -> Event:
        return self._start_silence(self.n_rows - 1, self.last_time)

    def _start_silence(self, row: int, time: float) -> Event:
        """It dates from the last row."""
        self.silence = events.start(self.key, "silent", row, time, _SILENT, {}, [])
        self.n_alarms += 1
        return self.silence

    def _end_silence(self, arrival: Arrival, i: int) -> None:
        if self.silence:
            ended = events.end(self.silence, "end", self.n_rows + i, arrival.times[i])
            arrival.draft.events.append((arrival.places[i], ended))
            self.silence = None

    def _warm_up(self, arrival: Arrival) -> int:
        self._end_silence(arrival, 0)
        most = arrival.settings.warm_up
        rows = arrival.rows.take(slice(max(most - len(self.held), 1)))
        self.held = self.held.followed_by(rows, most)
        self._settle(arrival)
        return len(rows)

    def _settle(self, arrival: Arrival) -> None:
        """Take the held rows as normal, if they are enough."""
        if len(self.held) >= arrival.settings.warm_up:
            self.normal = normal_of(self.held, arrival.names, arrival.settings)
            self.held = Held.nothing()

    def _judge_and_widen(self, arrival: Arrival, normal: Normal) -> int:
        others = np.delete(arrival.rows.locations, normal.columns, axis=1)
        is_lacking = np.asarray(np.isnan(others).all(axis=1))
        if is_lacking[0] and not len(self.wider):
            return self._judge(arrival.take(slice(int(is_lacking.argmin()) or None)), normal)
        most = arrival.settings.warm_up
        done = self._judge(arrival.take(slice(max(most - len(self.wider), 1))), normal)
        rows = arrival.rows.take(slice(done))
        is_abnormal = arrival.draft.anomaly[arrival.places[:done]]
        rows = replace(rows, locations=np.where(is_abnormal[:, None], np.nan, rows.locations))
        self.wider = self.wider.followed_by(rows, most)
        if len(self.wider) == most and self.normal is normal and not self.episode:
            found = normal_of(self.wider, arrival.names, arrival.settings)
            self.normal = found if found and set(found.columns) > set(normal.columns) else normal
        if len(self.wider) == most or self.normal is not normal:
            self.wider = Held.nothing()
        return done

    def _judge(self, arrival: Arrival, normal: Normal) -> int:
        """Returns how many rows it took: all, unless a change is accepted."""
        rows, _, places, names, settings, draft = arrival
        values = rows.locations
        values = values if len(normal.columns) == len(names) else values[:, normal.columns]
        own_names = [names[j] for j in normal.columns.tolist()]
        found, start, why = Findings.blank(*values.shape), 0, rules.RAN_OUT
        while start < len(places) and why != rules.LASTED:
            limits = normal.limits(settings)
            evidence = Evidence(
                found, values, limits, own_names, normal.differenced, settings.window
            )
            stop, why = normal.judge(values, rows.weights, rows.elapsed, start, settings, found)
            self._note_silences(arrival, found, start, stop)
            self._note_episode(arrival, evidence, start, stop, why)
            start = stop
        tails = found.tail_probabilities(slice(start), settings.threshold)
        draft.tail_probability[places[:start]] = tails
        return start

    def _note_silences(self, arrival: Arrival, found: Findings, start: int, stop: int) -> None:
        """The row that ends a gap is marked, whether or not the silence was known before."""
        gaps = (start + found.results[rules.ENDS_SILENCE, start:stop].nonzero()[0]).tolist()
        if start == 0 and gaps[:1] != [0]:
            self._end_silence(arrival, 0)
        for i in gaps:
            place, draft = arrival.places[i], arrival.draft
            draft.anomaly[place] = draft.alarm[place] = True
            draft.silences.append((place, f"was silent for {arrival.rows.elapsed[i]:,.6g} s"))
            if not self.silence:
                time = arrival.times[i - 1] if i else self.last_time
                draft.events.append((place, self._start_silence(self.n_rows + i - 1, time)))
            self._end_silence(arrival, i)

    def _note_episode(
        self, arrival: Arrival, evidence: Evidence, start: int, stop: int, why: int
    ) -> None:
        if why != rules.STARTED and not self.episode:
            return
        rows, times, places, _, settings, draft = arrival
        if len(abnormal := start + evidence.found.kinds[start:stop].nonzero()[0]):
            draft.anomaly[places[abnormal]] = True
            draft.evidence.append((places[abnormal], abnormal, evidence))
            self.abnormal_row = self.n_rows + int(abnormal[-1])
            self.abnormal_time = float(times[abnormal[-1]])
        if why == rules.STARTED:
            start = stop - 1
            self.reported = ()
            self.episode = self._started(evidence, start, self.abnormal_row, self.abnormal_time)
            self.n_alarms += 1
            draft.alarm[places[start]] = True
            draft.events.append((places[start], self.episode))
        elif len(abnormal) and len(self.reported) < len(evidence.names):
            self._note_spread(arrival, evidence, abnormal)
        self.held = self.held.followed_by(rows.take(slice(start, stop)), settings.warm_up)
        if self.episode and why in (rules.ENDED, rules.LASTED):
            how = "end" if why == rules.ENDED else "accepted"
            ended = events.end(self.episode, how, self.abnormal_row, self.abnormal_time)
            draft.events.append((places[stop - 1], ended))
            self.episode = None
        if why == rules.ENDED:
            self.held = Held.nothing()
        elif why == rules.LASTED:
            self.normal = None
            self._settle(arrival)

    def _note_spread(self, arrival: Arrival, evidence: Evidence, abnormal: Array) -> None:
        """So that one lasting fault does not hide the next."""
        assert self.episode is not None
        wrong = evidence.plainly_wrong(abnormal) & ~np.isin(evidence.names, self.reported)
        firsts = ((int(abnormal[own.argmax()]), j) for j, own in enumerate(wrong.T) if own.any())
        for i, j in sorted(firsts):
            event = self._started(evidence, i, self.n_rows + i, float(arrival.times[i]), [j])
            arrival.draft.events.append((arrival.places[i], events.spread(self.episode, event)))

    def _started(
        self, evidence: Evidence, i: int, row: int, time: float, features: list[int] | None = None
    ) -> Event:
        cause, kind = evidence.cause(i, features), KINDS[evidence.kind(i, features)]
        self.reported += tuple(each["feature"] for each in cause)
        values = dict(zip(evidence.names, map(number, evidence.rows[i]), strict=True))
        message = evidence.message(i, cause, features)
        return events.start(self.key, kind, row, time, message, values, cause)
