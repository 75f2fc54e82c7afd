"""Feeds any input to a stream. It can score each row before that row is learned."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.auxiliary import NO_LABEL, Auxiliary, problems_of
from streamgmm.core.data.validation import BadValueError, ValidRows, as_floats, validate
from streamgmm.core.exceptions import InputError
from streamgmm.core.limits import MAX_MAGNITUDE
from streamgmm.engine.passes import Reader, warn_of_absent_chunks
from streamgmm.engine.predictions import Predictor
from streamgmm.engine.tasks import Piece, PieceError
from streamgmm.inputs.columns.times import IS_NO_TIME
from streamgmm.inputs.samples import Samples, auxiliary_of, is_logarithmic, times_given
from streamgmm.inputs.source import Block
from streamgmm.online.stream import Stream

_MOST_DIRECT = 2**22  # An array of at most this many values is validated without a ``Reader``.


class RowScores(NamedTuple):
    """Each row's scores under the model from before that row was learned."""

    label: Array
    log_density: Array
    tail_probability: Array


def unscored(n_rows: int) -> RowScores:
    """Return the scores of rows that have no model, as in the warm-up: -1, NaN and NaN."""
    return RowScores(np.full(n_rows, NO_LABEL), np.full(n_rows, np.nan), np.full(n_rows, np.nan))


def learn_batch(
    stream: Stream,
    locations: Array,
    batch: ValidRows,
    missing: str,
    scored: bool,
    times: Array | None = None,
) -> tuple[Stream, RowScores | None]:
    """Learn a validated batch. Return the new stream and, if ``scored``, each row's scores.

    ``locations`` has all of the batch's rows, including those that validation dropped.
    """
    stream, models = stream.add(batch, times)
    if not scored:
        return stream, None
    scores, start, auxiliary = unscored(len(locations)), 0, batch.rows.auxiliary
    if batch.kept is not None:  # A row of zero weight may have bad values. Treat them as missing.
        locations = np.where(np.abs(locations) <= np.float64(MAX_MAGNITUDE), locations, np.nan)
        for problem in problems_of(locations, auxiliary, allows_missing=True):
            locations[problem.rows] = np.nan
    policy = "drop" if missing == "raise" else missing
    for done, mixture in models:
        stop = len(locations)
        if done < len(batch.rows):
            stop = done if batch.kept is None else batch.kept[done]
        if mixture is not None and stop > start:
            predictor = Predictor(RowScores._fields, policy, mixture, auxiliary=auxiliary)
            results = predictor.on_locations(locations[start:stop])
            for whole, part in zip(scores, results.values(), strict=True):
                whole[start:stop] = part
        start = stop
    return stream, scores


def validated_directly(
    X: Any, weights: Any, stream: Stream, missing: str
) -> tuple[Array, ValidRows] | None:
    """Validate a small NumPy batch quickly. Return None for any other input, or for a bad value."""
    try:
        if type(X) is list and X and type(X[0]) in (list, tuple):
            X = np.array(X)
        weights = np.array(weights) if type(weights) is list else weights
    except ValueError:  # The rows differ in length.
        return None
    if not _is_small_array(X) or X.shape[1:] != (stream.settings.n_features,):
        return None
    if weights is not None and not (_is_small_array(weights) and weights.shape == X.shape[:1]):
        return None
    locations, alpha = as_floats(X), None if weights is None else as_floats(weights)
    try:
        return locations, validate(locations, alpha, missing)
    except BadValueError:
        return None


def _is_small_array(array: Any) -> bool:
    return type(array) is np.ndarray and array.dtype.kind in "biuf" and array.size <= _MOST_DIRECT


def validation_options(reader: Reader) -> tuple[str, bool, float, Auxiliary]:
    """Return the arguments of ``validate`` that follow the rows and their weights."""
    samples, largest = reader.samples, reader.largest_weight or 0.0
    return reader.missing, is_logarithmic(samples), largest, auxiliary_of(samples)


def _validated(reader: Reader, block: Block, piece: Piece, start: int) -> ValidRows:
    """Validate a block that begins at row ``start`` of a piece. An error says where the row is."""
    try:
        return validate(block.locations, block.weights, *validation_options(reader))
    except BadValueError as bad:
        error = PieceError(piece.number, start, bad)
    if reader.reconsiders(error):
        return _validated(reader, block, piece, start)
    raise reader.explain(error)


def validated_blocks(reader: Reader) -> Iterator[tuple[Block, ValidRows, Callable[[Array], Array]]]:
    """Yield each block, its usable rows, and a function from row indices to input positions.

    Times that the user gave separately are added to the blocks. Every usable row must have one.
    """
    absent, current, start, n_rows = 0, None, 0, 0
    times = times_given(reader.samples)
    for piece, block in reader.blocks():
        if piece is not current:
            current, start = piece, 0
        size, positions = len(block.locations), partial(_positions, piece, start)
        n_rows += size
        if times is not None:
            if n_rows > len(times):
                raise InputError(f"There are {len(times):,} times, but more rows.")
            block = block._replace(times=times[n_rows - size : n_rows])
        batch = _validated(reader, block, piece, start)
        if block.times is not None:
            used = np.arange(size) if batch.kept is None else batch.kept
            if len(timeless := used[np.isnan(block.times[used])]):
                where = reader.where(positions(timeless[:1])[0])
                raise InputError(f"The time at {where} {IS_NO_TIME}.")
        yield block, batch, positions
        start += size
        absent += block.absent_chunks
    if times is not None and n_rows < len(times):
        raise InputError(f"There are {len(times):,} times, but {n_rows:,} rows.")
    warn_of_absent_chunks(absent)


def _positions(piece: Piece, start: int, rows: Array) -> Array:
    """Return the input positions of these rows of a block that begins at row ``start``."""
    return piece.positions(start + rows)


def joined(scores: Iterable[RowScores | None]) -> RowScores:
    """Concatenate the scores of several blocks, skipping any that are None."""
    return RowScores(*map(np.concatenate, zip(unscored(0), *filter(None, scores), strict=True)))


def learn_samples(
    stream: Stream, samples: Samples, missing: str, scored: bool
) -> tuple[Stream, RowScores | None]:
    """Learn the samples one block at a time."""
    scores = []
    for block, batch, _ in validated_blocks(Reader(samples, missing)):
        stream, part = learn_batch(stream, block.locations, batch, missing, scored, block.times)
        scores.append(part)
    return stream, joined(scores) if scored else None
