"""What one task does: it reads its parts, validates each block, applies the job and adds up."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from streamgmm._version import __version__
from streamgmm.core.arrays import Array
from streamgmm.core.data.auxiliary import NO_AUXILIARY, Auxiliary
from streamgmm.core.data.rows import Rows
from streamgmm.core.data.validation import BadValueError, Tally, fingerprint, validate
from streamgmm.core.exceptions import InputError
from streamgmm.engine.scheduling import version_mismatch
from streamgmm.inputs.source import Block, Part

# Given the usable rows of a block and a function for their positions in the whole input,
# a job returns a result that can be added to another with ``+``.
Job = Callable[[Rows, Callable[[], Array]], Any]
# Given what a task has kept so far (at first None), and the rows and positions of one more block,
# a keeper returns what the task keeps now.
Keeper = Callable[[Any, Rows, Array], Any]


class Piece(NamedTuple):
    """A part of input number ``source``, with its ``number`` among the parts of all inputs.

    The positions of its rows start at ``origin``.
    """

    number: int
    source: int
    part: Part
    origin: int

    def positions(self, rows: Array) -> Array:
        """Return the positions of some of its rows in the whole input."""
        return self.origin + (self.part.region.positions(rows) if self.part.region else rows)

    def detached(self) -> Piece:
        """Return the piece without its dask dependencies, which its task gets as arguments."""
        return self._replace(part=self.part._replace(dependencies=()))


class PieceError(InputError):
    """A ``bad`` value, in a block that begins at the row ``start`` of a piece."""

    def __init__(self, piece: int, start: int, bad: BadValueError) -> None:
        super().__init__(piece, start, bad)
        self.piece, self.row, self.bad = piece, start + bad.row, bad


class Outcome(NamedTuple):
    """The count of the rows seen, and a job's result, which is None until a row is usable."""

    tally: Tally
    result: Any
    kept: Any = None  # These are the rows that one task keeps. ``combine`` drops them.


def combine(*outcomes: Outcome) -> Outcome:
    """Add outcomes from left to right, so that the rounding is the same on every scheduler."""
    tally, result, _ = outcomes[0]
    for other in outcomes[1:]:
        tally += other.tally
        if other.result is not None:
            result = other.result if result is None else result + other.result
    return Outcome(tally, result)


@dataclass(frozen=True, repr=False)
class Work:
    """The job and the options that every task of a pass shares."""

    job: Job | None
    missing: str
    logarithmic: bool  # The weights are given as logarithms.
    fingerprinted: bool  # Each block gets a checksum, to detect data that changes.
    read_ahead: bool
    largest_weight: float = 0.0  # A negative weight that is tiny beside this counts as zero.
    auxiliary: Auxiliary = NO_AUXILIARY
    keeper: Keeper | None = None
    version: str = __version__

    def on_block(self, block: Block, piece: Piece, start: int, before: Outcome) -> Outcome:
        """Validate a block, run the job and the keeper on it, and add the outcome to ``before``.

        The block begins at row ``start`` of the ``piece``.
        """
        try:
            options = self.missing, self.logarithmic, self.largest_weight, self.auxiliary
            rows, kept, tally = validate(block.locations, block.weights, *options)
        except BadValueError as error:
            raise PieceError(piece.number, start, error) from None

        @cache
        def positions() -> Array:
            return piece.positions(start + (np.arange(len(rows)) if kept is None else kept))

        mark = fingerprint(block.locations, block.weights) if self.fingerprinted else 0
        tally = replace(tally, fingerprint=mark, absent_chunks=block.absent_chunks)
        result = self.job(rows, positions) if self.job and len(rows) else None
        held = before.kept
        if self.keeper and len(rows):
            held = self.keeper(held, rows, positions())
        return combine(before, Outcome(tally, result))._replace(kept=held)


@dataclass(frozen=True, repr=False)
class Reduce:
    """The task that reads consecutive pieces, and adds up the outcomes of their blocks.

    Its arguments after ``work`` are the pieces' dask dependencies; ``counts`` has how many each
    piece takes.
    """

    pieces: Sequence[Piece]
    counts: Sequence[int]

    @classmethod
    def of(cls, pieces: Sequence[Piece]) -> Reduce:
        counts = [len(piece.part.dependencies) for piece in pieces]
        return cls([piece.detached() for piece in pieces], counts)

    def __call__(self, work: Work, *supplied: Any) -> Outcome:
        if work.version != __version__:  # The worker joined after the client's check.
            raise version_mismatch(__version__, "A worker", work.version)
        blocks = self._blocks(supplied)
        total = Outcome(Tally(), None)
        for block, piece, start in _read_ahead(blocks) if work.read_ahead else blocks:
            total = work.on_block(block, piece, start, total)
            del block  # This frees it before the next is read.
        return total

    def _blocks(self, supplied: Sequence[Any]) -> Iterator[tuple[Block, Piece, int]]:
        """Yield each block, its piece, and the row of the piece at which the block begins."""
        for piece, count in zip(self.pieces, self.counts, strict=True):
            start, own, supplied = 0, supplied[:count], supplied[count:]
            for block in piece.part.read(*own):
                yield block, piece, start
                start += len(block.locations)
                del block


def _read_ahead(items: Iterator[Any]) -> Iterator[Any]:
    """Yield the same items, and fetch each while the one before is in use."""
    with ThreadPoolExecutor(1, "streamgmm-read") as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item
