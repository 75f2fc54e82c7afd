"""A table of columns, in any format.

A format describes its columns to ``assign_roles``, and says in ``reader`` how to read the chosen
ones for some rows. This module plans the parts and makes the blocks.
"""

from __future__ import annotations

import contextlib
import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

from streamgmm.core.arrays import Array
from streamgmm.core.limits import MAX_FEATURES
from streamgmm.inputs import arrays
from streamgmm.inputs.columns.roles import Column, choose
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.grids.grid import Grid
from streamgmm.inputs.grids.variables import COLUMNS, ROWS, Variable
from streamgmm.inputs.source import Block, Part, Passthrough, Plan, Region, Source, even_spans

HEAD_ROWS = 256  # This many rows are searched for a list, to find the length of a column's lists.

# For each block, a function of this type yields 2-D arrays that hold the chosen columns in order.
ColumnRead = Callable[..., Iterable[list[Array]]]


class ChosenColumn(NamedTuple):
    """A stored column to read as numbers. If it holds lists, only the ``items`` are wanted."""

    position: int
    name: str
    list_length: int = 0
    items: tuple[int, ...] = ()


class Table(Source):
    """The base class of every format that has rows and columns."""

    chosen: list[ChosenColumn]  # the features, the auxiliary columns, and then any weight

    def assign_roles(self, columns: Sequence[Column], selection: Selection, named: bool) -> None:
        """Decide which of the stored ``columns`` to read. Each item of a list can be a feature."""
        offer: list[Column] = []
        places: list[tuple[int, int]] = []  # each offered column's stored column and item
        for position, each in enumerate(columns):
            items = range(min(each.list_length, MAX_FEATURES + 1))
            expanded = [
                Column(f"{each.name}[{i}]", group=each.name, last_resort=True) for i in items
            ]
            offer += expanded or [each]
            places += [(position, i) for i in items or [0]]
        if any(each.list_length for each in columns):
            selection = selection.with_keys(partial(_name_at, [each.name for each in columns]))
        self.choice = choose(offer, selection, self.name, named)
        self.adopt(self.choice)
        runs = itertools.groupby((places[i] for i in self.choice.locations), itemgetter(0))
        wanted = [(position, [item for _, item in run]) for position, run in runs]
        if self.choice.weight is not None:
            position, item = places[self.choice.weight]
            wanted.append((position, [item]))
        self.chosen = [
            ChosenColumn(at, columns[at].name, columns[at].list_length, tuple(picks))
            for at, picks in wanted
        ]

    @abstractmethod
    def reader(self, span: slice, block_rows: int) -> ColumnRead:
        """Return a read of the chosen columns in a span of rows. It may run on a worker."""

    def spans(self, block_rows: int) -> list[slice]:
        """Return the rows of each part. A format that stores groups of rows overrides this."""
        return even_spans(self.n_rows or 0, block_rows)

    def block_reader(self, span: slice, block_rows: int) -> Callable[..., Iterator[Block]]:
        """Return a read that yields a span of rows as ``Block`` objects."""
        return partial(_read_blocks, self.reader(span, block_rows), self.weighted)

    def plan(self, output_width: int | None = None) -> Plan:
        rows, shape = self.block_rows(output_width), (self.n_rows or 0,)
        spans = self.spans(rows)
        return Plan([Part(self.block_reader(each, rows), Region(shape, (each,))) for each in spans])


def _read_blocks(read: ColumnRead, weighted: bool, *supplied: Any) -> Iterator[Block]:
    """Call ``read`` with what dask has ``supplied``, and turn the arrays into blocks."""
    return map(partial(Block.of, weighted=weighted, dtype=float), read(*supplied))


def _name_at(names: list[str], key: str | int) -> str | int:
    """Turn a position into a name, since positions count columns and not the items of lists."""
    if str(key) not in names:
        with contextlib.suppress(ValueError, IndexError):
            return names[int(key)]
    return key


class LoadedTable(Grid):
    """A table in memory. As a grid, it can be combined with lazy arrays of weights or errors."""

    def __init__(self, table: Table, selection: Selection) -> None:
        (columns,) = table.reader(slice(None), 0)()
        variables = [
            Variable(repr(each.name), (ROWS, COLUMNS), values)
            for each, values in zip(table.chosen, columns, strict=True)
        ]
        weight = variables.pop() if table.weighted else arrays.weight_variable(selection, (ROWS,))
        super().__init__(table.name, variables, weight, (ROWS,))
        self.adopt(table.choice)
        self._table = table

    def passthrough(self, keys: Sequence[str | int]) -> Passthrough:
        return self._table.passthrough(keys)

    def label(self, values: Any, name: str) -> Any:
        return self._table.label(values, name)


def passthrough_of(whole: Any) -> Passthrough:
    """Return an Arrow table in memory as passthrough columns."""
    return Passthrough(whole.schema, lambda region: partial(whole.__getitem__, *region.box))
