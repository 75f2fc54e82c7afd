"""Learns a model from a stream. The result does not depend on how calls cut the stream.

Rows wait in a buffer, where adjacent copies merge. When the buffer is full and another
location arrives, the model is updated. Every update therefore sees the same rows.
A refit takes effect at the update after the one that asked for it, and each call in between does
one stage of it. If the settings are timed, the buffer has one more column: each row's stamp.
"""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from streamgmm.core.arrays import MOST_OCTAVES, Array
from streamgmm.core.data.auxiliary import Auxiliary
from streamgmm.core.data.rows import Rows
from streamgmm.core.data.validation import Tally, ValidRows, validate
from streamgmm.core.exceptions import InputError
from streamgmm.core.model.family import Components
from streamgmm.core.model.gaussians import moment_matched, require_gaussians
from streamgmm.core.model.statistics import Moments
from streamgmm.online.buffer import Buffer
from streamgmm.online.clock import Clock
from streamgmm.online.decay import TimedRows
from streamgmm.online.memory import Memory
from streamgmm.online.refit import first_model, refitting
from streamgmm.online.schedule import Schedule
from streamgmm.online.settings import StreamSettings
from streamgmm.online.staged import Staged
from streamgmm.search.starts import Start

_ALL_ONE = np.empty(0)  # To the buffer, an empty array means that every weight is 1.
_PLAIN_OCTAVES = 900  # If the first weights are within 2**±this, none is rescaled.
_HIGHEST_EXPONENT = 1010  # Weights stay below 2**this, so that their sums do not overflow.

