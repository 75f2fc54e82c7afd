"""The interface of a stream's source, and the count of the messages that it had to skip."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.auxiliary import NO_AUXILIARY, Auxiliary, problems_of
from streamgmm.core.limits import MAX_MAGNITUDE
from streamgmm.inputs.columns.keys import Keys
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.columns.times import IS_NO_TIME, seconds
from streamgmm.inputs.source import Block

POLL_SECONDS = 0.1  # the longest that a poll waits for data

_MISSING = "a value is missing; --missing marginalize would learn from the others"
_ALL_MISSING = "every value is missing"
_TOO_LARGE = "a value is infinite or absurdly large"
_BAD_WEIGHT = "the weight is missing, negative or infinite"
_MAX_WEIGHT = 1e305  # so near the largest float that it counts as infinite
_FIRST_REPORTS = 5  # This many warnings are always given.
_REPORT_SECONDS = 30.0  # Later warnings are at least this far apart.


class Batch(NamedTuple):
    """Holds rows, each with the line, index or sequence number that it has in the source."""

    locations: Array  # the features of each row, and then any error columns
    weights: Array | None
    ids: list[Any]
    keys: Keys | None = None
    times: Array | None = None


NOTHING = Batch(np.empty((0, 0)), None, [])  # A poll returns this if no row has arrived.


class Reporter:
    """Counts skipped messages. It reports the first few, and then one now and again.

    ``say`` is for warnings, ``inform`` for progress.
    """

    def __init__(
        self, say: Callable[[str], None], inform: Callable[[str], None], n_skipped: int = 0
    ) -> None:
        self.say, self.inform, self.n_skipped = say, inform, n_skipped
        self._reported, self._last = 0, 0.0

    def skip(self, where: str, why: str) -> None:
        """Count one skipped row or message, and warn of it unless there were too many warnings."""
        self.n_skipped += 1
        self.sparingly(f"Skipped {where}: {why.rstrip('.')} ({self.n_skipped:,} skipped in all).")

    def sparingly(self, message: str) -> None:
        """Give a warning, unless many were given and the last one was recent."""
        if self._reported < _FIRST_REPORTS or time.monotonic() > self._last + _REPORT_SECONDS:
            self._reported, self._last = self._reported + 1, time.monotonic()
            self.say(message)


@dataclass(frozen=True)
class Request:
    """Holds the arguments with which a source is opened."""

    address: str
    selection: Selection
    reporter: Reporter
    follow: bool = False  # wait for a file or a store to grow
    positions: Sequence[dict[str, Any]] = ()  # where earlier runs stopped, oldest first
    state_path: str = ""  # the state file, beside which a source may keep a journal
    sequence: str | None = None  # the field that numbers messages


class StreamSource(ABC):
    """Gives batches of rows. It sets ``features`` no later than it gives the first row."""

    features: tuple[str, ...] | None = None
    units: Mapping[str, str] = {}
    id_name = "line"  # what the ``ids`` of a batch are
    is_live = True  # whether rows arrive as they are made
    is_next_in_doubt = False  # whether the next batch ends in a line that may be half written
    # This is the position at which the source resumed, if the last line that the earlier run
    # learned from may have been half written. The caller can then undo that line.
    mistaken: dict[str, Any] | None = None
    needs_saving = False  # whether the source will give no more rows until the state is saved
    has_unsaved = False  # whether messages were read since the last save, even if none gave a row

    def __init__(self, request: Request) -> None:
        self.selection, self.reporter = request.selection, request.reporter

    @abstractmethod
    def poll(self) -> Batch | None:
        """Return a bounded number of new rows, which may be zero. Return None at the end."""

    @abstractmethod
    def position(self) -> dict[str, Any] | None:
        """Return JSON that says where to resume after the rows polled so far, or else None.

        Its entry "source" names the source. The JSON is saved, so later releases must understand
        it.
        """

    def keep(self) -> None:  # noqa: B027
        """Make the rows polled so far survive a crash. This is called when a save is postponed."""

    def saved(self) -> None:  # noqa: B027
        """Tell the source that the saved state now includes all rows polled so far."""

    def close(self) -> None:  # noqa: B027
        pass

    def batch(self, rows: Array, ids: list[Any], texts: Sequence[Any] = ()) -> Batch:
        """Build a batch from ``rows``. If there are weights, they are the last column.

        ``texts`` are the passthrough columns, in Arrow: the keys, and then the time.
        """
        if not ids:
            return NOTHING
        n_keys, is_unweighted = len(self.selection.by), self.selection.weights is None
        rows, weights = (rows, None) if is_unweighted else (rows[:, :-1], rows[:, -1])
        keys = Keys.of(texts[:n_keys], is_text=True) if n_keys else None
        return Batch(rows, weights, ids, keys, seconds(texts[-1]) if texts[n_keys:] else None)

    def auxiliary_of(self, batch: Batch) -> Auxiliary:
        """Describe which of a batch's columns are measurement errors, if there are any."""
        if not self.selection.error_columns:
            return NO_AUXILIARY
        d = len(self.features or self.selection.expected_names or ())
        return Auxiliary.of(d, batch.locations.shape[1] - d, has_labels=False)

    def usable(self, batch: Batch, allows_missing: bool, empty_allowed: bool) -> Batch:
        """Return the batch without the rows that the model would refuse, and report those.

        ``empty_allowed`` says whether the model takes a row in which every value is missing.
        """
        locations, weights = batch[:2]
        if codes := self.selection.numeric_codes:
            locations, weights = Block(locations, weights).masked(codes)[:2]
        auxiliary = self.auxiliary_of(batch)
        features = auxiliary.locations(locations)
        found = problems_of(locations, auxiliary, allows_missing)
        problems: dict[str, Any] = {f"it {each.problem}": each.rows for each in found}
        if not allows_missing:
            problems[_MISSING] = np.isnan(features).any(axis=1)
        elif not empty_allowed:
            problems[_ALL_MISSING] = np.isnan(features).all(axis=1)
        problems[_TOO_LARGE] = (np.abs(features) > np.float64(MAX_MAGNITUDE)).any(axis=1)
        if batch.times is not None:
            problems[f"the time {IS_NO_TIME}"] = np.isnan(batch.times)
        if weights is not None:
            problems = {why: rows & (weights != 0) for why, rows in problems.items()}
            problems[_BAD_WEIGHT] = ~((weights >= 0) & (weights < _MAX_WEIGHT))
        return self.without(batch._replace(locations=locations, weights=weights), problems)

    def without(self, batch: Batch, problems: dict[str, Array]) -> Batch:
        """Return the batch without its bad rows, and report them.

        ``problems`` maps each reason to a mask of the rows that it applies to.
        """
        locations, weights, ids, keys, times = batch
        bad = np.logical_or.reduce(list(problems.values()))
        if not bad.any():
            return batch
        for i in np.flatnonzero(bad):
            reason = next(why for why, rows in problems.items() if rows[i])
            self.reporter.skip(f"{self.id_name} {ids[i]}", reason)
        good = np.flatnonzero(~bad)
        weights, times = (None if each is None else each[good] for each in (weights, times))
        keys = keys and keys.take(good)
        return Batch(locations[good], weights, [ids[i] for i in good], keys, times)
