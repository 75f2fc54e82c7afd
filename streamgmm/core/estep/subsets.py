"""Rows that see only a part of a mixture: one component by their label, or some of the features."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.auxiliary import NO_LABEL
from streamgmm.core.exceptions import LabelError
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.moments import Moments

# Rows that lack the same features can share one factorisation, and take the fused kernel.
# That pays from so many rows, times the square of the number of features.
_WORTH_SHARING = 5e4


class Subset(NamedTuple):
    """The indices of some ``rows``; and their ``label``, or the ``features`` that they all have."""

    rows: Array
    label: int = NO_LABEL
    features: Array | None = None

    def of(self, mixture: Gaussians) -> Gaussians:
        """As much of it as the rows see."""
        if self.label >= len(mixture):
            raise LabelError(too_few_for(self.label, len(mixture)))
        if self.label != NO_LABEL:
            line = mixture.packed[self.label : self.label + 1]
            return Gaussians.of_packed(mixture.family, line, mixture.n_features)
        if self.features is None or len(self.features) == mixture.n_features:
            return mixture
        return mixture.marginal(self.features).with_offsets_of(mixture)

    def whole(self, moments: Moments, mixture: Gaussians) -> Moments:
        """From the moments of that part to those of the mixture."""
        if self.label != NO_LABEL:
            is_own = np.arange(len(mixture.packed)) == self.label
            scatter = np.multiply.outer(is_own, moments.scatter[0])
            means = np.repeat(moments.means, len(is_own), axis=0)
            return replace(moments, mass=is_own * moments.mass, means=means, scatter=scatter)
        if self.features is None or len(self.features) == mixture.n_features:
            return moments
        return _completed(moments, mixture, self.features)


def too_few_for(label: int, n_components: int) -> str:
    return (
        f"A row has the label {label}, but with {n_components} components the highest is "
        f"{n_components - 1}. Labels count from 0."
    )


def by_label(labels: Array) -> list[Subset]:
    return [Subset(rows, int(labels[rows[0]])) for rows in _runs(labels)] if len(labels) else []


def by_pattern(locations: Array) -> list[Subset]:
    """The patterns of gaps that are common, and then all other rows; nothing if none is."""
    n, d = locations.shape
    if n * d * d <= _WORTH_SHARING:
        return []
    gaps = np.isnan(locations)
    if d <= 16:  # such codes sort in one pass
        codes = (gaps @ 2.0 ** np.arange(d, dtype=np.float32)).astype(np.uint16)
    else:
        packed = np.ascontiguousarray(np.packbits(gaps, axis=1))
        codes = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]
    is_left, found = np.ones(n, bool), []
    for rows in _runs(codes, _WORTH_SHARING / d**2):
        is_left[rows] = False
        found.append(Subset(rows, features=np.flatnonzero(~gaps[rows[0]])))
    return [*found, Subset(np.flatnonzero(is_left))] if found and is_left.any() else found


def _runs(codes: Array, fewest: float = 0) -> list[Array]:
    """The places of each code that more rows than the ``fewest`` have."""
    order = codes.argsort(kind="stable")
    edges = np.r_[0, np.flatnonzero(np.diff(codes[order])) + 1, len(codes)]
    return [order[edges[i] : edges[i + 1]] for i in np.flatnonzero(np.diff(edges) > fewest)]


def _completed(moments: Moments, mixture: Gaussians, seen: Array) -> Moments:
    """Each component's regression gives the missing features, and what it leaves unexplained."""
    (k, d), n, lines = mixture.means.shape, len(seen), len(moments.mass)
    rest = np.delete(np.arange(d), seen)
    means, mass = np.empty((lines, d)), moments.mass[:k]
    means[:k], means[k:] = mixture.means, mixture.background.centre if mixture.background else 0
    means[:, seen] = moments.means
    scatter = np.zeros((lines, *mixture.covariances.shape[1:]))
    if mixture.family.diagonal:
        scatter[:k], scatter[:, seen] = mass[:, None] * mixture.covariances, moments.scatter
        return replace(moments, means=means, scatter=scatter)
    order = np.concatenate([seen, rest])
    lower = np.linalg.cholesky(mixture.covariances[:, order[:, None], order])
    slopes = np.linalg.solve(lower[:, :n, :n].swapaxes(1, 2), lower[:, n:, :n].swapaxes(1, 2))
    means[:k, rest] += ((moments.means[:k] - mixture.means[:, seen])[:, None] @ slopes)[:, 0]
    between, root = moments.scatter[:k] @ slopes, lower[:, n:, n:]
    own = slopes.swapaxes(1, 2) @ between + mass[:, None, None] * root @ root.swapaxes(1, 2)
    scatter[:k, seen[:, None], seen] = moments.scatter[:k]
    scatter[:k, seen[:, None], rest] = scatter[:k, rest, seen[:, None]] = between
    scatter[:k, rest[:, None], rest] = (own + own.swapaxes(1, 2)) / 2
    return replace(moments, means=means, scatter=scatter)
