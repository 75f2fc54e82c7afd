"""A model that depends on the stream alone, and not on how calls cut it.

Rows wait in a buffer, where adjacent copies merge. When the buffer is full and another
location arrives, the stream's clock ticks. Every tick therefore sees the same rows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numba import float64, int64

from streamgmm.core.arrays import Array
from streamgmm.core.floor import Floor, robust_variances
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.jit import kernel, reads, writes
from streamgmm.core.moments import Moments
from streamgmm.core.rows import Rows
from streamgmm.core.screening import Screened, Tally, screen
from streamgmm.online.memory import Memory, Rules
from streamgmm.online.review import first_model, review
from streamgmm.online.schedule import Schedule
from streamgmm.search.sampling import priority_sample
from streamgmm.search.starts import Start

_ALL_ONE = np.empty(0)
_LEAST_BUFFER = 256


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The whole state of a stream. Pending weights are in units of 2**``exponent``."""

    rules: Rules
    start: Start
    pending_locations: Array
    pending_weights: Array
    memory: Memory = field(default_factory=Memory)
    schedule: Schedule | None = None
    learned: Tally = field(default_factory=Tally)  # of the points that ticks have taken
    n_rows: int = 0
    n_dropped: int = 0
    dropped_weight: float = 0.0
    n_ticks: int = 0
    exponent: int | None = None

    def check(self) -> None:
        """Refuse arrays that do not fit together, as from a damaged file: kernels trust them."""
        k, d, memory = self.rules.n_components, self.rules.n_features, self.memory
        spreads = (k, d) if self.rules.kind.diagonal else (k, d, d)
        shapes: list[tuple[Array, tuple[int, ...]]] = [
            (self.pending_locations, (len(self.pending_weights), d))
        ]
        for picked in (each.picked for each in (memory.reservoir, memory.arrivals) if each):
            shapes += [(picked.locations, (len(picked), d)), (picked.ranks, (len(picked),))]
        if memory.moments is not None:
            shapes += [(memory.moments.means, (k, d)), (memory.moments.scatter, spreads)]
        earlier = (self.schedule.reference, self.schedule.anchors) if self.schedule else ()
        for mixture in memory.mixture, *earlier:
            if mixture is not None:
                shapes += [
                    (mixture.means, (k, d)),
                    (mixture.covariances, spreads),
                    (mixture.weights, (k,)),
                ]
        if any(array.shape != shape for array, shape in shapes):
            raise ValueError("the arrays of its stream state do not fit together")


