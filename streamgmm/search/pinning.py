"""Pinned components: those whose index matters, as they have labelled rows or fixed parameters.

The search proposes mixtures without regard to them. Each pinned index then goes to the proposed
component that suits it best, so a move can change only what is free.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment

from streamgmm.core.arrays import Array, variances_of
from streamgmm.core.data.auxiliary import places_of_each
from streamgmm.core.data.rows import Rows
from streamgmm.core.model.family import Components
from streamgmm.core.model.gaussians import moment_matched
from streamgmm.core.mstep.constraints import Fixed

_MEAN_COST = 100.0  # A mean identifies a component far better than a weight or covariance.


def arranged(proposal: Components, rows: Rows, fixed: Fixed | None) -> Components:
    """Reorder a proposal so that each pinned index gets the component that is most like it."""
    costs, labels = np.zeros((len(proposal), len(proposal))), rows.labels
    for own in places_of_each(labels):
        if (label := labels[own[0]]) >= 0:
            part = rows.take(own)
            values = part.filled(proposal.overall()[0])
            costs[label] += _MEAN_COST * _log_distances(proposal, part.alpha @ values / part.total)
    for k, marks in enumerate(fixed.marks if fixed else ()):
        weights, means, covariances = fixed.values  # type: ignore[union-attr]
        if marks[0] and weights is not None:
            costs[k] += np.abs(proposal.weights - weights[k])
        if marks[1] and means is not None:
            costs[k] += _MEAN_COST * _log_distances(proposal, means[k])
        if marks[2] and covariances is not None:
            ratios = variances_of(proposal.covariances) / variances_of(covariances)[k]
            costs[k] += np.abs(np.log(ratios)).mean(axis=1)
    return proposal.reordered(linear_sum_assignment(costs.round(9))[1])


def in_order(mixture: Components, ranked: Array, rows: Rows, fixed: Fixed | None) -> Components:
    """Sort the components that have no labelled rows, among those with equal fixed values.

    They are matched to the user's means if those were given, and otherwise follow ``ranked``.
    """
    order = np.arange(len(mixture))
    alike: dict[tuple[object, ...], list[int]] = {}  # The key is the values that are fixed.
    for k in set(range(len(mixture))) - set(rows.labels.tolist()):
        held = zip(fixed.marks[k], fixed.values, strict=True) if fixed else ()
        alike.setdefault(tuple(mark and v[k].tobytes() for mark, v in held), []).append(k)  # type: ignore[index]
    for group in map(sorted, alike.values()):
        order[group] = ranked[np.isin(ranked, group)]
        if fixed and (means := fixed.values[1]) is not None:
            costs = np.array([_log_distances(mixture, means[k])[order[group]] for k in group])
            order[group] = order[group][linear_sum_assignment(costs.round(9))[1]]
    return mixture.reordered(order)


def _log_distances(mixture: Components, point: Array) -> Array:
    """Return log(1 + the squared Mahalanobis distance) from each component to the point."""
    return np.asarray(np.log1p(moment_matched(mixture).distances(point)))
