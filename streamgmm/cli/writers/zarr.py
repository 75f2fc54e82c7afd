"""Results as zarr. Each chunk is written by one task, on whichever worker holds its rows."""

from __future__ import annotations

import uuid
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import zarr as library
from dask.task_spec import DataNode, List, Task, TaskRef

from streamgmm.cli.writers.job import Job
from streamgmm.cli.writers.kept import as_stored
from streamgmm.cli.writers.layout import Box, extent_of, shape_of
from streamgmm.core.data.auxiliary import NO_LABEL
from streamgmm.engine.tasks import PieceError
from streamgmm.inputs.zarr.arrays import chunks_in, shifted
from streamgmm.io import remote

_ROWS_IN_A_CHUNK = 2**17  # where the inputs have no one chunking to follow


@dataclass(frozen=True, repr=False)
class _WriteChunk:
    """``pieces`` are the boxes of the results that it is given, each of which meets its ``box``."""

    path: str
    options: dict[str, Any] | None
    box: Box
    pieces: list[Box]

    def __call__(self, *results: dict[str, Any]) -> int:
        """Returns the number of rows with no label."""
        chunks = {name: self._chunk([each[name] for each in results]) for name in results[0]}
        for name, values in chunks.items():
            remote.retrying(partial(self._write, name, values))
        return int((chunks["label"] < 0).sum())

    def _chunk(self, columns: list[Any]) -> Any:
        trailing = columns[0].shape[1:]
        chunk = np.empty(shape_of(self.box) + trailing, columns[0].dtype)
        for piece, column in zip(self.pieces, columns, strict=True):
            shared = tuple(
                slice(max(a.start, b.start), min(a.stop, b.stop))
                for a, b in zip(piece, self.box, strict=True)
            )
            values = column.reshape(shape_of(piece) + trailing)
            chunk[shifted(shared, self.box)] = values[shifted(shared, piece)]
        return chunk

    def _write(self, name: str, values: Any) -> None:
        try:
            array = library.open_array(
                self.path, path=name, mode="r+", storage_options=self.options
            )
        except FileNotFoundError:
            raise FileNotFoundError(
                "A worker cannot see the output. Write to a shared disk or an object store."
            ) from None
        array[self.box] = values


def zarr(path: str, job: Job) -> None:
    options = job.storage_options if remote.is_url(path) else None
    is_grid = job.layout.coordinates is not None or job.predictions.grid is not None
    chunks = tuple(max(n, 1) for n in shape_of(job.boxes[0])) if is_grid else (_ROWS_IN_A_CHUNK,)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that format 3 has no settled text type, or consolidation
        group = _create(path, options, job, chunks)
    job.n_unlabelled = _fill(path, options, job, chunks)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        library.consolidate_metadata(group.store)


def _create(path: str, options: Any, job: Job, chunks: tuple[int, ...]) -> Any:
    if (coordinates := job.layout.coordinates) is not None:
        sizes = dict(zip(job.layout.dims, chunks, strict=True))
        lazy = coordinates.chunk({dim: sizes[dim] for dim in coordinates.dims})
        lazy.to_zarr(path, consolidated=False, storage_options=options)
    group = library.open_group(path, mode="a", storage_options=options)
    for name, array in job.arrays().items():
        masked = {"_FillValue": NO_LABEL} if name == "label" and coordinates is not None else {}
        group.create_array(
            name,
            shape=array.shape,
            chunks=chunks + array.shape[len(chunks) :],
            dtype=array.dtype,
            fill_value=array.fill,
            dimension_names=array.dims,
            attributes=array.attributes | masked,
        )
    return group


def _fill(path: str, options: Any, job: Job, chunks: tuple[int, ...]) -> int:
    reader, token, extent = job.predictions.reader, uuid.uuid4().hex, extent_of(job.boxes)
    shared = f"parameters-{token}"
    graph = reader.graph | {shared: DataNode(shared, job.predictions.predictor)}
    sources: dict[tuple[int, ...], list[tuple[Any, Box]]] = {}
    for piece, box in zip(reader.pieces, job.boxes, strict=True):
        key: Any = f"predict-{token}", piece.number
        graph[key] = Task(key, _as_stored, job.predictions.task(piece, None, TaskRef(shared)))
        for index, _ in chunks_in(box, chunks) if all(shape_of(box)) else ():
            sources.setdefault(index, []).append((key, box))
    writes: list[Any] = []
    for index, pieces in sources.items():
        box = tuple(
            slice(i * step, min((i + 1) * step, size))
            for i, step, size in zip(index, chunks, extent, strict=True)
        )
        write = _WriteChunk(path, options, box, [each for _, each in pieces])
        writes.append(key := (f"write-{token}", len(writes)))
        graph[key] = Task(key, write, *(TaskRef(each) for each, _ in pieces))
    total = f"unlabelled-{token}"
    graph[total] = Task(total, sum, List(*map(TaskRef, writes)))
    try:
        fractions = dict.fromkeys(writes, 1 / max(len(writes), 1))
        return int(reader.scheduler.reduce(graph, total, fractions, job.advance)[0])
    except PieceError as error:
        raise reader.explain(error) from None


def _as_stored(columns: dict[str, Any]) -> dict[str, Any]:
    return {name: as_stored(name, column) for name, column in columns.items()}
