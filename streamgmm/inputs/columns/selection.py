"""Holds what is asked of an input: the arguments of ``open_samples``, and a model's features."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamgmm.core.exceptions import InputError
from streamgmm.io.remote import input_errors

_MOST_LISTED = 40

# A model remembers how its input was read, as JSON: any of the arguments below that were given,
# the columns of its "errors", and its "units".
Reading = Mapping[str, Any]
_REMEMBERED = "na_values", "decimal", "sample_dims", "header", "skip_rows"


@dataclass(frozen=True)
class Selection:
    """Says which columns to read, and how. Most fields are arguments of ``open_samples``."""

    columns: tuple[str | int, ...] | None = None
    weights: Any = None
    logarithmic: bool = False  # The weights are logarithms.
    sample_dims: tuple[str, ...] | None = None
    density: bool = False
    na_values: tuple[str, ...] = ()
    decimal: str | None = None
    exclude: tuple[str | int, ...] = ()
    by: tuple[str | int, ...] = ()  # the columns that hold the group keys
    times: Any = None  # a column, or an array of seconds
    errors: Any = None  # a tuple of columns, or an array
    labels: Any = None  # a column, or an array
    may_lack: bool = False  # A JSON message may lack some of the named fields.
    may_grow: bool = False  # A numeric field that first appears in a later message is a feature.
    header: bool | None = None
    skip_rows: int | None = None
    storage_options: dict[str, Any] | None = field(default=None, repr=False)
    expected_names: tuple[str, ...] | None = None  # the features of a model or an earlier input
    remembered: Reading = field(default_factory=dict)  # earlier settings, for an ambiguous input

    @classmethod
    def of(cls, **arguments: Any) -> Selection:
        """Check a user's arguments and build the selection. One value may stand for a list."""
        if arguments.get("decimal") not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {arguments['decimal']!r}.")
        if not isinstance(arguments.get("header"), bool | None):
            raise InputError("header must be True, False or None. To skip lines, give skip_rows.")
        if (skip := arguments.get("skip_rows")) is not None:
            if not isinstance(skip, int | np.integer) or skip < 0:
                raise InputError(f"skip_rows must be a number of lines, not {skip!r}.")
            arguments["skip_rows"] = int(skip)
        for name in "columns", "exclude", "by", "sample_dims", "na_values":
            if (value := arguments.pop(name, None)) is not None:
                values = (value,) if np.isscalar(value) else tuple(value)
                arguments[name] = tuple(map(str, values)) if name == "na_values" else values
        errors: Any = arguments.get("errors")
        errors = [errors] if isinstance(errors, str) else errors
        if isinstance(errors, list | tuple) or type(errors).__name__ == "Index":
            are_keys = all(isinstance(each, str | int) for each in errors)
            if not are_keys and any(isinstance(each, str | None) for each in errors):
                raise InputError(
                    f"errors must be all columns or all numbers, not {errors!r}. "
                    "An exact feature needs a column of zeros."
                )
            with input_errors("errors is not an array"):
                arguments["errors"] = (tuple(errors) or None) if are_keys else np.asarray(errors)
        return cls(**arguments)

    def for_model(self, names: Sequence[str] | None, reading: Reading) -> Selection:
        """Return a copy that expects a model's feature ``names`` and remembers its settings."""
        return replace(
            self,
            expected_names=None if names is None else tuple(names),
            na_values=self.na_values or tuple(map(str, reading.get("na_values", ()))),
            remembered=reading,
        )

    def with_keys(self, translate: Callable[[str | int], str | int]) -> Selection:
        """Return a copy with ``translate`` applied to each name or position of a column."""
        weight = self.weight_column
        return replace(
            self,
            columns=self.columns and tuple(map(translate, self.columns)),
            exclude=tuple(map(translate, self.exclude)),
            by=tuple(map(translate, self.by)),
            errors=tuple(map(translate, self.error_columns)) or self.errors,
            labels=translate(self.labels) if self.label_columns else self.labels,
            times=self.times if self.time_column is None else translate(self.time_column),
            weights=self.weights if weight is None else translate(weight),
        )

    @property
    def reading(self) -> dict[str, Any]:
        """The settings that a model of this input remembers."""
        values = {name: getattr(self, name) for name in _REMEMBERED}
        values["errors"] = self.error_columns
        return dict(self.remembered) | {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in values.items()
            if value not in (None, ())
        }

    @property
    def weight_column(self) -> str | int | None:
        return self.weights if isinstance(self.weights, str | int | np.integer) else None  # type: ignore[return-value]

    @property
    def weight_array(self) -> Any:
        return self.weights if self.weight_column is None else None

    @property
    def error_columns(self) -> tuple[str | int, ...]:
        return self.errors if isinstance(self.errors, tuple) else ()

    @property
    def label_columns(self) -> tuple[str | int, ...]:
        return (self.labels,) if isinstance(self.labels, str | int) else ()

    @property
    def auxiliary_columns(self) -> tuple[str | int, ...]:
        """The auxiliary columns: the errors, and then the label."""
        return *self.error_columns, *self.label_columns

    @property
    def time_column(self) -> str | int | None:
        return self.times if isinstance(self.times, str | int) else None

    @property
    def keys_and_time(self) -> tuple[str | int, ...]:
        """The passthrough columns that a fit needs: the group keys, and then the time."""
        return self.by if self.time_column is None else (*self.by, self.time_column)

    @property
    def asked_names(self) -> list[str]:
        """The names that the input is expected to have."""
        keys = [*(self.columns or self.expected_names or ()), *self.exclude, self.weight_column]
        keys += [*self.keys_and_time, *self.auxiliary_columns]
        return [key for key in keys if isinstance(key, str)]

    @property
    def numeric_codes(self) -> tuple[float, ...]:
        """The ``na_values`` that are numbers. They match by value, so -9 also matches -9.0."""
        codes = []
        for code in self.na_values:
            with contextlib.suppress(ValueError):
                codes.append(float(code.replace(",", ".")))
        return tuple(codes)


def join_names(names: Sequence[str], quote: bool = True) -> str:
    """Join names for a message. Repeated names are dropped, and a long list is shortened."""
    distinct = list(dict.fromkeys(names))
    shown = ", ".join(repr(name) if quote else name for name in distinct[:_MOST_LISTED])
    more = len(distinct) - _MOST_LISTED
    return f"{shown} and {more:,} more" if more > 0 else shown
