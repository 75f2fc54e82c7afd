"""The fitted groups: a state for each key, or maps over the cells of a grid. Neither changes."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from streamgmm.core.arrays import Array, variances_of
from streamgmm.core.estep.stack import Stack
from streamgmm.core.exceptions import InputError
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.estimator.state import BatchState, State, StreamState
from streamgmm.grouped import maps as mapping
from streamgmm.grouped.maps import Maps
from streamgmm.grouped.outcomes import REASONS, Failure, Group, Status
from streamgmm.inputs.columns.keys import Key, Keys, identity, key_order, plain
from streamgmm.inputs.grids.grid import Grid
from streamgmm.inputs.samples import Samples, sources_of

UNKNOWN, UNFITTED = -1, -2  # in place of the index of a row's mixture
_MOST_CELLS = 2**24  # of the maps of keys that are no grid


class Owners(NamedTuple):
    """For some rows, the ``places`` of their mixtures: in the ``stack``, and for ``mixture``."""

    places: Array
    stack: Callable[[], Stack]
    mixture: Callable[[int], Gaussians | None]


class Models(ABC):
    n_components: int  # the most of any group
    has_background = False

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def keys(self) -> Iterator[Key]:
        """Of all groups, in order."""

    @abstractmethod
    def find(self, key: Any) -> Group | None: ...

    @abstractmethod
    def failures(self) -> Iterator[tuple[Key, Failure]]: ...

    @abstractmethod
    def owners(self, keys: Keys) -> Owners: ...

    @abstractmethod
    def to_frame(self, by: Sequence[str], labels: Sequence[str]) -> Any: ...

    @abstractmethod
    def as_cells(self, by: Sequence[str], n_features: int, grid: Any) -> CellModels:
        """On the coordinates of the ``grid`` that the keys came from, if it has them all."""

    def check_matches(self, samples: Samples) -> None:  # noqa: B027
        """Refuse samples whose keys would mean other groups."""

    def groups(self) -> Iterator[Group]:
        return filter(None, map(self.find, self.keys()))


class KeyedModels(Models):
    """``by_identity`` is in no order."""

    def __init__(self, by_identity: dict[Key, Group]) -> None:
        self.by_identity = by_identity

    def __len__(self) -> int:
        return len(self.by_identity)

    def __reduce__(self) -> tuple[Any, ...]:
        """Only predictions send them anywhere, so no stream's rows need go."""
        return _Mixtures, ({same: each.mixture for same, each in self.by_identity.items()},)

    @cached_property
    def n_components(self) -> int:  # type: ignore[override]
        states = (group.state for group in self.by_identity.values() if group.state)
        return max(map(_n_components, states), default=1)

    @cached_property
    def has_background(self) -> bool:  # type: ignore[override]
        fits = (each.state for each in self.by_identity.values())
        return any(isinstance(each, BatchState) and each.mixture.background for each in fits)

    def keys(self) -> Iterator[Key]:
        return (self.by_identity[same].key for same in sorted(self.by_identity, key=key_order))

    def find(self, key: Any) -> Group | None:
        return self.by_identity.get(identity(key))

    def failures(self) -> Iterator[tuple[Key, Failure]]:
        return ((each.key, failure) for each in self.groups() if (failure := each.failure))

    def owners(self, keys: Keys) -> Owners:
        return _owners(keys, self.by_identity, lambda group: group.mixture)

    def _maps(self, groups: list[Group], d: int) -> Maps:
        maps = mapping.blank(len(groups), self.n_components, d)
        for i, group in enumerate(groups):
            mapping.put(maps, i, group)
        return maps

    def to_frame(self, by: Sequence[str], labels: Sequence[str]) -> Any:
        groups = list(self.groups())
        reasons = [each.failure and each.failure.reason for each in groups]
        keys = dict(zip(by, _columns(groups, len(by)), strict=True))
        return mapping.as_frame(self._maps(groups, len(labels)), keys, reasons, labels)

    def as_cells(self, by: Sequence[str], n_features: int, grid: Any) -> CellModels:
        import pandas as pd
        import xarray as xr

        groups = list(self.groups())
        axes = [{identity(v): v for v in each} for each in _columns(groups, len(by))]
        coordinates = grid
        if grid is None or not all(
            dim in grid.indexes and set(own) <= {identity(plain(v)) for v in grid[dim].to_numpy()}
            for dim, own in zip(by, axes, strict=True)
        ):
            indexes = (pd.Index(sorted(own.values(), key=key_order)) for own in axes)
            coordinates = xr.Dataset(coords=dict(zip(by, indexes, strict=True)))
        if math.prod(shape := tuple(coordinates.sizes[dim] for dim in by)) > _MOST_CELLS:
            raise InputError(f"These keys would span a grid of {shape}. Use to_frame.")
        maps = mapping.blank(math.prod(shape), self.n_components, n_features)
        cells = CellModels(by, shape, coordinates, maps)
        for group in groups:
            mapping.put(maps, cells.index_of(group.key), group)
        return cells


def _n_components(state: State) -> int:
    """A stream's settings tell, where its mixture may cost a search or not exist yet."""
    if isinstance(state, StreamState):
        return state.stream.settings.n_components
    return len(state.mixture)


def _columns(groups: list[Group], count: int) -> list[list[Key]]:
    return [[each.key[j] if count > 1 else each.key for each in groups] for j in range(count)]


class _Mixtures(NamedTuple):
    by_identity: dict[Key, Gaussians | None]

    def owners(self, keys: Keys) -> Owners:
        return _owners(keys, self.by_identity, lambda mixture: mixture)


