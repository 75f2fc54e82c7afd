"""The E-step for any component family, in NumPy. It follows the paper's equations one by one."""

from __future__ import annotations

import operator
from functools import reduce

import numpy as np

from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.base import LOWEST_SCORE, EStep, Outputs, SweepResult, totals_only
from streamgmm.core.model.family import Components
from streamgmm.core.model.packed import LEAST_WEIGHT
from streamgmm.core.model.statistics import FamilySums

_TILE_VALUES = 2**18  # This bounds each temporary array to 2 MB.
_SLOWDOWN = 20  # NumPy takes about this many times as long as a compiled E-step.


class GeneralEStep(EStep):
    """Sweeps rows of any family, if they have no missing values, errors or labels."""

    @staticmethod
    def supports(rows: Rows, mixture: Components) -> bool:
        return rows.is_plain

    @staticmethod
    def cost(k: int, d: int, size: int) -> float:
        return _SLOWDOWN * size

    def sweep(self, wanted: Outputs) -> SweepResult:
        step = max(_TILE_VALUES // max(self.mixture.means.shape), 1)
        starts = range(0, max(len(self.rows), 1), step)
        tiles = [self._sweep_tile(self.rows.take(slice(at, at + step)), wanted) for at in starts]
        statistics, *per_row = zip(*tiles, strict=True)
        return SweepResult(reduce(operator.add, statistics), *map(np.concatenate, per_row))

    def _sweep_tile(self, rows: Rows, wanted: Outputs) -> SweepResult:
        """Run the whole E-step on rows that are few enough for (K, n) temporary arrays."""
        X, mixture = rows.locations.astype(float, copy=False), self.mixture
        scores = np.concatenate([each.log_density(X) for each in mixture.with_background])
        scores += np.log(np.maximum(mixture.all_weights, LEAST_WEIGHT))[:, None]
        scores = np.fmax(scores, LOWEST_SCORE)
        top = scores.max(axis=0)
        densities = np.exp(scores - top)
        density_sum = densities.sum(axis=0)
        eta, log_sum = densities / density_sum, np.log(density_sum)
        log_likelihood, entropy = float(rows.alpha @ (top + log_sum)), float(rows.alpha @ log_sum)
        per_row = wanted.row_arrays(len(X), len(eta))
        for array, values in zip(per_row, (top + log_sum, eta.argmax(axis=0), eta.T), strict=True):
            if len(array):
                array[:] = values
        if not wanted.statistics:
            return SweepResult(totals_only(rows, log_likelihood, entropy), *per_row)
        masses = eta * rows.alpha
        sums = mixture.statistics(X, masses[: len(mixture)])
        totals = log_likelihood, rows.exponent, entropy
        return SweepResult(FamilySums(masses.sum(axis=1), sums, *totals), *per_row)
