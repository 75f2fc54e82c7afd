"""The models of all groups. They are stored as an object for each key, or as maps of a grid."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from streamgmm.core.arrays import Array, variances_of
from streamgmm.core.estep.stack import Stack
from streamgmm.core.exceptions import InputError
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.estimator.state import State, StreamState
from streamgmm.grouped import maps as mapping
from streamgmm.grouped.cell_grid import UNKNOWN, CellGrid
from streamgmm.grouped.maps import Maps
from streamgmm.grouped.outcomes import FAILURES, Failure, Group
from streamgmm.inputs.columns.keys import Key, Keys, identity, key_order, plain

UNFITTED = -2  # the index for a group that has no model
_MOST_CELLS = 2**24  # Maps that are made from the keys of a table may have this many cells.


class RowMixtures(NamedTuple):
    """The mixtures that some rows need for a prediction."""

    indices: Array  # for each row, an argument for mixture_at, or UNKNOWN or UNFITTED
    mixture_at: Callable[[int], Gaussians | None]
    stack: Callable[[], Stack] | None  # It packs all mixtures for one kernel call, if possible.


class Models(ABC):
    """The groups in the order of their keys. A subclass says how they are stored and found."""

    n_components: int  # the most that any group has

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def keys(self) -> Iterator[Key]: ...

    @abstractmethod
    def find(self, key: Any) -> Group | None:
        """Return the group that has this key, or None."""

    @abstractmethod
    def mixtures_for(self, keys: Keys) -> RowMixtures:
        """Return the mixture for each row, given the rows' ``keys``."""

    def groups(self) -> Iterator[Group]:
        return filter(None, map(self.find, self.keys()))

    def mixture_of(self, key: Any) -> Gaussians | None:
        return group.mixture if (group := self.find(key)) else None

    def failures(self) -> Iterator[tuple[Key, Failure]]:
        return ((each.key, failure) for each in self.groups() if (failure := each.failure))

    def key_columns(self, count: int) -> Sequence[Any]:
        """Return the keys of all groups as columns. ``count`` is the number of names in ``by``."""
        keys = list(self.keys())
        return [[key[j] for key in keys] for j in range(count)] if count > 1 else [keys]

    def to_maps(self, n_features: int) -> Maps:
        maps = mapping.blank(len(self), self.n_components, n_features)
        for i, group in enumerate(self.groups()):
            mapping.put(maps, i, group)
        return maps

    def to_frame(self, by: Sequence[str], features: Sequence[str | int]) -> Any:
        maps, reasons = self.to_maps(len(features)), np.full(len(self), None)
        reasons[maps["status"] != 0] = [failure.reason for _, failure in self.failures()]
        keys = dict(zip(by, self.key_columns(len(by)), strict=True))
        return mapping.as_frame(maps, keys, reasons, features)

    def on_grid(self, dims: Sequence[str], n_features: int, coordinates: Any) -> CellModels:
        """Return the groups as cells of a grid with the dimensions ``dims``.

        The grid has the given ``coordinates`` if those include every key, or else the sorted keys.
        """
        import pandas as pd
        import xarray as xr

        axes = [{identity(v): v for v in column} for column in self.key_columns(len(dims))]
        if coordinates is None or not all(
            dim in coordinates.indexes
            and set(axis) <= {identity(plain(v)) for v in coordinates[dim].to_numpy()}
            for dim, axis in zip(dims, axes, strict=True)
        ):
            indexes = (pd.Index(sorted(axis.values(), key=key_order)) for axis in axes)
            coordinates = xr.Dataset(coords=dict(zip(dims, indexes, strict=True)))
        grid = CellGrid(dims, [coordinates.sizes[dim] for dim in dims], coordinates)
        if grid.size > _MOST_CELLS:
            raise InputError(f"These keys would span a grid of {grid.shape}. Use to_frame.")
        maps = mapping.blank(grid.size, self.n_components, n_features)
        for group in self.groups():
            mapping.put(maps, grid.index_of(group.key), group)
        return CellModels(grid, maps)