Refit = Staged[tuple[Memory, Schedule]]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The whole state of a stream. Pending weights are in units of 2**``exponent``."""

    settings: StreamSettings
    start: Start
    pending_locations: Array
    pending_weights: Array
    memory: Memory = field(default_factory=Memory)
    schedule: Schedule | None = None
    learned: Tally = field(default_factory=Tally)  # This counts the rows that updates have used.
    n_rows: int = 0
    n_dropped: int = 0
    dropped_weight: float = 0.0
    n_updates: int = 0
    exponent: int | None = None
    is_refitting: bool = False
    clock: Clock = field(default_factory=Clock)
    pending_stamps: Array | None = None
    updated_at: float = 0.0  # This is the stamp of the last update.

    def check(self) -> None:
        """Refuse arrays of the wrong shape, as from a damaged file. Kernels do not check shapes."""
        k, d, memory = self.settings.n_components, self.settings.n_features, self.memory
        spreads = (k, d) if self.settings.family.diagonal else (k, d, d)
        shapes: list[tuple[Array, tuple[int, ...]]] = [
            (self.pending_locations, (len(self.pending_weights), self.settings.width))
        ]
        if self.pending_stamps is not None:
            shapes += [(self.pending_stamps, self.pending_weights.shape)]
        for ranked in (each.ranked for each in (memory.reservoir, memory.new_rows) if each):
            n, width = len(ranked), d + ranked.auxiliary.width
            shapes += [(ranked.table, (n, width)), (ranked.ranks, (n,))]
        for columns in memory.robust_variances, memory.resolution, self.settings.resolution:
            shapes += [] if columns is None else [(columns, (d,))]
        if isinstance(memory.moments, Moments):
            shapes += [(memory.moments.means, (k, d)), (memory.moments.scatter, spreads)]
        earlier = (self.schedule.reference, self.schedule.identities) if self.schedule else ()
        for each in (each for each in (memory.mixture, *earlier) if each is not None):
            shapes += [(each.weights, (k,)), (each.means, (k, d)), (each.covariances, spreads)]
        if any(array.shape != shape for array, shape in shapes):
            raise InputError("the arrays of its stream state do not fit together")


class Stream:
    """A stream at one moment. It never changes: each method that learns returns a new stream.

    So a reader needs no lock, and a batch that fails or is interrupted leaves no trace.
    ``_base`` holds the state, except for the waiting rows (``_buffer``) and ``_n_rows``.
    An update happens when the buffer has ``_interval`` rows and another arrives.
    """

    def __init__(
        self, base: Snapshot, buffer: Buffer, n_rows: int, interval: int, refit: Refit | None
    ) -> None:
        self.settings, self.n_updates = base.settings, base.n_updates
        self._base, self._buffer = base, buffer
        self._n_rows, self._interval, self._refit = n_rows, interval, refit
        self._view: tuple[Memory, Tally] | None = None

    @classmethod
    def of(cls, snapshot: Snapshot) -> Stream:
        """Return the stream that a snapshot describes."""
        locations, stamps = snapshot.pending_locations, snapshot.pending_stamps
        if snapshot.settings.is_timed:
            stamps = np.full(len(locations), snapshot.updated_at) if stamps is None else stamps
            locations = np.column_stack([locations, stamps])
        buffer = Buffer.of(locations, snapshot.pending_weights)
        interval = snapshot.memory.interval(snapshot.settings)
        return cls(snapshot, buffer, snapshot.n_rows, interval, _pending_refit(snapshot))

    @classmethod
    def empty(cls, settings: StreamSettings, start: Start) -> Stream:
        """Return a stream that has seen no rows."""
        return cls.of(Snapshot(settings, start, np.empty((0, settings.width)), np.empty(0)))

    @classmethod
    def after(
        cls,
        mixture: Components,
        tally: Tally,
        log_likelihood: float,
        resolution: Array,
        settings: StreamSettings,
    ) -> Stream:
        """Return a stream that goes on from a batch fit."""
        # Assigned parameters have no log-likelihood, so use the one expected of their own draws.
        if not math.isfinite(log_likelihood):
            log_likelihood = (gaussians := moment_matched(mixture)).q(gaussians)
        memory = Memory.of_fit(mixture, tally, log_likelihood, resolution, settings)
        schedule = replace(Schedule.first(memory, settings), routine_at=None)
        empty = cls.empty(settings, Start()).snapshot()
        return cls.of(
            replace(empty, memory=memory, schedule=schedule, learned=tally, n_rows=tally.n_rows)
        )

    def snapshot(self) -> Snapshot:
        """Return the whole state, including the waiting rows, for saving or changing."""
        pending, d = self._buffer.locations, self.settings.width
        return replace(
            self._base,
            pending_locations=pending[:, :d].copy(),
            pending_stamps=pending[:, d].copy() if self.settings.is_timed else None,
            pending_weights=self._buffer.weights,
            n_rows=self._n_rows,
        )

    def with_settings(self, settings: StreamSettings) -> Stream:
        """Return a stream that goes on from this one with other settings."""
        return Stream.of(replace(self.snapshot(), settings=settings))

    def within(self, most_rows: int) -> Stream:
        """Return this stream with a reservoir of at most ``most_rows`` rows from now on."""
        if most_rows >= self.settings.most_rows:
            return self
        snapshot, settings = self.snapshot(), replace(self.settings, most_rows=most_rows)
        sample = snapshot.memory.sample and snapshot.memory.sample.cut(settings.reservoir_size + 1)
        memory = replace(snapshot.memory, reservoir=sample, new_rows=None, faded=1.0)
        return Stream.of(replace(snapshot, settings=settings, memory=memory))

    def add(
        self, batch: ValidRows, times: Array | None = None
    ) -> tuple[Stream, list[tuple[int, Components | None]]]:
        """Return the stream after these rows, and the models that were current during them.

        Each model comes with the index of the row at which it stopped being current.
        ``times`` has the time of each row in seconds, including rows that validation dropped.
        """
        rows, tally, auxiliary = batch.rows, batch.tally, self.settings.auxiliary
        table = rows.table
        if rows.auxiliary is not auxiliary:
            common = auxiliary.common_with(rows.auxiliary, self.settings.n_features)
            if common != auxiliary:
                return self._with_auxiliary(common).add(batch, times)
            table = rows.auxiliary.converted(table, auxiliary)
        buffer, interval, refit = self._buffer, self._interval, self._refit
        base, weights = _admitted(self._base, batch)
        locations, done, models = table.astype(float, copy=False), 0, []
        if self.settings.is_timed:
            assert times is not None
            clock, stamps = base.clock.after(times if batch.kept is None else times[batch.kept])
            base, locations = replace(base, clock=clock), np.column_stack([locations, stamps])
        while True:
            buffer, done = buffer.appended(locations, weights, done, interval)
            models.append((done, base.memory.mixture))
            if done == len(rows):
                break
            base, buffer = _updated(base, buffer, refit), buffer.emptied()
            interval, refit = base.memory.interval(self.settings), _pending_refit(base)
        if refit:
            refit.advance()
        return Stream(base, buffer, self._n_rows + tally.n_rows, interval, refit), models

    def _with_auxiliary(self, auxiliary: Auxiliary) -> Stream:
        """Return the stream with these error columns, when a batch needs more than it has."""
        require_gaussians(self.settings.family, "A measurement error")
        snapshot, settings = self.snapshot(), replace(self.settings, auxiliary=auxiliary)
        pending = self.settings.auxiliary.converted(snapshot.pending_locations, auxiliary)
        return Stream.of(replace(snapshot, settings=settings, pending_locations=pending))

    def buffered(self, batch: ValidRows, stamps: Array) -> Stream:
        """Return the stream with these rows waiting, for a caller that decides when to update.

        The caller also measures the stream's age: ``stamps`` has that age at each row, even a
        dropped one, in the units of ``half_life``. The age starts at 0 and never decreases.
        """
        base, weights = _admitted(self._base, batch)
        stamps = stamps if batch.kept is None else stamps[batch.kept]
        table = np.column_stack([batch.rows.table, stamps])
        buffer, _ = self._buffer.appended(table, weights, 0, sys.maxsize)
        if self._refit:
            self._refit.advance()
        return Stream(base, buffer, self._n_rows + batch.tally.n_rows, self._interval, self._refit)

    def updated(self) -> Stream:
        """Return the stream after an update on the rows that are waiting."""
        base = _updated(self._base, self._buffer, self._refit)
        interval = base.memory.interval(self.settings)
        return Stream(base, self._buffer.emptied(), self._n_rows, interval, _pending_refit(base))

    @property
    def memory(self) -> Memory:
        """What the stream remembered at its last update."""
        return self._base.memory

    def view(self) -> tuple[Memory, Tally]:
        """Return the memory as if the waiting rows were learned too, and the tally of all rows."""
        if self._view is None:
            self._view = self._with_pending_rows()
        return self._view

    def _with_pending_rows(self) -> tuple[Memory, Tally]:
        """Compute the result that ``view`` caches. The stream itself does not change."""
        base, settings = self._base, self.settings
        rows, tally = _pending(base, self._buffer)
        memory, tally = base.memory, base.learned + tally
        if len(rows) and base.schedule is not None:
            memory = memory.learned(rows, settings)
        elif len(rows):
            found = first_model(memory.sampled(rows, settings), rows, settings, base.start)
            memory = found[0] if found else memory
        lost = math.ldexp(base.dropped_weight, -tally.exponent) if base.dropped_weight else 0.0
        return memory, replace(
            tally,
            n_rows=self._n_rows,
            n_dropped=tally.n_dropped + base.n_dropped,
            dropped_weight=tally.dropped_weight + lost,
        )


def _admitted(base: Snapshot, batch: ValidRows) -> tuple[Snapshot, Array]:
    """Return ``base`` with the dropped rows counted, and the weights in the buffer's units."""
    rows, _, tally = batch
    if tally.n_dropped:
        lost = base.dropped_weight + tally.in_user_units(tally.dropped_weight)
        base = replace(base, n_dropped=base.n_dropped + tally.n_dropped, dropped_weight=lost)
    if not len(rows):
        return base, _ALL_ONE
    if base.exponent is None:  # The first rows set the unit, which is 1 unless they are extreme.
        base = replace(base, exponent=rows.exponent if abs(rows.exponent) > _PLAIN_OCTAVES else 0)
    if not (shift := rows.exponent - (base.exponent or 0)):
        return base, _ALL_ONE if rows.weights is None else rows.weights
    if shift + math.frexp(rows.alpha.max())[1] > _HIGHEST_EXPONENT:
        raise InputError("These weights are over 1e300 times those that the stream began with.")
    return base, np.ldexp(rows.alpha, max(shift, -MOST_OCTAVES))


