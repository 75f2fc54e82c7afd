"""The one rule beside the objective: a component needs enough distinct rows to have a shape.

Steps bound what a narrow component can gain. But those of continuous data are tiny, and a
component on a few rows, or on one heavy row, gains much that no other rows would confirm.
"""

from __future__ import annotations

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.covariance import CovarianceType
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.mstep import MStep
from streamgmm.core.packed import LEAST_WEIGHT
from streamgmm.core.rows import Outputs, Rows

# One location is a point mass, and needs no shape, from this fraction of all weight. The more
# unequal the other weights are, the less a heavy row means, and the nearer to the second it takes.
_POINT_MASS = 0.1, 1 / 3
_STANDS_OUT = 1.5  # times the lightest row: among equal rows, none is a point mass


def rows_needed(mixture: Gaussians) -> int:
    """Twice as many as make a covariance invertible."""
    return 2 * (2 if mixture.kind.diagonal else mixture.n_features + 1)


def most_components(n: float, n_features: int, kind: CovarianceType) -> int:
    """How many ``n`` observations can be asked to choose among: each needs a few to spare."""
    return int(n / max(4, 0 if kind.diagonal or kind.tied else n_features + 2))


def support_penalties(mixture: Gaussians, rows: Rows, m_step: MStep, portion: float) -> Array:
    """What each component is charged, for each unit of its weight.

    If it lacks a fraction of the rows needed, it is credited with no less than that fraction of
    the pooled covariance. It pays what that costs, for the rows it has and for those it lacks.
    The ``rows`` hold this ``portion`` of all weight.
    """
    needed, fractions = rows_needed(mixture), np.maximum(rows.alpha / rows.total, LEAST_WEIGHT)
    penalties = np.zeros(len(mixture))
    if mixture.kind.tied or len(mixture) == 1 or mixture.weights.min() >= needed * fractions.max():
        return penalties
    eta = rows.sweep(m_step.for_e_step(mixture), Outputs(responsibility=True)).responsibility
    typical = _typical_weight(fractions, eta)
    point_mass, ordinary = _point_mass(fractions, portion)
    lacking = (1 - mixture.weights / typical / needed) * (typical < point_mass)
    pooled = np.tensordot(mixture.weights, mixture.covariances, axes=1)
    for k in np.flatnonzero(lacking > 0):
        charged = 1 + lacking[k] * needed * ordinary / max(mixture.weights[k], LEAST_WEIGHT)
        penalties[k] = charged * _cost_of_widening(mixture.factors[k], lacking[k] * pooled)
    return penalties


def _point_mass(fractions: Array, portion: float) -> tuple[float, float]:
    """The least weight of a point mass, and the typical weight of the rows that are none."""
    least, most = (each / portion for each in _POINT_MASS)
    standing_out = _STANDS_OUT * fractions.min()
    is_light = fractions < max(least, standing_out)
    ordinary = float(_typical_weight(fractions, is_light))
    inequality = ordinary / fractions[is_light].mean()
    return max(min(least * inequality, most), standing_out), ordinary


def _typical_weight(fractions: Array, membership: Array) -> Array:
    """The weighted geometric mean of the members' weights.

    Their total weight over this is the number of equal rows that they are worth.
    """
    total = np.maximum(fractions @ membership, LEAST_WEIGHT)
    return np.asarray(np.exp((fractions * np.log(fractions)) @ membership / total))


def _cost_of_widening(factor: Array, least: Array) -> float:
    """The divergence of a Gaussian from itself raised to a ``least`` covariance."""
    if factor.ndim == 1:
        ratios = factor**2 * least
    else:
        ratios = np.linalg.eigvalsh(factor @ least @ factor.T)
    ratios = np.maximum(ratios, 1)
    return float((np.log(ratios) + 1 / ratios - 1).sum() / 2)
