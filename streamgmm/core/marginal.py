"""The exact E-step for rows with values missing at random.

Order a component's features observed first and take the Cholesky factor L of its
covariance. The top left block whitens the observed values; the block below it turns
them into the conditional mean of the missing ones; and the bottom right block is the
factor of their conditional covariance. Rows with one pattern share that work.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import boolean, float64, int64

from streamgmm.core.arrays import Array
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.jit import helper, kernel, reads, writes
from streamgmm.core.moments import Moments

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True, eq=False)
class Patterns:
    """Incomplete rows; ``order[bounds[i]:bounds[i + 1]]`` lack the same features."""

    locations: Array
    weights: Array
    exponent: int
    order: Array
    bounds: Array

    @classmethod
    def of(cls, locations: Array, weights: Array, exponent: int) -> Patterns:
        keys = np.packbits(np.isnan(locations), axis=1)
        order = np.lexsort(keys.T)
        changes = np.flatnonzero((keys[order[1:]] != keys[order[:-1]]).any(axis=1)) + 1
        bounds = np.concatenate([[0], changes, [len(order)]]) if len(order) else order
        return cls(np.ascontiguousarray(locations, float), weights, exponent, order, bounds)


def sweep(rows: Patterns, mixture: Gaussians, accumulate: bool) -> tuple[Moments, Array, Array]:
    """The moments (empty unless ``accumulate``), log-densities and responsibilities."""
    (k, d), n = mixture.means.shape, len(rows.weights)
    covariances = np.ascontiguousarray(mixture.covariances).reshape(k, -1, d)
    mass, means, scatter = np.zeros(k), mixture.means.copy(), np.zeros(covariances.shape)
    log_density, responsibility = np.empty(n), np.empty((n, k))
    _sweep(
        rows.locations, rows.weights, rows.order, rows.bounds,
        mixture.log_weights, mixture.means, covariances, accumulate,
        np.empty(d, np.int64), np.empty(covariances.shape), np.empty((2, d)),
        mass, means, scatter, log_density, responsibility,
    )  # fmt: skip
    if mixture.kind.diagonal:
        scatter = scatter[:, 0]
    else:
        scatter = np.tril(scatter) + np.tril(scatter, -1).transpose(0, 2, 1)
    log_likelihood = float((rows.weights * log_density).sum())
    entropy = float(-rows.weights @ np.log(responsibility.max(axis=1)))
    moments = Moments(mass, means, scatter, log_likelihood, rows.exponent, entropy)
    return moments, log_density, responsibility


@helper
def _observed_first(row: Any, features: Any) -> int:
    seen, last = 0, len(row)
    for j in range(len(row)):
        if math.isnan(row[j]):
            last -= 1
            features[last] = j
        else:
            features[seen] = j
            seen += 1
    return seen


@helper
def _factorize(covariance: Any, features: Any, seen: int, lower: Any) -> float:
    """Fill ``lower``; returns the log of the observed features' normalising constant."""
    d, log_norm = len(features), 0.0
    for i in range(d):
        if len(covariance) < d:
            pivot = lower[0, i] = math.sqrt(covariance[0, features[i]])
        else:
            for j in range(i + 1):
                rest = covariance[features[i], features[j]]
                for p in range(j):
                    rest -= lower[i, p] * lower[j, p]
                lower[i, j] = math.sqrt(rest) if i == j else rest / lower[j, j]
            pivot = lower[i, i]
        if i < seen:
            log_norm -= math.log(pivot) + _HALF_LOG_2PI
    return log_norm


@helper
def _whiten(row: Any, mean: Any, features: Any, seen: int, lower: Any, white: Any) -> float:
    """Fill ``white`` for the observed features; returns its squared length."""
    distance = 0.0
    for i in range(seen):
        rest = row[features[i]] - mean[features[i]]
        if len(lower) < len(row):
            white[i] = rest / lower[0, i]
        else:
            for p in range(i):
                rest -= lower[i, p] * white[p]
            white[i] = rest / lower[i, i]
        distance += white[i] * white[i]
    return distance


