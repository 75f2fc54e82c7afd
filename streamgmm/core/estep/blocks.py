"""Many rows as several blocks, which are swept side by side."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise

from streamgmm.core.data.rows import Rows
from streamgmm.core.executor import parallel_map
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.moments import Moments


@dataclass(frozen=True)
class Blocks:
    """``apply`` gives a function's result on each block in turn, wherever the blocks are."""

    apply: Callable[[Callable[[Rows], Moments]], Iterable[Moments]]

    @classmethod
    def of(cls, rows: Rows, count: int) -> Blocks:
        edges = (len(rows) * i // count for i in range(count + 1))
        return cls(partial(parallel_map, items=[rows.take(slice(*at)) for at in pairwise(edges)]))

    def moments(self, mixture: Gaussians) -> Moments:
        return reduce(operator.add, self.apply(partial(Rows.moments, mixture=mixture)))

    def score(self, mixture: Gaussians) -> float:
        totals = reduce(operator.add, self.apply(partial(Rows.totals, mixture=mixture)))
        return totals.mean_log_likelihood
