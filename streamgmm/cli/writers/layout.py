"""Work out where each input's results go in the output, which is a grid or a list of rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from streamgmm.engine.tasks import Piece
from streamgmm.grouped.cell_grid import Box
from streamgmm.inputs.grids.grid import Grid
from streamgmm.inputs.grids.variables import ROWS
from streamgmm.inputs.source import Source


@dataclass(frozen=True)
class OutputLayout:
    """The dimensions of the output, which is one grid or a list of rows.

    For a grid, ``coordinates`` is an xarray Dataset, and the inputs are joined along ``axis``. For
    rows, ``coordinates`` is None.
    """

    dims: tuple[str, ...] = (ROWS,)
    coordinates: Any = None
    axis: int = 0

    @classmethod
    def of(cls, sources: Sequence[Source]) -> OutputLayout:
        """Join grids that differ along only one dimension. Lay out any other inputs as rows."""
        grids = alike_grids(sources)
        if len({grid.dims for grid in grids}) != 1:
            return cls()
        import xarray as xr

        dims, (first, *others) = grids[0].dims, [each.bare_coordinates(each.dims) for each in grids]
        if not others:
            return cls(dims, first)
        differing = [
            dim
            for axis, dim in enumerate(dims)
            if len({each.shape[axis] for each in grids}) > 1
            or (dim in first.coords and not all(_has_same_axis(o, first, dim) for o in others))
        ]
        dim, *more = differing or dims
        if more or any(set(each.coords) != set(first.coords) for each in others):
            return cls()
        along = {name for name, each in first.coords.items() if dim in each.dims}
        if not all(each.drop_vars(along).equals(first.drop_vars(along)) for each in others):
            return cls()
        joined = {
            name: xr.Variable.concat([each[name].variable for each in (first, *others)], dim)
            for name in along
        }
        return cls(dims, first.drop_vars(along).assign_coords(joined), dims.index(dim))

    def boxes(self, pieces: Sequence[Piece]) -> list[Box]:
        """Return the region of the output that each piece fills, as a slice for each dimension."""
        regions = [piece.part.region for piece in pieces if piece.part.region]
        if self.coordinates is None:
            stops = accumulate(region.n_rows for region in regions)
            return [(slice(stop - r.n_rows, stop),) for r, stop in zip(regions, stops, strict=True)]
        lengths = {p.source: r.grid[self.axis] for p, r in zip(pieces, regions, strict=True)}
        starts = [0, *accumulate(lengths.values())]
        boxes = []
        for piece, region in zip(pieces, regions, strict=True):
            box, start = list(region.box), starts[piece.source]
            box[self.axis] = slice(box[self.axis].start + start, box[self.axis].stop + start)
            boxes.append(tuple(box))
        return boxes

    @property
    def attributes(self) -> dict[str, Any]:
        """Return the CF attribute that links a variable to coordinates that are not dimensions."""
        names = [] if self.coordinates is None else list(map(str, self.coordinates.coords))
        names = [name for name in names if name not in self.dims]
        return {"coordinates": " ".join(names)} if names else {}


def alike_grids(sources: Sequence[Source]) -> list[Grid]:
    """Return the inputs if all are grids with the same named dimensions, or else an empty list."""
    grids = [each for each in sources if isinstance(each, Grid) and each.coordinates]
    have_same_dims = len({frozenset(grid.dims) for grid in grids}) == 1
    return grids if have_same_dims and len(grids) == len(sources) else []


def _has_same_axis(one: Any, other: Any, dim: str) -> bool:
    """Return whether two Datasets have the same coordinate values along ``dim``."""
    return dim in one.coords and bool(one[dim].variable.equals(other[dim].variable))
