"""Results for each row. They are computed at once for data in memory, and lazily for the rest."""

from __future__ import annotations

import itertools
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from streamgmm.core.arrays import Array
from streamgmm.core.data.auxiliary import NO_AUXILIARY, NO_LABEL, WHOLE_ROW, Auxiliary
from streamgmm.core.data.rows import Rows
from streamgmm.core.data.validation import BadValueError, validate
from streamgmm.core.estep.base import Outputs
from streamgmm.core.estep.denoising import denoised
from streamgmm.core.estep.sweeps import sweep
from streamgmm.core.estep.tails import tail_probabilities
from streamgmm.core.exceptions import InputError
from streamgmm.core.model.family import Components
from streamgmm.core.model.gaussians import only_gaussians
from streamgmm.engine.passes import Reader, warn_of_absent_chunks
from streamgmm.engine.tasks import Piece, PieceError
from streamgmm.inputs.grids.dask_arrays import graph_for
from streamgmm.inputs.grids.grid import Grid
from streamgmm.inputs.samples import Samples, auxiliary_of, sources_of
from streamgmm.inputs.source import Block

DENOISED = "denoised_mean", "denoised_sd"


@dataclass(frozen=True, repr=False)
class BlockPredictor(ABC):
    """Computes ``outputs`` for each row: label, probability, log_density or tail_probability.

    The outputs denoised_mean and denoised_sd describe the posterior of each true value. The output
    denoised has both side by side, and must be the only output.
    """

    outputs: tuple[str, ...]
    missing: str
    auxiliary: Auxiliary = field(default=NO_AUXILIARY, kw_only=True)

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The number of components and the number of features."""

    @abstractmethod
    def on_block(self, block: Block) -> dict[str, Array]:
        """Return each output for the rows of one block, by name."""

    @property
    def wanted(self) -> Outputs:
        """What the E-step must compute for these outputs."""
        return Outputs(
            log_density="log_density" in self.outputs or "tail_probability" in self.outputs,
            label="label" in self.outputs,
            responsibility="probability" in self.outputs,
        )

    def blank(self, name: str, n_rows: int) -> Array:
        """Return an output for rows that have no result: NaN, or the label -1."""
        k, d = self.shape
        widths = {"probability": (k,), "denoised": (2 * d,), **dict.fromkeys(DENOISED, (d,))}
        shape = n_rows, *widths.get(name, ())
        return np.full(shape, NO_LABEL if name == "label" else np.nan)

    def on_blocks(self, piece: int, blocks: Iterable[Block]) -> dict[str, Array]:
        """Return the outputs for the blocks of one piece, joined together."""
        parts, start = [], 0
        for block in blocks:
            warn_of_absent_chunks(block.absent_chunks)
            try:
                parts.append(self.on_block(block))
            except BadValueError as error:
                raise PieceError(piece, start, error) from None
            start += len(block.locations)
        if len(parts) == 1:
            return parts[0]
        return {
            n: np.concatenate([self.blank(n, 0), *(part[n] for part in parts)])
            for n in self.outputs
        }


@dataclass(frozen=True, repr=False)
class Predictor(BlockPredictor):
    """Computes the outputs under one mixture."""

    mixture: Components

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.mixture), self.mixture.n_features

    def on_block(self, block: Block) -> dict[str, Array]:
        return self.on_locations(block.locations)

    def on_locations(self, locations: Array) -> dict[str, Array]:
        """Return the outputs for some rows. Those that the ``missing`` policy drops are blank."""
        rows, kept, _ = validate(locations, None, self.missing, auxiliary=self.auxiliary)
        if self.outputs == ("denoised",):
            return {"denoised": self._denoised(rows, kept, len(locations))}
        swept = sweep(rows, self.mixture, **self.wanted._asdict())
        results = {
            "label": swept.label,
            "probability": swept.responsibility,
            "log_density": swept.log_density,
        }
        if "tail_probability" in self.outputs:
            gaussians = only_gaussians(self.mixture, "A tail probability")
            results["tail_probability"] = tail_probabilities(gaussians, rows, swept.log_density)
        if kept is not None:
            for name in set(results) & set(self.outputs):
                whole = self.blank(name, len(locations))
                whole[kept] = results[name]
                results[name] = whole
        if DENOISED[0] in self.outputs:
            both = self._denoised(rows, kept, len(locations))
            results |= dict(zip(DENOISED, np.hsplit(both, 2), strict=True))
        return {name: results[name] for name in self.outputs}

    def _denoised(self, rows: Rows, kept: Array | None, n_rows: int) -> Array:
        """Return the posterior means and standard deviations side by side, for all ``n_rows``.

        ``kept`` has the indices of the usable ``rows``. Under "marginalize", a row with no values
        gets the mean and standard deviation of the whole mixture.
        """
        gaussians = only_gaussians(self.mixture, "Denoising")
        if kept is None:
            return np.hstack(denoised(rows, gaussians))
        whole = self.blank("denoised", n_rows)
        if self.missing == "marginalize":
            mean, covariance = self.mixture.overall()
            whole[:] = np.r_[mean, np.sqrt(covariance.diagonal())]
        whole[kept] = np.hstack(denoised(rows, gaussians))
        return whole


@dataclass(frozen=True, repr=False)
class _PredictPiece:
    """The task that predicts one piece. ``supplied`` has the values of its dask dependencies."""

    piece: Piece
    passthrough: Callable[[], dict[str, Any]] = dict  # It reads the passthrough columns.

    def __call__(self, predictor: BlockPredictor, *supplied: Any) -> dict[str, Any]:
        results = predictor.on_blocks(self.piece.number, self.piece.part.read(*supplied))
        return self.passthrough() | results


@dataclass(frozen=True, repr=False)
class _LazyChunk:
    """Computes one chunk of a lazy result. It writes its own errors, as no ``Reader`` sees them."""

    piece: Piece
    source_name: str
    token: str

    def __dask_tokenize__(self) -> Any:
        """Return a cheap identifier, or dask would hash a pickle that may hold all the rows."""
        return self.token, self.piece.number

    def __call__(self, predictor: BlockPredictor, *supplied: Any) -> Array:
        region = self.piece.part.region
        try:
            (values,) = _PredictPiece(self.piece)(predictor, *supplied).values()
        except PieceError as error:
            if region:
                row = region.positions(np.array([error.row]))[0]
            else:
                row = f"{error.row} of chunk {error.piece}"
            column, problem = error.bad.column, error.bad.problem
            what = "sample" if column == WHOLE_ROW else f"value in column {column}"
            raise InputError(f"The {what} at row {row} of {self.source_name} {problem}") from None
        return values.reshape(region.shape + values.shape[1:]) if region else values


class Predictions:
    """Applies a predictor to an input. A grid with coordinates may always have missing values.

    ``passthrough_for`` returns a function that reads a piece's passthrough columns.
    """

    def __init__(
        self,
        samples: Samples,
        predictor: BlockPredictor,
        passthrough_for: Callable[[Piece], Callable[[], dict[str, Any]]] = lambda _: dict,
    ) -> None:
        first, *others = sources_of(samples)
        self.grid = first if isinstance(first, Grid) and not others else None
        are_grids = all(getattr(each, "coordinates", None) for each in (first, *others))
        if predictor.missing == "raise" and are_grids:
            predictor = replace(predictor, missing="drop")
        self.passthrough_for = passthrough_for
        self.predictor = replace(predictor, auxiliary=auxiliary_of(samples))
        width = max(predictor.blank(name, 1).size for name in predictor.outputs)
        self.reader = Reader(samples, predictor.missing, width)

    def task(self, piece: Piece, key: Any = None, predictor: Any = None) -> Task:
        """Return the task for one piece. ``predictor`` may refer to a node that tasks share."""
        compute = _PredictPiece(piece.detached(), self.passthrough_for(piece))
        return Task(key, compute, predictor or self.predictor, *piece.part.dependencies)

    def in_order(self) -> Iterator[tuple[Piece, dict[str, Any]]]:
        """Yield each piece with its outputs, one entry a row. Only a few are in memory at once."""
        reader = self.reader
        results = reader.in_order(self.task)
        if len(reader.pieces) == 1 and reader.in_memory:
            results = (
                _PredictPiece(p, self.passthrough_for(p))(self.predictor) for p in reader.pieces
            )
        try:
            yield from zip(reader.pieces, results, strict=True)
        except PieceError as error:
            raise reader.explain(error) from None

    def result(self, labelled: bool = True) -> Any:
        """Return the only output. If ``labelled``, it gets the input's index or coordinates."""
        (name,), (source, *others) = self.predictor.outputs, self.reader.sources
        values = self._eager(name) if self.reader.in_memory else self._lazy(name)
        return source.label(values, name) if labelled and not others else values

    def of_first_input(self) -> Any:
        """Return the output for the first input alone, lazily, with its index or coordinates."""
        (name,), pieces = self.predictor.outputs, [p for p in self.reader.pieces if not p.source]
        return self.reader.sources[0].label(self._lazy_array(name, pieces), name)

    def _eager(self, name: str) -> Array:
        """Compute one output now, as a NumPy array. For a grid, it has the grid's shape."""
        like = self.predictor.blank(name, 0)
        if self.grid is None or len(self.reader.pieces) == 1:
            flat = [results[name] for _, results in self.in_order()]
            values = flat[0] if len(flat) == 1 else np.concatenate(flat)
            return values.reshape(self.grid.shape + like.shape[1:]) if self.grid else values
        whole = np.empty(self.grid.shape + like.shape[1:], like.dtype)

        def fill(piece: Piece) -> None:
            """Write one piece's results into its region of the grid."""
            assert piece.part.region is not None
            target = whole[piece.part.region.box]
            target[...] = _PredictPiece(piece)(self.predictor)[name].reshape(target.shape)

        graph = {
            ("fill", p.number): Task(("fill", p.number), partial(fill, p))
            for p in self.reader.pieces
        }
        try:
            self.reader.scheduler.compute(graph, list(graph))
        except PieceError as error:
            raise self.reader.explain(error) from None
        return whole

    def _lazy(self, name: str) -> Any:
        """Return one output as a dask array. Several inputs are flattened and concatenated."""
        import dask.array as da

        by_source = itertools.groupby(self.reader.pieces, key=lambda piece: piece.source)
        first, *others = (self._lazy_array(name, list(pieces)) for _, pieces in by_source)
        if not others:
            return first
        trailing = self.predictor.blank(name, 0).shape[1:]
        ndim = len(trailing) + 1
        flat = [a if a.ndim == ndim else a.reshape(-1, *trailing) for a in (first, *others)]
        return da.concatenate(flat)

    def _lazy_array(self, name: str, pieces: list[Piece]) -> Any:
        """Return a dask array for the pieces of one input, in the shape of its grid."""
        import dask.array as da

        like, regions = self.predictor.blank(name, 0), [piece.part.region for piece in pieces]
        if regions[0] and len(regions[0].grid) > 1:
            sides = [
                sorted({(r.box[axis].start, r.box[axis].stop) for r in regions if r})
                for axis in range(len(regions[0].grid))
            ]
            chunks = [tuple(stop - start for start, stop in side) for side in sides]
        else:
            chunks = [tuple(region.n_rows if region else np.nan for region in regions)]  # type: ignore[misc]
        chunks += [(size,) for size in like.shape[1:]]
        token = uuid.uuid4().hex
        shared, array_name = f"parameters-{token}", f"{name}-{token}"
        graph = graph_for(self.reader.graph, [piece.part for piece in pieces])
        graph[shared] = DataNode(shared, self.predictor)
        indices = itertools.product(*(range(len(c)) for c in chunks))
        for index, piece in zip(indices, pieces, strict=True):
            compute = _LazyChunk(piece.detached(), self.reader.sources[piece.source].name, token)
            key = array_name, *index
            graph[key] = Task(key, compute, TaskRef(shared), *piece.part.dependencies)
        return da.Array(
            graph, array_name, tuple(chunks), meta=np.empty((0,) * len(chunks), like.dtype)
        )
