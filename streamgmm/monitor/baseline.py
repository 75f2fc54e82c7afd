"""A sensor's baseline: a model that learns its normal rows, and the limits that follow from it."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, fdtri, ndtr, ndtri, stdtrit

from streamgmm.core.arrays import Array, matrices_of, variances_of
from streamgmm.core.data.validation import validate
from streamgmm.core.exceptions import InputError
from streamgmm.core.model.checks import checked_ridge
from streamgmm.core.model.gaussians import FULL, Gaussians
from streamgmm.estimator.arguments import check_streams
from streamgmm.estimator.state import State
from streamgmm.monitor import rules
from streamgmm.monitor.settings import DEFAULT_HALF_LIFE, MonitorSettings
from streamgmm.online.settings import StreamSettings
from streamgmm.online.stream import Stream

# The model is updated after 1/8 as many rows as it remembers, but after 32 to 1024 rows.
_UPDATES_IN_MEMORY, _SHORTEST_INTERVAL, _LONGEST_INTERVAL = 8, 32, 1024
_RESERVOIR_ROWS = 1024
_MIN_DEGREES_OF_FREEDOM = 3.0
_DRIFT_ALLOWANCE = 2.0  # This widens a differenced feature's window limit, as drift rates vary.


class Findings(NamedTuple):
    """What the kernel writes for each row. ``rules.judge`` describes the arrays."""

    kinds: Array
    off: Array
    points: Array
    results: Array

    @classmethod
    def blank(cls, n: int, d: int) -> Findings:
        """Return arrays for the kernel to fill, for ``n`` rows of ``d`` features."""
        results = np.zeros((rules.LEARNED_AT + 1, n))
        results[rules.LEARNED_AT] = np.nan
        kinds = np.zeros(n, np.int8)
        return cls(kinds, np.zeros((n, d), np.int8), np.empty((n, d)), results)

    def tail_probabilities(self, span: slice, threshold: float) -> Array:
        """Return the tail probability of each row in ``span``, or of its window if that is less.

        The scores are converted so that a score of 1 gives ``threshold``.
        """
        results, d = self.results[:, span], self.points.shape[1]
        counts = np.maximum(results[rules.N_VALUES], 1).astype(int)
        limits = chdtri(np.arange(1, d + 1), threshold)
        squares = np.minimum(results[rules.ROW_SCORE], 1e9) ** 2 * limits[counts - 1]
        of_rows = chdtrc(counts, squares)
        of_windows = 2 * ndtr(results[rules.WINDOW_SCORE] * ndtri(threshold / 2))
        return np.where(results[rules.N_VALUES] > 0, np.minimum(of_rows, of_windows), np.nan)


class AlarmLimits(NamedTuple):
    """The model and the limits, as the arrays that ``rules.judge`` takes and describes.

    The variances of ``mixture`` include the rounding error of each column's resolution.
    """

    mixture: Gaussians
    components: Array
    matrices: Array
    columns: Array


@dataclass(eq=False)
class Baseline:
    """What is normal for one sensor. ``judge`` changes it in place, so call that on a ``copy``."""

    columns: Array  # the features of the input that it covers
    differenced: Array  # marks the features that are judged by their change
    steps: Array  # the resolution of each of those features
    stream: Stream  # learns the normal rows
    table: Array  # ``rules.judge`` keeps its state in this and in ``counters``.
    counters: Array
    n_pending: int = 0  # rows since the stream's last update
    origin: float = math.nan  # the counter AGE at the stream's first row
    _limits: AlarmLimits | None = field(default=None, init=False)

    @classmethod
    def of_fit(
        cls, fit: State, columns: Array, differenced: Array, settings: MonitorSettings
    ) -> Baseline:
        """Start from a fitted model. A large fit is scaled down, so that new rows can change it."""
        mixture, summary, d = fit.mixture, fit.summary, len(columns)
        assert mixture is not None
        check_streams(settings.model | {"background": mixture.background})
        tally, share = summary.tally, min(DEFAULT_HALF_LIFE / summary.tally.n_used, 1.0)
        tally = replace(tally, n_used=round(tally.n_used * share), weight=tally.weight * share)
        ridge, half_life = checked_ridge(settings.model["reg_covar"]), settings.half_life_length
        stamped = StreamSettings(len(mixture), d, mixture.family, ridge, half_life, is_timed=True)
        stream = Stream.after(mixture, tally, summary.log_likelihood, fit.resolution, stamped)
        table = np.zeros((rules.WINDOW + settings.window, d + 1))
        table[[rules.LAST_GOOD, rules.PREVIOUS]] = np.nan
        table[rules.REACH] = 1
        table[[rules.SQUARES, rules.FOURTHS], d] = 1, 3  # the moments of a standard normal
        stream, counters = stream.within(_RESERVOIR_ROWS), np.zeros(rules.N_COUNTERS)
        return cls(columns, differenced, fit.resolution, stream, table, counters)

    @property
    def mixture(self) -> Gaussians:
        """The model as of the stream's last update."""
        assert isinstance(self.stream.memory.mixture, Gaussians)
        return self.stream.memory.mixture

    def copy(self) -> Baseline:
        other = copy.copy(self)
        other.table, other.counters = self.table.copy(), self.counters.copy()
        return other

    def with_settings(self, settings: MonitorSettings) -> Baseline:
        """Return a baseline that goes on with another half-life or threshold."""
        changed = replace(self.stream.settings, half_life=settings.half_life_length)
        return replace(self, stream=self.stream.with_settings(changed))

    def check(self, n_features: int, window: int) -> None:
        """Refuse wrong shapes, as from a damaged file, because the kernel does not check them."""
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

    def limits(self, settings: MonitorSettings) -> AlarmLimits:
        """Return the current limits. They are computed once after each update."""
        self._limits = self._limits or self._compute_limits(settings)
        return self._limits

    def _compute_limits(self, settings: MonitorSettings) -> AlarmLimits:
        """Return the limits. They are wider if the model rests on few rows, as with Student's t."""
        fitted, n, d = self.mixture, self.stream.memory.n_remembered, len(self.steps)
        covariances = matrices_of(fitted.covariances) + np.diag(self.steps**2 / 12)
        mixture = Gaussians(FULL, fitted.weights, fitted.means, covariances)
        variances = variances_of(covariances)
        scales = np.sqrt(variances / (fitted.weights @ variances))
        columns, chance = np.empty((rules.WINDOW_LIMIT + 1, d)), settings.threshold
        columns[rules.IS_DIFFERENCED] = self.differenced
        # A mean varies at least as much as that of white noise, and rounding may not average out.
        of_noise = fitted.weights @ variances / settings.window ** (1.0 + self.differenced)
        columns[rules.LEAST_VARIANCE] = np.maximum(of_noise, self.steps**2 / 12)
        counts, own = np.arange(1.0, d + 1), n / len(fitted)
        freedom = np.maximum(own - counts * (not fitted.family.diagonal), _MIN_DEGREES_OF_FREEDOM)
        ratios = max(own + 1, _MIN_DEGREES_OF_FREEDOM) / freedom / fdtri(freedom, counts, chance)
        columns[rules.ROW_LIMIT] = np.sqrt(counts * ratios)
        limit = -stdtrit(max(n, _MIN_DEGREES_OF_FREEDOM), chance / 2)
        columns[rules.WINDOW_LIMIT] = limit * np.where(self.differenced, _DRIFT_ALLOWANCE, 1)
        matrices = np.array([mixture.factors, covariances])
        return AlarmLimits(mixture, np.array([fitted.means, scales]), matrices, columns)

    def calibrate(self, rows: Array, elapsed: Array, settings: MonitorSettings) -> None:
        """Fill the running moments from the rows that the model was fitted to, and flag none."""
        limits, lenient = self._compute_limits(settings), settings.for_kernel.copy()
        lenient[[rules.STUCK_AFTER, rules.SILENT_AFTER, rules.LEAST_COUNT]] = math.inf
        limits.columns[rules.ROW_LIMIT] = math.inf
        found = Findings.blank(*rows.shape)
        rules.judge(
            rows, elapsed, 0, len(rows), *limits[1:], lenient, *self._kernel_state(), *found
        )

    def judge(
        self,
        rows: Array,
        weights: Array,
        elapsed: Array,
        start: int,
        settings: MonitorSettings,
        found: Findings,
    ) -> tuple[int, int]:
        """Judge and learn rows from ``start`` on, until an event or an update of the model.

        The results go into ``found``. Return the index of the next row, and the reason for
        stopping, which is one of the constants in ``rules``.
        """
        share = int(self.stream.memory.n_remembered / _UPDATES_IN_MEMORY)
        room = min(max(share, _SHORTEST_INTERVAL), _LONGEST_INTERVAL) - self.n_pending
        given = *self.limits(settings)[1:], settings.for_kernel, *self._kernel_state()
        stop, why = rules.judge(rows, elapsed, start, room, *given, *found)
        ages = found.results[rules.LEARNED_AT, start:stop]
        if len(at := np.flatnonzero(~np.isnan(ages))):
            batch = validate(found.points[start + at], weights[start + at], "marginalize")
            self.origin = float(ages[at[0]]) if math.isnan(self.origin) else self.origin
            self.stream = self.stream.buffered(batch, ages[at] - self.origin)
            self.n_pending += len(at)
        if why == rules.HAS_LEARNED_ENOUGH:
            self.stream, self.n_pending, self._limits = self.stream.updated(), 0, None
        return stop, why

    def _kernel_state(self) -> tuple[Array, Array, Array]:
        """Return the kernel's arguments ``table``, ``counters`` and ``work``."""
        return self.table, self.counters, np.empty((len(self.steps) + 1, len(self.steps)))