class KeyedModels(Models):
    """Stores each ``Group`` in a dict, under the canonical form (``identity``) of its key."""

    def __init__(self, by_identity: dict[Key, Group]) -> None:
        self.by_identity = by_identity

    def __len__(self) -> int:
        return len(self.by_identity)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the mixtures. A worker that predicts needs no more than those."""
        groups = self.by_identity.items()
        return KeyedModels, ({key_id: _MixtureOnly(each.mixture) for key_id, each in groups},)

    @cached_property
    def n_components(self) -> int:  # type: ignore[override]
        states = (group.state for group in self.by_identity.values() if group.state)
        return max(map(_n_components, states), default=1)

    @cached_property
    def _sorted(self) -> list[Group]:
        return [self.by_identity[key_id] for key_id in sorted(self.by_identity, key=key_order)]

    def groups(self) -> Iterator[Group]:
        return iter(self._sorted)

    def keys(self) -> Iterator[Key]:
        return (group.key for group in self._sorted)

    def find(self, key: Any) -> Group | None:
        return self.by_identity.get(identity(key))

    def mixtures_for(self, keys: Keys) -> RowMixtures:
        codes, distinct = keys.distinct()
        mixtures: list[Gaussians] = []
        indices = np.full(len(distinct) + 1, UNKNOWN)  # the last is for a row with no key
        for code, group in enumerate(map(self.find, distinct)):
            if group and (mixture := group.mixture):
                indices[code] = len(mixtures)
                mixtures.append(mixture)
            elif group:
                indices[code] = UNFITTED
        has_background = any(each.background for each in mixtures)
        stack = None if has_background else partial(Stack.of_mixtures, mixtures)
        return RowMixtures(indices[codes], mixtures.__getitem__, stack)


class _MixtureOnly(NamedTuple):
    """Replaces a ``Group`` in the models that are sent to a worker for predictions."""

    mixture: Gaussians | None


def _n_components(state: State) -> int:
    """Return the number of components. A stream's mixture is not read: that may cost a search."""
    if isinstance(state, StreamState):
        return state.stream.settings.n_components
    return len(state.mixture)


class CellModels(Models):
    """Stores the groups of a ``grid`` as ``maps``, and works on those without a loop over cells."""

    def __init__(self, grid: CellGrid, maps: Maps) -> None:
        self.grid, self.maps, self.n_components = grid, maps, maps["weights"].shape[1]
        self._mixture_at = cache(partial(mapping.mixture_at, maps))

    def __len__(self) -> int:
        return self.grid.size

    def __reduce__(self) -> tuple[Any, ...]:
        return CellModels, (self.grid, self.maps)

    def keys(self) -> Iterator[Key]:
        return self.grid.keys()

    def find(self, key: Any) -> Group | None:
        if (index := self.grid.index_of(key)) == UNKNOWN:
            return None
        key = self.grid.key_at(np.unravel_index(index, self.grid.shape))
        return Group(key, mapping.outcome_at(self.maps, index))

    def mixtures_for(self, keys: Keys) -> RowMixtures:
        indices = self.grid.indices_of(keys)
        indices[(self.maps["n_components"][indices] == 0) & (indices != UNKNOWN)] = UNFITTED
        return RowMixtures(indices, self._mixture_at, lambda: self._stack)

    @cached_property
    def _stack(self) -> Stack:
        """The mixtures of all cells, packed so that one kernel call can use them all."""
        maps, sizes = self.maps, self.maps["n_components"]
        exists = np.arange(self.n_components) < sizes[:, None]
        covariances, types = maps["covariances"][exists], maps["covariance_type"][sizes > 0]
        if all(mapping.COVARIANCE_TYPES[i].diagonal for i in np.unique(types)):
            covariances = variances_of(covariances)
        return Stack.of(maps["weights"][exists], maps["means"][exists], covariances, sizes)

    def failures(self) -> Iterator[tuple[Key, Failure]]:
        status = self.maps["status"].tolist()
        failures = (FAILURES[each] for each in status if each)
        return zip(itertools.compress(self.keys(), status), failures, strict=True)

    def key_columns(self, count: int) -> Sequence[Any]:
        return [each.ravel() for each in np.meshgrid(*self.grid.axes, indexing="ij")]

    def to_maps(self, n_features: int) -> Maps:
        return self.maps

    def on_grid(self, dims: Sequence[str], n_features: int, coordinates: Any) -> CellModels:
        return self
