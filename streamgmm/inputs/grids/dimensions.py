"""Decides which dimensions of a grid run over samples, and names the features along another."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.roles import Column
from streamgmm.inputs.columns.selection import Selection, join_names
from streamgmm.inputs.grids import cf
from streamgmm.inputs.grids.variables import ROWS, Variable

_FEATURE_DIMS = re.compile(
    r"(feature|variable|column|band|channel|param(eter)?|wavelength)s?", re.I
)
_SPATIAL_DIMS = re.compile(r"[xyz]|lon(gitude)?|lat(itude)?|time", re.I)
_BY_COORDINATE = re.compile(r".*?\[([^=]+)=.*\]")  # a feature such as temp[depth=5]


@dataclass(frozen=True)
class Dimensions:
    """Uses the coordinates of an input to find its sample dimensions and name its features."""

    source: str  # the input's name
    coordinates: list[Variable]
    decoded: Callable[[], Any] | None  # returns the coordinates, with times decoded by xarray

    def sample_dims(
        self, selection: Selection, wanted: list[Variable], weight: Variable | None
    ) -> tuple[str, ...]:
        """Return the dimensions that run over samples: the user's, the model's, or a guess.

        ``wanted`` are the variables that hold the features.
        """
        by_rank = sorted(wanted, key=lambda each: -len(each.dims))
        dims = tuple(dict.fromkeys(dim for each in by_rank for dim in each.dims))
        key_dims = [dim for dim in dims if dim in selection.by]
        if selection.sample_dims is not None:
            check_dims(selection.sample_dims, dims, self.source)
            return tuple(dict.fromkeys([*selection.sample_dims, *key_dims]))
        matches = map(_BY_COORDINATE.fullmatch, selection.expected_names or ())
        along = {each.name: each.dims[0] for each in self.coordinates if len(each.dims) == 1}
        if set() < (named := {along.get(m[1], m[1]) for m in matches if m}) < set(dims):
            return tuple(dim for dim in dims if dim not in named)
        remembered = set(selection.remembered.get("sample_dims", ()))
        if set() < remembered <= set(dims) and len(dims) <= len({*remembered, *key_dims}) + 1:
            return tuple(dim for dim in dims if dim in remembered or dim in key_dims)
        if ROWS in dims and self.decoded is None:
            return (ROWS,)
        free = [dim for dim in dims if not (weight and dim in weight.dims)]
        if key_dims and len(dims) == 2:
            return dims
        return self._guess(dims, [dim for dim in free if dim not in key_dims], len(wanted))

    def _guess(self, dims: tuple[str, ...], free: list[str], n_variables: int) -> tuple[str, ...]:
        """Guess the sample dimensions. Only the ``free`` dimensions may hold features."""
        named = [dim for dim in free if _FEATURE_DIMS.fullmatch(dim)]
        features = [dim for dim in free if dim in named or self._is_text(dim)]
        if n_variables == 1 and len(dims) == 2 and not features and dims[1] in free:
            is_map = any(set(each.dims) == set(dims) for each in self.coordinates)
            if is_map or _SPATIAL_DIMS.fullmatch(dims[1]):
                return dims
            if self._axis(dims[1]) is None:
                return dims[:1]
            raise InputError(
                f"Is {dims[1]!r} of {self.source} a dimension of features or of samples? "
                f"Give sample_dims (--sample-dims): {dims[0]}, or {dims[0]},{dims[1]}."
            )
        if len(features) > 1 or n_variables > 1:
            features = named
        return tuple(dim for dim in dims if dim not in features) or dims

    def columns(
        self, variable: Variable, dim: str, is_alone: bool, expected: Sequence[str]
    ) -> list[Column]:
        """Return a column for each index along ``dim``, named by the coordinate if there is one.

        ``is_alone`` says that no other variable holds features. The columns match the model's
        ``expected`` names by position only if the model or the input has no coordinate.
        """
        name, size = variable.name, variable.sizes[dim]
        namings = [[f"{name}[{i}]" for i in range(size)]]
        known = [each for each in expected if each.startswith(f"{name}[")]
        axes = [each for each in self.coordinates if each.dims == (dim,)]
        # The coordinate that is named after the dimension comes last, so it gives the main names.
        for axis in sorted(axes, key=lambda each: each.name == dim):
            if labels := self._labels(axis):
                namings.insert(0, [f"{name}[{axis.name}={label}]" for label in labels])
                if is_alone and axis.name == dim and self._is_text(dim):
                    namings.insert(0, labels)
        model_has_coordinate = len(known) == size and all(map(_BY_COORDINATE.fullmatch, known))
        if len(namings) == 1 and model_has_coordinate:
            namings.append(known)
        unit = cf.unit_of(variable.attributes)
        return [
            Column(first, variable.is_numeric, group=name, aliases=tuple(aliases), unit=unit)
            for first, *aliases in zip(*namings, strict=True)
        ]

    def _axis(self, dim: str) -> Variable | None:
        """Return the 1-D coordinate that has the name of this dimension, if there is one."""
        axes = (each for each in self.coordinates if each.name == dim and each.dims == (dim,))
        return next(axes, None)

    def _is_text(self, dim: str) -> bool:
        """Return whether the dimension's coordinate holds text, such as names of features."""
        axis = self._axis(dim)
        if axis is None or axis.data.dtype.kind not in "OSTU" or not axis.sizes[dim]:
            return False
        return isinstance(axis.load()[0], str | bytes)

    def _labels(self, axis: Variable) -> list[str] | None:
        """Return a coordinate's values as text, or None if they are not distinct."""
        if self.decoded and cf.is_time(axis.attributes):
            labels = _as_text(self.decoded()[axis.name].to_numpy())
        else:
            labels = _as_text(axis.load())
        return labels if len(set(labels)) == len(labels) else None


def check_dims(asked: Sequence[str], dims: Sequence[str], owner: str) -> None:
    """Refuse any ``asked`` dimension that is not in ``dims``, the dimensions of ``owner``."""
    if unknown := [dim for dim in asked if dim not in dims]:
        raise InputError(f"{owner} has no dimension {unknown[0]!r}. It has: {join_names(dims)}.")


def _as_text(values: Array) -> list[str]:
    """Format coordinate values for feature names, in the same way for any stored type."""
    if values.dtype.kind == "f":
        for digits in 6, 15:  # Six digits hide the rounding of float32.
            labels = [f"{v:.0f}" if v % 1 == 0 else f"{v:z.{digits}g}" for v in values.tolist()]
            if len(set(labels)) == len(labels):
                break
        return labels
    if values.dtype.kind == "M":
        return list(np.datetime_as_string(values, "auto"))
    if values.dtype.kind == "m":
        return [f"{v:g}s" for v in values / np.timedelta64(1, "s")]
    return [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.tolist()]
