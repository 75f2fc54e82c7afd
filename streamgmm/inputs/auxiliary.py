"""Gives a source its extras. Columns are read with the features; arrays are set beside them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.auxiliary import Auxiliary
from streamgmm.core.data.validation import as_floats
from streamgmm.core.exceptions import InputError
from streamgmm.inputs import arrays
from streamgmm.inputs.columns.pairing import labels_along, order_by_names
from streamgmm.inputs.columns.selection import Selection, listing
from streamgmm.inputs.grids.grid import Grid
from streamgmm.inputs.grids.variables import ROWS, Variable
from streamgmm.inputs.source import Block, Part, Source


class Beside:
    """The extras of one source, which has ``n_features`` of its own.

    Those that it reads follow its features. Those that are *apart* from it are added here.
    """

    def __init__(self, source: Source, selection: Selection) -> None:
        apart = [
            name for name in ("errors", "labels") if _is_apart(getattr(selection, name), source)
        ]
        has_labels = selection.labels is not None
        reads_errors = selection.errors is not None and "errors" not in apart
        reads_labels = has_labels and "labels" not in apart
        d = len(source.features or ()) if reads_errors or reads_labels else source.n_features
        n_errors = source.n_features - d - int(reads_labels)
        is_matrix = False
        self.n_features = d
        self._label_at = d if reads_labels and "errors" in apart else None
        self._arrays: list[Array] = []
        for name in apart:
            variable = _variable(getattr(selection, name), name, source, d)
            own = [n for dim, n in variable.sizes.items() if dim.startswith(name)]
            width = math.prod(own)
            if name == "errors":
                n_errors, is_matrix = width, len(own) == 2
            if isinstance(source, Grid):
                source.append(variable)
            else:
                values = as_floats(variable.load()).reshape(-1, width)
                self._arrays.append(np.broadcast_to(values, (source.n_rows or 0, width)))
        self._counts = d, n_errors, has_labels, is_matrix
        self._features = source.features

    @cached_property
    def auxiliary(self) -> Auxiliary:
        try:
            return Auxiliary.of(*self._counts)
        except ValueError as error:
            taken = f" The features are {listing(self._features)}." if self._features else ""
            raise InputError(f"{error}{taken}") from None

    def of(self, part: Part) -> Part:
        if not self._arrays and self._label_at is None:
            return part
        columns = [each[part.region.box[0]] for each in self._arrays if part.region]
        return part._replace(read=_WiderRead(part.read, columns, self._label_at))


def _is_apart(given: Any, source: Source) -> bool:
    """Whether the source knows nothing of it."""
    if given is None or isinstance(given, str | int | tuple):
        return False
    is_labelled = arrays.is_instance(given, "xarray", "DataArray")
    return not (is_labelled and isinstance(source, Grid) and source.coordinates)


def _variable(given: Any, name: str, source: Source, d: int) -> Variable:
    if arrays.is_instance(given, "xarray", "Dataset"):
        raise InputError(f"Give the {name} as the names of variables, and not as a Dataset.")
    order = order_by_names(labels_along(given), source.features or ())
    if order and name == "errors":
        given = given.take(order, axis=given.ndim - 1)
    data = arrays.as_array(given, name)
    if isinstance(source, Grid):
        dims, rows = source.dims, source.shape
    elif source.n_rows is None:
        raise InputError(f"The length of {source.name} is unknown, so its {name} must be columns.")
    else:
        dims, rows = (ROWS,), (source.n_rows,)
    shape = tuple(data.shape)
    forms = [(), (1,)]  # of one row's share
    if name == "errors":
        forms += [(d,), (d, d), (d * (d + 1) // 2,)]
    may_have_rows = shape[: len(rows)] == rows or math.isnan(sum(shape))
    is_for_each = may_have_rows and shape[len(rows) :] in forms
    is_for_all = name == "errors" and shape in ((), (d,))
    if is_for_each == is_for_all and not (is_for_all and d == 1):
        wanted = f"{(*rows, d)} for standard deviations, or {(*rows, d, d)} for covariances"
        raise InputError(
            f"{name} has the shape {shape}. It needs {wanted if name == 'errors' else rows}."
        )
    dims = dims if is_for_each else ()
    return Variable(name, (*dims, *(f"{name} {i}" for i in range(len(shape) - len(dims)))), data)


@dataclass(frozen=True, repr=False)
class _WiderRead:
    read: Callable[..., Iterable[Block]]
    columns: list[Array]
    label_at: int | None  # where it is read, if that is before the errors

    def __call__(self, *supplied: Any) -> Iterator[Block]:
        start = 0
        for block in self.read(*supplied):
            span = slice(start, start + len(block.locations))
            start = span.stop
            table = np.hstack([block.locations, *(each[span] for each in self.columns)])
            if (at := self.label_at) is not None:
                table[:, at:] = np.roll(table[:, at:], -1, axis=1)
            yield block._replace(locations=table)
