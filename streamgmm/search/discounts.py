"""Likelihood that earns no credit when solutions are compared. No fit is ever altered by it."""

from __future__ import annotations

import math

import numpy as np

from streamgmm.core.arrays import Array, outer, variances_of
from streamgmm.core.covariance import DIAG, FULL
from streamgmm.core.floor import Floor
from streamgmm.core.gaussians import Gaussians, pool
from streamgmm.core.rows import Outputs, Rows

# Nats a unit of weight, for a spike that lies wholly within other components. Widening
# alone is not enough: a widened spike is a fair mixture, and may beat every true optimum.
_CROWDED_SPIKE = 3.0
# Any component gains half a nat a parameter by overfitting. One that is free to pick its
# few rows gains about this much more.
_LUCK, _ROWS_A_PARAMETER = 1.5, 10
# What makes several components one peak: each mean within so many sds of another's and of
# their common mean, and a kurtosis that is this many times a Gaussian's.
_OVERLAPPING, _OFF_CENTRE, _HEAVY_TAILS, _MOST_PIECES = 3.5, 2.0, 1.15, 4
_MAJOR_SHARE = 0.05  # of all that a mixture gains over a single Gaussian


class Support:
    """The rows that each component of a mixture rests on."""

    def __init__(self, mixture: Gaussians, rows: Rows) -> None:
        swept = rows.sweep(mixture, Outputs(moments=True, responsibility=True))
        self.mixture, self.rows = mixture, rows
        self.moments, self.shares = swept.moments, swept.responsibility
        squares = np.einsum("i,ik,ik->k", rows.alpha**2, self.shares, self.shares)
        self.sizes = self.moments.mass**2 / np.maximum(squares, 1e-300)  # Kish's, in distinct rows


def luck(support: Support) -> float:
    """What small components may owe to chance patterns in a sample, which the data
    will not share.
    """
    mixture, sizes = support.mixture, np.maximum(support.sizes, 1)
    each = mixture.n_parameters / len(mixture)
    smallness = 1 / (1 + (sizes / (_ROWS_A_PARAMETER * each)) ** 2)
    return float(_LUCK * each * (smallness * mixture.weights / sizes).sum())


def without_spikes(support: Support, floor: Floor, units: Array) -> tuple[Gaussians, float]:
    """The mixture with each spike as wide as the gap to its neighbours, and a penalty.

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
    kept = rows.sweep(honest, Outputs(responsibility=True)).responsibility[:, spikes]
    lost = rows.alpha @ (shares[:, spikes].sum(axis=1) * (1 - kept.sum(axis=1)))
    return honest, float(_CROWDED_SPIKE * lost / rows.total)


def _gap(offsets: Array, weights: Array, mass: float, units: Array, diagonal: bool) -> Array:
    """The spread of the nearest rows that together weigh ``mass``, and span every direction."""
    distances = ((offsets / units) ** 2).sum(axis=1)
    order = np.flatnonzero(distances > 1e-16)  # the others lie in the component's own plane
    if not len(order):
        return outer(np.zeros(offsets.shape[1]), diagonal)
    order = order[distances[order].argsort(kind="stable")]
    weights = np.minimum(weights[order], mass / (4 if diagonal else 2 * offsets.shape[1] + 2))
    count = int(weights.cumsum().searchsorted(mass * 0.999)) + 1
    near, shares = order[:count], weights[:count] / weights[:count].sum()
    # Where the neighbours all lie across an empty gap, narrowing by 2π gives the density
    # of a uniform cell as wide as that gap. Where they crowd in, there is no such cell.
    emptiness = distances[near[0]] / (shares @ distances[near])
    scaled = offsets[near] * np.sqrt(shares / (1 + (2 * math.pi - 1) * emptiness))[:, None]
    return (scaled**2).sum(axis=0) if diagonal else scaled.T @ scaled


def is_minor(gain: float, score: float, single_score: float) -> bool:
    return gain < _MAJOR_SHARE * (score - single_score)


def is_one_peak(mixture: Gaussians, group: list[int]) -> bool:
    """Whether these components together are one cluster with heavy tails, such as a core in a halo.

    Clusters side by side have less kurtosis than a Gaussian. This asks for clearly more.
    """
    weights, means = mixture.weights[group], mixture.means[group]
    covariances, shares, d = mixture.covariances[group], weights / weights.sum(), mixture.n_features
    mean, pooled = pool(weights, means, covariances)
    try:
        factor = Gaussians(
            DIAG if mixture.kind.diagonal else FULL, np.ones(1), mean[None], pooled[None]
        ).factors[0]
    except np.linalg.LinAlgError:
        return False
    if mixture.kind.diagonal:
        offsets, white = (means - mean) * factor, covariances * factor**2
        cross = (offsets**2 * white).sum(axis=1)
    else:
        offsets, white = (means - mean) @ factor.T, factor @ covariances @ factor.T
        cross = np.einsum("ka,kab,kb->k", offsets, white, offsets)
    distances = (offsets**2).sum(axis=1)
    squares = (white**2).reshape(len(group), -1).sum(axis=1)
    kurtosis = shares @ (
        (distances + variances_of(white).sum(axis=1)) ** 2 + 2 * squares + 4 * cross
    )  # Mardia's
    return bool(distances.max() < _OFF_CENTRE**2 and kurtosis > _HEAVY_TAILS * d * (d + 2))


def without_minor_cores(
    mixture: Gaussians, rows: Rows, floor: Floor, single_score: float
) -> Gaussians:
    """``mixture`` with each heavy-tailed cluster as one Gaussian, if its shape gains little.

    Real clusters are more peaked than a Gaussian. With enough rows BIC would give each a
    second and a third component, and so stop counting clusters.
    """
    distances = mixture.distances_between_means()
    near = np.minimum(distances, distances.T) < _OVERLAPPING**2
    stars = {tuple(np.flatnonzero(row)) for row in near if 2 < row.sum() <= _MOST_PIECES}
    pairs = zip(
        *np.nonzero(np.triu(np.minimum(distances, distances.T) < _OFF_CENTRE**2, 1)), strict=True
    )
    for group in map(list, [*sorted(stars), *pairs]):
        if not is_one_peak(mixture, group):
            continue
        means, covariances = mixture.means.copy(), mixture.covariances.copy()
        means[group], covariances[group] = pool(
            mixture.weights[group], means[group], covariances[group]
        )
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
