"""Draws values over two dimensions of a grid, such as the label of each cell."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from streamgmm.core.exceptions import InputError
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.engine.predictions import Predictions, Predictor
from streamgmm.inputs.grids.grid import Grid
from streamgmm.inputs.samples import Samples, sources_of
from streamgmm.mixture.text import printable, with_unit
from streamgmm.plot.palette import BACKGROUND_COLOUR, colour_of

_NORTHWARD = re.compile(r"[rgn]?lat.*|y|north.*", re.I)
_EASTWARD = re.compile(r"[rgn]?lon.*|x|east.*", re.I)
_MOST_CELLS = 1200  # A side of a map has at most this many cells, about one for each pixel.


def map_dimensions(dims: Sequence[str]) -> list[str]:
    """Return the vertical and the horizontal dimension: by their names, or else the last two."""
    rank = {
        dim: 2 * bool(_EASTWARD.fullmatch(dim)) + bool(_NORTHWARD.fullmatch(dim)) for dim in dims
    }
    return sorted(dims, key=rank.__getitem__)[-2:]


def draw_cells(ax: Any, values: Any, **style: Any) -> Any:
    """Draw a DataArray as coloured cells. Its first dimension is the vertical one."""
    up, across = values.dims
    for axis, dim in (ax.yaxis, up), (ax.xaxis, across):
        axis.set_label_text(with_unit(dim, values[dim].attrs.get("units")), parse_math=False)
    if values.dims == ("y", "x") and up not in values.coords:  # an image
        ax.set_aspect("equal")
        ax.yaxis.set_inverted(True)
    x, y = _axis_values(values[across].to_numpy()), _axis_values(values[up].to_numpy())
    return ax.pcolormesh(x, y, values.to_numpy(), rasterized=True, **style)


def _axis_values(values: Any) -> Any:
    """Return the coordinate's values if they can serve as an axis, or else their indices."""
    is_ordered = values.dtype.kind in "iufM" and len(set(np.diff(values).astype(float) > 0)) < 2
    return values if is_ordered else np.arange(len(values))


def has_map(samples: Samples) -> bool:
    """Return whether the first input is a grid with two or more named dimensions."""
    first = sources_of(samples)[0]
    return (
        isinstance(first, Grid) and bool(first.coordinates) and sum(n > 1 for n in first.shape) > 1
    )


class LabelMap:
    """A map of the most probable component of each cell of the first input.

    If the grid has more than two dimensions, only index 0 of the others is computed.
    """

    def __init__(self, gaussians: Gaussians, samples: Samples, missing: str) -> None:
        if not has_map(samples):
            raise InputError("A map needs a grid whose samples run over two named dimensions.")
        self._n_components = len(gaussians)

        def predicted(name: str) -> Any:
            return Predictions(samples, Predictor((name,), missing, gaussians)).of_first_input()

        labels = predicted("label")
        # Background rows and missing rows both have a NaN label. Give the background rows -1.
        if gaussians.background:
            labels = labels.fillna(-1).where(predicted("log_density").notnull())
        dims = map_dimensions([dim for dim, size in labels.sizes.items() if size > 1])
        others = [dim for dim in labels.dims if dim not in dims]
        steps = {dim: math.ceil(labels.sizes[dim] / _MOST_CELLS) for dim in dims}
        where = ", ".join(f"{dim} {_as_text(labels[dim].to_numpy()[0])}" for dim in others)
        self._title = printable(f"Labels at {where}") if others else "Labels"
        self._labels = labels.isel(dict.fromkeys(others, 0)).thin(steps).transpose(*dims).compute()

    def draw_on(self, ax: Any) -> list[Any]:
        """Draw the map, and return any extra entries for the legend."""
        colours = ListedColormap([BACKGROUND_COLOUR, *map(colour_of, range(self._n_components))])
        draw_cells(ax, self._labels, cmap=colours, vmin=-1.5, vmax=self._n_components - 0.5)
        ax.set_title(self._title, parse_math=False)
        no_data = Patch(facecolor="white", edgecolor="0.4", label="no data")
        return [no_data] if self._labels.isnull().any() else []


def _as_text(value: Any) -> str:
    """Format a value of a coordinate for a title."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "auto"))
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value)
