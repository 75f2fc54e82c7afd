"""Passes over the data. Each maps a job over the blocks, and reduces in a fixed tree."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

from dask.task_spec import DataNode, List, Task, TaskRef

from streamgmm.core.data.auxiliary import WHOLE_ROW
from streamgmm.core.data.validation import NegativeWeightError
from streamgmm.core.exceptions import InputError, NoDataError
from streamgmm.core.notices import warn
from streamgmm.engine.persisted import Persisted
from streamgmm.engine.scheduling import Graph, Scheduler
from streamgmm.engine.tasks import Job, Keeper, Outcome, Piece, PieceError, Reduce, Work, combine
from streamgmm.inputs.grids.dask_arrays import graph_for
from streamgmm.inputs.samples import Samples, auxiliary_of, is_logarithmic, plans_of, sources_of
from streamgmm.inputs.source import Block

_FAN_IN = 4  # A merge adds this many results. Dask's own number depends on its configuration.
_MOST_TASKS = 1536  # With this limit, scheduling a pass takes only seconds for any data.
_RUN = 4  # A task reads this many stored parts, so it can read ahead, and dask has less to do.
_TASKS_TO_BALANCE = 128  # With fewer tasks, workers are idle while the last one finishes.
_UNKNOWN_STRIDE = 2**36  # The positions of parts of unknown length start this far apart.

Progress = Callable[[float], None]


class Reader:
    """Divides the input into pieces once, and then runs any number of jobs over them.

    ``output_width`` is the number of values that a prediction gives for each row.
    """

    def __init__(self, samples: Samples, missing: str, output_width: int | None = None) -> None:
        self.samples, self.missing, self.sources = samples, missing, sources_of(samples)
        self.pieces: list[Piece] = []
        self.graph: Graph = {}
        origin = 0
        for index, plan in enumerate(plans_of(samples, output_width)):
            self.graph |= plan.graph
            for part in plan.parts:
                origin += 0 if part.region else _UNKNOWN_STRIDE
                self.pieces.append(Piece(len(self.pieces), index, part, origin))
            rows = self.sources[index].n_rows
            origin += _UNKNOWN_STRIDE if rows is None else rows
        self.largest_weight: float | None = None
        self.portable = all(source.portable for source in self.sources)
        self.in_memory = all(source.in_memory for source in self.sources)
        self.scheduler = Scheduler(self.portable)
        self._remote = any(source.remote for source in self.sources)

    def run(self, job: Job | None, progress: Progress | None = None) -> Outcome:
        """Make one pass. As each task finishes, ``progress`` gets that task's share of the pass."""
        return self.run_and_keep(job, None, progress, fingerprinted=False)[0]

    def run_and_keep(
        self, job: Job | None, keeper: Keeper | None, progress: Progress | None, fingerprinted: bool
    ) -> tuple[Outcome, Persisted]:
        """Make one pass, and also return the rows that the ``keeper`` chose in each task."""
        work = replace(self._work(job, fingerprinted, self._remote), keeper=keeper)
        try:
            return self._reduce(self.pieces, work, progress)
        except PieceError as error:
            if self.reconsiders(error):
                return self.run_and_keep(job, keeper, progress, fingerprinted)
            raise self.explain(error) from None

    def run_work(self, work: Work, progress: Progress | None = None) -> Outcome:
        """Make one pass, for work that validates the blocks itself."""
        return self._reduce(self.pieces, replace(work, read_ahead=self._remote), progress)[0]

    @property
    def n_rows(self) -> int | None:
        return self.samples.n_rows

    @property
    def n_tasks(self) -> int:
        return len(self._runs(self.pieces)) if self.pieces else 0

    def _work(self, job: Job | None, fingerprinted: bool, read_ahead: bool) -> Work:
        """Return the job together with the options for validating this input."""
        logarithmic, largest = is_logarithmic(self.samples), self.largest_weight or 0.0
        auxiliary = auxiliary_of(self.samples)
        return Work(job, self.missing, logarithmic, fingerprinted, read_ahead, largest, auxiliary)

    def reconsiders(self, error: PieceError) -> bool:
        """Return whether to retry after this error, as a negative weight may be a rounding error.

        That depends on the largest weight in all of the data. This method finds and stores it,
        which takes a pass, so it does that at most once.
        """
        if self.largest_weight is not None or not isinstance(error.bad, NegativeWeightError):
            return False
        self.largest_weight = max(self.in_order(partial(_task_on_blocks, _largest_weight)))
        return True

    def _reduce(
        self, pieces: Sequence[Piece], work: Work, progress: Progress | None = None
    ) -> tuple[Outcome, Persisted]:
        """Build and run the graph of one pass over these pieces."""
        if not pieces or (len(pieces) == 1 and self.in_memory and self.scheduler.is_default):
            outcome = Reduce.of(pieces)(work)
            return combine(outcome), Persisted([outcome.kept])
        token = uuid.uuid4().hex
        shared = f"parameters-{token}"
        graph = self.graph | {shared: DataNode(shared, work)}
        fractions, held = {}, []
        for i, run in enumerate(self._runs(pieces)):
            key: Any = (f"statistics-{token}", i)
            nodes = [node for piece in run for node in piece.part.dependencies]
            # A task with data elsewhere has its own copy of ``work``, so dask moves no data.
            parameters = DataNode(None, work) if List(*nodes).dependencies else TaskRef(shared)
            read = (f"read-{token}", i) if work.keeper else key
            graph[read] = Task(read, Reduce.of(run), parameters, *nodes)
            if work.keeper:  # The kept rows are split off here, so that they do not go up the tree.
                held.append(kept := (f"kept-{token}", i))
                graph[kept] = Task(kept, attrgetter("tally.fingerprint", "kept"), TaskRef(read))
                graph[key] = Task(key, combine, TaskRef(read))
            fractions[key] = len(run) / len(pieces)
        numbers = itertools.count()

        def merge(*group: Any) -> Any:
            key = f"merge-{token}", next(numbers)
            graph[key] = Task(key, combine, *map(TaskRef, group))
            return key

        root = up_the_tree(merge, list(fractions))
        outcome, values = self.scheduler.reduce(graph, root, fractions, progress, held)
        return outcome, Persisted(values, self.scheduler.client if held else None).verified()

    def _runs(self, pieces: Sequence[Piece]) -> list[Sequence[Piece]]:
        """Return the pieces of each task. A piece that dask supplies gets a task of its own."""
        length = -(-len(pieces) // _MOST_TASKS)
        if not self.in_memory:
            least_tasks = _RUN if self._remote else _TASKS_TO_BALANCE
            length = max(length, min(_RUN, len(pieces) // least_tasks))
        if any(piece.part.dependencies for piece in pieces):
            length = 1
        return [pieces[i : i + length] for i in range(0, len(pieces), length)]

    def explain(self, error: PieceError) -> InputError:
        """Return an error that tells the user where the first bad value of the input is.

        Tasks finish in any order, so the earlier pieces are read again to check and count them.
        """
        check = self._work(None, False, False)
        while True:
            piece = self.pieces[error.piece]
            own = [each for each in self.pieces[: error.piece] if each.source == piece.source]
            try:
                self._reduce(self.pieces[: error.piece - len(own)], check)
                return self.describe(error, self._reduce(own, check)[0].tally.n_rows + error.row)
            except PieceError as earlier:
                error = earlier

    def describe(self, error: PieceError, row: int) -> InputError:
        """Return the error for a bad value in this row of its input."""
        piece, bad = self.pieces[error.piece], error.bad
        return self._bad_value(piece, self._place(piece, error.row, row), bad.column, bad.problem)

    def describe_at(self, position: int, column: int | None, problem: str) -> InputError:
        """Return the error for a bad value in the row at this position."""
        return self._bad_value(self._at(position)[0], self.where(position), column, problem)

    def where(self, position: int) -> str:
        """Return the place where a user would look for the row at this position."""
        return self._place(*self._at(position))

    def _at(self, position: int) -> tuple[Piece, int, int | str]:
        """Return a position's piece, its row in that piece, and its row in the input."""
        for piece in reversed(self.pieces):
            row, region = position - piece.origin, piece.part.region
            if row >= 0 and not region:
                return piece, row, f"{row} of chunk {piece.number}"
            if region and (inside := region.row_at(row)) >= 0:
                return piece, inside, row
        raise IndexError(position)

    def _place(self, piece: Piece, row_in_piece: int, row: Any) -> str:
        """Return words that say where a row is, with the name of its input."""
        source = self.sources[piece.source]
        return f"{source.locate(piece.part, row_in_piece, row)} of {source.name}"

    def _bad_value(self, piece: Piece, where: str, column: int | None, problem: str) -> InputError:
        """Return the error for a bad value. A ``column`` of None means the row's weight."""
        if column is None:
            kind = "log-weight" if is_logarithmic(self.samples) else "sample weight"
            return InputError(f"The {kind} at {where} {problem}")
        if column == WHOLE_ROW:
            return InputError(f"The sample at {where} {problem}")
        features = self.sources[piece.source].features
        name = repr(features[column]) if features else column
        return InputError(f"The value in column {name} at {where} {problem}")

    def in_order(self, task: Callable[[Piece], Task]) -> Iterator[Any]:
        """Yield the result of each piece's task in order, with only a few held at once."""
        wave = 2 * self.scheduler.n_threads
        for start in range(0, len(self.pieces), wave):
            pieces = self.pieces[start : start + wave]
            token = f"piece-{uuid.uuid4().hex}"
            keys = [(token, piece.number) for piece in pieces]
            graph = graph_for(self.graph, [piece.part for piece in pieces])
            for key, piece in zip(keys, pieces, strict=True):
                node = task(piece)
                graph[key] = Task(key, node.func, *node.args)
            yield from self.scheduler.compute(graph, keys)

    def blocks(self) -> Iterator[tuple[Piece, Block]]:
        """Yield every block in order, in this process."""
        if any(piece.part.dependencies for piece in self.pieces):
            listed = self.in_order(partial(_task_on_blocks, list))
        else:
            listed = (piece.part.read() for piece in self.pieces)
        for piece, blocks in zip(self.pieces, listed, strict=True):
            for block in blocks:
                yield piece, block


def up_the_tree(merge: Callable[..., Any], items: list[Any]) -> Any:
    """Merge the items in a fixed tree, so that the rounding is the same wherever it is done."""
    while len(items) > 1:
        items = [merge(*items[i : i + _FAN_IN]) for i in range(0, len(items), _FAN_IN)]
    return items[0]


def _task_on_blocks(function: Callable[[Iterable[Block]], Any], piece: Piece) -> Task:
    """Return a task that applies a function to the blocks of a piece."""
    return Task(None, function, Task(None, piece.part.read, *piece.part.dependencies))


def _largest_weight(blocks: Iterable[Block]) -> float:
    weights = (block.weights for block in blocks if block.weights is not None)
    return max((float(each.max(where=each > 0, initial=0)) for each in weights), default=0.0)


def check_usable(outcome: Outcome) -> None:
    """Refuse data that has nothing to fit or score."""
    tally = outcome.tally
    if not tally.n_rows:
        raise NoDataError(
            "Found 0 sample(s) while a minimum of 1 is required: the data has no rows."
        )
    if not tally.n_used and tally.n_dropped:
        raise NoDataError("Every row with a positive weight has missing values, so none is left.")
    if not tally.n_used:
        raise NoDataError("All sample weights are zero. At least one weight must be positive.")


def warn_of_absent_chunks(count: int) -> None:
    if count:
        warn(
            f"{count:,} chunk{'s are' if count > 1 else ' is'} absent from the store and "
            "read as its fill value. That is right only if the data there really is the fill "
            "value. If not, write it again, or use a fill value of NaN.",
        )
