"""The dask graph that fits every cell of a grid. Nothing is read until a result is needed."""

from __future__ import annotations

import math
import operator
import uuid
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import DataNode, List, Task, TaskRef

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import DataChangedError
from streamgmm.core.notices import warn
from streamgmm.engine.passes import Progress, warn_of_absent_chunks
from streamgmm.engine.scheduling import Graph, Scheduler
from streamgmm.grouped import maps as mapping
from streamgmm.grouped.alone import GroupSettings
from streamgmm.grouped.cell_grid import Box, CellGrid, shape_of
from streamgmm.grouped.cells import FitCells
from streamgmm.grouped.maps import Maps
from streamgmm.grouped.models import CellModels, Models
from streamgmm.grouped.outcomes import FAILURES, Status, failures_remark, unconverged_remark
from streamgmm.grouped.records import GroupProgress
from streamgmm.grouped.tiles import Tile, Tiling
from streamgmm.search.support import most_components

_TASK_VALUES, _TASK_CELLS = 2**19, 256  # One task fits at most this many values and cells.
_TILES_PER_THREAD = 2  # Each thread gets this many tiles between two saves of a checkpoint.


class GridFit:
    """A fit of all cells that has not run yet. ``previous`` has the models for a warm start."""

    def __init__(self, tiling: Tiling, group_settings: GroupSettings, previous: Models) -> None:
        self.tiling, self.grid, self._token = tiling, tiling.grid, uuid.uuid4().hex
        self._group_settings, self._previous = group_settings, previous
        settings, d = group_settings.settings, len(group_settings.features)
        self._n_components = settings.sizes[-1]
        # Short cells cannot choose many components, so their maps need less room.
        if not settings.n_effective and not tiling.is_weighted:
            most = max(most_components(tiling.cell_length, d, each) for each in settings.families)
            self._n_components = min(self._n_components, max(most, settings.sizes[0]))
        self._blank_maps = partial(mapping.blank, k=self._n_components, d=d)
        self._task_cells = min(max(_TASK_VALUES // (tiling.cell_length * d), 1), _TASK_CELLS)

    def _key(self, name: str, *index: int) -> Any:
        """Return the dask key of a task of this fit."""
        return f"{name}-{self._token}", *index

    def _tile_graph(self, index: tuple[int, ...], fingerprinted: bool = False) -> Graph:
        """Return the tasks that read one tile, fit its cells and join the results as its maps."""
        read, facts, maps = (self._key(name, *index) for name in ("tile", "facts", "maps"))
        box, fits = self.tiling.boxes[index], {}
        starts = list(map(self._previous.mixture_of, self.grid.keys(box))) if self._previous else []
        for first in range(0, math.prod(shape_of(box)), self._task_cells):
            key, span = self._key("cells", *index, first), slice(first, first + self._task_cells)
            fit = FitCells(self._group_settings, span, self._n_components, starts[span])
            fits[key] = Task(key, fit, TaskRef(read))
        parts = List(*map(TaskRef, fits))
        return fits | {
            read: Task(read, self.tiling.reader(box, read)),
            facts: Task(facts, partial(_facts_of, fingerprinted), TaskRef(read)),
            maps: Task(maps, partial(_tile_maps, shape_of(box)), TaskRef(facts), parts),
        }

    def lazy_maps(self) -> tuple[dict[str, Any], Any]:
        """Return the maps as dask arrays, and the lazy number of cells that have no model."""
        import dask.array as da

        graph: Graph = {}
        boxes, arrays = self.tiling.boxes, {}
        for index in boxes:
            graph |= self._tile_graph(index)
        chunks = tuple(map(shape_of, self.tiling.sides))
        for name, like in self._blank_maps(0).items():
            own, zeros = {}, (0,) * (like.ndim - 1)
            for index in boxes:
                key = self._key(name, *index, *zeros)
                own[key] = Task(key, operator.itemgetter(name), TaskRef(self._key("maps", *index)))
            meta = np.empty((0,) * len(chunks) + zeros, like.dtype)
            sides = chunks + tuple((size,) for size in like.shape[1:])
            arrays[name] = da.Array(graph | own, self._key(name)[0], sides, meta=meta)
        total, counts = self._key("unfitted"), {}
        for index, box in boxes.items():
            key, count = self._key("counts", *index), partial(_count_problems, box)
            counts[key] = Task(key, count, TaskRef(self._key("maps", *index)))
        report = Task(total, partial(_warn_of_problems, self.grid), List(*map(TaskRef, counts)))
        return arrays, da.Array(graph | counts | {total: report}, total[0], (), meta=np.array(0))

    def compute(self, advance: Progress | None, progress: GroupProgress) -> CellModels:
        """Fit all cells now. With a checkpoint, fit a few tiles at a time and save between them."""
        scheduler, indices, problems = Scheduler(portable=True), list(self.tiling.boxes), []
        maps = self._blank_maps(self.grid.size)
        step = _TILES_PER_THREAD * scheduler.n_threads if progress.checkpoint else len(indices)
        for start in range(0, len(indices), step):
            some = indices[start : start + step]
            tiles = scheduler.reduce(*self._graph_of(some, progress), advance)[0]
            for box, tile in zip(map(self.tiling.boxes.__getitem__, some), tiles, strict=True):
                for name, view in mapping.shaped(maps, self.grid.shape).items():
                    view[box] = tile[name]
                problems.append(_count_problems(box, tile))
                progress.tiles[_name_of(box)] = tile
            progress.save_if_due()
        progress.save()
        _warn_of_problems(self.grid, problems)
        return CellModels(self.grid, mapping.trimmed(maps))

    def _graph_of(self, indices: list[Any], progress: GroupProgress) -> tuple[Graph, str, Any]:
        """Return the graph for the tiles at ``indices``, and the dask key of their maps.

        The third result is each task's share of the whole fit, for the progress bar.
        """
        graph: Graph = {}
        fractions: dict[Any, float] = {}
        for index in indices:
            graph |= (own := self._tile_graph(index, progress.checkpoint is not None))
            box, fits = self.tiling.boxes[index], [k for k in own if k[:1] == self._key("cells")]
            # A tile that the checkpoint has is read again only to check that it has not changed.
            if saved := progress.tiles.get(_name_of(box)):
                key, facts = self._key("maps", *index), TaskRef(self._key("facts", *index))
                graph[key], fits = Task(key, _if_unchanged, facts, DataNode(None, saved)), [key]
            fractions |= dict.fromkeys(fits, math.prod(shape_of(box)) / self.grid.size / len(fits))
        root = f"all-{uuid.uuid4().hex}"
        graph[root] = Task(root, list, List(*(TaskRef(self._key("maps", *i)) for i in indices)))
        return graph, root, fractions


def _name_of(box: Box) -> str:
    """Return the name that a tile has in a checkpoint."""
    return " ".join(f"{side.start}:{side.stop}" for side in box)


def _facts_of(fingerprinted: bool, tile: Tile) -> Array:
    """Return the tile's number of absent chunks, and a hash of its values if ``fingerprinted``."""
    # One bit of the hash is dropped, so that it fits in an int64.
    return np.array([tile.absent_chunks, tile.fingerprint >> 1 if fingerprinted else 0])


def _tile_maps(shape: tuple[int, ...], facts: Array, parts: list[Maps]) -> Maps:
    """Join the maps of a tile's tasks, and add what ``_facts_of`` returned."""
    flat = {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}
    return mapping.shaped(flat, shape) | {"facts": facts}


def _if_unchanged(facts: Array, saved: Maps) -> Maps:
    """Return a tile's ``saved`` maps. Raise an error if the hash in ``facts`` has changed."""
    if facts[1] != saved["facts"][1]:
        raise DataChangedError("the values differ")
    return saved


class _TileProblems(NamedTuple):
    """What went wrong in one tile. It is counted for the warning at the end of the fit."""

    absent_chunks: int
    n_failed: int
    n_unconverged: int
    examples: list[tuple[list[int], int]]  # a cell's indices and status, for each way to fail


def _count_problems(box: Box, tile: Maps) -> _TileProblems:
    """Count the problems in the maps of the tile that covers ``box``."""
    status, corner = tile["status"], [side.start for side in box]
    is_failed = status != Status.FITTED
    examples = [
        ((np.argwhere(status == each)[0] + corner).tolist(), each)
        for each in np.unique(status[is_failed]).tolist()
    ]
    n_unconverged = int((~is_failed & ~tile["converged"]).sum())
    return _TileProblems(int(tile["facts"][0]), int(is_failed.sum()), n_unconverged, examples)


def _warn_of_problems(grid: CellGrid, tiles: list[_TileProblems]) -> Array:
    """Warn once for all tiles. Return the number of cells that have no model."""
    warn_of_absent_chunks(sum(each.absent_chunks for each in tiles))
    remarks = []
    if n_failed := sum(each.n_failed for each in tiles):
        # The examples are sorted, so that the message does not depend on the tiling.
        examples = sorted(example for each in tiles for example in each.examples)
        failures = ((grid.key_at(cell), FAILURES[status]) for cell, status in examples)
        remarks.append(failures_remark(n_failed, grid.size, failures))
    if n_unconverged := sum(each.n_unconverged for each in tiles):
        remarks.append(unconverged_remark(n_unconverged))
    if remarks:
        warn(" ".join(remarks))
    return np.array(n_failed)
