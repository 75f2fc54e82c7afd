"""What is normal for one sensor: a stream of its normal rows, and what the rules remember."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, fdtri, ndtr, ndtri, stdtrit

from streamgmm.core.arrays import Array, matrices_of, variances_of
from streamgmm.core.data.validation import validate
from streamgmm.core.exceptions import InputError
from streamgmm.core.model.checks import checked_ridge
from streamgmm.core.model.covariance import FULL
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.estimator.arguments import check_streams
from streamgmm.estimator.state import State
from streamgmm.monitor import rules
from streamgmm.monitor.settings import DEFAULT_HALF_LIFE, Settings
from streamgmm.online.settings import StreamSettings
from streamgmm.online.stream import Stream

_UPDATES_IN_MEMORY, _SHORTEST_INTERVAL, _LONGEST_INTERVAL = 8, 32, 1024
_RESERVOIR_ROWS = 1024
_LEAST_FREEDOM = 3.0  # degrees of it
_DRIFT_ALLOWANCE = 2.0  # on the limit of a mean change, as the rate of a drift wanders too


class Findings(NamedTuple):
    """What the kernel writes for each row."""

    kinds: Array
    off: Array
    points: Array
    results: Array

    @classmethod
    def blank(cls, n: int, d: int) -> Findings:
        results = np.zeros((rules.LEARNED_AT + 1, n))
        results[rules.LEARNED_AT] = np.nan
        kinds = np.zeros(n, np.int8)
        return cls(kinds, np.zeros((n, d), np.int8), np.empty((n, d)), results)

    def tail_probabilities(self, span: slice, threshold: float) -> Array:
        """The least of the tests', for each of which a score of 1 gives the ``threshold``."""
        results, d = self.results[:, span], self.points.shape[1]
        counts = np.maximum(results[rules.N_VALUES], 1).astype(int)
        limits = chdtri(np.arange(1, d + 1), threshold)
        of_rows = chdtrc(
            counts, np.minimum(results[rules.ROW_SCORE], 1e9) ** 2 * limits[counts - 1]
        )
        of_windows = 2 * ndtr(results[rules.WINDOW_SCORE] * ndtri(threshold / 2))
        return np.where(results[rules.N_VALUES] > 0, np.minimum(of_rows, of_windows), np.nan)


class Limits(NamedTuple):
    """The model between two updates. Its ``mixture`` is widened by the recording steps."""

    mixture: Gaussians
    components: Array
    matrices: Array
    columns: Array


