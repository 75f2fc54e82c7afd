"""What a fit is asked to do, already validated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.auxiliary import NO_AUXILIARY, Auxiliary
from streamgmm.core.data.rows import Rows
from streamgmm.core.exceptions import InputError
from streamgmm.core.model.family import Family
from streamgmm.core.model.gaussians import FULL, require_gaussians
from streamgmm.core.model.uniform import Uniform
from streamgmm.core.mstep.clipping import AXES
from streamgmm.core.mstep.constraints import Constraints, Fixed
from streamgmm.core.mstep.floor import Floor
from streamgmm.core.mstep.maximize import LEAST_BACKGROUND
from streamgmm.search.starts import Start
from streamgmm.search.support import rows_needed


@dataclass(frozen=True, eq=False)
class FitSettings:
    """The fit chooses among the ``families`` and the ``sizes`` (ascending component counts)."""

    sizes: tuple[int, ...]
    families: tuple[Family, ...]
    criterion: str
    resolution: Array | None  # If None, it is found from the data.
    algorithm: str
    tol: float
    ridge: float | None  # This is a numeric reg_covar. If None, the floor is used.
    max_iter: int
    n_init: int
    init_params: str
    start: Start
    missing: str
    n_effective: float | None
    seed: int
    sample_memory: int  # This is in bytes.
    prior: float = 0.0  # The prior is worth this many rows.
    background: bool = False
    fixed: Fixed | None = None
    auxiliary: Auxiliary = NO_AUXILIARY

    def __post_init__(self) -> None:
        for family in self.families if self.prior or self.fixed else ():
            require_gaussians(family, "A prior" if self.prior else "A fixed parameter")
        if not (self.background and self.fixed) or self.start.weights is None:
            return
        if self.start.weights[self.fixed.marks[:, 0]].sum() > 1 - LEAST_BACKGROUND:
            raise InputError("The fixed weights sum to 1, and leave none for the background.")

    @property
    def has_choice(self) -> bool:
        """Whether there is more than one size or family to choose from."""
        return len(self.sizes) * len(self.families) > 1

    @property
    def is_constrained(self) -> bool:
        """Whether there is a prior, a background, a fixed value or a partly shared covariance."""
        shares_parts = any(family.partly_shared for family in self.families)
        return bool(self.prior or self.background or self.fixed or shares_parts)

    @property
    def keeps_start(self) -> bool:
        """Whether the user's start replaces the search. With fixed values, it usually does not."""
        is_searched = self.fixed and self.algorithm == "auto" and self.max_iter
        return any(self.start.parts) and not is_searched

    def constraints(self, sample: Rows, floor: Floor, n: float) -> Constraints:
        """Return the M-step's constraints for ``n`` observations.

        The ``sample`` includes the extremes of each column, which give the background's range.
        """
        background, d = None, len(floor.scale)
        if self.background:
            low, high = _range_of(sample)
            # With this width, a constant column has the same density as under the Gaussians.
            as_gaussians = np.sqrt(2 * np.pi * floor.limits(FULL)[AXES])
            widths = np.where(floor.constant | (low == high), as_gaussians, high - low)
            background = Uniform.of(0.0, (low + high) / 2, widths)
        scarcity = max(1 - n / rows_needed(d, FULL), 0.0)
        return Constraints(self.prior / n, scarcity, self.fixed, background)


def _range_of(rows: Rows) -> tuple[Array, Array]:
    """Return each column's minimum and maximum, ignoring rows of negligible weight if possible."""
    is_seen = ~np.isnan(rows.locations)
    counts = is_seen & (rows.alpha > np.finfo(float).eps * rows.total)[:, None]
    values = np.where(np.where(counts.any(axis=0), counts, is_seen), rows.locations, np.nan)
    return np.nanmin(values, axis=0), np.nanmax(values, axis=0)
