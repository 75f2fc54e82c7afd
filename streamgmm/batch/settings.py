"""What a fit is asked to do, already validated."""

from __future__ import annotations

from dataclasses import dataclass

from streamgmm.core.arrays import Array
from streamgmm.core.covariance import CovarianceType
from streamgmm.search.starts import Start


@dataclass(frozen=True, eq=False)
class FitSettings:
    """``sizes``, ascending, and ``kinds`` are what there is to choose from."""

    sizes: tuple[int, ...]
    kinds: tuple[CovarianceType, ...]
    criterion: str
    resolution: Array | None  # None: to be found
    algorithm: str
    tol: float
    ridge: float | None
    max_iter: int
    n_init: int
    init_params: str
    start: Start
    missing: str
    n_effective: float | None
    seed: int
    sample_memory: int  # bytes

    @property
    def has_choice(self) -> bool:
        return len(self.sizes) * len(self.kinds) > 1
