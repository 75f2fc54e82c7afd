"""The graph that fits every cell of a grid. Nothing is read until a result is asked for."""

from __future__ import annotations

import math
import operator
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import DataNode, List, Task, TaskRef

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import DataChangedError
from streamgmm.core.notices import warn
from streamgmm.engine.passes import warn_of_absent_chunks
from streamgmm.engine.scheduling import Graph, Scheduler
from streamgmm.grouped import maps as mapping
from streamgmm.grouped.alone import Recipe
from streamgmm.grouped.cells import FitCells
from streamgmm.grouped.checkpoint import Progress
from streamgmm.grouped.maps import Maps
from streamgmm.grouped.models import CellModels, Models, axes_of, key_at
from streamgmm.grouped.outcomes import Failure, Status, failures_remark, unconverged_remark
from streamgmm.grouped.tiles import Box, Tile, Tiling
from streamgmm.search.support import most_components

_TASK_VALUES, _MOST_TASK_CELLS = 2**19, 256  # the most that one task fits
_TILES_A_THREAD = 2  # between two saves of a checkpoint


class GridFit:
    """``last`` holds the models for a warm start."""

    def __init__(self, tiling: Tiling, recipe: Recipe, last: Models | None) -> None:
        self.tiling, self._recipe, self._last = tiling, recipe, last
        self._token, settings, d = uuid.uuid4().hex, recipe.settings, len(recipe.features)
        self._axes = axes_of(tiling.coordinates, tiling.dims, tiling.shape)
        self._width = settings.sizes[-1]
        if not settings.n_effective and not tiling.is_weighted:
            most = max(
                most_components(tiling.cell_length, d, family) for family in settings.families
            )
            self._width = min(self._width, max(most, settings.sizes[0]))
        self._step = min(max(_TASK_VALUES // (tiling.cell_length * d), 1), _MOST_TASK_CELLS)

    def _key(self, name: str, *index: int) -> Any:
        return f"{name}-{self._token}", *index

    def _tile_graph(self, index: tuple[int, ...], box: Box, marked: bool = False) -> Graph:
        """Its last task gives the tile's maps, with what its read has found."""
        read, facts, maps = (self._key(name, *index) for name in ("tile", "facts", "maps"))
        shape = tuple(side.stop - side.start for side in box)
        graph = {read: Task(read, self.tiling.reader(box, read))}
        last = []
        if self._last:
            cells = _cells_in(box, self.tiling.shape)
            groups = (self._last.find(key_at(self._axes, i)) for i in cells)
            last = [each and each.mixture for each in groups]
        for start in range(0, math.prod(shape), self._step):
            key, span = self._key("cells", *index, start), slice(start, start + self._step)
            fit = FitCells(self._recipe, span, self._width, last[span])
            graph[key] = Task(key, fit, TaskRef(read))
        parts = List(*(TaskRef(key) for key in graph if key != read))
        graph[facts] = Task(facts, partial(_facts, marked), TaskRef(read))
        graph[maps] = Task(maps, partial(_joined, shape), TaskRef(facts), parts)
        return graph

    def lazy_maps(self) -> tuple[dict[str, Any], Any]:
        """As dask arrays; and the number of cells with no model, which warns when computed."""
        import dask.array as da

        graph: Graph = {}
        boxes, arrays = list(self.tiling.boxes()), {}
        for index, box in boxes:
            graph |= self._tile_graph(index, box)
        chunks = tuple(tuple(s.stop - s.start for s in side) for side in self.tiling.sides)
        for name, like in mapping.blank(0, self._width, len(self._recipe.features)).items():
            own, zeros = {}, (0,) * (like.ndim - 1)
            for index, _ in boxes:
                key = self._key(name, *index, *zeros)
                own[key] = Task(key, operator.itemgetter(name), TaskRef(self._key("maps", *index)))
            meta = np.empty((0,) * len(chunks) + zeros, like.dtype)
            sides = chunks + tuple((size,) for size in like.shape[1:])
            arrays[name] = da.Array(graph | own, self._key(name)[0], sides, meta=meta)
        total, counts = self._key("unfitted"), {}
        for index, box in boxes:
            key, count = self._key("counts", *index), partial(_counted, self.tiling.shape, box)
            counts[key] = Task(key, count, TaskRef(self._key("maps", *index)))
        warned = Task(total, partial(_warned, self._axes), List(*map(TaskRef, counts)))
        return arrays, da.Array(graph | counts | {total: warned}, total[0], (), meta=np.array(0))

    def computed(self, advance: Callable[[float], None] | None, progress: Progress) -> CellModels:
        tiling, scheduler = self.tiling, Scheduler(portable=True)
        maps = mapping.blank(math.prod(tiling.shape), self._width, len(self._recipe.features))
        boxes, counts = list(tiling.boxes()), []
        wave = _TILES_A_THREAD * scheduler.n_threads if progress.is_saved else len(boxes)
        for start in range(0, len(boxes), wave):
            some = boxes[start : start + wave]
            found = self._run(some, scheduler, advance, progress)
            for (_, box), tile in zip(some, found, strict=True):
                cells = _cells_in(box, tiling.shape)
                for name, whole in maps.items():
                    whole[cells] = tile[name].reshape(len(cells), *whole.shape[1:])
                counts.append(_counted(tiling.shape, box, tile))
                progress.tiles[_name_of(box)] = tile
            progress.save_now_and_then()
        progress.save()
        _warned(self._axes, counts)
        return CellModels(tiling.dims, tiling.shape, tiling.coordinates, mapping.trimmed(maps))

    def _run(
        self, boxes: list[Any], scheduler: Scheduler, advance: Any, progress: Progress
    ) -> list[Maps]:
        """A tile that a checkpoint has is only read, to see that it is the same."""
        graph: Graph = {}
        fractions: dict[Any, float] = {}
        for index, box in boxes:
            graph |= (own := self._tile_graph(index, box, progress.is_saved))
            fits = [key for key in own if key[0] == self._key("cells")[0]]
            share = len(_cells_in(box, self.tiling.shape)) / math.prod(self.tiling.shape)
            if known := progress.tiles.get(_name_of(box)):
                key, facts = self._key("maps", *index), TaskRef(self._key("facts", *index))
                graph[key], fits = Task(key, _as_before, facts, DataNode(None, known)), [key]
            fractions |= dict.fromkeys(fits, share / len(fits))
        root = f"all-{uuid.uuid4().hex}"
        graph[root] = Task(root, list, List(*(TaskRef(self._key("maps", *i)) for i, _ in boxes)))
        return list(scheduler.reduce(graph, root, fractions, advance)[0])


def _cells_in(box: Box, shape: tuple[int, ...]) -> Array:
    """As flat indices into a grid of this ``shape``."""
    return np.asarray(np.ravel_multi_index(np.mgrid[box], shape)).ravel()


def _name_of(box: Box) -> str:
    return " ".join(f"{side.start}:{side.stop}" for side in box)


def _facts(marked: bool, tile: Tile) -> Array:
    """Its absent chunks, and its fingerprint, less a bit so that it fits an int64."""
    return np.array([tile.absent_chunks, tile.fingerprint >> 1 if marked else 0])


def _joined(shape: tuple[int, ...], facts: Array, parts: list[Maps]) -> Maps:
    flat = {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}
    return {name: v.reshape(shape + v.shape[1:]) for name, v in flat.items()} | {"facts": facts}


def _as_before(facts: Array, known: Maps) -> Maps:
    if facts[1] != known["facts"][1]:
        raise DataChangedError("the values differ")
    return known


class _Counts(NamedTuple):
    """What a tile may give cause to warn of. ``firsts`` has a cell for each kind of failure."""

    absent_chunks: int
    n_failed: int
    n_unconverged: int
    firsts: dict[int, int]  # from the cell to its status


def _counted(shape: tuple[int, ...], box: Box, tile: Maps) -> _Counts:
    status, cells = tile["status"].ravel(), _cells_in(box, shape)
    is_failed = status != Status.FITTED
    is_unconverged = ~is_failed & ~tile["converged"].ravel()
    _, places = np.unique(status, return_index=True)
    firsts = {int(cells[at]): int(status[at]) for at in places if is_failed[at]}
    return _Counts(int(tile["facts"][0]), int(is_failed.sum()), int(is_unconverged.sum()), firsts)


def _warned(axes: list[Array], counts: list[_Counts]) -> Array:
    """Warn once for all tiles. Returns the number of cells that have no model."""
    warn_of_absent_chunks(sum(each.absent_chunks for each in counts))
    remarks = []
    if n_failed := sum(each.n_failed for each in counts):
        # In the cells' order, so that the examples do not depend on the tiling.
        firsts = sorted(item for each in counts for item in each.firsts.items())
        examples = ((key_at(axes, cell), Failure.of(status)) for cell, status in firsts)
        remarks.append(failures_remark(n_failed, math.prod(map(len, axes)), examples))
    if n_unconverged := sum(each.n_unconverged for each in counts):
        remarks.append(unconverged_remark(n_unconverged))
    if remarks:
        warn(" ".join(remarks))
    return np.array(n_failed)
