"""Likelihood that earns no credit when solutions are compared. No fit is ever altered by it."""

from __future__ import annotations

import math

import numpy as np

from streamgmm.core.arrays import Array, matrices_of, outer
from streamgmm.core.floor import Floor
from streamgmm.core.gaussians import Gaussians, pool
from streamgmm.core.rows import Rows, Wanted

# Nats a unit of weight, for a spike that lies wholly within other components. Widening
# alone is not enough: a widened spike is a fair mixture, and may beat every true optimum.
_CROWDED_SPIKE = 3.0
# Any component gains half a nat a parameter by overfitting. One that is free to pick its
# few rows gains about this much more.
_LUCK, _ROWS_A_PARAMETER = 1.5, 10
_CONCENTRIC = 0.5  # the distance between two means, in the wider component's sds
_MAJOR_SHARE = 0.05  # of all that a mixture gains over a single Gaussian


class Support:
    """The rows that each component of a mixture rests on."""

    def __init__(self, mixture: Gaussians, rows: Rows) -> None:
        swept = rows.sweep(mixture, Wanted(moments=True, responsibility=True))
        self.mixture, self.rows = mixture, rows
        self.moments, self.shares = swept.moments, swept.responsibility
        squares = np.einsum("i,ik,ik->k", rows.alpha**2, self.shares, self.shares)
        self.sizes = self.moments.mass**2 / np.maximum(squares, 1e-300)  # Kish's, in distinct rows


def luck(support: Support) -> float:
    """What small components may owe to chance patterns in a sample, which the data will not share."""
    mixture, sizes = support.mixture, np.maximum(support.sizes, 1)
    each = mixture.n_parameters / len(mixture)
    smallness = 1 / (1 + (sizes / (_ROWS_A_PARAMETER * each)) ** 2)
    return float(_LUCK * each * (smallness * mixture.weights / sizes).sum())


def without_spikes(support: Support, floor: Floor, units: Array) -> tuple[Gaussians, float]:
    """The mixture with each collapsed component as wide as the gap to its neighbours, and a penalty.

    The likelihood is unbounded: a component on a heavy or repeated row would beat any
    honest fit. Scored so, it wins only where the row is truly isolated.
    """
    mixture, rows, shares = support.mixture, support.rows, support.shares
    kind, mass = mixture.kind, support.moments.mass
    raw = kind.constrain(support.moments.covariances(), mass)
    on_one_row = support.sizes < 1.5
    least_rows = 1.5 * (2 if kind.diagonal else mixture.n_features + 1)
    few = (on_one_row | (shares.sum(axis=0) < least_rows)) & (mass > 0)
    flat = floor.collapsed(raw, kind) & (mass > 0)
    if not (few | flat).any():
        return mixture, 0.0
    covariances, spikes = mixture.covariances.copy(), []
    for k in np.flatnonzero(few | flat):
        others = rows.take(shares[:, k] < 0.5)
        offsets = others.filled(mixture.means[k]) - mixture.means[k]
        if not few[k]:
            offsets = floor.thin_part(offsets, raw[k], kind)
        gap = _gap(offsets, others.alpha, mass[k], units, kind.diagonal)
        covariances[k] += gap
        if gap.any() and (flat[k] or on_one_row[k]):
            spikes.append(k)
    honest = floor.build(
        kind, mixture.weights, mixture.means, kind.constrain(covariances, mixture.weights)
    )
    if not spikes:
        return honest, 0.0
    kept = rows.sweep(honest, Wanted(responsibility=True)).responsibility[:, spikes]
    lost = rows.alpha @ (shares[:, spikes] * (1 - kept)).sum(axis=1)
    return honest, float(_CROWDED_SPIKE * lost / rows.total)


def _gap(offsets: Array, weights: Array, mass: float, units: Array, diagonal: bool) -> Array:
    """The spread of the nearest rows that together weigh ``mass``, and span every direction."""
    distances = ((offsets / units) ** 2).sum(axis=1)
    order = np.flatnonzero(distances > 1e-16)  # the others lie in the component's own plane
    order = order[distances[order].argsort(kind="stable")]
    enough = int(weights[order].cumsum().searchsorted(mass * 0.999)) + 1
    near = order[: max(enough, 4 if diagonal else 2 * offsets.shape[1] + 2)]
    if not len(near):
        return outer(np.zeros(offsets.shape[1]), diagonal)
    # Over 2π, the peak density is that of a uniform cell as wide as the gap.
    scaled = offsets[near] / math.sqrt(2 * math.pi * len(near))
    return (scaled**2).sum(axis=0) if diagonal else scaled.T @ scaled


def is_minor(gain: float, score: float, single_score: float) -> bool:
    return gain < _MAJOR_SHARE * (score - single_score)


def cores(mixture: Gaussians) -> list[tuple[int, int]]:
    """Pairs (core, halo): one centre, and the core narrower in every direction."""
    pairs = []
    for core, mean in enumerate(mixture.means):
        distances = (mixture.whiten(mean - mixture.means) ** 2).sum(axis=1)
        for halo in np.flatnonzero(distances < _CONCENTRIC**2):
            factor, inner = (
                matrices_of(mixture.factors[[halo]])[0],
                matrices_of(mixture.covariances[[core]])[0],
            )
            ratios = np.linalg.eigvalsh(factor @ inner @ factor.T)
            if ratios[-1] < 1.001 and ratios[0] < 0.999:  # floored directions are equal
                pairs.append((core, int(halo)))
    return pairs


def without_minor_cores(
    mixture: Gaussians, rows: Rows, floor: Floor, single_score: float
) -> Gaussians:
    """``mixture`` with each core merged into its halo, unless the pair is a major part of the fit.

    Real clusters have heavier tails than a Gaussian. With enough rows BIC would give each
    a second and a third component, and so stop counting clusters.
    """
    for pair in map(list, cores(mixture)):
        means, covariances = mixture.means.copy(), mixture.covariances.copy()
        means[pair], covariances[pair] = pool(mixture.weights[pair], means[pair], covariances[pair])
        merged = floor.build(
            mixture.kind,
            mixture.weights,
            means,
            mixture.kind.constrain(covariances, mixture.weights),
        )
        score = rows.score(mixture)
        if is_minor(score - rows.score(merged), score, single_score):
            mixture = merged
    return mixture
