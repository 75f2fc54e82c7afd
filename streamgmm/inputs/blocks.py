"""Adds to a source's blocks the data that the source itself does not read as numbers.

This data is the keys and times, and any weights, errors or labels that come as separate arrays.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.auxiliary import Auxiliary
from streamgmm.core.data.validation import as_floats
from streamgmm.core.exceptions import InputError
from streamgmm.inputs import arrays
from streamgmm.inputs.columns.keys import Keys
from streamgmm.inputs.columns.pairing import last_axis_labels, order_by_names
from streamgmm.inputs.columns.roles import keys_in_path
from streamgmm.inputs.columns.selection import Selection, join_names
from streamgmm.inputs.columns.times import seconds
from streamgmm.inputs.grids.grid import Grid
from streamgmm.inputs.grids.variables import ROWS, Variable
from streamgmm.inputs.source import Block, Part, Plan, Source


class BlockPlanner:
    """Plans the reading of one source, so that its blocks have all that the selection asks for."""

    def __init__(self, source: Source, selection: Selection) -> None:
        self.source, self._selection = source, selection
        self._add_auxiliary_arrays()
        self.path_keys = keys_in_path(selection.by, source.name, self._has_column)
        columns = [key for i, key in enumerate(selection.keys_and_time) if i not in self.path_keys]
        self._passthrough = source.passthrough(columns) if columns else None
        if self._passthrough and len(self._passthrough.schema) != len(columns):
            raise InputError(
                f"Each key, and the time, must be one column of {source.name}, and no two "
                "may be the same column."
            )

    def _has_column(self, key: str | int) -> bool:
        try:
            self.source.passthrough([key])
        except InputError:
            return False
        return True

    def _add_auxiliary_arrays(self) -> None:
        """Count the features and errors, and add any errors or labels that are separate arrays."""
        source, errors, labels = self.source, self._selection.errors, self._selection.labels
        has_error_array, has_label_array = self._is_separate(errors), self._is_separate(labels)
        reads_errors = errors is not None and not has_error_array
        reads_labels = labels is not None and not has_label_array
        d = len(source.features or ()) if reads_errors or reads_labels else source.n_features
        self.n_features = d
        self._error_shape = [source.n_features - d - reads_labels]
        self._label_at = d if reads_labels and has_error_array else None
        self._arrays: list[Array] = []
        if has_error_array:
            self._error_shape = self._append(_as_variable(errors, "errors", source, d))
        if has_label_array:
            self._append(_as_variable(labels, "labels", source, d))

    def _is_separate(self, given: Any) -> bool:
        """Return whether these errors or labels are an array that the source does not read."""
        if given is None or isinstance(given, str | int | tuple):
            return False
        has_coordinates = isinstance(self.source, Grid) and self.source.coordinates
        return not (has_coordinates and arrays.is_instance(given, "xarray", "DataArray"))

    def _append(self, variable: Variable) -> list[int]:
        """Add a variable after the source's columns. Return the shape that it has in one row."""
        shape = [n for dim, n in variable.sizes.items() if dim.startswith(variable.name)]
        if isinstance(self.source, Grid):
            self.source.append(variable)
        else:
            values = as_floats(variable.load()).reshape(-1, math.prod(shape))
            self._arrays.append(np.broadcast_to(values, (self.source.n_rows or 0, values.shape[1])))
        return shape

    @cached_property
    def auxiliary(self) -> Auxiliary:
        """The description of the error and label columns. A wrong number of errors is refused."""
        shape, has_labels = self._error_shape, self._selection.labels is not None
        try:
            return Auxiliary.of(self.n_features, math.prod(shape), has_labels, len(shape) == 2)
        except InputError as error:
            features = self.source.features
            hint = f" The features are {join_names(features)}." if features else ""
            raise InputError(f"{error}{hint}") from None

    @cached_property
    def _weights(self) -> Array | None:
        """The whole array of weights, if it is separate and the source does not read it."""
        given = None if self.source.weighted else arrays.weight_variable(self._selection, (ROWS,))
        if given is None:
            return None
        weights = as_floats(given.load())
        if len(weights) != self.source.n_rows:
            raise InputError(
                f"The lengths do not match: sample_weight has {len(weights):,} values "
                f"but {self.source.name} has {self.source.n_rows:,} rows."
            )
        return weights

    def plan(self, output_width: int | None) -> Plan:
        """Return the source's plan, with each read wrapped to complete its blocks if needed."""
        plan, selection = self.source.plan(output_width), self._selection
        adds_arrays = self._arrays or self._label_at is not None or self._weights is not None
        if not (adds_arrays or selection.keys_and_time or selection.na_values):
            return plan
        return Plan([each._replace(read=self._reader(each)) for each in plan.parts], plan.graph)

    def _reader(self, part: Part) -> _CompleteRead:
        """Return a read of the part that also adds its share of the separate arrays and keys."""
        span, passthrough = part.region.box[0] if part.region else slice(None), self._passthrough
        return _CompleteRead(
            part.read,
            weights=None if self._weights is None else self._weights[span],
            auxiliary=[each[span] for each in self._arrays],
            label_at=self._label_at,
            read_passthrough=passthrough.reader(part.region) if passthrough else None,  # type: ignore[arg-type]
            takes_dependencies=bool(passthrough and passthrough.takes_dependencies),
            has_times=self._selection.time_column is not None,
            path_keys=self.path_keys,
            missing_codes=self._selection.numeric_codes,
        )