@dataclass(eq=False)
class Normal:
    """Of these ``columns`` of the input. It changes as it judges, so work on a ``copy``."""

    columns: Array
    differenced: Array
    steps: Array
    stream: Stream
    table: Array
    counters: Array
    n_pending: int = 0  # rows since the last update
    origin: float = math.nan  # the rules' age at the first row that the stream learned

    @classmethod
    def of_fit(cls, fit: State, columns: Array, differenced: Array, settings: Settings) -> Normal:
        """With empty gauges. A large fit counts as one half-life of rows, so that it fades."""
        mixture, summary, d = fit.mixture, fit.summary, len(columns)
        assert mixture is not None
        tally, share = summary.tally, min(DEFAULT_HALF_LIFE / summary.tally.n_used, 1.0)
        tally = replace(tally, n_used=round(tally.n_used * share), weight=tally.weight * share)
        check_streams(settings.model | {"background": mixture.background})
        ridge = checked_ridge(settings.model["reg_covar"])
        half_life = float(settings.for_kernel[rules.HALF_LIFE])
        forgetting = StreamSettings(
            len(mixture), d, mixture.family, ridge, half_life, None, seed=0, is_timed=True
        )
        stream = Stream.after(mixture, tally, summary.log_likelihood, fit.resolution, forgetting)
        table = np.zeros((rules.WINDOW + settings.window, d + 1))
        table[[rules.LAST_GOOD, rules.PREVIOUS]] = np.nan
        table[rules.REACH] = 1
        table[[rules.SQUARES, rules.FOURTHS], d] = 1, 3  # as of a Gaussian
        counters = np.zeros(rules.N_COUNTERS)
        stream = stream.within(_RESERVOIR_ROWS)
        return cls(columns, differenced, fit.resolution, stream, table, counters)

    def copy(self) -> Normal:
        other = copy.copy(self)
        other.table, other.counters = self.table.copy(), self.counters.copy()
        return other

    def fade_by(self, settings: Settings) -> None:
        """Go on under a half-life that may be another."""
        half_life = float(settings.for_kernel[rules.HALF_LIFE])
        self.stream = self.stream.under(replace(self.stream.settings, half_life=half_life))

    def check(self, n_features: int, window: int) -> None:
        """Refuse arrays that do not fit together, as from a damaged file: kernels trust them."""
        d = self.stream.settings.n_features
        arrays = self.columns, self.differenced, self.steps, self.table, self.counters
        shapes = (d,), (d,), (d,), (rules.WINDOW + window, d + 1), (rules.N_COUNTERS,)
        if (
            tuple(each.shape for each in arrays) != shapes
            or not set(self.columns.tolist()) <= set(range(n_features))
            or not (np.isfinite(self.counters) & (self.counters >= 0)).all()
            or self.stream.memory.mixture is None
        ):
            raise InputError("the arrays of a sensor do not fit together")

    @cached_property
    def _limits(self) -> dict[Settings, Limits]:
        return {}

    def limits(self, settings: Settings) -> Limits:
        if settings not in self._limits:
            self._limits[settings] = self._found_limits(settings)
        return self._limits[settings]

    def _found_limits(self, settings: Settings) -> Limits:
        """They allow for how few rows the model rests on, as Student's t does."""
        fitted, n, d = self.stream.memory.mixture, self.stream.memory.n_remembered, len(self.steps)
        assert fitted is not None
        covariances = matrices_of(fitted.covariances) + np.diag(self.steps**2 / 12)
        mixture = Gaussians(FULL, fitted.weights, fitted.means, covariances)
        variances = variances_of(covariances)
        scales = np.sqrt(variances / (fitted.weights @ variances))
        columns, chance = np.empty((rules.WINDOW_LIMIT + 1, d)), settings.threshold
        columns[rules.IS_DIFFERENCED] = self.differenced
        # A mean varies as that of white noise at least, and rounding need not average out.
        of_noise = fitted.weights @ variances / settings.window ** (1.0 + self.differenced)
        columns[rules.LEAST_VARIANCE] = np.maximum(of_noise, self.steps**2 / 12)
        counts, own = np.arange(1.0, d + 1), n / len(fitted)
        freedom = np.maximum(own - counts * (not fitted.family.diagonal), _LEAST_FREEDOM)
        ratios = max(own + 1, _LEAST_FREEDOM) / freedom / fdtri(freedom, counts, chance)
        columns[rules.ROW_LIMIT] = np.sqrt(counts * ratios)
        limit = -stdtrit(max(n, _LEAST_FREEDOM), chance / 2)
        columns[rules.WINDOW_LIMIT] = limit * np.where(self.differenced, _DRIFT_ALLOWANCE, 1)
        matrices = np.array([mixture.factors, covariances])
        return Limits(mixture, np.array([fitted.means, scales]), matrices, columns)

    def calibrate(self, rows: Array, elapsed: Array, settings: Settings) -> None:
        """Fill the gauges from the rows that the model was fitted to. None of them is flagged."""
        _, components, matrices, columns = self._found_limits(settings)
        trusting = settings.for_kernel.copy()
        trusting[[rules.STUCK_AFTER, rules.SILENT_AFTER, rules.LEAST_COUNT]] = math.inf
        columns[rules.ROW_LIMIT] = math.inf
        limits, found = (components, matrices, columns), Findings.blank(*rows.shape)
        self._run(rows, elapsed, 0, len(rows), limits, trusting, found)

    def judge(
        self,
        rows: Array,
        weights: Array,
        elapsed: Array,
        start: int,
        settings: Settings,
        found: Findings,
    ) -> tuple[int, int]:
        """Judge and learn from ``start`` on, under one model. Returns as the kernel does."""
        share = int(self.stream.memory.n_remembered / _UPDATES_IN_MEMORY)
        room = min(max(share, _SHORTEST_INTERVAL), _LONGEST_INTERVAL) - self.n_pending
        limits = self.limits(settings)[1:]
        stop, why = self._run(rows, elapsed, start, room, limits, settings.for_kernel, found)
        times = found.results[rules.LEARNED_AT, start:stop]
        if len(at := np.flatnonzero(~np.isnan(times))):
            batch = validate(found.points[start + at], weights[start + at], "marginalize")
            self.origin = float(times[at[0]]) if math.isnan(self.origin) else self.origin
            self.stream = self.stream.buffered(batch, times[at] - self.origin)
            self.n_pending += len(at)
        if why == rules.HAS_LEARNED_ENOUGH:
            self.stream, self.n_pending, self._limits = self.stream.updated(), 0, {}
        return stop, why

    def _run(
        self,
        rows: Array,
        elapsed: Array,
        start: int,
        room: int,
        limits: tuple[Array, ...],
        settings: Array,
        found: Findings,
    ) -> tuple[int, int]:
        work = np.empty((rows.shape[1] + 1, rows.shape[1]))
        state = self.table, self.counters, work
        stop, why = rules.judge(rows, elapsed, start, room, *limits, settings, *state, *found)
        return stop, why
