"""What a fit is asked to do, already validated."""

from __future__ import annotations

from dataclasses import dataclass

from streamgmm.core.covariance import CovarianceType
from streamgmm.search.starts import Start


@dataclass(frozen=True, eq=False)
class FitSettings:
    """``sizes`` are the numbers of components to choose among, ascending."""

    sizes: tuple[int, ...]
    kind: CovarianceType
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
