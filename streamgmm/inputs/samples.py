"""Defines ``open_samples``, which opens one or more inputs as a lazy set of weighted samples."""

from __future__ import annotations

import contextlib
import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.auxiliary import Auxiliary
from streamgmm.core.exceptions import InputError
from streamgmm.core.notices import warn
from streamgmm.inputs import arrays, paths
from streamgmm.inputs.arrays import is_instance
from streamgmm.inputs.blocks import BlockPlanner, check_file_names
from streamgmm.inputs.columns.pairing import check_paired
from streamgmm.inputs.columns.selection import Reading, Selection, join_names
from streamgmm.inputs.columns.times import seconds
from streamgmm.inputs.dispatch import Format, format_of_object
from streamgmm.inputs.source import Plan, Source
from streamgmm.io import remote
from streamgmm.io.paths import is_path

_MOST_NOTES = 5  # Without a limit, a thousand similar files would give a thousand warnings.


class Samples:
    """Lazy weighted samples, as :func:`open_samples` returns them.

    Every method accepts them as ``X``.
    """

    def __init__(self, inputs: Any, selection: Selection) -> None:
        self._inputs, self._selection = inputs, selection
        items = _list_inputs(inputs, selection)
        self._sources = _open_all(items, selection)
        self._planners = [BlockPlanner(each, selection) for each in self._sources]
        check_file_names(self._planners, selection.by)
        self._items = [_absolute(item) for item, _ in items]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the paths or objects that were opened, because open files cannot be pickled."""
        for source in self._sources:
            if not source.reopenable:
                raise TypeError(f"Cannot pickle samples from {source.name}: it can be read once.")
        return Samples, (self._items if len(self._items) > 1 else self._items[0], self._selection)

    @property
    def features(self) -> tuple[str, ...] | None:
        """The names of the features, if they have any."""
        return self._sources[0].features

    @property
    def n_features(self) -> int:
        """The number of features."""
        return self._planners[0].n_features

    @property
    def n_rows(self) -> int | None:
        """The number of rows, or None if it takes a pass to count them. A text file is parsed."""
        counts = [source.n_rows for source in self._sources]
        return None if None in counts else sum(filter(None, counts))

    def __repr__(self) -> str:
        more = f" and {len(self._sources) - 1} more" if len(self._sources) > 1 else ""
        features = join_names(self.features) if self.features else f"{self.n_features} features"
        return f"<Samples of {self._sources[0].name}{more}: {features}>"


def open_samples(
    source: Any,
    columns: str | int | Sequence[str | int] | None = None,
    weights: Any = None,
    log_weights: Any = None,
    sample_dims: str | Sequence[str] | None = None,
    storage_options: dict[str, Any] | None = None,
    *,
    density: bool = False,
    na_values: str | float | Sequence[str | float] | None = None,
    decimal: str | None = None,
    exclude: str | int | Sequence[str | int] | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    errors: Any = None,
    labels: Any = None,
) -> Samples:
    """Open weighted samples without loading them.

    Parameters
    ----------
    source : path, URL, glob, array, DataFrame, xarray object, dict of arrays, or a list of these
        Files may be zarr, Parquet, Feather, NetCDF, HDF5, ``.npy``, ``.npz``, text tables,
        JSON Lines, ``.xlsx`` or images.
    columns : names, positions (from 0) or ranges such as "a:f", optional
        The features. By default, the numeric columns or variables other than the weights.
        A range includes both of its ends.
    weights, log_weights : name, position or array, optional
        The sample weights, or their natural logarithms. On a grid, weights broadcast by
        dimension name, and ``"cos(lat)"`` takes the cosine of a coordinate in degrees.
    sample_dims : names, optional
        The dimensions of a grid that run over samples. One other may hold features.
    storage_options : dict, optional
        Passed to fsspec for a URL.
    density : bool
        Use a grid's coordinates as the locations and its values as the weights.
    na_values : values, optional
        Additional codes for a missing value.
    decimal : {".", ","}, optional
        The decimal mark of a text table, if the file is ambiguous.
    exclude : names, positions or ranges, optional
        Columns that are not features.
    header : bool, optional
        Whether the first row of a text table or spreadsheet has the names. The default detects it.
    skip_rows : int, optional
        How many lines to skip at the top of a text table or spreadsheet, before any header.
    errors : names, positions or array, optional
        Measurement errors: a standard deviation for each value, or a covariance for each row.
        Unless they are named after the features, as in ``ra_err``, they are in the same order.
        The fitted model then describes the true values, without the noise.
    labels : name, position or array, optional
        The component of each row, where it is known; -1 or missing elsewhere.

    Returns
    -------
    Samples
        Every method takes these as ``X``. They have ``features``, ``n_features`` and ``n_rows``.

    Examples
    --------
    >>> from streamgmm import GaussianMixture, open_samples
    >>> samples = open_samples({"x": [0, 4], "count": [3, 1]}, weights="count")
    >>> samples.features, samples.n_rows
    (('x',), 2)
    >>> GaussianMixture().fit(samples).means_
    array([[1.]])
    """
    arguments = {name: value for name, value in locals().items() if name != "source"}
    if isinstance(source, Samples):
        raise TypeError("These samples are already open. Pass the path or the array instead.")
    return Samples(source, selection_of(**arguments))


def selection_of(weights: Any, log_weights: Any, **arguments: Any) -> Selection:
    """Check the arguments of ``open_samples``, and any ``by``. Return them as a ``Selection``."""
    if weights is not None and log_weights is not None:
        raise InputError("Give weights or log_weights, not both.")
    if arguments["density"] and (weights is not None or log_weights is not None):
        raise InputError("With density, the grid's values are the weights. Give no others.")
    if arguments["density"] and any(arguments[name] is not None for name in ("errors", "labels")):
        raise InputError("A density has neither errors nor labels.")
    if isinstance(arguments["errors"], int):  # One number is a standard deviation, not a position.
        arguments["errors"] = float(arguments["errors"])
    if isinstance(arguments["labels"], tuple):
        arguments["labels"] = list(arguments["labels"])
    selection = Selection.of(logarithmic=log_weights is not None, **arguments)
    return _with_weights(selection, weights if log_weights is None else log_weights)


def as_samples(
    data: Any,
    sample_weight: Any = None,
    names: Sequence[str] | None = None,
    count: int | None = None,
    reading: Reading | None = None,
    by: tuple[str | int, ...] = (),
    times: Any = None,
) -> Samples:
    """Return the ``X`` of a method as samples. Open samples are reopened only if that is needed.

    A fitted model passes the ``names`` and ``count`` of its features, which are checked, and in
    ``reading`` the settings with which its training data was read. ``by`` names the key columns.
    """
    inputs, selection = data, Selection()
    if isinstance(data, Samples):
        inputs, selection = data._inputs, data._selection
    if sample_weight is not None:
        if selection.weights is not None or selection.density:
            raise InputError(
                "These samples already have weights. Do not give sample_weight as well."
            )
        selection = _with_weights(selection, sample_weight)
    wanted = replace(selection.for_model(names, reading or {}), by=by, times=_checked_times(times))
    is_open = (
        isinstance(data, Samples)
        and sample_weight is None
        and wanted.expected_names in (None, data.features, selection.expected_names)
        and (wanted.na_values, by) == (selection.na_values, selection.by)
        and times is None
    )
    samples = data if is_open else Samples(inputs, wanted)
    if isinstance(data, Samples):
        check_paired(selection, data.features or (), samples.features or ())
    auxiliary_of(samples)  # This checks the number of errors, now that the features are known.
    if count is not None and samples.n_features != count:
        hint = "Reshape your data if it is a single sample."
        if samples.features:
            hint = "Choose its columns by name."
        raise InputError(
            f"X has {samples.n_features} features, but GaussianMixture is expecting {count} "
            f"features as input. {hint}"
        )
    unit_changes = _unit_changes(samples._sources, wanted.remembered.get("units"))
    for messages in unit_changes, (note for each in samples._sources for note in each.notes):
        for message in itertools.islice(messages, _MOST_NOTES):
            warn(message)
    return samples


def _checked_times(times: Any) -> Any:
    """Return None or a column's name or position unchanged, and an array of times as seconds."""
    if times is None or isinstance(times, str | int):
        return times
    with remote.input_errors("times is not an array"):
        if np.ndim(times) != 1:
            raise InputError("times must be the name of a column, or hold one time for each row.")
    return seconds(times)


