"""Turns the times of rows into stamps, which count from the start of the stream."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import float64, int64

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import kernel, reads, writes

# A late row is older than the latest time. More than this many of them, one after another, show
# that the sensor's clock was set back, or had jumped ahead.
MOST_LATE = 100


@dataclass(frozen=True)
class Clock:
    """Holds the ``latest`` time of any row. A stamp is a time minus the ``origin``."""

    latest: float = math.nan
    origin: float = math.nan
    n_late: int = 0  # This counts the consecutive late rows.

    @property
    def now(self) -> float:
        return 0.0 if math.isnan(self.latest) else self.latest - self.origin

    def after(self, times: Array) -> tuple[Clock, Array]:
        """Return the clock after rows with these times, and the stamps of those rows."""
        stamps = np.empty(len(times))
        return Clock(*_stamp(times, self.latest, self.origin, self.n_late, stamps)), stamps


@kernel(reads(float64, 1, "A"), float64, float64, int64, writes(float64, 1))
def _stamp(
    times: Any, latest: float, origin: float, n_late: int, stamps: Any
) -> tuple[float, float, int]:
    """Write each row's stamp to ``stamps``, and return the new fields of the ``Clock``.

    After too many late rows, the origin moves, so that the stamps go on from the latest one.
    """
    for i in range(len(times)):
        if math.isnan(latest):
            latest = origin = times[i]
        n_late = n_late + 1 if times[i] < latest else 0
        if n_late > MOST_LATE:
            origin, n_late = origin + (times[i] - latest), 0
        latest = latest if n_late else times[i]
        stamps[i] = times[i] - origin
    return latest, origin, n_late
