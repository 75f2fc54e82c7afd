"""Many mixtures, and a sweep that takes each row to its own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import int64

from streamgmm.core.arrays import Array, matrices_of
from streamgmm.core.compile.jit import kernel, reads
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.complete import SWEEP, sweep
from streamgmm.core.estep.outputs import Outputs
from streamgmm.core.exceptions import InputError
from streamgmm.core.model.gaussians import Gaussians, pack
from streamgmm.core.model.packed import PACKED, factorize


class Stack(NamedTuple):
    """Mixture i is the packed ``lines`` from ``edges[i]`` to ``edges[i + 1]``."""

    lines: Array
    edges: Array

    @classmethod
    def of(cls, weights: Array, means: Array, covariances: Array, sizes: Array) -> Stack:
        """From the parameters of all components, and how many each mixture has."""
        lines = pack(weights, means, covariances)
        if not factorize(lines, means.shape[1], 0, len(lines)):
            raise InputError("A covariance is not finite and positive definite.")
        return cls(lines, np.r_[0, sizes.cumsum()])

    @classmethod
    def of_mixtures(cls, mixtures: Sequence[Gaussians]) -> Stack:
        sizes = np.array([len(each) for each in mixtures])
        if len({each.family.diagonal for each in mixtures}) == 1:
            return cls(np.concatenate([each.packed for each in mixtures]), np.r_[0, sizes.cumsum()])
        parts = [(each.weights, each.means, matrices_of(each.covariances)) for each in mixtures]
        weights, means, covariances = map(np.concatenate, zip(*parts, strict=True))
        return cls.of(weights, means, covariances, sizes)

    def sweep(
        self, locations: Array, owners: Array, wanted: Outputs, width: int
    ) -> tuple[Array, Array, Array]:
        """Log-densities, labels, and ``width`` responsibilities, of complete rows.

        Those with the same ``owners`` should be adjacent.
        """
        rows = Rows(locations.astype(float, copy=False))
        like = np.empty((width, self.lines.shape[1]))
        arguments = rows.for_kernel(like, locations.shape[1], wanted)
        arguments[-1].fill(0.0)
        _sweep_each(self.lines, self.edges, owners.astype(np.int64, copy=False), *arguments)
        return arguments[-3], arguments[-2], arguments[-1]


@kernel(PACKED, reads(int64, 1), reads(int64, 1), *SWEEP)
def _sweep_each(
    lines: Any, edges: Any, owners: Any, doubles: Any, singles: Any, weights: Any, given: Any,
    tiles: Any, sparse_below: int, mass: Any, means: Any, scatter: Any,
    log_density: Any, label: Any, responsibility: Any,
) -> None:  # fmt: skip
    start = 0
    for stop in range(1, len(owners) + 1):
        if stop == len(owners) or owners[stop] != owners[start]:
            sweep(
                lines[edges[owners[start]] : edges[owners[start] + 1]],
                doubles[start:stop], singles, weights, given, tiles, sparse_below,
                mass, means, scatter,
                log_density[start:stop], label[start:stop], responsibility[start:stop],
            )  # fmt: skip
            start = stop
