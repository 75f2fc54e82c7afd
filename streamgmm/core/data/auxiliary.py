"""The auxiliary columns that may follow a row's features: measurement errors, and then a label.

They are in the same table as the features, so code that stores, samples or merges rows keeps them.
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

    There are ``n_errors`` columns of errors: a standard deviation for each feature, or one for all.
    If they ``are_covariances``, they are a matrix or its lower triangle, row by row.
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
        """The number of auxiliary columns."""
        return self.n_errors + self.has_labels

    def __bool__(self) -> bool:
        return bool(self.n_errors) or self.has_labels

    @property
    def unlabelled(self) -> Auxiliary:
        return replace(self, has_labels=False)

    def locations(self, table: Array) -> Array:
        """Return the columns of the table that hold the features."""
        return table[:, : -self.width] if self else table

    def errors(self, table: Array) -> Array:
        return table[:, table.shape[1] - self.width : table.shape[1] - self.has_labels]

    def _places(self, d: int) -> Array:
        """Return, at [i, j], which column of the errors holds that entry of the covariance."""
        i, j = np.indices((d, d))
        low, high = np.minimum(i, j), np.maximum(i, j)
        return np.asarray(i * d + j if self.n_errors == d * d else high * (high + 1) // 2 + low)

    def own_errors(self, table: Array) -> Array:
        """Return (n, D) errors: variances if ``are_covariances``, or else standard deviations."""
        errors, d = self.errors(table), table.shape[1] - self.width
        if self.are_covariances:
            return errors[:, self._places(d).diagonal()]
        return np.broadcast_to(errors if self.n_errors else 0.0, (len(table), d))

    def variances(self, table: Array) -> Array:
        """Return the (n, D) variances of the measurement errors."""
        return self.own_errors(table).astype(float) ** (1 if self.are_covariances else 2)

    def covariances(self, table: Array) -> Array:
        """Return the (n, D, D) covariances of the measurement errors."""
        d = table.shape[1] - self.width
        if self.are_covariances:
            return self.errors(table)[:, self._places(d)].astype(float)
        return self.variances(table)[:, :, None] * np.eye(d)

    def common_with(self, other: Auxiliary, d: int) -> Auxiliary:
        """Return a layout of columns that can hold the errors of both, so that tables can join."""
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
    """The message for a ``problem``, and a mask of the values or rows ``where`` it occurs."""

    where: Array
    problem: str

    @property
    def rows(self) -> Array:
        """A mask of the rows that have the problem."""
        return np.asarray(self.where.any(axis=1) if self.where.ndim == 2 else self.where)

    def column(self, row: int) -> int:
        """Return the first column that has the problem in this row, or ``WHOLE_ROW``."""
        return int(self.where[row].argmax()) if self.where.ndim == 2 else WHOLE_ROW


def problems_of(table: Array, auxiliary: Auxiliary, allows_missing: bool) -> Iterator[RowProblem]:
    """Check the errors and labels, and yield each possible problem with its mask.

    A mask may be all false. The error of a missing value is not checked.
    """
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
    """Return a copy in which only features are NaN, as the kernels require.

    A value whose error is NaN or infinite becomes missing. A NaN label becomes ``NO_LABEL``.
    """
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
    """Refuse a label that is too high to be the index of a component."""
    if label >= n_components:
        raise LabelError(
            f"A row has the label {label}, but with {n_components} components the highest is "
            f"{n_components - 1}. Labels count from 0."
        )


def places_of_each(codes: Array, fewest: float = 0) -> list[Array]:
    """Return the row indices for each distinct code that occurs more than ``fewest`` times."""
    if len(codes) <= fewest:
        return []
    order = codes.argsort(kind="stable")
    edges = np.r_[0, np.flatnonzero(np.diff(codes[order])) + 1, len(codes)]
    return [order[edges[i] : edges[i + 1]] for i in np.flatnonzero(np.diff(edges) > fewest)]
