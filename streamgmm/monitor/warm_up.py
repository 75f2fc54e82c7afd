"""Fits a baseline to a sensor's first rows, which are its *warm-up*.

It leaves out *glitches*, which are rare values far from the rest, and finds the columns that drift.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.resolution import Spacing
from streamgmm.core.exceptions import InputError
from streamgmm.estimator.arguments import batch_settings
from streamgmm.estimator.state import BatchState
from streamgmm.grouped.alone import GroupSettings
from streamgmm.inputs.source import Block
from streamgmm.monitor import rules
from streamgmm.monitor.baseline import Baseline
from streamgmm.monitor.settings import MonitorSettings
from streamgmm.search.starts import Start

# The warm-up is cut into segments. A value that more than _RECURRING of them reach is not a glitch.
_N_SEGMENTS, _RECURRING = 10, 3
_MAX_GLITCH_SHARE = 0.05  # the share of the rows that may be glitches, on each side
# A column drifts if von Neumann's ratio is below this. It is 1 for white noise and 0 for a trend.
_DRIFTING = 0.25
_SETTLED = 0.75  # If the second half has a higher ratio, the machine was only starting up.
_ERROR_CODE_WIDTHS = 10.0  # A repeated extreme this many ranges away is a code, such as -999.
_JUMP = 0.5  # A column that jumps by this share of its range has states, and does not drift.
_MIN_OBSERVED_SHARE = 0.1  # the share of the rows that must have a value in a column


@dataclass(frozen=True, eq=False)
class SensorRows:
    """Some rows of one sensor, with the seconds that had ``elapsed`` before each."""

    locations: Array = field(default_factory=lambda: np.empty((0, 0)))
    weights: Array = field(default_factory=lambda: np.empty(0))
    elapsed: Array = field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, index: Array | slice) -> SensorRows:
        return SensorRows(self.locations[index], self.weights[index], self.elapsed[index])

    def followed_by(self, later: SensorRows, most: int) -> SensorRows:
        """Append the ``later`` rows, which may have more columns, and keep the last ``most``."""
        later, (n, d) = later.take(slice(-most, None)), self.locations.shape
        locations = np.full((n + len(later), later.locations.shape[1]), np.nan)
        locations[:n, :d], locations[n:] = self.locations, later.locations
        weights = np.concatenate([self.weights, later.weights])
        elapsed = np.concatenate([self.elapsed, later.elapsed])
        return SensorRows(locations, weights, elapsed).take(slice(-most, None))


def fit_baseline(
    rows: SensorRows, names: Sequence[str], settings: MonitorSettings
) -> Baseline | None:
    """Return a baseline for the columns that have enough values; None if there are none."""
    counts = (~np.isnan(rows.locations)).sum(axis=0)
    columns = np.flatnonzero(counts >= max(_MIN_OBSERVED_SHARE * len(rows), rules.FEWEST_ROWS / 2))
    if not len(columns):
        return None
    values = rows.locations[:, columns]
    values[np.column_stack(list(map(_is_glitch, values.T)))] = np.nan
    differenced = settings.differenced(names)
    if differenced is not None:
        differenced = differenced[columns]
    else:
        has_start = settings.model["means_init"] is not None  # A start has values, not changes.
        differenced = np.array([not has_start and _drifts(each) for each in values.T])
    points = values.copy()
    for j in np.flatnonzero(differenced):
        points[:, j] = _rates(values[:, j])
    fit = _fit_model(Block(points, rows.weights), columns, len(names), settings)
    baseline = Baseline.of_fit(fit, columns, differenced, settings)
    # REACH is the number of rows in which a feature's random changes add up to its usual spread.
    for j in np.flatnonzero(differenced):
        of_level = np.nanvar(values[:, j])
        of_change = np.nanvar(points[:, j]) + fit.resolution[j] ** 2 / 12
        baseline.table[rules.REACH, j] = max(math.sqrt(2 * of_level / (of_change or math.inf)), 1)
    baseline.calibrate(values, rows.elapsed, settings)
    return baseline


def _is_glitch(column: Array) -> Array:
    """Mark error codes, and values that lie outside the usual range by more than its width."""
    values = column[~np.isnan(column)]
    ranked, most = np.sort(values), max(int(_MAX_GLITCH_SHARE * len(values)), 1)
    low, high = ranked[most], ranked[-1 - most]
    repeated = [ranked[i] for i, j in ((0, 1), (-1, -2)) if ranked[i] == ranked[j]]
    is_code = (
        np.isin(column, repeated) & _is_beyond(column, low, high, _ERROR_CODE_WIDTHS) & (low < high)
    )
    segments = np.array_split(column[~np.isnan(column) & ~is_code], _N_SEGMENTS)
    low = min(sorted(each.min(initial=np.inf) for each in segments)[_RECURRING], low)
    high = max(sorted(each.max(initial=-np.inf) for each in segments)[-1 - _RECURRING], high)
    return np.asarray(is_code | _is_beyond(column, low, high, 1))


def _is_beyond(column: Array, low: float, high: float, widths: float) -> Array:
    """Mark the values that lie outside a range by more than ``widths`` times its width."""
    return np.asarray(np.maximum(low - column, column - high) > widths * (high - low))


def _drifts(column: Array) -> bool:
    """Return whether the column moves so smoothly that its change should be judged."""
    values = column[~np.isnan(column)]
    steps, half = np.abs(np.diff(values)), len(values) // 2
    is_smooth = (steps**2).mean() < _DRIFTING * 2 * values.var()
    has_settled = (steps[half:] ** 2).mean() > _SETTLED * 2 * values[half:].var()
    return bool(is_smooth and not has_settled and steps.max() < _JUMP * np.ptp(values))


def _rates(column: Array) -> Array:
    """Return the change of each value since the one before, divided by the rows between them."""
    rates, at = np.full(len(column), np.nan), np.flatnonzero(~np.isnan(column))
    rates[at[1:]] = np.diff(column[at]) / np.diff(at)
    return rates


def _fit_model(
    block: Block, columns: Array, n_features: int, settings: MonitorSettings
) -> BatchState:
    """Fit the model. It gets one component if there are too few distinct rows for more."""
    seed = settings.model["random_state"]
    arguments = settings.model | {
        "missing": "marginalize",
        "random_state": seed if isinstance(seed, int | np.integer) else 0,
    }
    asked = batch_settings(arguments, n_features, None)
    given = asked.resolution
    steps = Spacing.of(block.locations).step if given is None else given[columns]
    start = asked.start if len(columns) == n_features else Start()
    asked = replace(asked, resolution=steps, start=start)
    for each in asked, replace(asked, sizes=(1,), start=Start()):
        if isinstance(fit := GroupSettings(each, columns.tolist(), False).fit(block), BatchState):
            return fit
    raise InputError(f"The warm-up gives no model: {fit[-1]}")
