"""Write predictions to a zarr store, in parallel.

One dask task predicts each piece of the input, and another task writes each chunk of the store. So
the workers write the results, which are never collected in the main process. A *box* is a
rectangular region of the output, given as one slice for each dimension.
"""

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

_ROWS_IN_A_CHUNK = 2**17  # This is used if the output is a list of rows, and not a grid.


@dataclass(frozen=True, repr=False)
class _WriteChunk:
    """A task that writes one chunk of each array, from the results of the overlapping pieces."""

    path: str
    options: dict[str, Any] | None  # fsspec's settings, for a URL
    box: Box  # the region of the output that the chunk covers
    pieces: list[tuple[Box, Box]]  # the box of each piece, and its overlap with the chunk

    def __call__(self, *results: dict[str, Any]) -> int:
        """Write the chunk. Return how many rows got the label -1, which means no component."""
        chunks = {name: self._join_pieces([each[name] for each in results]) for name in results[0]}
        for name, values in chunks.items():
            remote.retrying(partial(self._write, name, values))
        return int((chunks["label"] < 0).sum())

    def _join_pieces(self, columns: list[Any]) -> Any:
        """Build the chunk of one array. ``columns`` has that array's values for each piece."""
        trailing = columns[0].shape[1:]
        chunk = np.empty(shape_of(self.box) + trailing, columns[0].dtype)
        for (piece, overlap), column in zip(self.pieces, columns, strict=True):
            values = column.reshape(shape_of(piece) + trailing)
            chunk[shifted(overlap, self.box)] = values[shifted(overlap, piece)]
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
    """Create the store at ``path``, and write all predictions to it."""
    is_grid = job.layout.coordinates is not None or job.predictions.grid is not None
    chunks = tuple(max(n, 1) for n in shape_of(job.boxes[0])) if is_grid else (_ROWS_IN_A_CHUNK,)
    # zarr warns that text arrays and consolidated metadata are not yet standard in format 3.
    with warnings.catch_warnings(action="ignore"), refusals_of("zarr"):
        group = _create(path, options, job, chunks)
    job.n_unlabelled = _predict_and_write(path, options, job, chunks)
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
        # With this attribute, xarray shows the label -1 on a grid as a missing value.
        nodata = {"_FillValue": NO_LABEL} if name == "label" and coordinates is not None else {}
        group.create_array(
            name,
            shape=array.shape,
            chunks=chunks + array.shape[len(chunks) :],
            dtype=array.dtype,
            fill_value=array.fill,
            dimension_names=array.dims,
            attributes=array.attributes | nodata,
        )
    return group


def _predict_and_write(path: str, options: Any, job: OutputJob, chunks: tuple[int, ...]) -> int:
    """Build and run the tasks that fill the store. Return how many rows got the label -1."""
    reader, token = job.predictions.reader, uuid.uuid4().hex
    predictor_key = f"parameters-{token}"
    graph = reader.graph | {predictor_key: DataNode(predictor_key, job.predictions.predictor)}
    pieces_by_chunk: dict[tuple[int, ...], dict[Any, tuple[Box, Box]]] = {}
    for piece, box in zip(reader.pieces, job.boxes, strict=True):
        key: Any = f"predict-{token}", piece.number
        graph[key] = Task(
            key, _convert_columns, job.predictions.task(piece, None, TaskRef(predictor_key))
        )
        for index, overlap in chunks_in(box, chunks) if all(shape_of(box)) else ():
            pieces_by_chunk.setdefault(index, {})[key] = box, overlap
    writes: list[Any] = []
    chunk_boxes = dict(chunks_in(tuple(slice(0, size) for size in job.shape), chunks))
    for index, pieces in pieces_by_chunk.items():
        write = _WriteChunk(path, options, chunk_boxes[index], list(pieces.values()))
        writes.append(key := (f"write-{token}", len(writes)))
        graph[key] = Task(key, write, *map(TaskRef, pieces))
    total = f"unlabelled-{token}"
    graph[total] = Task(total, sum, List(*map(TaskRef, writes)))
    try:
        progress_shares = dict.fromkeys(writes, 1 / max(len(writes), 1))
        return int(reader.scheduler.reduce(graph, total, progress_shares, job.advance)[0])
    except PieceError as error:
        raise reader.explain(error) from None


def _convert_columns(columns: dict[str, Any]) -> dict[str, Any]:
    """Convert one piece's columns to NumPy arrays, with the types that they have in the store."""
    return {name: as_stored(name, column) for name, column in columns.items()}
