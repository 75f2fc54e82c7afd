"""Many Gaussian mixtures in one array, and a sweep that scores each row under its own mixture."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import int64

from streamgmm.core.arrays import Array, matrices_of
from streamgmm.core.compile.jit import kernel, reads
from streamgmm.core.estep.base import Outputs
from streamgmm.core.estep.complete import BUFFERS, buffers, sweep_complete
from streamgmm.core.estep.driver import INPUTS, inputs_of
from streamgmm.core.exceptions import InputError
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.packed import PACKED, factorize, pack


class Stack(NamedTuple):
    """Mixture i is the packed ``lines`` from ``edges[i]`` to ``edges[i + 1]``."""

    lines: Array
    edges: Array

    @classmethod
    def of(cls, weights: Array, means: Array, covariances: Array, sizes: Array) -> Stack:
        """Build a stack from the parameters of all components, and the size of each mixture."""
        lines = pack(weights, means, covariances)
        if not factorize(lines, means.shape[1], 0, len(lines)):
            raise InputError("A covariance is not finite and positive definite.")
        return cls(lines, np.r_[0, sizes.cumsum()])

    @classmethod
    def of_mixtures(cls, mixtures: Sequence[Gaussians]) -> Stack:
        """Stack whole mixtures. If only some are diagonal, all are stored with full matrices."""
        sizes = np.array([len(each) for each in mixtures])
        if len({each.family.diagonal for each in mixtures}) == 1:
            return cls(np.concatenate([each.packed for each in mixtures]), np.r_[0, sizes.cumsum()])
        parts = [(each.weights, each.means, matrices_of(each.covariances)) for each in mixtures]
        weights, means, covariances = map(np.concatenate, zip(*parts, strict=True))
        return cls.of(weights, means, covariances, sizes)

    def sweep(
        self, locations: Array, owners: Array, wanted: Outputs, width: int
    ) -> tuple[Array, Array, Array]:
        """Return the log-densities, labels and (n, ``width``) responsibilities of complete rows.

        ``owners`` has the index of each row's mixture, and ``width`` is at least the most
        components in any of them. The sweep is fastest if the rows of each mixture are adjacent.
        """
        like = np.empty((width, self.lines.shape[1]))
        allocated = buffers(len(locations), like, locations.shape[1], wanted)
        log_density, label, responsibility = allocated[-1][3:]
        responsibility.fill(0.0)
        inputs = inputs_of(locations.astype(float, copy=False), None)
        _sweep_each(self.lines, self.edges, owners.astype(np.int64, copy=False), inputs, allocated)
        return log_density, label, responsibility


@kernel(PACKED, reads(int64, 1), reads(int64, 1), INPUTS, BUFFERS, on_demand=True)
def _sweep_each(lines: Any, edges: Any, owners: Any, inputs: Any, allocated: Any) -> None:
    """Sweep each run of adjacent rows that have the same owner, under that owner's mixture."""
    start, (log_density, label, eta) = 0, allocated[2][3:]
    for stop in range(1, len(owners) + 1):
        if stop == len(owners) or owners[stop] != owners[start]:
            own = log_density[start:stop], label[start:stop], eta[start:stop]
            sweep_complete(
                lines[edges[owners[start]] : edges[owners[start] + 1]],
                (inputs[0][start:stop], *inputs[1:]),
                (allocated[0], allocated[1], (*allocated[2][:3], *own)),
            )
            start = stop
