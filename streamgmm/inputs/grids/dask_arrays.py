"""Plans the reading of dask arrays, so that one task reads a box of every variable."""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.core import flatten, get_dependencies
from dask.task_spec import Alias, GraphNode, List, Task, TaskRef

from streamgmm.core.arrays import Array
from streamgmm.inputs.grids.variables import Variable
from streamgmm.inputs.source import Part, Region, join_chunks


def is_dask(data: object) -> bool:
    module = sys.modules.get("dask.array")  # The import is slow, so it is left to the user.
    return module is not None and isinstance(data, module.Array)


def with_comparable_lengths(variables: list[Variable]) -> list[Variable]:
    """Compute any unknown chunk sizes, so that the rows of the variables can be matched.

    This is skipped if all have unknown lengths and equally many chunks, as after the same filter.
    """
    unknown = [any(math.isnan(size) for size in each.data.shape) for each in variables]
    if not any(unknown):
        return variables
    aligned = all(unknown) and len({each.data.numblocks[0] for each in variables}) == 1
    if aligned and not any(math.isnan(size) for each in variables for size in each.data.shape[1:]):
        return variables
    return [
        replace(each, data=each.data.copy().compute_chunk_sizes()) if needed else each
        for each, needed in zip(variables, unknown, strict=True)
    ]


def inlined(graph: dict[Any, Any], key: Any) -> Any:
    """Return the task that computes ``key``, or a reference to ``key`` if it has no task.

    The caller nests the task in the one that uses its result, so the data stays on one worker.
    """
    node = graph.get(key)
    while isinstance(node, Alias) and node.target != key:
        key, node = node.target, graph.get(node.target)
    return node if isinstance(node, Task) else TaskRef(key)


def graph_for(graph: dict[Any, Any], parts: Sequence[Part]) -> dict[Any, Any]:
    """Return the tasks of ``graph`` that these parts depend on."""
    waiting = [key for part in parts for key in List(*part.dependencies).dependencies]
    kept = {}
    while waiting:
        key = waiting.pop()
        if key in graph and key not in kept:  # Only the cluster knows a persisted chunk.
            node = kept[key] = graph[key]
            is_node = isinstance(node, GraphNode)
            waiting += node.dependencies if is_node else get_dependencies(graph, key)
    return kept


class AlignedChunks:
    """Gives a grid's dask variables the same chunks, and joins small chunks to about ``rows``."""

    def __init__(
        self, variables: Sequence[Variable], dims: tuple[str, ...], rows: int | None
    ) -> None:
        lazy = [each for each in variables if is_dask(each.data)]
        self._dims = dims
        self._chunks: dict[str, tuple[int, ...]] = {}
        for each in reversed(lazy):
            self._chunks.update(zip(each.dims, each.data.chunks, strict=True))
        for each in variables:
            self._chunks.update({d: (n,) for d, n in each.sizes.items() if d not in self._chunks})
        self._variables = [replace(each, data=self._rechunked(each)) for each in lazy]
        self.graph = _optimized_graph([each.data for each in self._variables])
        persisted = any(_is_persisted(each.data) for each in lazy)
        self._rows = None if persisted or len(dims) > 1 else rows

    def _rechunked(self, variable: Variable) -> Any:
        """Rechunk to the shared chunks along sample dimensions, and to one chunk along others."""
        chunks = {
            axis: self._chunks[dim] if dim in self._dims else -1
            for axis, dim in enumerate(variable.dims)
            if dim not in self._dims or not math.isnan(variable.data.shape[axis])
        }
        return variable.data.rechunk(chunks) if chunks else variable.data

    def boxes(self, grid: tuple[int, ...]) -> Iterator[tuple[Region | None, tuple[Any, ...]]]:
        """Yield each region of a grid of this shape, with a graph node for each dask variable."""
        known = not math.isnan(math.prod(grid))
        rows = self._rows if known else None
        sides = [list(join_chunks(self._chunks[dim], rows)) for dim in self._dims]
        for box in itertools.product(*sides):
            chosen = {dim: indices for dim, (indices, _) in zip(self._dims, box, strict=True)}
            region = Region(grid, tuple(side for _, side in box)) if known else None
            yield region, tuple(self._node(variable, chosen) for variable in self._variables)

    def _node(self, variable: Variable, chosen: dict[str, range]) -> Any:
        """Return a graph node that gives the ``chosen`` chunks of a variable as one array."""
        indices = itertools.product(*(chosen.get(dim, range(1)) for dim in variable.dims))
        keys = [(variable.data.name, *index) for index in indices]
        shared = not set(self._dims) <= set(variable.dims)
        nodes = [TaskRef(key) if shared else inlined(self.graph, key) for key in keys]
        if len(nodes) == 1:
            return nodes[0]
        return Task(None, _join, variable.dims.index(self._dims[0]), *nodes)


def reader_of(array: Any) -> Callable[[], tuple[Array, int]]:
    """Return a read that computes an array in one task. Shared chunks are computed again."""
    if _is_persisted(array):
        return partial(_computed, array, None)
    return partial(_computed, dask.optimize(array)[0], "synchronous")


def _computed(array: Any, scheduler: str | None) -> tuple[Array, int]:
    """Compute a dask array. As in ``StoredArray.read``, the 0 counts the absent chunks."""
    return array.compute(scheduler=scheduler), 0


def _is_persisted(array: Any) -> bool:
    """Return whether the chunks are held on workers. Joining them would move them."""
    distributed = sys.modules.get("distributed")
    layers = [layer for layer in array.dask.layers.values() if layer.is_materialized()]
    return distributed is not None and any(
        isinstance(next(iter(each.values()), None), distributed.Future) for each in layers
    )


def _optimized_graph(arrays: list[Any]) -> dict[Any, Any]:
    """Merge the graphs of dask arrays and optimize them together, so that they share tasks."""
    from dask.highlevelgraph import HighLevelGraph

    graph = HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays))
    keys = list(flatten([array.__dask_keys__() for array in arrays]))
    return dict(arrays[0].__dask_optimize__(graph, keys))


def _join(axis: int, *chunks: Array) -> Array:
    """Concatenate chunks, and keep the masks of masked arrays."""
    masked = any(isinstance(chunk, np.ma.MaskedArray) for chunk in chunks)
    return np.ma.concatenate(chunks, axis) if masked else np.concatenate(chunks, axis)