def _pending(base: Snapshot, buffer: Buffer) -> tuple[Rows, Tally]:
    """Return the buffer's rows in the form that an update needs, and their tally."""
    d, auxiliary = base.settings.width, base.settings.auxiliary
    rows, kept, tally = validate(
        buffer.locations[:, :d], buffer.weights, "marginalize", auxiliary=auxiliary
    )
    if base.settings.is_timed:
        now, stamps = _now(base, buffer), buffer.locations[slice(None) if kept is None else kept, d]
        fields = np.ascontiguousarray(rows.table), rows.weights, rows.exponent, rows.incomplete
        rows = TimedRows(*fields, auxiliary, ages=now - stamps, elapsed=now - base.updated_at)
    if unit := base.exponent:
        rows = replace(rows, exponent=rows.exponent + unit)
        tally = replace(tally, exponent=tally.exponent + unit, whole=False)
    return rows, tally


def _now(base: Snapshot, buffer: Buffer) -> float:
    """Return the latest stamp, of the buffer or else of the last update."""
    stamps = buffer.locations[:, base.settings.width :]
    return float(stamps.max(initial=base.updated_at))


def _pending_refit(base: Snapshot) -> Refit | None:
    """Return the refit that the last update asked for, not yet started, or None."""
    if not (base.is_refitting and base.schedule):
        return None
    return Staged(partial(refitting, base.memory, base.schedule, base.settings))


def _updated(base: Snapshot, buffer: Buffer, refit: Refit | None) -> Snapshot:
    """Do one update: finish any refit, run an E-step on the buffer, decay, and run an M-step."""
    memory, schedule = refit.result() if refit else (base.memory, base.schedule)
    rows, tally = _pending(base, buffer)
    settings, is_due = base.settings, False
    memory = memory.sampled(rows, settings)
    if schedule is not None:
        memory = memory.learned(rows, settings)
        is_due = schedule.is_due(memory, settings, tally.kish_size / len(rows))
    elif first := first_model(memory, rows, settings, base.start):
        memory, schedule = first
    return replace(
        base,
        memory=memory,
        schedule=schedule,
        learned=base.learned + tally,
        n_updates=base.n_updates + 1,
        is_refitting=is_due,
        updated_at=_now(base, buffer),
    )
