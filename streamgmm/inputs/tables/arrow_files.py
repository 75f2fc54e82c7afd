"""Reads files that store Arrow columns in row groups. A task reads whole row groups."""

from __future__ import annotations

import bisect
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamgmm.core.arrays import Array
from streamgmm.inputs.columns.roles import Column
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.source import Passthrough, join_chunks
from streamgmm.inputs.tables.arrow import ArrowTable, describe_columns, to_numbers
from streamgmm.inputs.tables.table import HEAD_ROWS, ChosenColumn, ColumnRead
from streamgmm.io import remote
from streamgmm.io.paths import hive_partitions


class FileFormat(NamedTuple):
    """The two functions that Parquet and Feather each provide."""

    name: str
    # (file, its name) -> the schema, and the number of rows in each group
    read_metadata: Callable[[IO[bytes], str], tuple[Any, list[int]]]
    # (file, groups, column names, most rows in a batch) -> record batches
    read_batches: Callable[[IO[bytes], Sequence[int], list[str], int], Iterator[Any]]


@dataclass(frozen=True, repr=False)
class _GroupReader:
    """Reads row groups from one file. The object is small, so it can be sent to a worker."""

    file_format: FileFormat
    system: Any  # an fsspec file system
    path: str
    name: str  # the file's name in messages
    partitions: dict[str, Any]  # Hive partitions in the path, which are read as constant columns

    def batches(self, groups: Sequence[int], names: list[str], rows: int) -> Iterator[Any]:
        """Yield the named columns of some row groups, as Arrow tables of at most ``rows`` rows.

        After a temporary error, reading continues with the batch that failed.
        """
        done, waits = 0, remote.waits()
        while groups:
            try:
                for batch in itertools.islice(self._try_batches(groups, names, rows), done, None):
                    done += 1
                    yield batch
                return
            except Exception as error:
                may_retry = remote.is_url(self.name) and remote.is_transient(error)
                if not may_retry or (wait := next(waits, None)) is None:
                    where = f"row group {groups[0]} of {self.name}"
                    raise remote.read_failure(where, error) from None
                time.sleep(wait)

    def _try_batches(self, groups: Sequence[int], names: list[str], rows: int) -> Iterator[Any]:
        """Make one attempt at ``batches``. Hive partitions are added as constant columns."""
        stored = [name for name in names if name not in self.partitions]
        constants = {name: value for name, value in self.partitions.items() if name in names}
        with self.system.open(self.path, "rb") as stream:
            for batch in self.file_format.read_batches(stream, groups, stored, rows):
                repeated = {name: pa.repeat(value, len(batch)) for name, value in constants.items()}
                yield pa.table({name: batch[name] for name in stored} | repeated).select(names)

    def read_numbers(
        self, groups: Sequence[int], chosen: list[ChosenColumn], names: list[str], rows: int
    ) -> Iterator[list[Array]]:
        """Yield, for each batch, the chosen columns as 2-D arrays of floats."""
        for batch in self.batches(groups, names, rows):
            yield [to_numbers(batch[each.name], each, self.name) for each in chosen]

    def read_table(self, groups: Sequence[int], schema: Any) -> Any:
        """Return the columns of ``schema`` in some row groups, as one Arrow table."""
        tables = list(self.batches(groups, schema.names, 2**20))
        return pa.concat_tables(tables) if tables else schema.empty_table()


class ArrowFile(ArrowTable):
    """One Parquet or Feather file, on this machine or at a URL."""

    def __init__(self, file_format: FileFormat, path: str, selection: Selection) -> None:
        self.name, self.remote = remote.redact(path), remote.is_url(path)
        system, inner = remote.filesystem(path, selection.storage_options)

        def read_metadata() -> tuple[Any, list[int]]:
            with system.open(inner, "rb") as stream:
                return file_format.read_metadata(stream, self.name)

        try:
            stored, self._lengths = remote.reading(path, read_metadata)
        except (OSError, pa.ArrowException) as error:
            if self.remote and isinstance(error, OSError):
                raise
            raise remote.read_failure(f"{self.name} as {file_format.name}", error) from None
        self._stops = list(itertools.accumulate(self._lengths))
        found = hive_partitions(self.name)
        partitions = {
            k: pa.scalar(v, pa.string()) for k, v in found.items() if k not in stored.names
        }
        self._file = _GroupReader(file_format, system, inner, self.name, partitions)
        fields = [(each.name, each.type) for each in stored]
        self.schema = pa.schema([*fields, *((key, pa.string()) for key in partitions)])
        columns = describe_columns(stored, self._read_head)
        # A partition is offered only if it is named, so that positions count stored columns.
        columns += [Column(key) for key in partitions if key in selection.asked_names]
        self.assign_roles(columns, selection, named=True)
        self.weight_name = self.chosen[-1].name if self.weighted else None

    def _read_head(self, names: list[str]) -> Any:
        """Return the first rows of the named columns."""
        groups = np.flatnonzero(self._lengths)[:1].tolist()
        return next(self._file.batches(groups, names, HEAD_ROWS), self.schema.empty_table())

    def _groups_in(self, span: slice) -> range:
        """Return the indices of the row groups that make up a span of rows."""
        return range(*(bisect.bisect(self._stops, row) for row in (span.start, span.stop)))

    @property
    def n_rows(self) -> int:
        return sum(self._lengths)

    def spans(self, block_rows: int) -> list[slice]:
        return [span for _, span in join_chunks(self._lengths or [0], block_rows)]

    def reader(self, span: slice, block_rows: int) -> ColumnRead:
        groups = self._groups_in(span)
        return partial(self._file.read_numbers, groups, self.chosen, self.chosen_names, block_rows)

    def passthrough(self, keys: Sequence[str | int]) -> Passthrough:
        schema = self.find_fields(keys)
        read = partial(self._file.read_table, schema=schema)
        return Passthrough(schema, lambda region: partial(read, self._groups_in(*region.box)))
