"""Parquet files. A task reads whole row groups, a block at a time."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamgmm.core.arrays import Array
from streamgmm.inputs import arrays, remote
from streamgmm.inputs.selection import Column, Selection, choose
from streamgmm.inputs.source import Block, Part, Plan, Region, Source, rows_per_block, runs

_BUFFER_BYTES = 2**20  # without a buffer, a whole column chunk is loaded at once


@dataclass(frozen=True, repr=False)
class _ReadGroups:
    system: Any
    path: str
    groups: list[int]
    features: list[str]
    weight: str | None
    given_weights: Array | None
    rows: int

    def __call__(self) -> Iterator[Block]:
        done, waits = 0, remote.waits()
        while True:
            try:
                for block in self._blocks(skip=done):
                    done += len(block.locations)
                    yield block
                return
            except (OSError, pa.ArrowException) as error:
                wait = next(waits, None) if self._may_pass(error) else None
                if wait is None:
                    raise remote.read_failure(
                        f"row group {self.groups[0]} of {self.path}", error
                    ) from None
                time.sleep(wait)

    def _may_pass(self, error: Exception) -> bool:
        return "file" not in self.system.protocol and remote.is_transient(error)

    def _blocks(self, skip: int) -> Iterator[Block]:
        names = list(dict.fromkeys([*self.features, *([self.weight] if self.weight else [])]))
        start = 0
        with self.system.open(self.path, "rb") as stream:
            file = pq.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)
            for batch in file.iter_batches(self.rows, self.groups, names, use_threads=False):
                stop = start + len(batch)
                if start >= skip:
                    weights = None if self.given_weights is None else self.given_weights[start:stop]
                    locations = np.array([_floats(batch[name]) for name in self.features]).T
                    yield Block(locations, _floats(batch[self.weight]) if self.weight else weights)
                start = stop


class ParquetFile(Source):
    """One file. Its columns are matched by name."""

    def __init__(self, path: str, selection: Selection) -> None:
        self.name, self.remote = remote.redact(path), remote.is_url(path)
        system, inner = remote.filesystem(path, selection.storage_options)
        try:
            metadata = (
                remote.retrying(partial(_metadata, system, inner))
                if self.remote
                else _metadata(system, inner)
            )
        except (OSError, pa.ArrowException) as error:
            raise remote.read_failure(f"{self.name} as Parquet", error) from None
        schema = metadata.schema.to_arrow_schema()
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        offer = [
            Column(each.name, _is_numeric(each.type), each.name not in index) for each in schema
        ]
        choice = choose(offer, selection, self.name)
        self.features, self.notes = choice.names, choice.notes
        self.n_features = len(choice.features)
        self.weight_name = None if choice.weight is None else schema.names[choice.weight]
        self._lengths = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
        self._weights = arrays.weights_in_memory(selection, self.n_rows, self.name)
        features = [schema.names[i] for i in choice.features]
        self._reader = partial(
            _ReadGroups, system, inner, features=features, weight=self.weight_name
        )

    @property
    def n_rows(self) -> int:
        return sum(self._lengths)

    def plan(self, output_width: int | None = None) -> Plan:
        total, parts = self.n_rows, []
        rows = rows_per_block(total, max(self.n_features, output_width or 0))
        for groups, span in runs(self._lengths, rows):
            weights = None if self._weights is None else self._weights[span]
            read = self._reader(groups=list(groups), given_weights=weights, rows=rows)
            parts.append(Part(read, Region((total,), (span,))))
        return Plan(parts)


def open_path(path: str, selection: Selection) -> ParquetFile:
    return ParquetFile(path, selection)


def _metadata(system: Any, path: str) -> Any:
    with system.open(path, "rb") as stream:
        return pq.read_metadata(stream)


def _is_numeric(kind: Any) -> bool:
    checks = pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal
    return any(check(kind) for check in checks)


def _floats(column: Any) -> Array:
    return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
