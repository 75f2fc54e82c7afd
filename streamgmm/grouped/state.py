"""All that a fitted ``GroupedMixture`` holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from streamgmm.grouped.grid_fit import GridFit
from streamgmm.grouped.maps import free_name
from streamgmm.grouped.models import Models
from streamgmm.inputs.columns.selection import Reading


class GroupedState(NamedTuple):
    """``source`` is how the input was read. The ``models`` of a lazy grid are yet to be fitted."""

    by: tuple[str | int, ...]
    features: tuple[str, ...] | None
    n_features: int
    source: dict[str, Any] | None
    models: Models | GridFit
    n_rows: int
    n_passes: int
    grid: Any = None  # its coordinates, if the keys are dimensions of one

    @property
    def key_names(self) -> list[str]:
        return list(map(str, self.by))

    @property
    def dims(self) -> list[str]:
        """What the keys are called in tables and maps."""
        return list(map(free_name, self.key_names))

    @property
    def feature_names(self) -> Sequence[str | int]:
        """Or else their positions."""
        return self.features or range(self.n_features)

    @property
    def reading(self) -> Reading:
        reading: Reading = (self.source or {}).get("reading", {})
        return reading
