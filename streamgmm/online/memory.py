"""What a stream remembers at a tick of its clock, and how one tick's rows change that."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.covariance import CovarianceType
from streamgmm.core.floor import Floor
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.moments import Moments
from streamgmm.core.rows import Rows
from streamgmm.search.sampling import Top, priority_sample

# A sensor stuck on one value would otherwise erase everything else.
_LONGEST_STAY = 2.0  # half-lives that one location can count for
# The reservoir decides which regimes get components, so it must let go of a dead one sooner.
_RESERVOIR_HASTE = 3.0
_TICKS_IN_MEMORY = 16.3  # not whole, so that rounding never decides the interval
_SHORTEST_INTERVAL = 16


@dataclass(frozen=True)
class Rules:
    """The settings of a stream."""

    n_components: int
    n_features: int
    kind: CovarianceType
    ridge: float | None
    half_life: float | None
    update_every: int | None
    seed: int

    @property
    def reservoir_size(self) -> int:
        return max(min(2**14, 2**18 // self.n_features), 512, 2 * self.warm_up)

    @property
    def reservoir_haste(self) -> float:
        return _RESERVOIR_HASTE if self.half_life else 1.0

    @property
    def warm_up(self) -> int:
        """Distinct rows before the first model."""
        return self.n_components * min(max(32, 4 * self.n_features), 256)

    def decayed(self, rows: Rows, haste: float = 1.0) -> tuple[Rows, float]:
        """The rows as they count at the end of their tick, and the decay over all of them.

        A row of weight α covers an interval of length α, and counts for the integral of
        the decay over it. So splitting a row changes nothing.
        """
        if self.half_life is None:
            return rows, 1.0
        spans = self.spans(rows) * (haste * math.log(2))
        ages = np.cumsum(spans[::-1])[::-1]
        later = np.append(ages[1:], 0.0)
        weights = -np.expm1(-spans) * np.exp(-later) * (self.half_life / (haste * math.log(2)))
        return _as_rows(rows.locations, weights, rows.incomplete), math.exp(-ages[0])

    def spans(self, rows: Rows) -> Array:
        """The half-lives that each row covers."""
        assert self.half_life is not None
        with np.errstate(over="ignore"):
            spans = np.ldexp(rows.alpha, rows.exponent) / self.half_life
        return np.clip(spans, 1e-300, _LONGEST_STAY if self.n_components > 1 else 1e4)


def _as_rows(locations: Array, weights: Array, incomplete: bool) -> Rows:
    exponent = math.frexp(weights.max())[1]
    return Rows(locations, np.ldexp(weights, -exponent), exponent, incomplete)


@dataclass(frozen=True, eq=False)
class Memory:
    """``mixture`` is the M-step of ``moments``; both are None until the warm-up ends."""

    moments: Moments | None = None
    mixture: Gaussians | None = None
    reservoir: Top | None = None
    arrivals: Top | None = None  # kept apart until they are many, as merging copies the reservoir
    n_points: int = 0  # adjacent rows at one location count once
    depth: float = 0.0  # about how many of them are remembered
    clock: float = 0.0  # half-lives
    robust_variances: Array | None = None

    def interval(self, rules: Rules) -> int:
        """Points until the next tick: a small share of the memory, and a power of two."""
        if self.mixture is None:
            return max(rules.warm_up, min(self.n_points, rules.reservoir_size))
        if rules.update_every:
            return rules.update_every
        points = max(self.depth / _TICKS_IN_MEMORY, _SHORTEST_INTERVAL)
        return min(2 ** int(math.log2(points)), rules.reservoir_size)

    @property
    def sample(self) -> Top | None:
        """A priority sample of the stream's recent weight."""
        return (
            self.reservoir + self.arrivals if self.reservoir and self.arrivals else self.reservoir
        )

    def floor(self, moments: Moments, rules: Rules) -> Floor:
        return Floor.of_columns(*moments.column_moments(), rules.ridge, self.robust_variances)

    def holding(self, moments: Moments, previous: Gaussians, rules: Rules) -> Memory:
        """With these statistics, and their M-step."""
        return replace(
            self, moments=moments, mixture=moments.maximize(previous, self.floor(moments, rules))
        )

    def learned(self, rows: Rows, rules: Rules) -> Memory:
        """After the E-step on ``rows`` under the current parameters, and an M-step."""
        assert self.moments is not None and self.mixture is not None
        counted, decay = rules.decayed(rows)
        return self.holding(
            self.moments.scaled(decay) + counted.moments(self.mixture), self.mixture, rules
        )

    def sampled(self, rows: Rows, rules: Rules) -> Memory:
        """With ``rows`` offered to the reservoir, and the clock moved on."""
        elapsed = 0.0 if rules.half_life is None else float(rules.spans(rows).sum())
        lost = math.exp(-elapsed * math.log(2))
        depth = self.depth * lost + len(rows) * (
            -math.expm1(-elapsed * math.log(2)) / (elapsed * math.log(2)) if elapsed else 1
        )
        moved = replace(
            self, n_points=self.n_points + len(rows), depth=depth, clock=self.clock + elapsed
        )
        if rules.n_components == 1 and self.mixture is not None:
            return replace(moved, reservoir=None, arrivals=None)
        counted, decay = rules.decayed(rows, rules.reservoir_haste)
        held, arrivals = (each and each.scaled(decay) for each in (self.reservoir, self.arrivals))
        above = held.threshold(counted.exponent) if held else 0.0
        positions = np.arange(self.n_points, moved.n_points)
        new = priority_sample(counted, positions, rules.reservoir_size + 1, rules.seed, above)
        arrivals = arrivals + new if arrivals else new
        if held and len(arrivals.picked) < held.size // 8:
            return replace(moved, reservoir=held, arrivals=arrivals)
        return replace(moved, reservoir=held + arrivals if held else arrivals, arrivals=None)
