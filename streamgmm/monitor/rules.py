"""The kernel that judges a sensor's rows one after another, and the layout of its arrays.

It keeps running moments, over normal rows, of each column's mean in the window and of the distance
of whole rows from the model. The fourth moment shows how heavy the tails are. The *window* is the
last few rows, and an *episode* is a period of abnormal rows. docs/alarms.md states the rules.
"""

from __future__ import annotations

import math
from typing import Any

from numba import float64, int8, int64

from streamgmm.core.compile.jit import helper, kernel, reads, writes

# What a row is found to be.
NORMAL, OUTLIER, SHIFT, STUCK = range(4)
# Why the kernel returned: no rows are left; the model is due for an update; or, at the last row
# judged, an episode started, ended, or had lasted long enough to be accepted as normal.
RAN_OUT, HAS_LEARNED_ENOUGH, STARTED, ENDED, LASTED = range(5)

# The lines of ``table``, which holds what is remembered between rows. It has a column for each
# feature, and a last one for whole rows and their times. It is saved, so do not reorder the lines.
(
    SQUARES, FOURTHS, COUNT,  # the running moments, and how many rows they cover
    RECENT_PEAK, PEAK,  # the highest values in past episodes, and in the open one
    LAST_GOOD, ROWS_SINCE,  # the last value that was not an outlier, and the rows since then
    REACH,  # the limit of ROWS_SINCE, by which a change is divided to give a rate
    PREVIOUS, PAUSE, LONGEST_PAUSE, N_PAUSES,  # a pause is the time without a change
    WINDOW,  # From this line on are the residuals of the last rows that were not outliers.
) = range(13)  # fmt: skip
# The indices of ``counters``, which is saved too. IS_OPEN to LENGTH describe the open episode.
# AGE adds up the rows, or the seconds, in which the sensor was normal.
N_IN_WINDOW, IS_SHIFTED, IS_OPEN, QUIET_ROWS, N_ABNORMAL, LENGTH, AGE, N_COUNTERS = range(8)
# The indices of ``settings``. A window is judged once its moments cover LEAST_COUNT rows.
HALF_LIFE, FADES_BY_TIME, ACCEPT_AFTER, ACCEPTS_BY_TIME = range(4)
STUCK_AFTER, SILENT_AFTER, LEAST_COUNT = range(4, 7)  # The first two are 0 for "auto".
# The lines of ``columns``. ROW_LIMIT is indexed by a row's number of values, the others by feature.
IS_DIFFERENCED, LEAST_VARIANCE, ROW_LIMIT, WINDOW_LIMIT = range(4)
# The lines of ``results``. A score is 1 at the limit. LEARNED_AT is the AGE of a learned row.
ROW_SCORE, WINDOW_SCORE, N_VALUES, ENDS_SILENCE, LEARNED_AT = range(5)

FEWEST_ROWS = 20  # Fewer rows cannot show what is normal.
_RELEASE = 0.6  # A shift ends only below this share of its limit, so that it does not flicker.
_ORDINARY_SDS = 3.0  # A feature within this many sds is not the cause of an outlier.
_QUIET_ROWS = 20  # An episode ends after this many consecutive normal rows.
_BRIEF_ROWS = 20  # An episode with more abnormal rows is a fault, and its peak is not learned.
_MARGIN = 1.25  # the factor by which a value must exceed a recent peak
_STUCK_ROWS = 30  # With "auto", a feature may always keep its value for this many rows.
_PAUSES_SEEN = 10  # No pause is too long until this many have been seen.
_PAUSE_FACTOR = 4.0  # A pause is too long above this multiple of the longest recent pause.
_PAUSE_FADING = 0.5 ** (1 / 300)  # Each new pause shrinks that longest pause by this factor.


def longest_allowed(longest: float, count: float) -> float:
    """Return the longest pause that is allowed after ``count`` pauses have been seen."""
    return _PAUSE_FACTOR * longest if count >= _PAUSES_SEEN else math.inf


