"""Collections of named variables: which are features, and which dimensions run over samples."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamgmm.core.limits import check_features
from streamgmm.inputs import arrays
from streamgmm.inputs.grid import Grid
from streamgmm.inputs.selection import Column, Selection, choose, find, listing
from streamgmm.inputs.variables import ROWS, Variable, picking

_FEATURE_DIMS = re.compile(
    r"(feature|variable|column|band|channel|param(eter)?|wavelength)s?", re.I
)
_SPATIAL_DIMS = re.compile(r"[xyz]|lon(gitude)?|lat(itude)?|time", re.I)
_COSINE = re.compile(r"\s*cos\(\s*(.+?)\s*\)\s*")


@dataclass(frozen=True)
class Dataset:
    """Variables, of which some are ``coordinates``.

    ``load_coordinates`` gives xarray's view of those.
    """

    name: str
    variables: list[Variable]
    coordinates: set[str]
    load_coordinates: Callable[[], Any] | None = None

    def source(self, selection: Selection, weight: Variable | None = None) -> Grid:
        """The chosen samples; ``weight`` is given where it is not one of the variables."""
        if selection.density:
            return self._density(selection)
        weight = weight or self._named_weight(selection)
        wanted = self._wanted_variables(selection, weight)
        dims = self._sample_dims(selection, wanted, weight)
        if weight is None:
            weight = arrays.weight_variable(selection, dims)
        elif strange := set(weight.dims) - set(dims):
            raise ValueError(
                f"The weights {weight.name!r} vary along {listing(sorted(strange))}, "
                f"but the samples run over {listing(dims)} only."
            )
        offer, places = self._offer(dims, wanted, weight, selection)
        choice = choose(offer, replace(selection, weights=None), self.name)
        chosen = picking(self.variables, [places[i] for i in choice.features])
        grid = self._grid([_all_if_complete(each, dims) for each in chosen], weight, dims)
        grid.features, grid.notes = choice.names, choice.notes
        return grid

    def _grid(
        self, features: list[Variable], weight: Variable | None, dims: tuple[str, ...]
    ) -> Grid:
        present = {dim for each in [*features, *([weight] if weight else [])] for dim in each.dims}
        grid = Grid(self.name, features, weight, tuple(dim for dim in dims if dim in present))
        grid.weight_name = weight.name if weight else None
        grid.coordinates = self.load_coordinates
        return grid

    def _variable(self, key: str | int) -> Variable:
        return self.variables[
            find([Column(each.name) for each in self.variables], key, self.name)[0]
        ]

    def _named_weight(self, selection: Selection) -> Variable | None:
        key = selection.weight_column
        if key is None:
            return None
        cosine = _COSINE.fullmatch(str(key))
        if cosine and all(each.name != key for each in self.variables):
            angle = self._variable(cosine[1])
            degrees = angle.load().astype(float)
            area = np.where(np.abs(degrees) == 90, 0.0, np.cos(np.deg2rad(degrees)))
            return Variable(str(key), angle.dims, area)
        weight = self._variable(key)
        if not _is_numeric(weight):
            raise ValueError(f"The weights {weight.name!r} of {self.name} are not real numbers.")
        return weight

    def _wanted_variables(self, selection: Selection, weight: Variable | None) -> list[Variable]:
        """Those named, or else the numeric data variables that span the most dimensions."""
        asked = selection.columns or selection.expected_names or ()
        names = {str(key).partition("[")[0].strip().casefold() for key in asked}
        if named := [each for each in self.variables if each.name.casefold() in names]:
            return named
        data = [
            each
            for each in self.variables
            if each.name not in self.coordinates
            and _is_numeric(each)
            and (not weight or each.name != weight.name)
        ]
        if not data:
            names_on_offer = listing([each.name for each in self.variables])
            raise ValueError(
                f"{self.name} has no numeric variable to use as a feature. It has: "
                f"{names_on_offer}."
            )
        widest = max(data, key=lambda each: (len(each.dims), np.prod(each.data.shape, dtype=float)))
        chosen = [each for each in data if set(each.dims) == set(widest.dims)]
        tables = [
            each
            for each in data
            if len(each.dims) == len(widest.dims) == 2 and each.dims[0] == ROWS
        ]
        if len(tables) > 1 and not asked:
            raise ValueError(
                f"{self.name} holds several tables: {listing([each.name for each in tables])}. "
                "Choose with columns (--columns)."
            )
        return chosen

    def _sample_dims(
        self, selection: Selection, wanted: list[Variable], weight: Variable | None
    ) -> tuple[str, ...]:
        by_rank = sorted(wanted, key=lambda each: -len(each.dims))
        dims = tuple(dict.fromkeys(dim for each in by_rank for dim in each.dims))
        if selection.sample_dims is not None:
            if unknown := [dim for dim in selection.sample_dims if dim not in dims]:
                raise ValueError(
                    f"{self.name} has no dimension {unknown[0]!r}. It has: {listing(dims)}."
                )
            return selection.sample_dims
        if ROWS in dims and self.load_coordinates is None:
            return (ROWS,)
        free = [dim for dim in dims if not (weight and dim in weight.dims)]
        features = [dim for dim in free if _FEATURE_DIMS.fullmatch(dim) or self._labels(dim)]
        if len(wanted) == 1 and len(dims) == 2 and not features and dims[1] in free:
            if dims[1] not in self.coordinates and not _SPATIAL_DIMS.fullmatch(dims[1]):
                return dims[:1]
            if not _SPATIAL_DIMS.fullmatch(dims[1]):
                raise ValueError(
                    f"Is {dims[1]!r} of {self.name} a dimension of features or of samples? "
                    f"Give sample_dims (--sample-dims): {dims[0]}, or {dims[0]},{dims[1]}."
                )
        if len(features) > 1 or (
            features and len(wanted) > 1 and not _FEATURE_DIMS.fullmatch(features[0])
        ):
            features = [dim for dim in features if _FEATURE_DIMS.fullmatch(dim)]
        return tuple(dim for dim in dims if dim not in features) or dims

    def _labels(self, dim: str) -> list[str] | None:
        """The coordinate of a dimension, if it is text."""
        for each in self.variables:
            if each.name == dim and each.dims == (dim,) and each.data.dtype.kind in "OSTU":
                values = each.load().tolist()
                if all(isinstance(value, str | bytes) for value in values):
                    return [
                        v.decode(errors="replace") if isinstance(v, bytes) else v for v in values
                    ]
        return None

    def _offer(
        self,
        dims: tuple[str, ...],
        wanted: list[Variable],
        weight: Variable | None,
        selection: Selection,
    ) -> tuple[list[Column], list[tuple[int, int | None]]]:
        """The columns on offer, and for each its variable and its place in that."""
        offer: list[Column] = []
        places: list[tuple[int, int | None]] = []
        wanted_names = {each.name for each in wanted}
        explicit = selection.columns or selection.expected_names
        for index, each in enumerate(self.variables):
            own, default = [dim for dim in each.dims if dim not in dims], each.name in wanted_names
            if default and len(own) > 1:
                raise ValueError(
                    f"{each.name!r} has {len(own)} dimensions that are not sample dimensions: "
                    f"{listing(own)}. At most one can hold features."
                )
            if (
                not explicit
                and not default
                and (each.name in self.coordinates or (weight and each.name == weight.name))
            ):
                continue
            if own and default:
                check_features(each.sizes[own[0]])
                labels = self._labels(own[0]) if len(wanted) == 1 else None
                names = labels or [f"{each.name}[{i}]" for i in range(each.sizes[own[0]])]
                offer += [Column(name, _is_numeric(each), group=each.name) for name in names]
                places += [(index, i) for i in range(len(names))]
            else:
                offer.append(Column(each.name, _is_numeric(each) and not own, default))
                places.append((index, None))
        return offer, places

    def _density(self, selection: Selection) -> Grid:
        """One variable's values as the weights of its own coordinates."""
        values = self._wanted_variables(replace(selection, expected_names=None), None)
        if selection.columns and len(values) == 1:
            self._variable(selection.columns[0])
        if len(values) > 1:
            raise ValueError(
                f"A density is one variable, but {self.name} offers "
                f"{listing([each.name for each in values])}. Choose with columns (--columns)."
            )
        density, by_name = values[0], {each.name: each for each in self.variables}
        dims = selection.sample_dims or density.dims
        axes = []
        for dim in dims:
            if dim not in density.dims:
                raise ValueError(
                    f"{density.name!r} has no dimension {dim!r}. It has: {listing(density.dims)}."
                )
            axis = by_name.get(dim) or Variable(dim, (dim,), np.arange(float(density.sizes[dim])))
            if not _is_numeric(axis):
                raise ValueError(
                    f"The coordinate {dim!r} is not numeric. Convert it, "
                    "or leave it out of sample_dims."
                )
            axes.append(axis)
        grid = self._grid(axes, density, density.dims)
        grid.features = tuple(dims)
        return grid


def of_plain_arrays(named: Mapping[str, Any], selection: Selection, name: str) -> Grid:
    """Arrays with no dimension names: the first axis of each runs over samples."""
    variables = []
    for key, data in named.items():
        dims = [
            f"axis{i}" if selection.density else f"{key} axis {i}" for i in range(len(data.shape))
        ]
        if dims and not selection.density:
            dims[0] = ROWS
        variables.append(Variable(key, tuple(dims), data))
    return Dataset(name, [each for each in variables if each.dims], set()).source(selection)


def _is_numeric(variable: Variable) -> bool:
    return variable.data.dtype.kind in "biuf"


def _all_if_complete(variable: Variable, dims: tuple[str, ...]) -> Variable:
    """Drops picks that take every column in order, which would copy each block for nothing."""
    widths = [size for dim, size in variable.sizes.items() if dim not in dims]
    return (
        replace(variable, picks=None)
        if widths and variable.picks == tuple(range(widths[0]))
        else variable
    )
