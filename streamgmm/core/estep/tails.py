"""Tail probabilities: the chance that a draw from the mixture has a lower density than a row."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import chdtrc, chdtri, gammaln

from streamgmm.core.arrays import Array
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.sweeps import sweep
from streamgmm.core.model.gaussians import Gaussians

_PROBES = 1024  # The overlap is measured at this many fixed points (probes) in each component.
_SMALLEST_TAIL = 1e-9  # The probes reach out to this tail probability.
_ROWS_AT_ONCE = 65_536  # This bounds the temporary array of rows by components.
# This caches the result of ``_overlap`` for each mixture.
_OVERLAPS: WeakKeyDictionary[Gaussians, tuple[Array, Array]] = WeakKeyDictionary()


def tail_probabilities(mixture: Gaussians, rows: Rows, log_density: Array) -> Array:
    """Return P(f(X) ≤ f(x)) for each row, given its errors and over the features that it has."""
    if mixture.background or rows.auxiliary.has_labels:
        # Rank the rows by the Gaussians alone, as a background's density is the same everywhere.
        rows, gaussians = rows.unlabelled, replace(mixture, background=None)
        log_density = sweep(rows, gaussians, log_density=True).log_density
    if rows.is_noisy:
        return _noisy_tail(mixture, rows)
    seen = ~np.isnan(rows.locations)
    if seen.all():
        return _tail(mixture, log_density)
    result = np.full(len(rows), np.nan)
    patterns, members = np.unique(seen, axis=0, return_inverse=True)
    for i, pattern in enumerate(patterns):
        if pattern.any():
            own = members.ravel() == i
            result[own] = _tail(mixture.marginal(np.flatnonzero(pattern)), log_density[own])
    return result


def _noisy_tail(mixture: Gaussians, rows: Rows) -> Array:
    """Return the tail probabilities of rows with errors, which widen each component differently.

    Overlap is not corrected for: a row's level is its highest log w·N under any one component.
    """
    is_missing, d = np.isnan(rows.locations), mixture.n_features
    peaks, level = np.empty((len(rows), len(mixture))), np.full(len(rows), -np.inf)
    for m, mean in enumerate(mixture.means):
        one = mixture.only(m)
        at_mean = np.hstack([np.where(is_missing, np.nan, mean), rows.table[:, d:]])
        peaks[:, m] = sweep(replace(rows, table=at_mean), one, log_density=True).log_density
        level = np.maximum(level, sweep(rows, one, log_density=True).log_density)
    return _outside_ellipsoids(mixture, peaks, level, ~is_missing)


def _outside_ellipsoids(mixture: Gaussians, peaks: Array, levels: Array, seen: Array) -> Array:
    """Return the probability outside the ellipsoids on which log w·N equals each row's level.

    ``peaks`` is log w·N at each component's mean, and ``seen`` marks the features that a row has.
    """
    distances, d = np.maximum(2 * (peaks - levels[:, None]), 0), seen.sum(axis=1, keepdims=True)
    tails = (chdtrc(d, distances) * mixture.weights).sum(axis=1)
    if box := mixture.background:
        with np.errstate(divide="ignore"):
            volumes = d / 2 * np.log(distances / 2) - gammaln(d / 2 + 1) - peaks
        shares = volumes + mixture.log_weights - (seen @ np.log(box.widths))[:, None]
        tails += box.weight * np.maximum(1 - np.exp(np.minimum(shares, 0)).sum(axis=1), 0)
    return np.minimum(tails, 1.0)


def _tail(mixture: Gaussians, log_density: Array) -> Array:
    """Return the tail probabilities of exact rows: chi-square tails, corrected for overlap."""
    overlap = _OVERLAPS.get(mixture) or _OVERLAPS.setdefault(mixture, _overlap(mixture))
    levels = log_density - np.interp(log_density, *overlap)
    result, seen = np.empty(len(levels)), np.ones((1, mixture.n_features), bool)
    for start in range(0, len(levels), _ROWS_AT_ONCE):
        span = slice(start, start + _ROWS_AT_ONCE)
        result[span] = _outside_ellipsoids(mixture, mixture.log_peaks, levels[span], seen)
    return result


def _overlap(mixture: Gaussians) -> tuple[Array, Array]:
    """Measure how much the overlap of the components raises the log-density.

    Return quantiles of log f, and by how much each exceeds the same quantile of log w·N, where a
    point is scored only by the component that it was drawn from.
    """
    white, probabilities = _probes(mixture.n_features)
    points = np.concatenate([mixture.unwhitened(k, white) for k in range(len(mixture))])
    gaussians = replace(mixture, background=None) if mixture.background else mixture
    together = sweep(Rows(points), gaussians, log_density=True).log_density
    alone = (mixture.log_peaks[:, None] - 0.5 * (white**2).sum(axis=1)).ravel()
    probabilities = np.outer(mixture.weights, probabilities).ravel()
    quantiles = np.geomspace(_SMALLEST_TAIL * 10, 0.999, 96)

    def quantiles_of(values: Array) -> Array:
        order = values.argsort()
        return np.interp(quantiles, probabilities[order].cumsum(), values[order])

    return quantiles_of(together), quantiles_of(together) - quantiles_of(alone)


@lru_cache(maxsize=32)
def _probes(d: int) -> tuple[Array, Array]:
    """Return fixed standard normal points, dense in the tail, and the probability of each."""
    edges = np.geomspace(_SMALLEST_TAIL, 1, _PROBES // 2 + 1)
    radii = np.sqrt(chdtri(d, np.sqrt(edges[1:] * edges[:-1])))
    directions = np.random.default_rng(0).standard_normal((len(radii), d))
    half = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
    return np.concatenate([half, -half]), np.tile(np.diff(edges) / 2, 2)
