"""Write predictions to a zarr store. One task writes each chunk, on the worker with its rows."""

from __future__ import annotations

import uuid
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import zarr
from dask.task_spec import DataNode, List, Task, TaskRef

from streamgmm.cli.writers.job import OutputJob, refusals_of
from streamgmm.cli.writers.kept import as_stored
from streamgmm.core.data.auxiliary import NO_LABEL
from streamgmm.engine.tasks import PieceError
from streamgmm.grouped.cell_grid import Box, shape_of
from streamgmm.inputs.zarr.arrays import chunks_in, shifted
from streamgmm.io import remote

_ROWS_IN_A_CHUNK = 2**17  # This is used if the inputs have no common chunking.


@dataclass(frozen=True, repr=False)
class _WriteChunk:
    """Writes the chunk at ``box``, from the results of the ``pieces`` that meet it."""

    path: str
    options: dict[str, Any] | None
    box: Box
    pieces: list[tuple[Box, Box]]  # the box of each piece, and the part of it in this chunk

    def __call__(self, *results: dict[str, Any]) -> int:
        """Write the chunk, and return how many of its rows have no label."""
        chunks = {name: self._assemble([each[name] for each in results]) for name in results[0]}
        for name, values in chunks.items():
            remote.retrying(partial(self._write, name, values))
        return int((chunks["label"] < 0).sum())

    def _assemble(self, columns: list[Any]) -> Any:
        trailing = columns[0].shape[1:]
        chunk = np.empty(shape_of(self.box) + trailing, columns[0].dtype)
        for (piece, shared), column in zip(self.pieces, columns, strict=True):
            values = column.reshape(shape_of(piece) + trailing)
            chunk[shifted(shared, self.box)] = values[shifted(shared, piece)]
        return chunk

    def _write(self, name: str, values: Any) -> None:
        try:
            array = zarr.open_array(self.path, path=name, mode="r+", storage_options=self.options)
        except FileNotFoundError:
            raise FileNotFoundError(
                "A worker cannot see the output. Write to a shared disk or an object store."
            ) from None
        array[self.box] = values


def write_zarr(path: str, job: OutputJob, options: dict[str, Any] | None) -> None:
    is_grid = job.layout.coordinates is not None or job.predictions.grid is not None
    chunks = tuple(max(n, 1) for n in shape_of(job.boxes[0])) if is_grid else (_ROWS_IN_A_CHUNK,)
    # zarr warns that format 3 has not settled its text type, or consolidated metadata.
    with warnings.catch_warnings(action="ignore"), refusals_of("zarr"):
        group = _create(path, options, job, chunks)
    job.n_unlabelled = _fill(path, options, job, chunks)
    with warnings.catch_warnings(action="ignore"):
        zarr.consolidate_metadata(group.store)


def _create(path: str, options: Any, job: OutputJob, chunks: tuple[int, ...]) -> Any:
    """Create the store, with its coordinates and with empty arrays."""
    if (coordinates := job.layout.coordinates) is not None:
        sizes = dict(zip(job.layout.dims, chunks, strict=True))
        lazy = coordinates.chunk({dim: sizes[dim] for dim in coordinates.dims})
        lazy.to_zarr(path, consolidated=False, storage_options=options)
    group = zarr.open_group(path, mode="a", storage_options=options)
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


def _fill(path: str, options: Any, job: OutputJob, chunks: tuple[int, ...]) -> int:
    """Predict and write all chunks, and return how many rows have no label."""
    reader, token = job.predictions.reader, uuid.uuid4().hex
    predictor = f"parameters-{token}"
    graph = reader.graph | {predictor: DataNode(predictor, job.predictions.predictor)}
    sources: dict[tuple[int, ...], dict[Any, tuple[Box, Box]]] = {}
    for piece, box in zip(reader.pieces, job.boxes, strict=True):
        key: Any = f"predict-{token}", piece.number
        graph[key] = Task(key, _as_stored, job.predictions.task(piece, None, TaskRef(predictor)))
        for index, shared in chunks_in(box, chunks) if all(shape_of(box)) else ():
            sources.setdefault(index, {})[key] = box, shared
    writes: list[Any] = []
    chunk_boxes = dict(chunks_in(tuple(slice(0, size) for size in job.shape), chunks))
    for index, pieces in sources.items():
        write = _WriteChunk(path, options, chunk_boxes[index], list(pieces.values()))
        writes.append(key := (f"write-{token}", len(writes)))
        graph[key] = Task(key, write, *map(TaskRef, pieces))
    total = f"unlabelled-{token}"
    graph[total] = Task(total, sum, List(*map(TaskRef, writes)))
    try:
        fractions = dict.fromkeys(writes, 1 / max(len(writes), 1))
        return int(reader.scheduler.reduce(graph, total, fractions, job.advance)[0])
    except PieceError as error:
        raise reader.explain(error) from None


def _as_stored(columns: dict[str, Any]) -> dict[str, Any]:
    return {name: as_stored(name, column) for name, column in columns.items()}
