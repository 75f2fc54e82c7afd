"""Tells whether several components are several clusters, or one cluster with a sharp peak.

Real clusters are more peaked than a Gaussian. With enough rows, BIC gives each of them a second and
a third component, and its choice is then no count of the clusters.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from streamgmm.core.arrays import Array, variances_of
from streamgmm.core.estep.sweeps import mean_log_likelihood
from streamgmm.core.model.family import Components, pool
from streamgmm.core.model.gaussians import DIAG, FULL, Gaussians
from streamgmm.search.objective import SampleObjective

# Up to _MOST_IN_PEAK components are one peak if their means are within _OVERLAPPING sds of one of
# them and _OFF_CENTRE sds of their common mean, with _HEAVY_TAILS times a Gaussian's kurtosis.
_OVERLAPPING, _OFF_CENTRE, _HEAVY_TAILS, _MOST_IN_PEAK = 3.5, 2.0, 1.15, 4
# Two shapes cross if each has this many times the other's variance in some direction.
_CROSSING = 4.0
# A peak is minor if it gives less than this fraction of what the mixture gains over one Gaussian.
_MINOR = 0.05


def peak_gain(mixture: Components, objective: SampleObjective) -> float:
    """Return what the objective would lose if each minor peak were merged into one Gaussian.

    A peak is a group of components that together describe one cluster (``_is_one_peak``).
    """
    if not isinstance(mixture, Gaussians):
        return 0.0
    distances = mixture.distances_between_means()
    distances = np.minimum(distances, distances.T)
    neighbours = [np.flatnonzero(row).tolist() for row in distances < _OVERLAPPING**2]
    groups = sorted(each for each in neighbours if 2 < len(each) <= _MOST_IN_PEAK)
    groups += np.argwhere(np.triu(distances < _OFF_CENTRE**2, 1)).tolist()
    groups = [group for group in groups if _is_one_peak(mixture, group)]
    if not groups:
        return 0.0

    def score(each: Components) -> float:
        return mean_log_likelihood(objective.rows, objective.m_step.for_e_step(each))

    whole = current = score(mixture)
    minor = _MINOR * (whole - objective.single_score)
    for group in groups:
        means, covariances = mixture.means.copy(), mixture.covariances.copy()
        means[group], covariances[group] = pool(
            mixture.weights[group], means[group], covariances[group]
        )
        merged = objective.m_step.bound.build(mixture.family, mixture.weights, means, covariances)
        merged = replace(merged, background=mixture.background) if mixture.background else merged
        if (lower := score(merged)) > current - minor:
            mixture, current = merged, lower
    return whole - current


def _is_one_peak(mixture: Components, group: list[int]) -> bool:
    """Return whether these components share a centre, and have more kurtosis than a Gaussian.

    By Mardia's measure, a dense core within a wide cluster has more, and clusters side by side have
    less.
    """
    weights, means = mixture.weights[group], mixture.means[group]
    covariances, d = mixture.covariances[group], mixture.n_features
    mean, pooled = pool(weights, means, covariances)
    family = DIAG if mixture.family.diagonal else FULL
    try:
        (factor,) = Gaussians(family, np.ones(1), mean[None], pooled[None]).factors
    except np.linalg.LinAlgError:
        return False
    if family.diagonal:
        offsets, white = (means - mean) * factor, covariances * factor**2
        mixed = (offsets**2 * white).sum(axis=1)
    else:
        offsets, white = (means - mean) @ factor.T, factor @ covariances @ factor.T
        mixed = np.einsum("ka,kab,kb->k", offsets, white, offsets)
    if any(_cross(a, b) for a, b in itertools.combinations(white, 2)):
        return False
    distances = (offsets**2).sum(axis=1)
    squares = (white**2).reshape(len(group), -1).sum(axis=1)
    fourth_moments = (distances + variances_of(white).sum(axis=1)) ** 2 + 2 * squares + 4 * mixed
    kurtosis = weights @ fourth_moments / weights.sum()
    return bool(distances.max() < _OFF_CENTRE**2 and kurtosis > _HEAVY_TAILS * d * (d + 2))


def _cross(a: Array, b: Array) -> bool:
    """Return whether each of two covariances is much wider than the other in some direction."""
    ratios = a / b if a.ndim == 1 else np.linalg.eigvals(np.linalg.solve(b, a)).real
    return bool(ratios.max() > _CROSSING and ratios.min() < 1 / _CROSSING)
