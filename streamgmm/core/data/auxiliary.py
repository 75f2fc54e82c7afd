"""The auxiliary columns that may follow a row's features: measurement errors, and then a label.

They are further columns of one table, so any code that stores, samples or merges rows keeps them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.semidefinite import are_covariances
from streamgmm.core.exceptions import InputError, LabelError
from streamgmm.core.limits import MAX_MAGNITUDE

NO_LABEL = -1
WHOLE_ROW = -1  # This is the column of a problem that is not in any one value.


@dataclass(frozen=True)
class Auxiliary:
    """Describes the auxiliary columns of a table.

    The errors are a standard deviation for each feature, or one for all. If they
    ``are_covariances``, they are a matrix or its lower triangle, row by row.
    """

    n_errors: int = 0
    are_covariances: bool = False
    has_labels: bool = False

    def __post_init__(self) -> None:
        if self.n_errors < int(self.are_covariances):  # Kernels would trust a damaged file.
            raise InputError("the errors of its rows do not fit together")

    @classmethod
    def of(cls, d: int, n_errors: int, has_labels: bool, is_matrix: bool = False) -> Auxiliary:
        """Describe the columns that follow ``d`` features. Refuse an impossible ``n_errors``."""
        if n_errors not in (0, 1, d, d * (d + 1) // 2, d * d):
            raise InputError(
                f"There are {n_errors} errors for {d} feature{'s' * (d > 1)}. Give a standard "
                "deviation for each, or a covariance. If other columns are features, name them."
            )
        return cls(n_errors, is_matrix or n_errors > d, has_labels)

    @property
    def width(self) -> int:
        return self.n_errors + self.has_labels

    def __bool__(self) -> bool:
        return bool(self.n_errors) or self.has_labels

    @property
    def unlabelled(self) -> Auxiliary:
        return replace(self, has_labels=False)

    def locations(self, table: Array) -> Array:
        return table[:, : -self.width] if self else table

    def errors(self, table: Array) -> Array:
        return table[:, table.shape[1] - self.width : table.shape[1] - self.has_labels]

    def _places(self, d: int) -> Array:
        """Return the index among the errors of each entry of a covariance matrix."""
        i, j = np.indices((d, d))
        low, high = np.minimum(i, j), np.maximum(i, j)
        return np.asarray(i * d + j if self.n_errors == d * d else high * (high + 1) // 2 + low)

    def own_errors(self, table: Array) -> Array:
        """Return each value's error: a variance if they are covariances, and else an sd."""
        errors, d = self.errors(table), table.shape[1] - self.width
        if self.are_covariances:
            return errors[:, self._places(d).diagonal()]
        return np.broadcast_to(errors if self.n_errors else 0.0, (len(table), d))

    def variances(self, table: Array) -> Array:
        return self.own_errors(table).astype(float) ** (1 if self.are_covariances else 2)

    def covariances(self, table: Array) -> Array:
        d = table.shape[1] - self.width
        if self.are_covariances:
            return self.errors(table)[:, self._places(d)].astype(float)
        return self.variances(table)[:, :, None] * np.eye(d)

    def common_with(self, other: Auxiliary, d: int) -> Auxiliary:
        """Return a description that can hold the errors of both."""
        if other == self or not (self and other):
            return self or other
        is_matrix = self.are_covariances or other.are_covariances
        return Auxiliary(d * d if is_matrix else d, is_matrix)

    def converted(self, table: Array, to: Auxiliary) -> Array:
        """Convert a table to the form that ``common_with`` returned."""
        if to == self:
            return table
        errors = self.covariances(table) if to.are_covariances else self.own_errors(table)
        errors = errors.reshape(len(table), np.prod(errors.shape[1:]))[:, : to.n_errors]
        return np.hstack([self.locations(table), errors])


NO_AUXILIARY = Auxiliary()


class RowProblem(NamedTuple):
    """A ``problem``, and a mask of the values or of the rows that have it."""

    where: Array
    problem: str

    @property
    def rows(self) -> Array:
        return np.asarray(self.where.any(axis=1) if self.where.ndim == 2 else self.where)

    def column(self, row: int) -> int:
        return int(self.where[row].argmax()) if self.where.ndim == 2 else WHOLE_ROW


def problems_of(table: Array, auxiliary: Auxiliary, allows_missing: bool) -> Iterator[RowProblem]:
    """Yield what can be wrong with errors and labels. A missing value may have any error."""
    if auxiliary.has_labels:
        labels = table[:, -1]
        is_whole = (labels == np.floor(labels)) & (labels >= NO_LABEL) & (labels < 2**31)
        problem = "has a label that is no component's index. For an unknown one, give -1."
        yield RowProblem(~(is_whole | np.isnan(labels)), problem)
    if not auxiliary.n_errors:
        return
    own, is_there = auxiliary.own_errors(table), ~np.isnan(auxiliary.locations(table))
    yield RowProblem(is_there & (own < 0), "has a negative error.")
    is_known = is_there & (own < np.inf)
    is_huge = own > np.float64(MAX_MAGNITUDE)
    yield RowProblem(is_known & is_huge, f"has an error beyond the limit of {MAX_MAGNITUDE:g}.")
    if not allows_missing:
        problem = "has an error that is missing or infinite, so it is as good as missing. "
        yield RowProblem(is_there & ~is_known, f"{problem}Set missing (--missing) to accept that.")
    if auxiliary.are_covariances:
        problem = "has errors whose covariance is not symmetric and positive semi-definite."
        places = auxiliary._places(is_known.shape[1])
        yield RowProblem(~are_covariances(auxiliary.errors(table), places, is_known), problem)


def with_missing_as_nan(table: Array, auxiliary: Auxiliary) -> Array:
    """Return a copy in which only features are NaN. A value of unknown error is missing too."""
    is_missing = np.isnan(auxiliary.locations(table)) | ~(auxiliary.own_errors(table) < np.inf)
    table, d = table.copy(), is_missing.shape[1]
    locations, rest = table[:, :d], table[:, d:]
    if auxiliary.are_covariances:
        for j, places in enumerate(auxiliary._places(d)):
            rest[np.ix_(is_missing[:, j], np.r_[places, auxiliary._places(d)[:, j]])] = 0
    elif auxiliary.n_errors == d:
        rest[:, :d][is_missing] = 0
    locations[is_missing] = np.nan
    rest[~np.isfinite(rest)] = NO_LABEL
    return table


def check_label(label: int, n_components: int) -> None:
    if label >= n_components:
        raise LabelError(
            f"A row has the label {label}, but with {n_components} components the highest is "
            f"{n_components - 1}. Labels count from 0."
        )


def places_of_each(codes: Array, fewest: float = 0) -> list[Array]:
    """Return the indices of the rows of each code, if more rows than the ``fewest`` have it."""
    order = codes.argsort(kind="stable")
    edges = np.r_[0, np.flatnonzero(np.diff(codes[order])) + 1, len(codes)]
    return [order[edges[i] : edges[i + 1]] for i in np.flatnonzero(np.diff(edges) > fewest)]
