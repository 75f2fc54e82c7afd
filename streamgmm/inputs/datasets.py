"""Opens a collection of named variables, and decides which are the features and the weights."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np

from streamgmm.core.exceptions import InputError
from streamgmm.core.limits import check_features
from streamgmm.inputs import arrays
from streamgmm.inputs.columns.pairing import order_by_names
from streamgmm.inputs.columns.roles import Column, choose, find
from streamgmm.inputs.columns.selection import Selection, join_names
from streamgmm.inputs.grids import cf
from streamgmm.inputs.grids.dimensions import Dimensions, check_dims
from streamgmm.inputs.grids.grid import Grid
from streamgmm.inputs.grids.variables import ROWS, Variable
from streamgmm.io.remote import input_errors

_COSINE = re.compile(r"\s*cos\(\s*(.+?)\s*\)\s*")


@dataclass(frozen=True)
class Dataset:
    """The variables of one input, such as a NetCDF file, a zarr group or a dict of arrays."""

    name: str
    variables: list[Variable]
    coordinates: set[str]  # These and other metadata are features only if the user names them.
    load_coordinates: Callable[[], Any] | None = None  # returns xarray's coordinates

    def source(self, selection: Selection) -> Grid:
        """Return the grid of the chosen features, auxiliary variables and weights."""
        if selection.density:
            return self._density_grid(selection)
        by = (self._variable(key).name if isinstance(key, int) else key for key in selection.by)
        errors = self._auxiliary(selection.error_columns, selection.errors, "errors")
        labels = self._auxiliary(selection.label_columns, selection.labels, "labels")
        # Errors and labels are added as whole variables, so they take no part in the choice.
        not_features = (
            *selection.exclude,
            *(self._variable(key).name for key in selection.auxiliary_columns),
        )
        selection = replace(selection, by=tuple(by), exclude=not_features)
        selection = replace(selection, errors=None if selection.errors is None else (), labels=None)
        weight = self._named_weight(selection) or self._aligned(selection.weights, "sample_weight")
        wanted = self._wanted_variables(selection, weight)
        dims = self._dimensions.sample_dims(selection, wanted, weight)
        if weight is None:
            weight = arrays.weight_variable(selection, dims)
        elif extra_dims := set(weight.dims) - set(dims):
            raise InputError(
                f"The weights {weight.name!r} vary along {join_names(sorted(extra_dims))}, "
                f"but the samples run over {join_names(dims)} only."
            )
        offer, places = self._offer(dims, wanted, weight, selection)
        absent = {each.name for each in self.variables} - {c.group or c.name for c in offer}
        selection = replace(
            selection,
            weights=next((c.name for c in offer if weight and c.name == weight.name), None),
            exclude=tuple(key for key in selection.exclude if key not in absent),
        )
        choice = choose(offer, selection, self.name)
        chosen = []
        for index, run in itertools.groupby((places[i] for i in choice.locations), itemgetter(0)):
            picks = tuple(at for _, at in run if at is not None)
            chosen.append(replace(self.variables[index], picks=picks or None))
        grid = self._grid(chosen, weight, dims)
        grid.adopt(choice)
        # A feature such as temp[depth=5] also depends on the unit of its coordinate.
        names = "".join(name for name in choice.names or () if "=" in name)
        axes = (each for each in self.variables if f"[{each.name}=" in names)
        grid.units = {**_units_of(axes), **grid.units}
        for each in *self._in_feature_order(errors, grid, selection), *labels:
            grid.append(_matched_to_features(each, grid))
        return grid

    def _in_feature_order(
        self, errors: list[Variable], grid: Grid, selection: Selection
    ) -> list[Variable]:
        """Return the variables of errors in the order of their features."""
        names, features = [each.name for each in errors], grid.features or ()
        if order := order_by_names(names, features):
            return [errors[at] for at in order]
        is_ordered = grid.in_memory or selection.columns or selection.expected_names
        if len(errors) > 1 and not is_ordered:
            raise InputError(
                f"The variables of {self.name} have no order, so it is unclear which of "
                f"{join_names(names)} belongs to which of {join_names(features)}. Name the "
                "features with columns (--columns), in the order of their errors."
            )
        return errors

    def _auxiliary(self, keys: Iterable[str | int], given: Any, name: str) -> list[Variable]:
        """Return the errors or labels: the DataArray ``given``, or else the variables ``keys``."""
        aligned = self._aligned(given, name)
        return [aligned] if aligned else list(map(self._variable, keys))

    @property
    def _dimensions(self) -> Dimensions:
        coordinates = [each for each in self.variables if each.name in self.coordinates]
        return Dimensions(self.name, coordinates, self.load_coordinates)

    def _grid(
        self, features: list[Variable], weight: Variable | None, dims: tuple[str, ...]
    ) -> Grid:
        """Build the grid, over those of ``dims`` that the features or the weights have."""
        present = {dim for each in [*features, *([weight] if weight else [])] for dim in each.dims}
        grid = Grid(self.name, features, weight, tuple(dim for dim in dims if dim in present))
        grid.weight_name = weight.name if weight else None
        grid.coordinates, grid.offered = self.load_coordinates, self.variables
        return grid

    def _variable(self, key: str | int) -> Variable:
        """Return the variable that has this name or position."""
        offer = [Column(each.name) for each in self.variables]
        return self.variables[find(offer, key, self.name)[0]]

    def _named_weight(self, selection: Selection) -> Variable | None:
        """Return the weights that the selection names: a variable, or one such as cos(lat)."""
        key = selection.weight_column
        if key is None:
            return None
        cosine = _COSINE.fullmatch(str(key))
        if cosine and all(each.name != key for each in self.variables):
            angle = self._variable(cosine[1])
            with input_errors(f"{angle.name!r} of {self.name} is not an angle"):
                degrees = angle.load().astype(float)
            area = np.where(np.abs(degrees) == 90, 0.0, np.cos(np.deg2rad(degrees)))
            return Variable(str(key), angle.dims, area)
        weight = self._variable(key)
        if not weight.is_numeric:
            raise InputError(f"The weights {weight.name!r} of {self.name} are not real numbers.")
        return weight

    def _aligned(self, given: Any, name: str) -> Variable | None:
        """Return ``given`` as a variable if it is a DataArray. Its coordinates must match."""
        if self.load_coordinates is None or not arrays.is_instance(given, "xarray", "DataArray"):
            return None
        import xarray as xr

        from streamgmm.inputs.grids.xarray_objects import variable_of

        dims = {dim for each in self.variables for dim in each.dims}
        axes = {dim: each.variable for dim, each in self.load_coordinates().items() if dim in dims}
        shared = {dim: axes[dim].compute() for dim in given.indexes if dim in axes}
        what = "weights" if name == "sample_weight" else name
        with input_errors(f"The {what} are not on the grid of the data"):
            xr.align(xr.Dataset(coords=shared), given, join="exact", copy=False)
        return variable_of(name, given.variable)

    def _wanted_variables(self, selection: Selection, weight: Variable | None) -> list[Variable]:
        """Return the variables that were asked for, or else the numeric ones of most dimensions."""
        asked = selection.columns or selection.expected_names or ()
        names = {str(key).partition("[")[0].strip().casefold() for key in asked}
        names |= {str(key).casefold() for key in asked}
        if named := [each for each in self.variables if each.name.casefold() in names]:
            return named
        excluded = {str(key).casefold() for key in (*selection.exclude, *selection.keys_and_time)}
        data = [
            each
            for each in self.variables
            if each.name not in self.coordinates
            and each.name.casefold() not in excluded
            and each.is_numeric
            and not cf.is_time(each.attributes)
            and (not weight or each.name != weight.name)
        ]
        if not data:
            offered = join_names([each.name for each in self.variables])
            raise InputError(
                f"{self.name} has no numeric variable to use as a feature. It has: {offered}."
            )
        widest = max(data, key=lambda each: (len(each.dims), np.prod(each.data.shape, dtype=float)))
        tables = [each.name for each in data if len(each.dims) == 2 and each.dims[0] == ROWS]
        if len(widest.dims) == 2 and len(tables) > 1 and not asked:
            raise InputError(
                f"{self.name} holds several tables: {join_names(tables)}. "
                "Choose with columns (--columns)."
            )
        return [each for each in data if set(each.dims) == set(widest.dims)]

    def _offer(
        self,
        dims: tuple[str, ...],
        wanted: list[Variable],
        weight: Variable | None,
        selection: Selection,
    ) -> tuple[list[Column], list[tuple[int, int | None]]]:
        """List the columns to choose from. A variable with a feature dimension gives several.

        Also return, for each column, its variable's index and its index along that dimension.
        """
        offer: list[Column] = []
        places: list[tuple[int, int | None]] = []
        wanted_names = {each.name for each in wanted}
        explicit = selection.columns or selection.expected_names
        for index, each in enumerate(self.variables):
            own, default = [dim for dim in each.dims if dim not in dims], each.name in wanted_names
            if default and len(own) > 1:
                raise InputError(
                    f"{each.name!r} has {len(own)} dimensions that are not sample dimensions: "
                    f"{join_names(own)}. At most one can hold features."
                )
            is_weight = weight and each.name == weight.name
            if not (explicit or default) and (is_weight or each.name in self.coordinates):
                continue
            if own and default:
                check_features(each.sizes[own[0]])
                expected = selection.expected_names or ()
                offer += self._dimensions.columns(each, own[0], len(wanted) == 1, expected)
                places += [(index, i) for i in range(each.sizes[own[0]])]
            else:
                unit = cf.unit_of(each.attributes)
                offer.append(Column(each.name, each.is_numeric and not own, default, unit=unit))
                places.append((index, None))
        return offer, places

    def _density_grid(self, selection: Selection) -> Grid:
        """Return a grid with one variable's coordinates as features, and its values as weights."""
        values = self._wanted_variables(replace(selection, expected_names=None), None)
        if selection.columns and len(values) == 1:
            self._variable(selection.columns[0])  # This raises an error for an unknown name.
        if len(values) > 1:
            raise InputError(
                f"A density is one variable, but {self.name} offers "
                f"{join_names([each.name for each in values])}. Choose with columns (--columns)."
            )
        density, by_name = values[0], {each.name: each for each in self.variables}
        dims = selection.sample_dims or density.dims
        check_dims(dims, density.dims, repr(density.name))
        axes = []
        for dim in dims:
            axis = by_name.get(dim) or Variable(dim, (dim,), np.arange(float(density.sizes[dim])))
            if not axis.is_numeric:
                raise InputError(
                    f"The coordinate {dim!r} is not numeric. Convert it, "
                    "or leave it out of sample_dims."
                )
            axes.append(axis)
        grid = self._grid(axes, density, density.dims)
        grid.features, grid.units = tuple(dims), _units_of(axes)
        return grid