class Stream:
    """The mutable shell around a snapshot, so that one more row costs microseconds."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.rules, self._base = snapshot.rules, snapshot
        self._locations = np.array(snapshot.pending_locations, float, order="C")
        self._weights = np.array(snapshot.pending_weights, float)
        self._count, self._n_rows = len(self._weights), snapshot.n_rows
        self._interval = snapshot.memory.interval(self.rules)
        self._view: tuple[Memory, Tally] | None = None

    @classmethod
    def empty(cls, rules: Rules, start: Start) -> Stream:
        return cls(Snapshot(rules, start, np.empty((0, rules.n_features)), np.empty(0)))

    @classmethod
    def after(cls, mixture: Gaussians, tally: Tally, log_likelihood: float, rules: Rules) -> Stream:
        """Go on from a batch fit. Draws from the model stand in for its rows in the reservoir."""
        mass, exponent, depth = tally.weight, tally.exponent, float(tally.n_used)
        if rules.half_life and (capacity := rules.half_life / math.log(2)) < (
            total := tally.in_user_units(mass)
        ):
            depth, (mass, exponent) = max(depth * capacity / total, 1.0), math.frexp(capacity)
        floor = Floor(np.ones(rules.n_features), np.zeros(rules.n_features, bool), rules.ridge)
        moments = replace(
            Moments.implied_by(mixture, mass, floor),
            log_likelihood=log_likelihood * mass,
            exponent=exponent,
        )
        rng, count = (
            np.random.default_rng(rules.seed),
            min(max(int(depth), rules.warm_up), rules.reservoir_size),
        )
        points = rng.permutation(
            mixture.draw(rng.multinomial(count, mixture.weights / mixture.weights.sum()), rng)
        )
        stand_ins = Rows(points, np.full(count, mass / count / rules.reservoir_haste), exponent)
        reservoir = priority_sample(
            stand_ins, np.arange(-count, 0), rules.reservoir_size + 1, rules.seed
        )
        memory = Memory(
            moments,
            mixture,
            reservoir,
            None,
            tally.n_used,
            depth,
            0.0,
            robust_variances(points),
        )
        snapshot = cls.empty(rules, Start()).snapshot()
        schedule = Schedule(mixture, mixture, memory.n_points, 0.0, None)
        return cls(
            replace(snapshot, memory=memory, schedule=schedule, learned=tally, n_rows=tally.n_rows)
        )

    def snapshot(self) -> Snapshot:
        return replace(
            self._base,
            rules=self.rules,
            pending_locations=self._locations[: self._count].copy(),
            pending_weights=self._weights[: self._count].copy(),
            n_rows=self._n_rows,
        )

    def under(self, rules: Rules) -> Stream:
        """A copy that goes on under these rules."""
        return Stream(replace(self.snapshot(), rules=rules))

    def add(self, batch: Screened) -> list[tuple[int, Gaussians | None]]:
        """Learn screened rows. Returns each model that was current, and up to which of the rows."""
        rows, tally = batch.rows, batch.tally
        weights = self._own_weights(rows) if len(rows) else _ALL_ONE
        self._n_rows, self._view = self._n_rows + tally.n_rows, None
        if tally.n_dropped:
            base = self._base
            lost = base.dropped_weight + tally.in_user_units(tally.dropped_weight)
            self._base = replace(
                base, n_dropped=base.n_dropped + tally.n_dropped, dropped_weight=lost
            )
        locations, done, models = rows.locations.astype(float, copy=False), 0, []
        while True:
            room = min(len(self._weights), self._interval)
            done, self._count = _append(
                locations, weights, done, self._locations, self._weights, self._count, room
            )
            if done < len(rows) and self._count < self._interval:
                self._enlarge(len(rows) - done)
                continue
            models.append((done, self._base.memory.mixture))
            if done == len(rows):
                return models
            self._tick()

    def _own_weights(self, rows: Rows) -> Array:
        """The weights in the stream's unit, which the first rows set if floats cannot hold them."""
        if self._base.exponent is None:
            self._base = replace(
                self._base, exponent=rows.exponent if abs(rows.exponent) > 900 else 0
            )
        shift = rows.exponent - (self._base.exponent or 0)
        if not shift:
            return _ALL_ONE if rows.weights is None else rows.weights
        if shift + math.frexp(rows.alpha.max())[1] > 1010:
            raise ValueError("These weights are over 1e300 times those that the stream began with.")
        return np.ldexp(rows.alpha, max(shift, -9999))

    def _enlarge(self, wanted: int) -> None:
        size = min(max(2 * self._count, self._count + wanted, _LEAST_BUFFER), self._interval)
        locations, weights = np.empty((size, self.rules.n_features)), np.empty(size)
        locations[: self._count], weights[: self._count] = (
            self._locations[: self._count],
            self._weights[: self._count],
        )
        self._locations, self._weights = locations, weights

    def _pending(self) -> tuple[Rows, Tally]:
        rows, _, tally = screen(
            self._locations[: self._count], self._weights[: self._count], "marginalize"
        )
        if unit := self._base.exponent:
            rows = replace(rows, exponent=rows.exponent + unit)
            tally = replace(tally, exponent=tally.exponent + unit, whole=False)
        return rows, self._base.learned + tally

    def _tick(self) -> None:
        rows, learned = self._pending()
        memory, schedule = self._base.memory.sampled(rows, self.rules), self._base.schedule
        if schedule is None:
            memory, schedule = first_model(memory, rows, self.rules, self._base.start) or (
                memory,
                None,
            )
        else:
            memory = memory.learned(rows, self.rules)
            if schedule.is_due(memory, self.rules):
                memory, schedule = review(memory, schedule, self.rules)
        self._base = replace(
            self._base,
            memory=memory,
            schedule=schedule,
            learned=learned,
            n_ticks=self._base.n_ticks + 1,
        )
        self._count, self._interval = 0, memory.interval(self.rules)

    def view(self) -> tuple[Memory, Tally]:
        """The model with the pending rows in it. Reading changes nothing about the stream."""
        if self._view is None:
            base, (rows, tally) = self._base, self._pending()
            memory = base.memory
            if len(rows) and base.schedule is not None:
                memory = memory.learned(rows, self.rules)
            elif len(rows):
                found = first_model(memory.sampled(rows, self.rules), rows, self.rules, base.start)
                memory = found[0] if found else memory
            lost = math.ldexp(base.dropped_weight, -tally.exponent) if base.dropped_weight else 0.0
            self._view = (
                memory,
                replace(
                    tally,
                    n_rows=self._n_rows,
                    n_dropped=tally.n_dropped + base.n_dropped,
                    dropped_weight=tally.dropped_weight + lost,
                ),
            )
        return self._view

    @property
    def n_ticks(self) -> int:
        return self._base.n_ticks


@kernel(
    reads(float64, 2, "A"),
    reads(float64, 1, "A"),
    int64,
    writes(float64, 2),
    writes(float64, 1),
    int64,
    int64,
)
def _append(
    locations: Any, weights: Any, start: int, buffer: Any, totals: Any, count: int, room: int
) -> tuple[int, int]:
    """Buffer rows from ``start`` until one finds no room; how far that got, and the new count."""
    d = locations.shape[1]
    for i in range(start, len(locations)):
        weight = weights[i] if len(weights) else 1.0
        if weight == 0:
            continue
        same = count > 0
        for j in range(d if same else 0):
            value, last = locations[i, j], buffer[count - 1, j]
            if value != last and not (math.isnan(value) and math.isnan(last)):
                same = False
                break
        if same:
            totals[count - 1] += weight
        elif count >= room:
            return i, count
        else:
            for j in range(d):
                buffer[count, j] = locations[i, j]
            totals[count] = weight
            count += 1
    return len(locations), count
