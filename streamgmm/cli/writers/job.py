"""What every writer is given."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from streamgmm.cli.writers.kept import Kept, stored_type
from streamgmm.cli.writers.layout import Box, Layout, extent_of
from streamgmm.core.data.auxiliary import NO_LABEL
from streamgmm.engine.predictions import DENOISED, Predictions


class Stored(NamedTuple):
    """An array of a zarr or NetCDF output."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: Any
    fill: Any
    attributes: dict[str, Any]


@dataclass
class Job:
    """``advance`` is told each fraction of the work that is done."""

    predictions: Predictions
    layout: Layout
    kept: Kept
    storage_options: dict[str, Any] | None
    advance: Callable[[float], None]
    n_unlabelled: int = 0

    @cached_property
    def boxes(self) -> list[Box]:
        return self.layout.boxes(self.predictions.reader.pieces)

    def in_order(self) -> Iterator[tuple[Box, dict[str, Any]]]:
        """The flat columns of each piece, brought to this process."""
        for box, (_, columns) in zip(self.boxes, self.predictions.in_order(), strict=True):
            self.n_unlabelled += int((columns["label"] < 0).sum())
            yield box, columns
            self.advance(1 / len(self.boxes))

    def arrays(self) -> dict[str, Stored]:
        dims, shape, tied = self.layout.dims, extent_of(self.boxes), self.layout.attributes
        arrays = {}
        for name, kind in self.kept.types.items():
            dtype, attributes = stored_type(name, kind)
            arrays[name] = Stored(dims, shape, dtype, None, attributes | tied)
        predictor = self.predictions.predictor
        for name in predictor.outputs:
            trailing = predictor.blank(name, 0).shape[1:]
            dtype, fill = (np.int32, NO_LABEL) if name == "label" else (np.float64, np.nan)
            own_dims = dims + ("feature" if name in DENOISED else "component",) * len(trailing)
            arrays[name] = Stored(own_dims, shape + trailing, dtype, fill, tied)
        return arrays