def reading_of(samples: Samples) -> dict[str, Any]:
    """Return the settings and units that a model of these samples remembers."""
    units = samples._sources[0].units
    return samples._selection.reading | ({"units": dict(units)} if units else {})


def _unit_changes(sources: list[Source], units: Mapping[str, str] | None) -> Iterator[str]:
    """Yield a warning for each unit that differs from ``units``, or else from the first input's.

    This is not an error, because one unit can be written in several ways.
    """
    units = units or sources[0].units
    for source in sources:
        for name, unit in source.units.items():
            if units.get(name, unit) != unit:
                yield (
                    f"{name!r} of {source.name} is in {unit!r}, where {units[name]!r} is expected. "
                    "Values are not converted."
                )


def sources_of(samples: Samples) -> list[Source]:
    return samples._sources


def auxiliary_of(samples: Samples) -> Auxiliary:
    """Return the description of the error and label columns that follow the features."""
    return samples._planners[0].auxiliary


def is_logarithmic(samples: Samples) -> bool:
    """Return whether the weights were given as logarithms."""
    return samples._selection.logarithmic


def keys_of(samples: Samples) -> tuple[str | int, ...]:
    """Return the names or positions of the columns that hold the group keys."""
    return samples._selection.by


def times_given(samples: Samples) -> Array | None:
    """Return the times in seconds if they were given as an array, and not as a column."""
    return samples._selection.times if samples._selection.time_column is None else None