def longest_after(longest: float, pause: float, allowed: float) -> float:
    """Return the longest recent pause, updated with a new ``pause`` capped at ``allowed``."""
    return max(longest * _PAUSE_FADING, min(pause, allowed))


_longest_allowed, _longest_after = helper(longest_allowed), helper(longest_after)


@helper
def _end_pause(table: Any, j: int, allowed: float) -> None:
    """Count the pause that has just ended in column ``j``, and update the longest recent pause."""
    table[LONGEST_PAUSE, j] = _longest_after(table[LONGEST_PAUSE, j], table[PAUSE, j], allowed)
    table[N_PAUSES, j] += 1


@helper
def _mark_stuck(row: Any, table: Any, stuck_after: float, off: Any) -> bool:
    """Mark in ``off`` the features that have kept one value too long. Return whether any has."""
    is_stuck = False
    for j in range(len(row)):
        allowed = max(_longest_allowed(table[LONGEST_PAUSE, j], table[N_PAUSES, j]), _STUCK_ROWS)
        allowed = stuck_after or allowed
        previous, table[PREVIOUS, j] = table[PREVIOUS, j], row[j]
        if row[j] != previous and not (math.isnan(row[j]) and math.isnan(previous)):
            _end_pause(table, j, allowed)
            table[PAUSE, j] = 0
        table[PAUSE, j] += 1
        off[j] = table[PAUSE, j] > allowed
        is_stuck |= table[PAUSE, j] > allowed
    return is_stuck


@helper
def _nearest(point: Any, means: Any, matrices: Any, work: Any) -> tuple[int, float, int]:
    """Return the nearest component, its squared Mahalanobis distance, and the number of values.

    ``matrices`` holds the inverse Cholesky factors and the covariances. ``work`` is scratch space.
    """
    d, n_values = len(point), 0
    for j in range(d):
        n_values += not math.isnan(point[j])
    nearest, least = 0, math.inf
    for k in range(len(means)):
        total = 0.0
        for j in range(d):
            work[d, j] = point[j] - means[k, j]
        for i in range(d):
            if math.isnan(point[i]):
                continue
            white = 0.0
            if n_values == d:
                for j in range(i + 1):
                    white += matrices[0, k, i, j] * work[d, j]
            else:
                white = _next_whitened(i, point, matrices[1, k], work)
            total += white * white
        if total < least:
            nearest, least = k, total
    return nearest, least, n_values


@helper
def _next_whitened(i: int, point: Any, covariance: Any, work: Any) -> float:
    """Return whitened residual ``i`` of a point that has missing values.

    This adds row ``i`` to the Cholesky factor of the observed features, which is built in ``work``.
    """
    d = len(point)
    for j in range(i + 1):
        rest = covariance[i, j]
        for m in range(j):
            rest -= 0.0 if math.isnan(point[m]) else work[i, m] * work[j, m]
        if j == i:
            work[i, i] = math.sqrt(max(rest, 1e-15 * covariance[i, i]))
        elif not math.isnan(point[j]):
            work[i, j] = rest / work[j, j]
            work[d, i] -= work[i, j] * work[d, j]
    work[d, i] /= work[i, i]
    return float(work[d, i])


@helper
def _score(table: Any, j: int, value: float, floor: float, limit: float) -> float:
    """Return a value divided by its limit, which is ``limit`` sds if the tails are Gaussian.

    Heavier tails multiply the limit by ``heaviness``. Recent peaks can raise that factor to its
    fifth power, so a sensor that often has spikes must exceed them. This also records a new peak.
    """
    variance = max(table[SQUARES, j], floor)
    heaviness = max(math.sqrt(math.sqrt(table[FOURTHS, j] / 3) / variance), 1.0)
    least = limit * math.sqrt(variance) * heaviness
    most = least * heaviness**4
    score = value / max(least, min(table[RECENT_PEAK, j], most))
    if score > 1:
        table[PEAK, j] = max(table[PEAK, j], min(_MARGIN * value, most))
    return float(score)


