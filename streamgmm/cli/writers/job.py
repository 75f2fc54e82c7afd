"""Describe what one run of ``streamgmm predict`` must write. All of the writers use this."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from streamgmm.cli.writers.kept import KeptColumns, stored_type
from streamgmm.cli.writers.layout import OutputLayout
from streamgmm.core.data.auxiliary import NO_LABEL
from streamgmm.engine.predictions import DENOISED, Predictions
from streamgmm.grouped.cell_grid import Box
from streamgmm.io.remote import ErrorTypes, input_errors


class OutputArray(NamedTuple):
    """The description of one array in a zarr or NetCDF output."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: Any
    fill: Any  # the value that marks a missing result
    attributes: dict[str, Any]


@dataclass
class OutputJob:
    """What a writer needs: the predictions, where they go, and the input columns to copy."""

    predictions: Predictions
    layout: OutputLayout
    kept: KeptColumns
    advance: Callable[[float], None]  # moves the progress bar by this share of the whole work
    n_unlabelled: int = 0  # the rows so far with the label -1, which means no component

    @cached_property
    def boxes(self) -> list[Box]:
        """The region of the output that each piece fills, as one slice for each dimension."""
        return self.layout.boxes(self.predictions.reader.pieces)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the whole output: that of the grid, or the number of rows."""
        return tuple(max(side.stop for side in sides) for sides in zip(*self.boxes, strict=True))

    def in_order(self) -> Iterator[tuple[Box, dict[str, Any]]]:
        """Yield each piece's box and results. Count its unlabelled rows, and report progress."""
        for box, (_, columns) in zip(self.boxes, self.predictions.in_order(), strict=True):
            self.n_unlabelled += int((columns["label"] < 0).sum())
            yield box, columns
            self.advance(1 / len(self.boxes))

    def arrays(self) -> dict[str, OutputArray]:
        """Describe the arrays of a zarr or NetCDF output: the kept columns, and the results."""
        dims, shape, common = self.layout.dims, self.shape, self.layout.attributes
        arrays = {}
        for name, arrow_type in self.kept.types.items():
            dtype, attributes = stored_type(name, arrow_type)
            arrays[name] = OutputArray(dims, shape, dtype, None, attributes | common)
        predictor = self.predictions.predictor
        for name in predictor.outputs:
            trailing = predictor.blank(name, 0).shape[1:]
            dtype, fill = (np.int32, NO_LABEL) if name == "label" else (np.float64, np.nan)
            own_dims = dims + ("feature" if name in DENOISED else "component",) * len(trailing)
            arrays[name] = OutputArray(own_dims, shape + trailing, dtype, fill, common)
        return arrays


def refusals_of(format_name: str, kinds: ErrorTypes = ValueError) -> AbstractContextManager[None]:
    """Raise ``InputError`` if a library refuses a name, a type or an attribute from the input."""
    return input_errors(f"{format_name} cannot hold a part of this input", kinds)
