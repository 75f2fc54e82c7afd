"""A stream's settings, and the sizes and the decay that follow from them."""

from __future__ import annotations

from dataclasses import dataclass

from streamgmm.core.arrays import Array
from streamgmm.core.data.auxiliary import NO_AUXILIARY, Auxiliary
from streamgmm.core.data.rows import Rows
from streamgmm.core.model.family import Family
from streamgmm.online.decay import Decayed, decayed

# A sensor stuck on one value would otherwise erase everything else.
_LONGEST_REPEAT = 2.0  # A repeated row counts for at most this many half-lives.
# The reservoir decides which regimes get components, so it must forget an ended one sooner.
_RESERVOIR_RATE = 3.0  # It forgets this many times faster than the model.
LEAST_ROWS = 512  # This is the smallest size of a reservoir.


@dataclass(frozen=True, eq=False)
class StreamSettings:
    """Validated settings. ``half_life`` is in units of weight, unless ``is_timed``.

    Then each row has a stamp, such as its time in seconds, and ``half_life`` is in those units.
    """

    n_components: int
    n_features: int
    family: Family
    ridge: float | None
    half_life: float | None
    update_every: int | None = None  # If None, it follows from the number of rows remembered.
    seed: int = 0
    resolution: Array | None = None  # If None, it is found from the rows.
    most_rows: int = 2**14  # This limits the size of the reservoir.
    is_timed: bool = False
    auxiliary: Auxiliary = NO_AUXILIARY  # These columns can hold the errors of all rows so far.

    @property
    def width(self) -> int:
        """The number of columns in a row: its features and its auxiliary columns."""
        return self.n_features + self.auxiliary.width

    @property
    def reservoir_size(self) -> int:
        return max(min(self.most_rows, 2**18 // self.width), LEAST_ROWS, 2 * self.warm_up)

    @property
    def reservoir_rate(self) -> float:
        """How many times faster than the model the reservoir forgets."""
        return _RESERVOIR_RATE if self.half_life else 1.0

    @property
    def warm_up(self) -> int:
        """The number of distinct rows that the first model waits for."""
        return self.n_components * min(max(32, 4 * self.n_features), 256)

    def decayed(self, rows: Rows, rate: float = 1.0) -> Decayed:
        """Apply this stream's forgetting to the rows, ``rate`` times as fast.

        A repeated row is limited so that it cannot erase other components, if there are any.
        """
        longest = _LONGEST_REPEAT if self.n_components > 1 else 1e4
        return decayed(rows, self.half_life, longest, rate)