@helper
def _add_to_moments(table: Any, j: int, square: float, fourth: float, fading: float) -> None:
    """Fade the running moments of column ``j``, and add one value to them."""
    table[COUNT, j] = count = table[COUNT, j] * fading + 1
    table[SQUARES, j] += (square - table[SQUARES, j]) / count
    table[FOURTHS, j] += (fourth - table[FOURTHS, j]) / count
    table[RECENT_PEAK, j] *= fading


@helper
def _window_mean(table: Any, j: int) -> float:
    """Return the mean residual in the window. A missing value counts as the expected one."""
    total = 0.0
    for line in range(WINDOW, len(table)):
        total += table[line, j]
    return total / (len(table) - WINDOW)


@helper
def _judge_window(
    point: Any, mean: Any, scale: Any,
    table: Any, counters: Any, columns: Any, least_count: float, off: Any,
) -> tuple[bool, float]:  # fmt: skip
    """Add the row to the window. Return whether the window has shifted, and its highest score."""
    line = WINDOW + int(counters[N_IN_WINDOW]) % (len(table) - WINDOW)
    counters[N_IN_WINDOW] += 1
    highest, is_shifted = 0.0, False
    for j in range(len(point)):
        table[line, j] = 0.0 if math.isnan(point[j]) else (point[j] - mean[j]) / scale[j]
        if table[COUNT, j] >= least_count:
            limit, shift = columns[WINDOW_LIMIT, j], abs(_window_mean(table, j))
            score = _score(table, j, shift, columns[LEAST_VARIANCE, j], limit)
            off[j] = score > (_RELEASE if counters[IS_SHIFTED] else 1.0)
            highest, is_shifted = max(highest, score), is_shifted or off[j] > 0
    counters[IS_SHIFTED] = is_shifted
    return is_shifted, highest


@helper
def _learn(point: Any, square: float, n: int, table: Any, counters: Any, fading: float) -> None:
    """Add a normal row of ``n`` values, at this squared distance, to the running moments."""
    _add_to_moments(table, len(point), 1.0, 3 * square * square / (n * (n + 2)), fading)
    for j in range(len(point) if counters[N_IN_WINDOW] >= len(table) - WINDOW else 0):
        if not math.isnan(point[j]):
            shift = _window_mean(table, j) ** 2
            _add_to_moments(table, j, shift, min(shift * shift, 1e300), fading)


@helper
def _follow_episode(is_abnormal: bool, length: float, table: Any, counters: Any) -> int:
    """Update the episode with one row. Return STARTED, ENDED, or RAN_OUT if neither happened."""
    if not counters[IS_OPEN]:
        counters[IS_OPEN] = counters[N_ABNORMAL] = is_abnormal
        counters[QUIET_ROWS] = counters[LENGTH] = 0
        return STARTED if is_abnormal else RAN_OUT
    counters[QUIET_ROWS] = 0 if is_abnormal else counters[QUIET_ROWS] + 1
    counters[N_ABNORMAL] += is_abnormal
    counters[LENGTH] += length
    if counters[QUIET_ROWS] < _QUIET_ROWS:
        return RAN_OUT
    counters[IS_OPEN] = 0
    for j in range(table.shape[1]):
        if counters[N_ABNORMAL] <= _BRIEF_ROWS:
            table[RECENT_PEAK, j] = max(table[RECENT_PEAK, j], table[PEAK, j])
        table[PEAK, j] = 0
    return ENDED


@helper
def _time_passed(elapsed: float, table: Any, silent_after: float) -> tuple[float, bool]:
    """Record the pause before a row. Return its capped length, and whether it was a silence."""
    j = table.shape[1] - 1
    allowed = silent_after or _longest_allowed(table[LONGEST_PAUSE, j], table[N_PAUSES, j])
    if elapsed > 0:
        table[PAUSE, j] = elapsed
        _end_pause(table, j, allowed)
    return min(elapsed, allowed), elapsed > allowed


