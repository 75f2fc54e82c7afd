"""Converts times and durations to seconds. Dates count from 1970, in UTC if they have no zone."""

from __future__ import annotations

import datetime
import math
import re
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError

IS_NO_TIME = "is missing, or is neither a number nor a date such as 2026-03-31 14:05:00"

_UNITS = {
    1e-3: ("ms", "millisecond"),
    1.0: ("s", "sec", "second"),
    60.0: ("m", "min", "minute"),
    3600.0: ("h", "hour"),
    86400.0: ("d", "day"),
    604800.0: ("w", "week"),
}
_SECONDS = {name: size for size, names in _UNITS.items() for name in names}
_SECONDS |= {name + "s": size for name, size in _SECONDS.items() if len(name) > 2}
_DURATION = re.compile(r"\s*(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)\s*([a-z]+)\s*")
# A larger number is read in a smaller unit. As seconds, it would be after the year 5000, and as
# milliseconds it is after 1973.
_MAX_DATE_SECONDS = 1e11
_DATES_FROM = 1e8  # Fewer seconds than this are read as an elapsed time, and not as a date.


def is_duration(value: Any) -> bool:
    """Return whether a value's type is one that ``duration`` reads."""
    return isinstance(value, str | datetime.timedelta | np.timedelta64)


def duration(value: Any, name: str) -> float:
    """Return the seconds in "6h", "90 seconds" or a timedelta. ``name`` is for the error."""
    length = math.nan
    if not isinstance(value, str):
        length = float(np.timedelta64(value) / np.timedelta64(1, "s"))
    elif match := _DURATION.fullmatch(value.replace("D", "d").replace("H", "h")):
        length = float(match[1]) * _SECONDS.get(match[2], math.nan)
    if not 0 < length < math.inf:
        raise InputError(
            f"{name} must be a positive number, or a duration such as '6h' "
            f"(in ms, s, min, h, d or w), not {value!r}."
        )
    return length


def seconds(values: Any) -> Array:
    """Convert dates, durations, ISO 8601 text or numbers to seconds. Other values become NaN."""
    if type(values) is np.ndarray and values.dtype.kind in "iuf":
        return _from_numbers(values)
    import pandas as pd

    check_time_zone(getattr(values, "type", None))
    series = pd.Series(values.to_pandas() if hasattr(values, "to_pandas") else values)
    if series.dtype.kind in "iuf":
        return _from_numbers(series.to_numpy(float, na_value=np.nan))
    if series.dtype.kind == "m":
        return np.asarray(series.dt.total_seconds(), float)
    numbers = np.full(len(series), np.nan)
    if series.dtype.kind != "M":
        series = series.astype(str)
        numbers = _from_numbers(pd.to_numeric(series, "coerce").to_numpy(float, na_value=np.nan))
    dates = pd.to_datetime(series[np.isnan(numbers)], format="ISO8601", utc=True, errors="coerce")
    instants = dates.dt.tz_localize(None).to_numpy("datetime64[us]")
    numbers[np.isnan(numbers)] = (instants - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    return numbers


def check_time_zone(arrow_type: Any) -> None:
    """Refuse a timestamp type whose zone is unknown. Arrow's own error blames a missing package."""
    if zone := getattr(arrow_type, "tz", None):
        import pyarrow as pa

        try:
            pa.scalar(0, arrow_type).as_py()
        except (ValueError, KeyError):
            raise InputError(f"A column of times has the unknown time zone {zone!r}.") from None


def _from_numbers(values: Array) -> Array:
    """Return seconds. Numbers too large to be seconds are milli-, micro- or nanoseconds."""
    size = np.abs(values := values.astype(float))
    steps = np.searchsorted(_MAX_DATE_SECONDS * 1000.0 ** np.arange(4), size, "right")
    return np.asarray(values / np.array([1, 1e3, 1e6, 1e9, np.nan])[steps])


def is_date(time: float) -> bool:
    """Return whether these seconds are taken as a date since 1970, and not as an elapsed time."""
    return _DATES_FROM <= time < _MAX_DATE_SECONDS


def written(time: float) -> str | float | None:
    """Return a time for JSON: ISO 8601 text for a date, None for NaN, or else the number."""
    if not is_date(time):
        return None if math.isnan(time) else float(time)
    # On Windows, fromtimestamp refuses dates after the year 3000.
    return (datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=time)).isoformat() + "Z"