def _owners(keys: Keys, known: dict[Key, Any], mixture_of: Callable[[Any], Any]) -> Owners:
    codes, distinct = keys.distinct()
    mixtures: list[Gaussians] = []
    places = []
    for same in map(identity, distinct):
        if same not in known:
            places.append(UNKNOWN)
        elif mixture := mixture_of(known[same]):
            places.append(len(mixtures))
            mixtures.append(mixture)
        else:
            places.append(UNFITTED)
    index = np.array([*places, UNKNOWN])[codes]
    return Owners(index, partial(Stack.of_mixtures, mixtures), mixtures.__getitem__)


class CellModels(Models):
    """The ``maps`` have a line for each cell. A cell's key is its coordinates, or its indices."""

    def __init__(
        self, dims: Sequence[str], shape: tuple[int, ...], coordinates: Any, maps: Maps
    ) -> None:
        self.dims, self.shape, self.coordinates, self.maps = tuple(dims), shape, coordinates, maps
        self.n_components = maps["weights"].shape[1]

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return CellModels, (self.dims, self.shape, self.coordinates, self.maps)

    @cached_property
    def _axes(self) -> list[Array]:
        return axes_of(self.coordinates, self.dims, self.shape)

    @cached_property
    def _places(self) -> list[dict[Key, int]]:
        places = [
            {identity(plain(value)): i for i, value in enumerate(axis)} for axis in self._axes
        ]
        for dim, size, own in zip(self.dims, self.shape, places, strict=True):
            if len(own) < size:
                raise InputError(f"The coordinate {dim!r} repeats a value, so it names no cell.")
        return places

    def key_at(self, index: int) -> Key:
        return key_at(self._axes, index)

    def index_of(self, key: Any) -> int:
        parts = key if isinstance(key, tuple | list) and len(self.dims) > 1 else [key]
        found = [
            own.get(identity(plain(part)), -1)
            for own, part in zip(self._places, parts, strict=False)
        ]
        is_known = len(parts) == len(self.dims) and min(found) >= 0
        return int(np.ravel_multi_index(found, self.shape)) if is_known else UNKNOWN

    def keys(self) -> Iterator[Key]:
        axes = [list(map(plain, axis)) for axis in self._axes]
        return itertools.product(*axes) if len(axes) > 1 else iter(axes[0])

    def find(self, key: Any) -> Group | None:
        if (index := self.index_of(key)) == UNKNOWN:
            return None
        return Group(self.key_at(index), mapping.outcome_at(self.maps, index))

    def failures(self) -> Iterator[tuple[Key, Failure]]:
        status = self.maps["status"]
        return ((self.key_at(i), Failure.of(status[i])) for i in np.flatnonzero(status).tolist())

    def owners(self, keys: Keys) -> Owners:
        found = [
            np.array([*(own.get(identity(value), -1) for value in values), -1])[line]
            for own, values, line in zip(self._places, keys.values, keys.codes, strict=True)
        ]
        index = np.ravel_multi_index(found, self.shape, mode="clip")
        index = np.where(self.maps["n_components"][index] > 0, index, UNFITTED)
        index[np.min(found, axis=0) < 0] = UNKNOWN
        return Owners(index, lambda: self._stack, self._mixture)

    @cached_property
    def _mixture(self) -> Callable[[int], Gaussians | None]:
        return cache(partial(mapping.mixture_at, self.maps))

    @cached_property
    def _stack(self) -> Stack:
        maps, sizes = self.maps, self.maps["n_components"]
        exists = np.arange(self.n_components) < sizes[:, None]
        covariances = maps["covariances"][exists]
        if all(mapping.KINDS[i].diagonal for i in np.unique(maps["covariance_type"][sizes > 0])):
            covariances = variances_of(covariances)
        return Stack.of(maps["weights"][exists], maps["means"][exists], covariances, sizes)

    def to_frame(self, by: Sequence[str], labels: Sequence[str]) -> Any:
        indices = np.unravel_index(np.arange(len(self)), self.shape)
        keys = {n: axis[at] for n, axis, at in zip(self.dims, self._axes, indices, strict=True)}
        reasons = np.array([REASONS.get(each) for each in Status])[self.maps["status"]]
        return mapping.as_frame(self.maps, keys, reasons.tolist(), labels)

    def as_cells(self, by: Sequence[str], n_features: int, grid: Any) -> CellModels:
        return self

    def check_matches(self, samples: Samples) -> None:
        """Places along a dimension are keys only if the whole of it is there, on both sides."""
        for grid in (s for s in sources_of(samples) if isinstance(s, Grid) and s.coordinates):
            sizes, theirs = dict(zip(grid.dims, grid.shape, strict=True)), grid.coordinates()  # type: ignore[misc]
            for dim, size in zip(self.dims, self.shape, strict=True):
                is_labelled = dim in self.coordinates.coords
                if dim in sizes and not (dim in theirs if is_labelled else sizes[dim] == size):
                    lacking = grid.name if is_labelled else "the fitted grid"
                    raise InputError(
                        f"The cells of {grid.name} cannot be told along {dim!r}: {lacking} has no "
                        "coordinate there. Assign one to both."
                    )

    def shaped(self) -> Maps:
        return {name: each.reshape(self.shape + each.shape[1:]) for name, each in self.maps.items()}


def axes_of(coordinates: Any, dims: Sequence[str], shape: Sequence[int]) -> list[Array]:
    return [
        coordinates[dim].to_numpy() if dim in coordinates.coords else np.arange(size)
        for dim, size in zip(dims, shape, strict=True)
    ]


def key_at(axes: Sequence[Array], index: int) -> Key:
    indices = np.unravel_index(index, [len(axis) for axis in axes])
    parts = [plain(axis[at]) for axis, at in zip(axes, indices, strict=True)]
    return tuple(parts) if len(parts) > 1 else parts[0]