@kernel(
    reads(float64, 2, "A"), reads(float64, 1, "A"), int64, int64,
    reads(float64, 3), reads(float64, 4), reads(float64, 2), reads(float64, 1),
    writes(float64, 2), writes(float64, 1), writes(float64, 2),
    writes(int8, 1), writes(int8, 2), writes(float64, 2), writes(float64, 2),
)  # fmt: skip
def judge(
    rows: Any, elapsed: Any, start: int, room: int,
    components: Any, matrices: Any, columns: Any, settings: Any,
    table: Any, counters: Any, work: Any,
    kinds: Any, off: Any, points: Any, results: Any,
) -> tuple[int, int]:  # fmt: skip
    """Judge rows from ``start`` on, until ``room`` of them are to be learned or an event occurs.

    Return the index of the next row, and why it stopped. ``elapsed`` has the seconds before each
    row. ``components`` holds the means and the relative sds. The last four arrays are outputs.
    ``kinds`` has NORMAL, OUTLIER, SHIFT or STUCK for each row. ``off`` marks the features that are
    stuck or have shifted. ``points`` has the rows with differenced features as changes; for a
    shift, it has the window's mean. ``results`` has the lines that are named above.
    """
    d, means, scales = rows.shape[1], components[0], components[1]
    for i in range(start, len(rows)):
        row, point = rows[i], points[i]
        passed, is_silent = _time_passed(elapsed[i], table, settings[SILENT_AFTER])
        for j in range(d):
            table[ROWS_SINCE, j] += math.isnan(row[j]) or table[ROWS_SINCE, j] < table[REACH, j]
            table[LAST_GOOD, j] = math.nan if is_silent else table[LAST_GOOD, j]
            rate = (row[j] - table[LAST_GOOD, j]) / table[ROWS_SINCE, j]
            point[j] = rate if columns[IS_DIFFERENCED, j] else row[j]
        k, square, n = _nearest(point, means, matrices, work)
        limit = columns[ROW_LIMIT, max(n - 1, 0)]
        score = _score(table, d, math.sqrt(square) / limit, 0.0, 1.0)
        is_stuck = _mark_stuck(row, table, settings[STUCK_AFTER], off[i])
        kind = OUTLIER if score > 1 else STUCK if is_stuck else NORMAL
        results[ROW_SCORE, i], results[N_VALUES, i] = score, n
        for j in range(d):
            is_far = (point[j] - means[k, j]) ** 2 > _ORDINARY_SDS**2 * matrices[1, k, j, j]
            if not (math.isnan(row[j]) or (is_far and score > 1)):
                table[LAST_GOOD, j], table[ROWS_SINCE, j] = row[j], 0
        if kind == NORMAL:
            is_shifted, results[WINDOW_SCORE, i] = _judge_window(
                point, means[k], scales[k], table, counters, columns, settings[LEAST_COUNT], off[i]
            )
            for j in range(d if is_shifted else 0):
                point[j], kind = means[k, j] + scales[k, j] * _window_mean(table, j), SHIFT
        kinds[i], results[ENDS_SILENCE, i] = kind, is_silent
        length = passed if settings[ACCEPTS_BY_TIME] else 1.0
        event = _follow_episode(kinds[i] != NORMAL, length, table, counters)
        if event != RAN_OUT:
            return i + 1, event
        if kind != NORMAL and counters[LENGTH] >= settings[ACCEPT_AFTER]:
            return i + 1, LASTED
        if n and not counters[IS_OPEN]:
            longest = settings[HALF_LIFE] / (FEWEST_ROWS + 2 * d)
            length = min(passed, longest) if settings[FADES_BY_TIME] else 1.0
            counters[AGE] += length
            results[LEARNED_AT, i], room = counters[AGE], room - 1
            _learn(point, square, n, table, counters, 0.5 ** (length / settings[HALF_LIFE]))
            if not room:
                return i + 1, HAS_LEARNED_ENOUGH
    return len(rows), RAN_OUT
