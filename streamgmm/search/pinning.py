"""Components whose index matters, as they have labelled rows or fixed parameters.

The search proposes mixtures as ever. Each anchor then goes to the component that suits it best,
so a move can only change what is free.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from streamgmm.core.arrays import Array, variances_of
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.subsets import by_label
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.mstep.constraints import Fixed

_PLACE = 100.0  # a location tells components apart far better than a weight or a covariance


def arranged(proposal: Gaussians, rows: Rows, fixed: Fixed | None) -> Gaussians:
    costs = np.zeros((len(proposal), len(proposal)))  # of each index, for each component
    for own, label, _ in by_label(rows.labels):
        if label >= 0:
            part = rows.take(own)
            values = part.filled(proposal.overall()[0])
            costs[label] += _PLACE * _distances(proposal, part.alpha @ values / part.total)
    for k, marks in enumerate(fixed.marks if fixed else ()):
        weights, means, covariances = fixed.values  # type: ignore[union-attr]
        if marks[0] and weights is not None:
            costs[k] += np.abs(proposal.weights - weights[k])
        if marks[1] and means is not None:
            costs[k] += _PLACE * _distances(proposal, means[k])
        if marks[2] and covariances is not None:
            ratios = variances_of(proposal.covariances) / variances_of(covariances)[k]
            costs[k] += np.abs(np.log(ratios)).mean(axis=1)
    return _reordered(proposal, linear_sum_assignment(costs.round(9))[1])


def in_order(mixture: Gaussians, ranked: Array, rows: Rows, fixed: Fixed | None) -> Gaussians:
    """Of components that could swap, each goes to its starting mean, or else as ``ranked``."""
    order = np.arange(len(mixture))
    alike: dict[tuple[object, ...], list[int]] = {}  # by the values that are fixed
    for k in set(range(len(mixture))) - set(rows.labels.tolist()):
        held = zip(fixed.marks[k], fixed.values, strict=True) if fixed else ()
        alike.setdefault(tuple(mark and v[k].tobytes() for mark, v in held), []).append(k)  # type: ignore[index]
    for group in map(sorted, alike.values()):
        order[group] = ranked[np.isin(ranked, group)]
        if fixed and (means := fixed.values[1]) is not None:
            costs = np.array([_distances(mixture, means[k])[order[group]] for k in group])
            order[group] = order[group][linear_sum_assignment(costs.round(9))[1]]
    return _reordered(mixture, order)


def _distances(mixture: Gaussians, point: Array) -> Array:
    return np.asarray(np.log1p((mixture.whiten(point - mixture.means) ** 2).sum(axis=1)))


def _reordered(mixture: Gaussians, order: Array) -> Gaussians:
    """No weight changes by a bit."""
    weights, means, covariances = mixture.weights, mixture.means, mixture.covariances
    return replace(
        mixture, weights=weights[order], means=means[order], covariances=covariances[order]
    )