@helper
def _complete(
    row: Any, mean: Any, features: Any, seen: int, lower: Any, white: Any, out: Any
) -> None:
    """The row with conditional means in its gaps."""
    for i in range(len(row)):
        j = features[i]
        out[j] = row[j] if i < seen else mean[j]
        for p in range(seen if i >= seen and len(lower) == len(row) else 0):
            out[j] += lower[i, p] * white[p]


@helper
def _add_row(row: Any, added: float, held: float, mean: Any, scatter: Any) -> None:
    """Welford's update of a mean and the lower triangle of a scatter. Overwrites ``row``."""
    fraction = added / (held + added)
    for i in range(len(row)):
        value = row[i]
        row[i] -= mean[i]
        mean[i] = mean[i] + fraction * row[i] if held else value
        if len(scatter) < len(row):
            scatter[0, i] += held * fraction * row[i] * row[i]
        else:
            for j in range(i + 1):
                scatter[i, j] += held * fraction * row[i] * row[j]


@helper
def _add_uncertainty(features: Any, seen: int, lower: Any, mass: float, scatter: Any) -> None:
    """Add the conditional covariance of the missing features."""
    for i in range(seen, len(features)):
        if len(scatter) < len(features):
            scatter[0, features[i]] += mass * lower[0, i] ** 2
            continue
        for j in range(seen, i + 1):
            for p in range(seen, j + 1):  # missing features are in falling order
                scatter[features[j], features[i]] += mass * lower[i, p] * lower[j, p]


@kernel(
    reads(float64, 2), reads(float64, 1), reads(int64, 1), reads(int64, 1),
    reads(float64, 1, "A"), reads(float64, 2), reads(float64, 3), boolean,
    writes(int64, 1), writes(float64, 3), writes(float64, 2),
    writes(float64, 1), writes(float64, 2), writes(float64, 3),
    writes(float64, 1), writes(float64, 2),
)  # fmt: skip
def _sweep(
    locations: Any, weights: Any, order: Any, bounds: Any,
    log_weights: Any, means: Any, covariances: Any, accumulate: bool,
    features: Any, lowers: Any, work: Any,
    out_mass: Any, out_means: Any, out_scatter: Any, log_density: Any, eta: Any,
) -> None:  # fmt: skip
    k, white, completed = len(means), work[0], work[1]
    for pattern in range(len(bounds) - 1):
        members = order[bounds[pattern] : bounds[pattern + 1]]
        seen = _observed_first(locations[members[0]], features)
        for m in range(k):
            peak = log_weights[m] + _factorize(covariances[m], features, seen, lowers[m])
            for t in members:
                distance = _whiten(locations[t], means[m], features, seen, lowers[m], white)
                eta[t, m] = peak - 0.5 * distance if distance < 1e300 else -1e300
        for t in members:
            best, density_sum = -math.inf, 0.0
            for m in range(k):
                best = max(best, eta[t, m])
            for m in range(k):
                eta[t, m] = math.exp(eta[t, m] - best)
                density_sum += eta[t, m]
            for m in range(k):
                eta[t, m] /= density_sum
            log_density[t] = best + math.log(density_sum)
        for m in range(k if accumulate else 0):
            pattern_mass = 0.0
            for t in members:
                added = eta[t, m] * weights[t]
                if added > 1e-22 * out_mass[m]:
                    _whiten(locations[t], means[m], features, seen, lowers[m], white)
                    _complete(locations[t], means[m], features, seen, lowers[m], white, completed)
                    _add_row(completed, added, out_mass[m], out_means[m], out_scatter[m])
                    out_mass[m] += added
                    pattern_mass += added
            _add_uncertainty(features, seen, lowers[m], pattern_mass, out_scatter[m])