def of_plain_arrays(
    named: Mapping[str, Any], selection: Selection, name: str, optional: Collection[str] = ()
) -> Grid:
    """Open arrays that have no dimension names. The first axis of each runs over samples.

    The ``optional`` arrays are used only if the user names them.
    """
    variables = []
    for key, data in named.items():
        prefix = "axis" if selection.density else f"{key} axis "
        dims = [f"{prefix}{i}" for i in range(len(data.shape))]
        if dims and not selection.density:
            dims[0] = ROWS
        variables.append(Variable(key, tuple(dims), data))
    return Dataset(name, [each for each in variables if each.dims], set(optional)).source(selection)


def _units_of(variables: Iterable[Variable]) -> dict[str, str]:
    return {each.name: unit for each in variables if (unit := cf.unit_of(each.attributes))}


def _matched_to_features(auxiliary: Variable, grid: Grid) -> Variable:
    """Check the shape of errors or labels. If only some features are used, pick their errors."""
    first, own = grid.variables[0], auxiliary.own_shape(grid.dims)
    if not auxiliary.is_numeric or len(own) > 2 or (len(own) == 2 and own[0] == 1):
        raise InputError(
            f"{auxiliary.name!r} of {grid.name} must hold, for each sample, a number, "
            "one for each feature, or a matrix of several features."
        )
    if first.picks is None or set(own) != set(first.own_shape(grid.dims)):
        return auxiliary
    picks = np.array(first.picks)
    picks = picks if len(own) == 1 else (picks[:, None] * own[0] + picks).ravel()
    return replace(auxiliary, picks=tuple(picks.tolist()))
