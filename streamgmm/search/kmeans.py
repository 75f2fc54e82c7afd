"""Weighted k-means, for starts. The points are given with one line for each feature."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import float64, int64

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import Pointer, helper, kernel, reads, writes
from streamgmm.core.compile.pointers import line_of
from streamgmm.core.compile.simd import STRIP, address, advance, fill_strip, fma, load_strip, total

TILE = 256  # Distances are computed for this many points at a time.
# A later centre or seed wins only if its distance or cost is below this fraction of the best. Rows
# on a lattice often tie, and rounding must not decide, or the clusters would depend on the units.
_NEARER, _CHEAPER = 1 - 1e-9, 1 - 1e-6


def nearest(points: Array, centres: Array) -> Array:
    """Return the index of the nearest centre to each point."""
    labels = np.empty(points.shape[1])
    _assign(points, centres, labels, np.empty(points.shape[1] + TILE))
    return labels.astype(int)


def draws_for(k: int, rng: np.random.Generator) -> Array:
    """Return the random numbers that choose ``k`` seeds."""
    return rng.random((k, 2 + int(math.log(k))))


def spread_out(points: Array, weights: Array, k: int, rng: np.random.Generator) -> Array:
    """Return the indices of seeds, by greedy k-means++ (Arthur and Vassilvitskii, 2007)."""
    seeds, work = np.zeros(k, np.int64), np.empty((4, len(weights) + TILE))
    seed_kernel(points, weights, draws_for(k, rng), work, seeds)
    return seeds


def lloyd(points: Array, weights: Array, seeds: Array, steps: int) -> Array:
    """Return each point's cluster after at most this many of Lloyd's steps. None is left empty."""
    work = np.empty((3, len(weights) + TILE))
    lloyd_kernel(points, weights, seeds, steps, np.empty((len(seeds), len(points))), work)
    return work[0, : len(weights)].astype(int)


@kernel(reads(float64, 2), reads(float64, 2, "A"), writes(float64, 1), writes(float64, 1))
def _assign(points: Any, centres: Any, out_labels: Any, out_distances: Any) -> None:
    """Write each point's nearest centre and its squared distance to that centre.

    ``out_distances`` needs ``TILE`` more entries than there are points, as scratch space.
    """
    d, n = points.shape
    own = advance(address(out_distances), n)
    for start in range(0, n, TILE):
        count = min(TILE, n - start)
        labels, least = advance(address(out_labels), start), advance(address(out_distances), start)
        for m in range(len(centres)):
            for j in range(d):
                line, centre = advance(line_of(points, j), start), centres[m, j]
                for t in range(count):
                    own[t] = (own[t] if j else 0.0) + (line[t] - centre) * (line[t] - centre)
            for t in range(count):
                is_nearer = (m == 0) | (own[t] < least[t] * _NEARER)
                label = m if is_nearer else labels[t]
                distance = own[t] if is_nearer else least[t]
                labels[t], least[t] = label, distance


@kernel(
    reads(float64, 2), reads(float64, 1), reads(float64, 2), writes(float64, 2), writes(int64, 1)
)  # fmt: skip
def seed_kernel(points: Any, weights: Any, draws: Any, work: Any, seeds: Any) -> None:
    """Write the indices of ``seeds`` by greedy k-means++, using the random numbers ``draws``.

    A row's chance is its weight times its squared distance from the nearest seed so far.
    """
    n, alpha, rows = len(weights), address(weights), points.T
    chances, tried, kept = line_of(work, 0), line_of(work, 1), line_of(work, 2)
    whole = 0.0
    for t in range(n):
        chances[t] = alpha[t]
        whole += alpha[t]
    for m in range(len(seeds)):
        least = math.inf
        for draw in draws[m, : draws.shape[1] if m else 1]:
            at, rest = 0, draw * whole
            for t in range(n):
                at = t if chances[t] else at
                rest -= chances[t]
                if rest < 0:
                    break
            _assign(points, rows[at : at + 1], work[3], work[1])
            cost = 0.0
            for t in range(n):
                chance = 0.0 if t == at else max(alpha[t] * tried[t], 1e-300)
                tried[t] = min(chance, chances[t]) if m else chance
                cost += tried[t]
            if cost < least * _CHEAPER:
                least, seeds[m] = cost, at
                for t in range(n):
                    kept[t] = tried[t]
        whole, chances, kept = least, kept, chances


@helper
def _unpadded_dot(a: Pointer, b: Pointer, n: int) -> float:
    """Return the dot product of two vectors whose length need not fill a whole register."""
    sums, whole = fill_strip(0.0), n // STRIP * STRIP
    for t in range(0, whole, STRIP):
        sums = fma(load_strip(a, t), load_strip(b, t), sums)
    result = total(sums)
    for t in range(whole, n):
        result += a[t] * b[t]
    return result  # type: ignore[no-any-return]


@kernel(
    reads(float64, 2), reads(float64, 1), reads(int64, 1), int64,
    writes(float64, 2), writes(float64, 2),
)  # fmt: skip
def lloyd_kernel(
    points: Any, weights: Any, seeds: Any, steps: int, centres: Any, work: Any
) -> None:
    """Run Lloyd's steps from the seeds, and write each point's cluster to ``work[0]``."""
    (d, n), labels, moved = points.shape, line_of(work, 0), line_of(work, 1)
    own = line_of(work, 2)
    for m in range(len(seeds)):
        for j in range(d):
            line_of(centres, m)[j] = line_of(points, j)[seeds[m]]
    for step in range(steps + 1):
        _assign(points, centres, work[1], work[2])
        for m in range(0 if step else len(seeds)):
            moved[seeds[m]] = m
        for m in range(len(seeds)):
            for t in range(n):
                own[t] = moved[t] == m
            mass = _unpadded_dot(own, address(weights), n)
            if step and not mass:
                return
            for t in range(n):
                own[t] *= address(weights)[t]
            for j in range(d):
                line_of(centres, m)[j] = _unpadded_dot(own, line_of(points, j), n) / mass
        is_same = step > 0
        for t in range(n):
            is_same, labels[t] = is_same & (labels[t] == moved[t]), moved[t]
        if is_same:
            return
