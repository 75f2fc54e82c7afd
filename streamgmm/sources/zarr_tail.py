"""Stream a zarr store that another process appends to.

An append first resizes an array and then writes to it, and unwritten rows read as the fill value.
So a row of fill values counts as data only once a later row has been written.
"""

from __future__ import annotations

import hashlib
import os
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.keys import Keys
from streamgmm.inputs.columns.times import seconds
from streamgmm.inputs.formats import zarr
from streamgmm.inputs.grids.grid import Grid
from streamgmm.inputs.grids.passthrough import columns_of
from streamgmm.inputs.source import Region, rows_per_block
from streamgmm.inputs.zarr.arrays import ZarrArray
from streamgmm.inputs.zarr.stores import open_node
from streamgmm.io import remote
from streamgmm.sources.base import NOTHING, POLL_SECONDS, Batch, Request, StreamSource

# The chunks of one append are written in any order. So fill values that come before a written chunk
# count as data only after this many seconds. The wait is longer (True) if the store is followed.
_SETTLE = {True: 10.0, False: 1.0}
_STALL_SECONDS = 60.0  # If unread rows stay unusable for this long, the user is told.
_SCAN_ROWS = 2**16  # The search for the last data reads this many rows at once.


class ZarrTail(StreamSource):
    """Reads the rows of a zarr store in order, including those that are appended later."""

    id_name = "index"

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        path = request.address
        self._path, self.is_live = path, request.follow
        self._name = remote.redact(path) if remote.is_url(path) else os.path.abspath(path)
        self._grid = self._open_grid()
        self.features, self.units = self._grid.features, self._grid.units
        for note in self._grid.notes:
            self.reporter.say(note)
        self._next, self._fingerprint = 0, ""
        self._resume(request.positions)
        # Each pair is a time, and the row at which the data ended at that time.
        self._sightings: deque[tuple[float, int]] = deque()
        self._settled = 0  # Fill values before this row count as data.
        self._advanced_at = time.monotonic()

    def _open_grid(self) -> Grid:
        """Open the store as it is now, limited to the rows that all of its arrays have."""
        node = open_node(self._path, self.selection.storage_options)
        grid = zarr.source(node, self.selection, self._name)
        if len(grid.dims) > 1 or any(each.dims[0] != grid.dims[0] for each in grid.variables):
            raise InputError(
                f"To be streamed, the arrays of {self._name} must have rows "
                "along their first axis only."
            )
        sizes = dict(zip(grid.dims, grid.shape, strict=True))
        names = self.selection.keys_and_time
        self._passthrough = columns_of(grid.offered, sizes, names, self._name)
        grid.shape = (min([*grid.shape, *(each.data.shape[0] for each in self._passthrough)]),)
        return grid

    def _read_batch(self, start: int, stop: int) -> Batch:
        names, n_keys = self.selection.keys_and_time, len(self.selection.by)
        block = self._grid.read_rows(start, stop)
        region = Region(self._grid.shape, (slice(start, stop),))
        columns = self._grid.passthrough(names).reader(region)().columns if names else []
        keys = Keys.of(columns[:n_keys]) if n_keys else None
        times = seconds(columns[-1]) if columns[n_keys:] else None
        return Batch(block.locations, block.weights, list(range(start, stop)), keys, times)

    def _fingerprint_at(self, row: int) -> str:
        """Return a fingerprint of the store: a hash of its first row and the one before ``row``."""
        rows = [self._grid.read_rows(at, at + 1).locations for at in (0, row - 1)]
        return hashlib.sha256(np.concatenate(rows).astype(float).tobytes()).hexdigest()[:32]

    def _resume(self, positions: Sequence[dict[str, Any]]) -> None:
        """Go to the latest saved position whose fingerprint matches this store."""
        for saved in (each for each in reversed(positions) if each.get("row")):
            if (
                saved["row"] <= self._grid.shape[0]
                and self._fingerprint_at(saved["row"]) == saved["mark"]
            ):
                self._next, self._fingerprint = saved["row"], saved["mark"]
                return
        if any(each["source"] == self._name for each in positions):
            self.reporter.say(
                f"{self._name} is not the store that was read before. Reading it from the start."
            )

    def position(self) -> dict[str, Any] | None:
        if not self._next:
            return None
        self._fingerprint = self._fingerprint or self._fingerprint_at(self._next)
        return {"source": self._name, "row": self._next, "mark": self._fingerprint}

    def poll(self) -> Batch | None:
        try:
            start, stop = self._next, self._written_until()
            if stop > start:
                batch = self._read_batch(start, stop)
                self._next, self._fingerprint, self._advanced_at = stop, "", time.monotonic()
                return batch
            return self._wait()
        except OSError as error:  # A writer may not replace its files atomically.
            is_stalled = time.monotonic() > self._advanced_at + _STALL_SECONDS
            if not self.is_live or (is_stalled and self._grid.shape[0] > self._next):
                raise
            self.reporter.sparingly(f"{error} Trying again.")
            time.sleep(POLL_SECONDS)
            return NOTHING

    def _wait(self) -> Batch | None:
        """Note how far the data reaches, wait briefly, and open the store again to see new rows.

        Return an empty batch, or None if the stream has ended.
        """
        unread, now = self._grid.shape[0] - self._next, time.monotonic()
        written = min(map(self._end_of_data, self._arrays())) if unread > 0 else 0
        if written > max([self._settled, *(row for _, row in self._sightings)]):
            self._sightings.append((now, written))
        while self._sightings and now > self._sightings[0][0] + _SETTLE[self.is_live]:
            self._settled = self._sightings.popleft()[1]
        ended = not self.is_live and written <= self._next
        if unread > 0 and (ended or now > self._advanced_at + _STALL_SECONDS):
            self.reporter.sparingly(
                f"The last {unread:,} rows of {self._name} hold only the fill value in some array, "
                "so they may not be written yet. They are left until later rows are; "
                "a fill value of NaN avoids the doubt."
            )
        if ended:
            return None
        time.sleep(POLL_SECONDS)
        grid = self._open_grid()
        if grid.shape[0] < self._next:
            raise InputError(
                f"{self._name} has shrunk to {grid.shape[0]:,} rows, but {self._next:,} were read."
            )
        self._grid = grid
        if unread <= 0:  # An idle writer has not stalled.
            self._advanced_at = now
        return NOTHING

    def _arrays(self) -> list[ZarrArray]:
        variables = *self._grid.variables, *self._passthrough
        return [each.data for each in variables if isinstance(each.data, ZarrArray)]

    def _written_until(self) -> int:
        """Return the row up to which every array is known to be written, at most a block ahead."""
        step = max(each.chunks[0] for each in self._arrays())
        size = max(rows_per_block(0, self._grid.n_features) // step, 1) * step
        start, stop = self._next, min((self._next // size + 1) * size, self._grid.shape[0])
        if start >= stop or self._settled > start:
            return min(stop, max(self._settled, start))
        for array in self._arrays():
            if stop > start:
                holds_data = array.holds_data(start, stop)
                stop = start + _count_written(holds_data, start, array.chunks[0])
        return stop

    def _end_of_data(self, array: ZarrArray) -> int:
        """Return the row after an array's last value that is not the fill value.

        If the columns are stored in several chunks, the chunk whose data ends first decides.
        """
        step, stop = max(array.chunks[0], _SCAN_ROWS), array.shape[0]
        ends = None
        while stop > self._next and (ends is None or not ends.all()):
            start = max(stop - step, self._next)
            row_ends = np.arange(start + 1, stop + 1)[:, None]
            found = np.where(array.holds_data(start, stop), row_ends, 0).max(axis=0)
            ends = found if ends is None else np.maximum(ends, found)
            stop = start
        return 0 if ends is None else int(ends.min())


def _count_written(holds_data: Array, start: int, chunk: int) -> int:
    """Count the leading rows that hold data, or come before data in the same chunk."""
    rows = np.arange(start, start + len(holds_data))[:, None]
    with_data = np.where(holds_data, rows, np.iinfo(np.int64).max)
    next_data = np.minimum.accumulate(with_data[::-1])[::-1]
    may_be_unwritten = (next_data // chunk != rows // chunk).any(axis=1)
    return int(may_be_unwritten.argmax()) if may_be_unwritten.any() else len(may_be_unwritten)
