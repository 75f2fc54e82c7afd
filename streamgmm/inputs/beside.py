"""Gives a source its extras. Columns are read with the features; arrays are set beside them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.extras import Extras
from streamgmm.core.screening import as_floats
from streamgmm.inputs import arrays
from streamgmm.inputs.grid import Grid
from streamgmm.inputs.pairing import labels_along, order_by_names
from streamgmm.inputs.selection import Selection, listing
from streamgmm.inputs.source import Block, Part, Source
from streamgmm.inputs.variables import ROWS, Variable


class Beside:
    """Of one source, which has ``n_features`` of its own."""

    def __init__(self, source: Source, selection: Selection) -> None:
        errors, labels = (_is_apart(each, source) for each in (selection.errors, selection.labels))
        has_labels, self._arrays = selection.labels is not None, []
        is_wide = (selection.errors is not None and not errors) or (has_labels and not labels)
        self.n_features = d = len(source.features or ()) if is_wide else source.n_features
        n_errors, is_matrix = source.n_features - d - (has_labels and not labels), False
        self._label_at = d if errors and has_labels and not labels else None
        for name in ["errors"] * errors + ["labels"] * labels:
            variable = _variable(getattr(selection, name), name, source, d)
            own = [n for dim, n in variable.sizes.items() if dim.startswith(name)]
            if name == "errors":
                n_errors, is_matrix = math.prod(own), len(own) == 2
            if isinstance(source, Grid):
                source.append(variable)
            else:
                values = as_floats(variable.load()).reshape(-1, math.prod(own))
                self._arrays.append(np.broadcast_to(values, (source.n_rows or 0, math.prod(own))))
        self._counts, self._features = (d, n_errors, has_labels, is_matrix), source.features

    @cached_property
    def extras(self) -> Extras:
        try:
            return Extras.of(*self._counts)
        except ValueError as error:
            taken = f" The features are {listing(self._features)}." if self._features else ""
            raise ValueError(f"{error}{taken}") from None

    def of(self, part: Part) -> Part:
        if not self._arrays and self._label_at is None:
            return part
        columns = [each[part.region.box[0]] for each in self._arrays if part.region]
        return part._replace(read=_WiderRead(part.read, columns, self._label_at))


def _is_apart(given: Any, source: Source) -> bool:
    """Whether the source knows nothing of it."""
    has_dims = arrays.is_instance(given, "xarray", "DataArray") and getattr(
        source, "coordinates", None
    )
    return not (given is None or isinstance(given, str | int | tuple) or has_dims)


def _variable(given: Any, name: str, source: Source, d: int) -> Variable:
    if arrays.is_instance(given, "xarray", "Dataset"):
        raise ValueError(f"Give the {name} as the names of variables, and not as a Dataset.")
    order = order_by_names(labels_along(given), source.features or ())
    if order and name == "errors":
        given = given.take(order, axis=given.ndim - 1)
    data, is_grid = arrays.as_array(given, name), isinstance(source, Grid)
    if not is_grid and source.n_rows is None:
        raise ValueError(f"The length of {source.name} is unknown, so its {name} must be columns.")
    dims, rows = (
        (source.dims, source.shape) if isinstance(source, Grid) else ((ROWS,), (source.n_rows,))
    )
    shape, forms = tuple(data.shape), [(), (1,)]
    forms += [(d,), (d, d), (d * (d + 1) // 2,)] if name == "errors" else []
    is_for_each = shape[len(rows) :] in forms and (
        shape[: len(rows)] == rows or math.isnan(sum(shape))
    )
    is_for_all = name == "errors" and shape in ((), (d,))
    if is_for_each == is_for_all and not (is_for_all and d == 1):
        wanted = f"{(*rows, d)} for standard deviations, or {(*rows, d, d)} for covariances"
        raise ValueError(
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
            span = slice(start, start := start + len(block.locations))
            table = np.hstack([block.locations, *(each[span] for each in self.columns)])
            if (at := self.label_at) is not None:
                table[:, at:] = np.roll(table[:, at:], -1, axis=1)
            yield block._replace(locations=table)
