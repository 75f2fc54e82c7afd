"""How rare a log-density is: the probability that a draw from the mixture scores lower."""

from __future__ import annotations

from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import chdtrc, chdtri

from streamgmm.core.arrays import Array
from streamgmm.core.conditioning import marginal
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.rows import Outputs, Rows

_PROBES = 1024  # for each component
_DEEPEST = 1e-9  # the tail probability out to which probes reach
_SLICE = 65_536  # bounds the rows × components temporary
_OVERLAPS: WeakKeyDictionary[Gaussians, tuple[Array, Array]] = WeakKeyDictionary()


def tail_probabilities(mixture: Gaussians, locations: Array, log_density: Array) -> Array:
    """P(f(X) ≤ f(x)) for each row, over the features that the row has."""
    seen = ~np.isnan(locations)
    if seen.all():
        return _tail(mixture, log_density)
    result = np.full(len(locations), np.nan)
    patterns, members = np.unique(seen, axis=0, return_inverse=True)
    for i, pattern in enumerate(patterns):
        if pattern.any():
            rows = members.ravel() == i
            result[rows] = _tail(marginal(mixture, np.flatnonzero(pattern)), log_density[rows])
    return result


def _tail(mixture: Gaussians, log_density: Array) -> Array:
    """Exact chi-square tails for components that stand apart, corrected for their overlap."""
    overlap = _OVERLAPS.get(mixture) or _OVERLAPS.setdefault(mixture, _overlap(mixture))
    levels = log_density - np.interp(log_density, *overlap)
    result = np.empty(len(levels))
    for start in range(0, len(levels), _SLICE):
        distances = 2 * (mixture.log_peaks - levels[start : start + _SLICE, None])
        tails = chdtrc(mixture.n_features, np.maximum(distances, 0))
        result[start : start + _SLICE] = (tails * mixture.weights).sum(axis=1)
    return np.minimum(result, 1.0)


def _overlap(mixture: Gaussians) -> tuple[Array, Array]:
    """Levels of log f, and by how much each exceeds the same quantile of log w·N alone."""
    white, probabilities = _probes(mixture.n_features)
    points = np.concatenate([mixture.unwhiten(k, white) for k in range(len(mixture))])
    together = Rows(points).sweep(mixture, Outputs(log_density=True)).log_density
    alone = (mixture.log_peaks[:, None] - 0.5 * (white**2).sum(axis=1)).ravel()
    probabilities = np.outer(mixture.weights, probabilities).ravel()
    quantiles = np.geomspace(_DEEPEST * 10, 0.999, 96)

    def levels(values: Array) -> Array:
        order = values.argsort()
        return np.interp(quantiles, probabilities[order].cumsum(), values[order])

    return levels(together), levels(together) - levels(alone)


@lru_cache(maxsize=32)
def _probes(d: int) -> tuple[Array, Array]:
    """Fixed standard normal points that crowd the tail, and the probability each stands for."""
    edges = np.geomspace(_DEEPEST, 1, _PROBES // 2 + 1)
    radii = np.sqrt(chdtri(d, np.sqrt(edges[1:] * edges[:-1])))
    directions = np.random.default_rng(0).standard_normal((len(radii), d))
    half = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
    return np.concatenate([half, -half]), np.tile(np.diff(edges) / 2, 2)