def missing_codes(samples: Samples) -> tuple[float, ...]:
    """Return the numbers that stand for a missing value, such as -999."""
    return samples._selection.numeric_codes


def plans_of(samples: Samples, output_width: int | None = None) -> list[Plan]:
    """Return each input's plan. The blocks include keys and times, and NaN for missing codes."""
    return [each.plan(output_width) for each in samples._planners]


def _with_weights(selection: Selection, weights: Any) -> Selection:
    """Add weights to a selection. A string names a column, unless it is the path of an array."""
    if isinstance(weights, str):
        is_like_path = os.path.dirname(weights) or weights.endswith((".zarr", ".npy"))
        if remote.is_url(weights) or (is_like_path and os.path.exists(weights)):
            weights = arrays.as_array(weights, "sample_weight", selection.storage_options)
    return replace(selection, weights=weights)


def _list_inputs(inputs: Any, selection: Selection) -> list[tuple[Any, Format]]:
    """Return each object, file or store among the inputs, with its format."""
    items: list[tuple[Any, Format]] = []
    for item in inputs if _is_list_of_inputs(inputs) else [inputs]:
        if is_path(item):
            items += paths.expand(os.fspath(item), selection.storage_options)
        else:
            items.append((item, format_of_object(item)))
    return items


def _open_all(items: list[tuple[Any, Format]], selection: Selection) -> list[Source]:
    """Open each input. Later inputs are matched to the first by column name."""
    has_dimension_names = is_instance(selection.weights, "xarray", "DataArray")
    if len(items) > 1 and selection.weight_array is not None and not has_dimension_names:
        raise InputError("With several inputs, the weights must be a column of each.")
    for name in "errors", "labels":
        given = getattr(selection, name)
        if len(items) > 1 and not isinstance(given, str | int | float | tuple | None):
            raise InputError(f"With several inputs, the {name} must be columns of each.")
        arrays.check_order({"X": items[0][0], name: given})
    sources: list[Source] = []
    for item, its_format in items:
        source = its_format.open(item, selection)
        selection = replace(selection, remembered={**selection.remembered, **source.settled})
        if not sources:
            names = selection.expected_names or source.features
            selection = replace(selection, expected_names=names)
        elif source.features and source.features != selection.expected_names and source.reopenable:
            with contextlib.suppress(InputError):  # Prefer the names to the given positions.
                source = its_format.open(item, replace(selection, columns=sources[0].features))
        if sources and source.n_features != sources[0].n_features:
            raise InputError(
                f"{source.name} has {source.n_features} features but {sources[0].name} "
                f"has {sources[0].n_features}."
            )
        sources.append(source)
    return sources


def _absolute(item: Any) -> Any:
    """Make a local path absolute, so that pickled samples open in any working directory."""
    return os.path.abspath(item) if is_path(item) and not remote.is_url(item) else item


def _is_list_of_inputs(inputs: Any) -> bool:
    """Return whether this is a list of paths or tables, and not a list of rows."""
    if not isinstance(inputs, list | tuple) or not inputs:
        return False
    first = inputs[0]
    if getattr(first, "ndim", 0) == 1 and hasattr(first, "chunks"):
        raise InputError("To use one array for each column, pass a dict of them by name.")
    return (
        is_path(first)
        or getattr(first, "ndim", 0) >= 2
        or is_instance(first, "xarray", "Dataset")
        or is_instance(first, "zarr", "Group")
        or hasattr(first, "schema")
    )
