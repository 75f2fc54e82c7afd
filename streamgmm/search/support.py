"""The support penalty: a Gaussian component needs enough distinct rows to have a shape.

The recording steps bound what a narrow component can gain. But continuous data has tiny steps, and
a component on a few rows, or on one heavy row, then gains much that no other rows would confirm.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import float64, int64

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import Pointer, helper, kernel, reads, writes
from streamgmm.core.compile.lapack import NO, UPPER, dsyevd
from streamgmm.core.compile.pointers import line_of
from streamgmm.core.compile.simd import address, advance
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.sweeps import sweep
from streamgmm.core.model.family import Components, Family
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.packed import LEAST_WEIGHT, MEAN, PACKED, WEIGHT, size_of, whiten
from streamgmm.core.mstep.clipping import WORK, work_for
from streamgmm.core.mstep.maximize import MStep

# A row with the first fraction of all weight is a point mass, and its component pays no penalty.
# The threshold rises toward the second fraction as the other weights become more unequal.
_POINT_MASS = 0.1, 1 / 3
_STANDS_OUT = 1.5  # A point mass must also weigh this many times the lightest row.


def rows_needed(n_features: int, family: Family) -> int:
    """Return twice the number of rows that make a covariance of this type invertible."""
    return 2 * (n_features + 1 if family.code[2] == "V" or family.code == "EEE" else 2)


def most_components(n: float, n_features: int, family: Family) -> int:
    """Return the largest size to try when choosing the size for ``n`` observations."""
    return int(n / max(4, n_features + 2 if family.code[2] == "V" else 0))


class Support:
    """Computes the support penalty on ``rows``, which hold this ``portion`` of all weight.

    Let f be each row's fraction of the weight. The typical weight of a component's rows is exp(Σ f
    log f / Σ f). Its mixing weight divided by that is the number of equal rows that it has.
    """

    def __init__(self, rows: Rows, m_step: MStep, portion: float) -> None:
        self._rows, self._m_step = rows, m_step
        fractions = np.maximum(rows.alpha / rows.total, LEAST_WEIGHT)
        self._heaviest = fractions.max()
        self._terms = np.array([fractions, fractions * np.log(fractions)])
        self._point_mass = _point_mass(self._terms, portion)

    def penalties(self, mixture: Components) -> Array:
        """Return what each component is charged, for each unit of its weight.

        A component that lacks a fraction of the rows needed is scored as if it had at least that
        fraction of the pooled covariance. It pays that loss both for the rows that it has and for
        those that it lacks.
        """
        needed, penalties = rows_needed(mixture.n_features, mixture.family), np.zeros(len(mixture))
        if mixture.family.tied or len(mixture) == 1 or not isinstance(mixture, Gaussians):
            return penalties
        if mixture.weights.min() < needed * self._heaviest:
            swept = sweep(self._rows, self._m_step.for_e_step(mixture), responsibility=True)
            sums, d = self._terms @ swept.responsibility, mixture.n_features
            lines, work = mixture.packed[: len(mixture)], work_for(mixture.packed, d)
            _write_penalties(lines, d, sums, needed, *self._point_mass, work, penalties)
        if fixed := self._m_step.constraints.fixed:
            penalties[np.flatnonzero(fixed.marks[:, 2])] = 0
        return penalties


def _point_mass(terms: Array, portion: float) -> tuple[float, float]:
    """Return the least weight of a point mass, and the typical weight of the other rows.

    ``terms`` holds f and f log f for each row, as ``Support`` defines them.
    """
    fractions = terms[0]
    least, most = (each / max(portion, LEAST_WEIGHT) for each in _POINT_MASS)
    standing_out = _STANDS_OUT * fractions.min()
    is_light = fractions < max(least, standing_out)
    total, logs = terms @ is_light
    ordinary = math.exp(logs / total)
    inequality = ordinary / total * np.count_nonzero(is_light)
    return max(min(least * inequality, most), standing_out), ordinary


@kernel(PACKED, int64, reads(float64, 2), float64, float64, float64, WORK, writes(float64, 1))
def _write_penalties(
    mixture: Any, d: int, sums: Any, needed: float, point_mass: float, ordinary: float,
    work: Any, out: Any,
) -> None:  # fmt: skip
    """Compute ``Support.penalties``. ``sums`` has Σ f and Σ f log f over each component's rows.

    ``needed`` comes from ``rows_needed``, and ``point_mass`` and ``ordinary`` from ``_point_mass``.
    """
    size, least = size_of(mixture, d), address(work)
    for m in range(len(mixture)):
        weight = max(line_of(mixture, m)[WEIGHT], LEAST_WEIGHT)
        typical = math.exp(sums[1, m] / max(sums[0, m], LEAST_WEIGHT))
        lacking = 1 - weight / typical / needed
        if lacking <= 0 or typical >= point_mass:
            continue
        for at in range(size + d):
            least[at] = 0.0
        for other in range(len(mixture)):
            line = line_of(mixture, other)
            for at in range(size):
                least[at] += lacking * line[WEIGHT] * line[MEAN + d + at]
        cost = _cost_of_widening(advance(line_of(mixture, m), MEAN + d + size), d, size, least)
        out[m] = (1 + lacking * needed * ordinary / weight) * cost


@helper
def _cost_of_widening(factor: Pointer, d: int, size: int, least: Pointer) -> float:
    """Return the log-likelihood that a Gaussian loses if its covariance is raised to ``least``.

    ``factor`` is the Cholesky factor of its precision. ``least`` is overwritten.
    """
    whiten(factor, d, size, least, False)
    ratios, cost = least, 0.0
    if size > d:
        ratios, reals = advance(least, size), advance(least, size + d)
        dsyevd((NO, UPPER, d, least, d, ratios, reals, 2 * d + 1, advance(reals, 2 * d + 1), 1, 0))
    for j in range(d):
        cost += math.log(ratios[j]) + 1 / ratios[j] - 1 if ratios[j] > 1 else 0.0
    return cost / 2
