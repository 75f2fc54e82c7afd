"""Rows that need only one component or some features, because of a label or missing values."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.auxiliary import NO_LABEL, check_label, places_of_each
from streamgmm.core.data.rows import Rows
from streamgmm.core.model.algebra import Regression
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.statistics import Moments

# Rows that lack the same features can share one factorization, and take the E-step for complete
# rows. That pays when their number, times the square of the number of features, exceeds this.
_WORTH_SHARING = 5e4


class Subset(NamedTuple):
    """The ``index`` of some rows, and either their ``label`` or the ``features`` they all have."""

    index: Array  # type: ignore[assignment]
    label: int = NO_LABEL
    features: Array | None = None

    def part_of(self, mixture: Gaussians) -> Gaussians:
        """Return the component of the label, the marginal over the features, or the mixture."""
        check_label(self.label, len(mixture))
        if self.label != NO_LABEL:
            return mixture.only(self.label)
        if self.features is None or len(self.features) == mixture.n_features:
            return mixture
        return mixture.marginal(self.features).with_offsets_of(mixture)

    def expanded(self, moments: Moments, mixture: Gaussians) -> Moments:
        """Turn moments computed under ``part_of(mixture)`` into moments for the whole mixture."""
        if self.label != NO_LABEL:
            is_own = np.arange(len(mixture.packed)) == self.label
            scatter = np.multiply.outer(is_own, moments.scatter[0])
            means = np.repeat(moments.means, len(is_own), axis=0)
            return replace(moments, mass=is_own * moments.mass, means=means, scatter=scatter)
        if self.features is None or len(self.features) == mixture.n_features:
            return moments
        return _with_missing_features(moments, mixture, self.features)


def subsets_of(rows: Rows) -> list[tuple[Subset, Rows]]:
    """Split the rows by label, or else by which values they lack. Return [] if it gains nothing."""
    if "subsets" not in rows.cache:
        rows.cache["subsets"] = _by_label(rows) if rows.auxiliary.has_labels else _by_pattern(rows)
    return rows.cache["subsets"]  # type: ignore[no-any-return]


def _by_label(rows: Rows) -> list[tuple[Subset, Rows]]:
    """Return a subset for each label. The rows with no label form one subset too."""
    labels = rows.labels
    return [
        (Subset(index, int(labels[index[0]])), rows.unlabelled.take(index))
        for index in places_of_each(labels)
    ]


def _by_pattern(rows: Rows) -> list[tuple[Subset, Rows]]:
    """Return a subset for each common pattern of missing values, and one for all other rows."""
    n, d = rows.locations.shape
    if rows.is_noisy or n * d * d <= _WORTH_SHARING:
        return []
    is_missing = np.isnan(rows.locations)
    if d <= 16:  # Codes of 16 bits sort in linear time.
        codes = (is_missing @ 2.0 ** np.arange(d, dtype=np.float32)).astype(np.uint16)
    else:
        bits = np.ascontiguousarray(np.packbits(is_missing, axis=1))
        codes = np.unique(bits.view(f"V{bits.shape[1]}").ravel(), return_inverse=True)[1]
    is_rare, found = np.ones(n, bool), []
    for index in places_of_each(codes, _WORTH_SHARING / d**2):
        is_rare[index] = False
        features, own = np.flatnonzero(~is_missing[index[0]]), rows.take(index)
        complete = Rows(own.table[:, features], own.weights, own.exponent)
        found.append((Subset(index, features=features), complete))
    if found and len(index := np.flatnonzero(is_rare)):
        found.append((Subset(index), rare := rows.take(index)))
        rare.cache["subsets"] = []  # These rows must not be split again.
    return found


def _with_missing_features(moments: Moments, mixture: Gaussians, seen: Array) -> Moments:
    """Add the expected moments of the features not ``seen``, by each component's regression."""
    (k, d), mass = mixture.means.shape, moments.mass[: len(mixture)]
    rest = np.delete(np.arange(d), seen)
    means = np.concatenate([each.means for each in mixture.with_background])
    means[:, seen] = moments.means
    scatter = np.zeros((len(means), *mixture.covariances.shape[1:]))
    if mixture.family.diagonal:
        scatter[:k], scatter[:, seen] = mass[:, None] * mixture.covariances, moments.scatter
        return replace(moments, means=means, scatter=scatter)
    regression = Regression.of(mixture, seen, rest)
    means[:k, rest] += regression.shifts(moments.means[:k] - mixture.means[:, seen])
    between = moments.scatter[:k] @ regression.slopes
    own = regression.slopes.swapaxes(1, 2) @ between + mass[:, None, None] * regression.residual
    scatter[:k, seen[:, None], seen] = moments.scatter[:k]
    scatter[:k, seen[:, None], rest] = scatter[:k, rest, seen[:, None]] = between
    scatter[:k, rest[:, None], rest] = (own + own.swapaxes(1, 2)) / 2
    return replace(moments, means=means, scatter=scatter)
