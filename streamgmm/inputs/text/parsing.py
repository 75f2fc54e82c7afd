"""Text to numbers, a chunk of lines at a time, with Arrow doing the bulk of the work."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamgmm.core.arrays import Array
from streamgmm.inputs.text.decoding import MAX_LINE, read_lines
from streamgmm.inputs.text.dialect import SPACES, Dialect, reader

_CHUNK = 2**21  # characters; at most MAX_LINE, so that no longer line can hide in one
_FILLER = " \t\xa0\x1a\ufeff"


@dataclass(frozen=True)
class Parser:
    """Reads the ``columns`` of one table."""

    dialect: Dialect
    columns: list[int]
    name: str

    def chunks(self, text: IO[str]) -> Iterator[Array]:
        """Tables of the chosen columns, with each row's line number as one column more."""
        for _ in range(self.dialect.skip):
            text.readline(MAX_LINE + 1)
        line = self.dialect.skip + 1
        while chunk := read_lines(text, _CHUNK, self.name):
            chunk = chunk.removesuffix("\n")
            fields, lines, count = (
                self._quoted(chunk, text) if '"' in chunk else self._unquoted(chunk)
            )
            lines, line = lines + line, line + count
            if len(lines):
                self._check_lengths(fields, lines)
                yield np.column_stack(
                    [*(self._numbers(fields, j, lines) for j in self.columns), lines]
                )

    def _unquoted(self, chunk: str) -> tuple[Any, Array, int]:
        """The fields of the lines that hold data, their offsets, and the count of all lines."""
        lines = pc.split_pattern(pa.array([chunk]), "\n").values
        trimmed = pc.utf8_trim(lines, _FILLER + self.dialect.delimiter)
        keep = pc.binary_length(trimmed).to_numpy() > 0
        if "#" in chunk:
            for i in np.flatnonzero(pc.starts_with(trimmed, "#").to_numpy(zero_copy_only=False)):
                keep[i] = not self.dialect.is_comment(lines[int(i)].as_py())
        if self.dialect.delimiter == SPACES:
            fields = pc.utf8_split_whitespace(trimmed.filter(keep))
        else:
            fields = pc.split_pattern(lines.filter(keep), self.dialect.delimiter)
        return fields, np.flatnonzero(keep), len(lines)

    def _quoted(self, chunk: str, rest: IO[str]) -> tuple[Any, Array, int]:
        """The same for lines with quotes. A quoted line break may run on into ``rest``."""
        lines = [
            "" if "#" in line and self.dialect.is_comment(line) else line
            for line in chunk.split("\n")
        ]
        overflow = iter(lambda: rest.readline(MAX_LINE), "")
        records = reader(itertools.chain(lines, overflow), self.dialect.delimiter, strict=True)
        kept, offsets = [], []
        while (offset := records.line_num) < len(lines):
            try:
                record = next(records)
            except csv.Error as error:
                start = re.sub(r"\s+", " ", lines[offset])[:60]
                raise ValueError(
                    f"{self.name} has a stray quote in the line that starts {start!r} ({error})."
                ) from error
            if any(field.strip(_FILLER) for field in record):
                kept.append(record)
                offsets.append(offset)
        return pa.array(kept, pa.list_(pa.string())), np.array(offsets, int), records.line_num

    def _check_lengths(self, fields: Any, lines: Array) -> None:
        lengths, width = pc.list_value_length(fields).to_numpy(), len(self.dialect.names)
        least = max(self.dialect.required, max(self.columns) + 1)
        for i in np.flatnonzero((lengths < least) | (lengths > width)):
            if lengths[i] < least or any(field.strip() for field in fields[int(i)].as_py()[width:]):
                raise ValueError(
                    f"Line {lines[i]} of {self.name} has {lengths[i]} fields, not {width}."
                )

    def _numbers(self, fields: Any, column: int, lines: Array) -> Array:
        cells = pc.list_element(fields, column)
        plain = self.dialect.decimal == "."
        if plain and (values := _cast(cells)) is not None:
            return values
        tidy = pc.utf8_trim_whitespace(cells)
        tidy = pc.if_else(pc.is_in(pc.utf8_lower(tidy), pa.array(self.dialect.missing)), None, tidy)
        if not plain and not pc.any(pc.match_substring(tidy, ".")).as_py():
            tidy, plain = pc.replace_substring(tidy, ",", "."), True
        if plain and (values := _cast(tidy)) is not None:
            return values
        return np.array(
            [
                self._number(cell, column, line)
                for cell, line in zip(cells.to_pylist(), lines, strict=True)
            ]
        )

    def _number(self, cell: str, column: int, line: int) -> float:
        try:
            return self.dialect.number(cell)
        except ValueError as error:
            label = self.dialect.names[column] or str(column)
            raise ValueError(
                f"The value {cell.strip()[:60]!r} in column {label!r} on line {line} of "
                f"{self.name} {error}"
            ) from None


def _cast(cells: Any) -> Array | None:
    try:
        return np.asarray(cells.cast(pa.float64()).to_numpy(zero_copy_only=False))
    except pa.ArrowInvalid:
        return None
