"""Files of Arrow's columns in groups of rows. A task reads whole groups, a block at a time."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamgmm.core.arrays import Array
from streamgmm.inputs import arrays
from streamgmm.inputs.columns.roles import Column, find_all
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.keyed import partitions
from streamgmm.inputs.source import Block, Carried, Part, Plan, Region, Source, rows_per_block, runs
from streamgmm.inputs.tables.arrow import HEAD_ROWS, Chosen, choose_fields, index_columns
from streamgmm.io import remote


class Container(NamedTuple):
    """A file format: its schema with the length of each group, and some groups' batches."""

    name: str
    describe: Callable[[IO[bytes], str], tuple[Any, list[int]]]
    batches: Callable[[IO[bytes], Sequence[int], list[str], int], Iterator[Any]]


@dataclass(frozen=True, repr=False)
class _File:
    """``keys`` are the Hive partitions in its path, as columns."""

    container: Container
    system: Any
    path: str
    name: str
    keys: dict[str, Any]

    def batches(self, groups: Sequence[int], names: list[str], rows: int) -> Iterator[Any]:
        """After a passing fault, they go on from where they were."""
        done, waits = 0, remote.waits()
        while groups:
            try:
                for batch in itertools.islice(self._from_the_top(groups, names, rows), done, None):
                    done += 1
                    yield batch
                return
            except Exception as error:
                may_pass = remote.is_url(self.name) and remote.is_transient(error)
                if not may_pass or (wait := next(waits, None)) is None:
                    where = f"row group {groups[0]} of {self.name}"
                    raise remote.read_failure(where, error) from None
                time.sleep(wait)

    def _from_the_top(self, groups: Sequence[int], names: list[str], rows: int) -> Iterator[Any]:
        stored = [name for name in names if name not in self.keys]
        with self.system.open(self.path, "rb") as stream:
            for batch in self.container.batches(stream, groups, stored, rows):
                keys = {k: pa.repeat(v, len(batch)) for k, v in self.keys.items() if k in names}
                yield pa.table({name: batch[name] for name in stored} | keys).select(names)

    def table(self, groups: Sequence[int], schema: Any) -> Any:
        tables = list(self.batches(groups, schema.names, 2**20))
        return pa.concat_tables(tables) if tables else schema.empty_table()


def _blocks(
    file: _File, groups: Sequence[int], chosen: Chosen, given: Array | None, rows: int
) -> Iterator[Block]:
    start = 0
    for batch in file.batches(groups, chosen.names, rows):
        weights = None if given is None else given[start : start + len(batch)]
        if chosen.weight:
            weights = chosen.weight.values(batch, file.name)[:, 0]
        tables = [each.values(batch, file.name) for each in chosen.features]
        yield Block(np.concatenate([each.T for each in tables], dtype=float).T, weights)
        start += len(batch)


class ArrowFile(Source):
    """One file. Its columns are matched by name."""

    def __init__(self, container: Container, path: str, selection: Selection) -> None:
        self.name, self.remote = remote.redact(path), remote.is_url(path)
        system, inner = remote.filesystem(path, selection.storage_options)

        def describe() -> tuple[Any, list[int]]:
            with system.open(inner, "rb") as stream:
                return container.describe(stream, self.name)

        try:
            schema, self._lengths = remote.reading(path, describe) if self.remote else describe()
        except (OSError, pa.ArrowException) as error:
            if self.remote and isinstance(error, OSError):
                raise
            raise remote.read_failure(f"{self.name} as {container.name}", error) from None
        keys = {
            k: pa.scalar(v, pa.string())
            for k, v in partitions(self.name).items()
            if k not in schema.names
        }
        optional = index_columns(schema)
        fields = [pa.field(each.name, each.type) for each in schema]
        self._schema = pa.schema([*fields, *((key, pa.string()) for key in keys)])
        self._file = _File(container, system, inner, self.name, keys)
        # Keys are offered only by name, so that positions count the file's own columns.
        numbers = [(k, pa.float64()) for k in keys if k in selection.asked_names]
        self._chosen = choose_fields(
            pa.schema([*fields, *numbers]), self._head, selection, self.name, optional
        )
        self.adopt(self._chosen.choice)
        self.weight_name = self._chosen.weight.name if self._chosen.weight else None
        self._weights = arrays.weights_in_memory(selection, self.n_rows, self.name)

    def _head(self, names: list[str]) -> Any:
        groups = np.flatnonzero(self._lengths)[:1].tolist()
        empty = self._schema.empty_table()
        return next(self._file.batches(groups, names, HEAD_ROWS), empty) if groups else empty

    @property
    def n_rows(self) -> int:
        return sum(self._lengths)

    def plan(self, output_width: int | None = None) -> Plan:
        total, parts = self.n_rows, []
        rows = rows_per_block(total, max(self.n_features, output_width or 0))
        for groups, span in runs(self._lengths, rows) if total else [(range(0), slice(0, 0))]:
            weights = None if self._weights is None else self._weights[span]
            read = partial(_blocks, self._file, groups, self._chosen, weights, rows)
            parts.append(Part(read, Region((total,), (span,))))
        return Plan(parts)

    def carried(self, keys: Sequence[str | int]) -> Carried:
        offer = [Column(name) for name in self._schema.names]
        schema = pa.schema([self._schema.field(i) for i in find_all(offer, keys, self.name)])
        stops = list(itertools.accumulate(self._lengths))

        def reader(region: Region) -> Callable[[], Any]:
            (span,) = region.box
            groups = [i for i, stop in enumerate(stops) if span.start < stop <= span.stop]
            return partial(self._file.table, groups, schema)

        return Carried(schema, reader)
