"""What a stream remembers between two updates, and how an update's rows change that."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array, variances_of
from streamgmm.core.data.resolution import Spacing
from streamgmm.core.data.rows import Rows
from streamgmm.core.data.validation import Tally
from streamgmm.core.estep.sweeps import e_step
from streamgmm.core.model.family import Components
from streamgmm.core.model.gaussians import Gaussians, only_gaussians
from streamgmm.core.mstep.floor import CONSTANT_VARIANCE, Floor
from streamgmm.core.mstep.maximize import MStep
from streamgmm.online.settings import StreamSettings
from streamgmm.search.columns import beyond_errors
from streamgmm.search.sampling import RankedRows, TopK, priority_sample

# The model is updated about eight times within the rows that it remembers. The number is not whole,
# so that no count of rows lands exactly on a boundary, where rounding would decide.
_UPDATES_IN_MEMORY = 8.15
_SHORTEST_INTERVAL = 16
_MOSTLY = 0.72  # After one half-life, a stream remembers this fraction of its rows.
_SCALE_ROWS = 2048  # This many rows are enough for a rough scale.
_RECENT_ROWS = 256  # This many rows of an update are examined for finer steps.


@dataclass(frozen=True, eq=False)
class Memory:
    """A stream's statistics, model and reservoir (a weighted sample of its recent rows).

    ``mixture`` is the M-step of ``moments``. Both are None until the warm-up ends.
    """

    moments: Any = None  # These are the sufficient statistics.
    mixture: Components | None = None
    reservoir: TopK | None = None
    new_rows: TopK | None = None  # These join the reservoir in batches, as that copies it.
    faded: float = 1.0  # The reservoir's weights must still be multiplied by this decay.
    n_points: int = 0  # Adjacent rows that are equal count as one point.
    n_remembered: float = 0.0  # About this many of the points are remembered.
    age: float = 0.0  # This is in half-lives.
    robust_variances: Array | None = None
    resolution: Array | None = None  # These are the finest steps seen so far, or 0.

    @classmethod
    def of_fit(
        cls,
        fitted: Components,
        tally: Tally,
        log_likelihood: float,
        resolution: Array,
        settings: StreamSettings,
    ) -> Memory:
        """Return the memory that continues a batch fit.

        The fitted rows are gone, so random draws from the mixture fill the reservoir. They get
        negative positions, which distinguishes them from real rows.
        """
        mixture = only_gaussians(fitted, "Continuing a batch fit as a stream")
        mass, exponent, n_remembered = tally.weight, tally.exponent, float(tally.n_used)
        half_life = None if settings.is_timed else settings.half_life
        capacity = half_life / math.log(2) if half_life else math.inf
        if capacity < (total := tally.in_user_units(mass)):
            n_remembered = max(n_remembered * capacity / total, 1.0)
            mass, exponent = math.frexp(capacity)
        d = settings.n_features
        floor = Floor(np.ones(d), np.zeros(d, bool), settings.ridge)
        moments = MStep(mixture.family, floor).implied_moments(mixture, mass)
        moments = replace(moments, log_likelihood=log_likelihood * mass, exponent=exponent)
        rng = np.random.default_rng(settings.seed)
        count = min(max(int(n_remembered), settings.warm_up), settings.reservoir_size)
        counts = rng.multinomial(count, mixture.weights / mixture.weights.sum())
        points = rng.permutation(mixture.draw(counts, rng))
        stand_ins = Rows(points, np.full(count, mass / count / settings.reservoir_rate), exponent)
        size, positions = settings.reservoir_size + 1, np.arange(-count, 0)
        return cls(
            moments,
            mixture,
            priority_sample(stand_ins, positions, size, settings.seed),
            n_points=tally.n_used,
            n_remembered=n_remembered,
            robust_variances=Spacing.of(points).robust_variance,
            resolution=resolution,
        )

    def interval(self, settings: StreamSettings) -> int:
        """Return the number of points between updates.

        By default it is about an eighth of those remembered, rounded down to two binary digits.
        """
        if self.mixture is None:
            return max(settings.warm_up, min(self.n_points, settings.reservoir_size))
        if settings.update_every:
            return settings.update_every
        points = max(self.n_remembered / _UPDATES_IN_MEMORY, _SHORTEST_INTERVAL)
        unit = 1 << (int(points).bit_length() - 2)
        return min(int(points) // unit * unit, settings.reservoir_size)

    @cached_property
    def sample(self) -> TopK | None:
        """The reservoir as it is now: with its decay applied and the new rows merged in."""
        held = self.reservoir and self.reservoir.scaled(self.faded)
        return held + self.new_rows if held and self.new_rows else held or self.new_rows

    def is_forgetting(self, settings: StreamSettings) -> bool:
        """Return whether old rows are fading. Until they are, no component will be freed."""
        return bool(settings.half_life) and self.n_remembered < _MOSTLY * self.n_points

    def needs_refits(self, settings: StreamSettings) -> bool:
        """Return whether refits can help. Other families than the Gaussian get plain online EM.

        The sums of one component are exact, unless errors make them depend on the model.
        """
        if settings.family.components is not Gaussians:
            return False
        has_sample = bool(self.reservoir or self.new_rows)
        return settings.n_components > 1 or (has_sample and bool(settings.auxiliary))

    def steps(self, settings: StreamSettings) -> Array:
        """Return each column's resolution: as the user gave it, or else as found, or else 0."""
        steps = self.resolution if settings.resolution is None else settings.resolution
        return np.zeros(settings.n_features) if steps is None else steps

    def with_columns_of(self, sample: RankedRows) -> Memory:
        """Update each column's robust variance and resolution from a sample.

        A column that is constant in the sample keeps its old values. A resolution never grows.
        """
        robust = Spacing.of(sample.locations[:: len(sample) // _SCALE_ROWS + 1]).robust_variance
        if self.robust_variances is not None:
            robust = np.where(robust > 0, robust, self.robust_variances)
        steps = Spacing.of(sample.locations[sample.positions >= 0]).step  # Use only the real rows.
        steps = beyond_errors(steps, sample.rows) if sample.auxiliary else steps
        if (known := self.resolution) is not None:
            steps = np.where((known > 0) & ((known < steps) | (steps == 0)), known, steps)
        return replace(self, robust_variances=robust, resolution=steps)

    def with_moments(self, moments: Any, previous: Components, settings: StreamSettings) -> Memory:
        """Return the memory with these statistics, and with their M-step as its mixture."""
        m_step = MStep(settings.family, self._floor(moments, previous, settings))
        return replace(self, moments=moments, mixture=m_step(moments, previous))

    def _floor(self, moments: Any, previous: Components, settings: StreamSettings) -> Floor:
        """Return a batch fit's covariance floor, except that a stuck column cannot lower it."""
        (means, variances), steps = previous.column_moments(moments), self.steps(settings)
        floor = Floor.of_columns(means, variances, settings.ridge, self.robust_variances)
        if settings.n_components == 1 and settings.half_life:
            floor = floor.with_resolution(steps, CONSTANT_VARIANCE * steps**2)
            return replace(floor, exact_single=False)
        held = variances_of(previous.covariances).min(axis=0)
        # The statistics that stand in for a batch fit contain its floor, which is not the data's.
        return floor.with_resolution(steps, np.maximum(held, variances - held))

    def learned(self, rows: Rows, settings: StreamSettings) -> Memory:
        """Decay the statistics, add the E-step of ``rows`` to them, and run an M-step."""
        assert self.moments is not None and self.mixture is not None
        counted, decay, _ = settings.decayed(rows)
        moments = self.moments * decay + e_step(counted, self.mixture)
        return self._with_finer_steps(rows).with_moments(moments, self.mixture, settings)

    def _with_finer_steps(self, rows: Rows) -> Memory:
        """Lower the resolution of a column if the recent rows show smaller steps.

        Otherwise the floor would be too high, and would hide the need for a refit.
        """
        if self.resolution is None or self.mixture is None:
            return self
        narrowest = variances_of(self.mixture.covariances).min(axis=0)
        if not len(suspect := (narrowest < self.resolution**2).nonzero()[0]):
            return self
        steps, recent = self.resolution.copy(), Spacing.of(rows.locations[-_RECENT_ROWS:, suspect])
        steps[suspect] = np.minimum(steps[suspect], recent.finest_run)
        return replace(self, resolution=steps)

    def sampled(self, rows: Rows, settings: StreamSettings) -> Memory:
        """Sample ``rows`` into the reservoir, and advance the stream's age and counts of points."""
        counted, decay, elapsed = settings.decayed(rows, settings.reservoir_rate)
        lost = math.exp(-elapsed * math.log(2))
        kept = -math.expm1(-elapsed * math.log(2)) / (elapsed * math.log(2)) if elapsed else 1
        n_points, held, faded = self.n_points + len(rows), self.reservoir, self.faded * decay
        if not self.needs_refits(settings) and self.mixture is not None:
            held = new = None
        else:
            above = faded * held.threshold(counted.exponent) if held and faded else 0.0
            positions, size = np.arange(self.n_points, n_points), settings.reservoir_size + 1
            new = priority_sample(counted, positions, size, settings.seed, above)
            new = self.new_rows.scaled(decay) + new if self.new_rows else new
            if not held or len(new.ranked) >= size // 4:
                held = held.scaled(faded) + new if held else new
                new, faded = None, 1.0
        return replace(
            self,
            reservoir=held,
            new_rows=new,
            faded=faded,
            n_points=n_points,
            n_remembered=self.n_remembered * lost + len(rows) * kept,
            age=self.age + elapsed,
        )
