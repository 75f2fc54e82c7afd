"""Everything that a fitted ``GroupedMixture`` holds. It is replaced as a whole, never changed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from streamgmm.grouped.grid_fit import GridFit
from streamgmm.grouped.maps import free_name
from streamgmm.grouped.models import Models
from streamgmm.inputs.columns.selection import Reading


class GroupedState(NamedTuple):
    by: tuple[str | int, ...]
    features: tuple[str, ...] | None
    n_features: int
    source: dict[str, Any] | None  # how the input was read
    models: Models | GridFit  # a GridFit if the grid is lazy, and is not fitted yet
    n_rows: int
    n_passes: int
    coordinates: Any = None  # an xarray Dataset, if the keys are dimensions of a grid

    @property
    def key_names(self) -> list[str]:
        return list(map(str, self.by))

    @property
    def dims(self) -> list[str]:
        """The names of the keys as dimensions of maps."""
        return list(map(free_name, self.key_names))

    @property
    def feature_names(self) -> Sequence[str | int]:
        """The features' names, or their positions if they have none."""
        return self.features or range(self.n_features)

    @property
    def reading(self) -> Reading:
        reading: Reading = (self.source or {}).get("reading", {})
        return reading
