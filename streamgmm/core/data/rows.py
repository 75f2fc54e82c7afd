"""A block of weighted rows in memory, ready for an E-step."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array, rows_at
from streamgmm.core.data.auxiliary import NO_AUXILIARY, Auxiliary


@dataclass(frozen=True, eq=False)
class Rows:
    """A ``table`` of floats, with positive weights in units of 2**``exponent``.

    The table has the features, and then any ``auxiliary`` columns. It may hold NaN only if it is
    ``incomplete``. If ``weights`` is None, every weight is one.
    """

    table: Array
    weights: Array | None = None
    exponent: int = 0
    incomplete: bool = False
    auxiliary: Auxiliary = NO_AUXILIARY

    def __len__(self) -> int:
        return len(self.table)

    def __sizeof__(self) -> int:
        """Tell dask the size, by which it decides what to move between workers or to disk."""
        return self.table.nbytes + (0 if self.weights is None else self.weights.nbytes)

    @cached_property
    def cache(self) -> dict[str, Any]:
        """What an E-step has prepared for these rows, and can use again for the next mixture."""
        return {}

    @cached_property
    def alpha(self) -> Array:
        """The weights α, always as an array."""
        return np.ones(len(self)) if self.weights is None else self.weights

    @cached_property
    def total(self) -> float:
        """The sum of the weights, Σα."""
        return float(len(self) if self.weights is None else self.weights.sum())

    @cached_property
    def effective_size(self) -> float:
        """Kish's effective sample size, (Σα)²/Σα²."""
        return float(1 / ((self.alpha / self.total) ** 2).sum())

    @property
    def locations(self) -> Array:
        """The features, without the auxiliary columns."""
        if self.auxiliary is NO_AUXILIARY:
            return self.table
        return self.auxiliary.locations(self.table)

    @cached_property
    def is_noisy(self) -> bool:
        """Whether any value has a measurement error above zero."""
        return bool(self.auxiliary.n_errors and self.auxiliary.errors(self.table).any())

    @property
    def is_exact(self) -> bool:
        """Whether no value is missing, and none has an error."""
        return not (self.incomplete or (self.auxiliary.n_errors and self.is_noisy))

    @property
    def is_plain(self) -> bool:
        """Whether the rows are exact and have no labels."""
        return self.is_exact and not self.auxiliary.has_labels

    @property
    def labels(self) -> Array:
        """Each row's known component, or ``NO_LABEL``. It is empty if there is no such column."""
        return self.table[:, -1].astype(int) if self.auxiliary.has_labels else np.empty(0, int)

    @cached_property
    def unlabelled(self) -> Rows:
        """The same rows without the column of labels."""
        table = self.table[:, :-1] if self.auxiliary.has_labels else self.table
        return Rows(table, self.weights, self.exponent, self.incomplete, self.auxiliary.unlabelled)

    def reweighted(self, weights: Array, exponent: int) -> Rows:
        return Rows(self.table, weights, exponent, self.incomplete, self.auxiliary)

    def take(self, index: Array | slice, weights: Array | None = None) -> Rows:
        """Return some of the rows, with their own weights or with new ones."""
        if weights is None and self.weights is not None:
            weights = self.weights[index]
        table = rows_at(self.table, index)
        return Rows(table, weights, self.exponent, self.incomplete, self.auxiliary)

    def filled(self, values: Array) -> Array:
        """Return the features, with ``values[j]`` in place of each missing value in column j."""
        if not self.incomplete:
            return self.locations
        return np.where(np.isnan(self.locations), values, self.locations)
