"""A stream's settings, and the sizes and the decay that follow from them."""

from __future__ import annotations

from dataclasses import dataclass

from streamgmm.core.arrays import Array
from streamgmm.core.data.auxiliary import NO_AUXILIARY, Auxiliary
from streamgmm.core.data.rows import Rows
from streamgmm.core.model.family import Family
from streamgmm.online.decay import Decayed, decayed

# A sensor stuck on one value would otherwise erase everything else.
_LONGEST_REPEAT = 2.0  # half-lives that one location can count for
# The reservoir decides which regimes get components, so it must forget an ended one sooner.
_RESERVOIR_RATE = 3.0
LEAST_ROWS = 512  # the smallest size of a reservoir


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
    update_every: int | None = None  # None: it follows from the size of the memory
    seed: int = 0
    resolution: Array | None = None  # None: it is found from the rows
    most_rows: int = 2**14  # in the reservoir
    is_timed: bool = False
    auxiliary: Auxiliary = NO_AUXILIARY  # a layout that fits the errors of all rows so far

    @property
    def width(self) -> int:
        return self.n_features + self.auxiliary.width

    @property
    def reservoir_size(self) -> int:
        return max(min(self.most_rows, 2**18 // self.width), LEAST_ROWS, 2 * self.warm_up)

    @property
    def reservoir_rate(self) -> float:
        return _RESERVOIR_RATE if self.half_life else 1.0

    @property
    def warm_up(self) -> int:
        """The number of distinct rows that the first model waits for."""
        return self.n_components * min(max(32, 4 * self.n_features), 256)

    def decayed(self, rows: Rows, rate: float = 1.0) -> Decayed:
        longest = _LONGEST_REPEAT if self.n_components > 1 else 1e4
        return decayed(rows, self.half_life, longest, rate)