@dataclass(frozen=True, repr=False)
class _CompleteRead:
    """Reads one part, and adds to each block its rows of the other arrays and columns."""

    read: Callable[..., Iterable[Block]]
    weights: Array | None
    auxiliary: list[Array]
    label_at: int | None  # the column of a label that must move to after the errors
    read_passthrough: Callable[..., Any] | None  # gives the key columns, and then the time
    takes_dependencies: bool  # whether ``read_passthrough`` takes the same arguments as ``read``
    has_times: bool
    path_keys: dict[int, str | None]  # keys from the file's path, by their position in ``by``
    missing_codes: tuple[float, ...]

    def __call__(self, *from_dask: Any) -> Iterator[Block]:
        arguments = from_dask if self.takes_dependencies else ()
        columns = self.read_passthrough(*arguments).columns if self.read_passthrough else []
        times = seconds(columns.pop()) if self.has_times else None
        keys = Keys.of(columns) if columns else None
        span = slice(0, 0)
        for block in self.read(*from_dask):
            span = slice(span.stop, span.stop + len(block.locations))
            yield self._complete(block, span, keys, times)
            del block  # Free its memory before the next block is read.

    def _complete(self, block: Block, span: slice, keys: Keys | None, times: Array | None) -> Block:
        """Add weights, errors, labels, keys and times to a block, and mask missing codes.

        ``span`` says which rows of the part the block holds.
        """
        table = block.locations
        if self.auxiliary or self.label_at is not None:
            table = np.hstack([table, *(each[span] for each in self.auxiliary)])
        if (at := self.label_at) is not None:
            table[:, at:] = np.roll(table[:, at:], -1, axis=1)
        weights = block.weights if self.weights is None else self.weights[span]
        keys = keys.take(span) if keys else None
        for place, value in self.path_keys.items():
            keys = (keys or Keys(np.empty((0, len(table)), np.int32), [])).inserted(place, value)
        times = None if times is None else times[span]
        block = Block(table, weights, block.absent_chunks, keys, times)
        return block.masked(self.missing_codes) if self.missing_codes else block


def check_file_names(planners: Sequence[BlockPlanner], by: Sequence[str | int]) -> None:
    """Refuse to group by file name if that would put two different files in one group."""
    seen: dict[Any, str] = {}
    for each in planners:
        if any(by[place] == "file" for place in each.path_keys):
            name = each.source.name
            if (other := seen.setdefault(tuple(each.path_keys.items()), name)) != name:
                raise InputError(
                    f"{other} and {name} have the same file name. Group by 'path' instead."
                )


def _as_variable(given: Any, name: str, source: Source, d: int) -> Variable:
    """Return an array of errors or labels as a variable, checking its shape for ``d`` features.

    Errors that are named after the features are put in the order of the features.
    """
    if arrays.is_instance(given, "xarray", "Dataset"):
        raise InputError(f"Give the {name} as the names of variables, and not as a Dataset.")
    order = order_by_names(last_axis_labels(given), source.features or ())
    if order and name == "errors":
        given = given.take(order, axis=given.ndim - 1)
    data = arrays.as_array(given, name)
    if isinstance(source, Grid):
        dims, rows = source.dims, source.shape
    elif source.n_rows is None:
        raise InputError(f"The length of {source.name} is unknown, so its {name} must be columns.")
    else:
        dims, rows = (ROWS,), (source.n_rows,)
    shape, row_shapes = tuple(data.shape), [(), (1,)]
    if name == "errors":
        row_shapes += [(d,), (d, d), (d * (d + 1) // 2,)]
    may_have_rows = shape[: len(rows)] == rows or math.isnan(sum(shape))
    is_per_row = may_have_rows and shape[len(rows) :] in row_shapes
    is_shared = name == "errors" and shape in ((), (d,))
    if is_per_row == is_shared and not (is_shared and d == 1):
        wanted = f"{(*rows, d)} for standard deviations, or {(*rows, d, d)} for covariances"
        raise InputError(
            f"{name} has the shape {shape}. It needs {wanted if name == 'errors' else rows}."
        )
    dims = dims if is_per_row else ()
    return Variable(name, (*dims, *(f"{name} {i}" for i in range(len(shape) - len(dims)))), data)
