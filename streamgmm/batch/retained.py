"""The rows that a fit keeps from its first read: all of them if they fit, or else a fraction."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.rows import Rows
from streamgmm.core.data.validation import Tally
from streamgmm.engine.passes import Progress, up_the_tree
from streamgmm.engine.persisted import Persisted
from streamgmm.engine.tasks import Job, Outcome, combine
from streamgmm.search.sampling import is_drawn

_ALL_WITHIN = 0.9  # All rows are kept if they fit in this fraction of the room.
_LEVELS = 8 / 7  # All levels together have this many times the rows of the top level.
# The top level has this fraction of the data, so that a solve on it costs as much as a pass or two.
# If there is room, it has at least this many rows. Data of up to twice as many is taken whole.
_TOP_FRACTION, _TOP_ROWS = 1 / 16, 2**19


def room_for(n_bytes: int, n_features: int) -> float:
    """Return how many rows fit in these bytes, each with its weight and position."""
    return n_bytes / (8 * (n_features + 2))


def top_fraction(n_rows: int, room: float) -> float:
    """Return the fraction of the data that goes into the largest subsample (the top level).

    The levels are copies of retained rows, so both must fit in a ``room`` of this many rows.
    """
    most = (room - n_rows) / _LEVELS if n_rows <= _ALL_WITHIN * room else room / (1 + _LEVELS)
    wanted = 1.0 if n_rows <= 2 * _TOP_ROWS else max(_TOP_FRACTION, _TOP_ROWS / n_rows)
    return min(wanted, most / n_rows)


class KeptRows(NamedTuple):
    """A share: the rows that one task keeps, which are a ``fraction`` of each of its blocks.

    Each of the ``blocks`` is a pair of rows and their positions in the input.
    """

    blocks: list[tuple[Rows, Array]]
    fraction: float

    def thinned(self, fraction: float, seed: int) -> KeptRows:
        """Return only the rows that belong to a random sample of this smaller ``fraction``."""
        blocks = []
        for rows, positions in self.blocks:
            index = np.flatnonzero(is_drawn(positions, seed, fraction))
            blocks.append((rows.take(index), positions[index]))
        return KeptRows(blocks, fraction)


@dataclass(frozen=True)
class Keeping:
    """The rule for which rows a task keeps in memory: a random ``fraction`` of them.

    The fraction is halved whenever the task holds more than ``most`` rows.
    """

    fraction: float
    most: float
    seed: int

    @classmethod
    def within(
        cls, room: float, n_rows: int | None, n_tasks: int, in_memory: bool, seed: int
    ) -> Keeping:
        """Return the rule that keeps at most ``room`` rows. ``n_rows`` is None if it is unknown."""
        if n_rows is None:
            return cls(1.0, _ALL_WITHIN * room / max(n_tasks, 1), seed)
        if n_rows <= _ALL_WITHIN * room and not in_memory:
            return cls(1.0, np.inf, seed)
        return cls(top_fraction(max(n_rows, 1), room), np.inf, seed)

    def of(self, share: KeptRows | None) -> KeptRows | None:
        """Return a task's kept rows, reduced to this rule's fraction if they are more."""
        if share and share.fraction > self.fraction:
            return share.thinned(self.fraction, self.seed)
        return share

    def __call__(self, kept: KeptRows | None, rows: Rows, positions: Array) -> KeptRows:
        """Add a random fraction of one more block to the rows that a task has kept."""
        fraction = kept.fraction if kept else self.fraction
        # Thinning also copies the rows, which may be a view of a far larger array.
        new = KeptRows([(rows, positions)], 1).thinned(fraction, self.seed)
        return self.joined([kept, new] if kept else [new])

    def joined(self, shares: list[KeptRows]) -> KeptRows:
        """Join several sets of kept rows at their smallest fraction, within the limit ``most``."""
        fraction = min(each.fraction for each in shares)
        alike = (s if s.fraction == fraction else s.thinned(fraction, self.seed) for s in shares)
        kept = KeptRows([block for each in alike for block in each.blocks], fraction)
        while sum(len(each) for each, _ in kept.blocks) > self.most:
            kept = kept.thinned(kept.fraction / 2, self.seed)
        return kept


@dataclass(frozen=True, eq=False)
class Retained:
    """The rows that all tasks kept. A share is one task's ``KeptRows``, or None if it has none."""

    shares: Persisted
    keeping: Keeping

    @cached_property
    def fraction(self) -> float:
        """The fraction of its rows that every task has kept."""
        if self.keeping.most == np.inf:
            return self.keeping.fraction
        return float(min(self.shares.gather(_fraction_of)))

    @cached_property
    def spans(self) -> Array:
        """The first and last position of each share."""
        return np.array(list(self.shares.gather(_span_of)))

    def thinned(self, fraction: float) -> Retained:
        """Keep at most this ``fraction``, for data whose length was unknown before the read."""
        if self.fraction == 1 or self.keeping.most == np.inf:
            return self
        keeping = Keeping(min(fraction, self.fraction), np.inf, self.keeping.seed)
        return Retained(self.shares.mapped(keeping.of), keeping)

    def apply(self, job: Job, progress: Progress | None) -> Any:
        """Return exactly what a pass of this job would give. All rows must have been kept."""
        outcomes = []
        for outcome in self.shares.gather(partial(_outcome_of, job)):
            outcomes.append(outcome)
            if progress:
                progress(1 / len(self.shares))
        return up_the_tree(combine, outcomes).result


def _fraction_of(share: KeptRows | None) -> float:
    return share.fraction if share else 1.0


def _span_of(share: KeptRows | None) -> tuple[int, int]:
    """Return the first and last position of a share's rows, or (-1, -1) if it has none."""
    found = [positions for _, positions in (share.blocks if share else ()) if len(positions)]
    return min(map(np.min, found), default=-1), max(map(np.max, found), default=-1)


def _outcome_of(job: Job, share: KeptRows | None) -> Outcome:
    """Run a job over the blocks of one share, and add up the results."""
    total = Outcome(Tally(), None)
    for rows, positions in share.blocks if share else ():
        # The job gets a new object, so that what it caches there is not kept too.
        result = job(replace(rows), partial(np.asarray, positions))
        total = combine(total, Outcome(Tally(), result))
    return total
