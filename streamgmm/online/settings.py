"""What a stream is asked to do, and the decay of its rows that follows from it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.covariance import CovarianceType
from streamgmm.core.rows import Rows

# A sensor stuck on one value would otherwise erase everything else.
_LONGEST_REPEAT = 2.0  # half-lives that one location can count for
# The reservoir decides which regimes get components, so it must let go of a dead one sooner.
_RESERVOIR_RATE = 3.0


@dataclass(frozen=True, eq=False)
class StreamSettings:
    """Already validated. ``half_life`` is in units of weight."""

    n_components: int
    n_features: int
    kind: CovarianceType
    ridge: float | None
    half_life: float | None
    update_every: int | None
    seed: int
    resolution: Array | None = None  # None: to be found

    @property
    def reservoir_size(self) -> int:
        return max(min(2**14, 2**18 // self.n_features), 512, 2 * self.warm_up)

    @property
    def reservoir_rate(self) -> float:
        return _RESERVOIR_RATE if self.half_life else 1.0

    @property
    def warm_up(self) -> int:
        """Distinct rows before the first model."""
        return self.n_components * min(max(32, 4 * self.n_features), 256)

    def decayed(self, rows: Rows, rate: float = 1.0) -> tuple[Rows, float]:
        """The rows as they count at the end of their update, and the decay over all of them.

        A row of weight α covers an interval of length α, and counts for the integral of
        the decay over it. So splitting a row changes nothing.
        """
        if self.half_life is None:
            return rows, 1.0
        spans = self.spans(rows) * (rate * math.log(2))
        ages = np.cumsum(spans[::-1])[::-1]
        later = np.append(ages[1:], 0.0)
        weights = -np.expm1(-spans) * np.exp(-later) * (self.half_life / (rate * math.log(2)))
        return _as_rows(rows.locations, weights, rows.incomplete), math.exp(-ages[0])

    def spans(self, rows: Rows) -> Array:
        """The half-lives that each row covers."""
        assert self.half_life is not None
        with np.errstate(over="ignore"):
            spans = np.ldexp(rows.alpha, rows.exponent) / self.half_life
        return np.clip(spans, 1e-300, _LONGEST_REPEAT if self.n_components > 1 else 1e4)


def _as_rows(locations: Array, weights: Array, incomplete: bool) -> Rows:
    exponent = math.frexp(weights.max())[1]
    return Rows(locations, np.ldexp(weights, -exponent), exponent, incomplete)
