"""Arrow's columns as features, whether they are in a file or in memory."""

from __future__ import annotations

import contextlib
import itertools
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.core.limits import MAX_FEATURES
from streamgmm.inputs.columns.roles import Choice, Column, choose
from streamgmm.inputs.columns.selection import Selection

HEAD_ROWS = 256  # among which the first list shows the length of all


class Field(NamedTuple):
    """A column of the table or, if it holds lists of ``length`` numbers, ``picks`` from them."""

    name: str
    length: int | None = None
    picks: tuple[int, ...] = ()

    def values(self, table: Any, source: str) -> Array:
        """Of shape (rows, features)."""
        column = _stored(table[self.name])
        if self.length is None:
            return _floats(column)[:, None]
        lengths = pc.list_value_length(column).to_numpy(zero_copy_only=False)
        present = ~np.isnan(lengths)
        if (wrong := lengths[present & (lengths != self.length)]).size:
            raise InputError(
                f"Column {self.name!r} of {source} has lists of both {self.length} and "
                f"{wrong[0]:.0f} numbers. All must be of one length."
            )
        values = _floats(pc.list_flatten(column)).reshape(-1, self.length)
        if not present.all():
            values, lists = np.full((len(present), self.length), np.nan), values
            values[present] = lists
        return values if self.picks == tuple(range(self.length)) else values[:, self.picks]


class Chosen(NamedTuple):
    choice: Choice
    features: list[Field]
    weight: Field | None

    @property
    def names(self) -> list[str]:
        """The columns to read."""
        return list(dict.fromkeys(each.name for each in (*self.features, self.weight) if each))


def choose_fields(
    schema: Any,
    head: Callable[[list[str]], Any],
    selection: Selection,
    source: str,
    optional: Collection[str] = (),
    named: bool = True,
) -> Chosen:
    """``head`` gives the first rows of some columns. ``optional`` ones are no default."""
    lists = [each.name for each in schema if is_list(each.type)]
    first_rows: Any = head(lists) if lists else None
    optional = [*optional, *(name for name in schema.names if name.startswith("__index_level_"))]
    offer: list[Column] = []
    places: list[Field] = []
    for each in schema:
        name = each.name
        if name in lists and (length := _length(_stored(first_rows[name]))):
            items = range(min(length, MAX_FEATURES + 1))
            offer += [Column(f"{name}[{i}]", group=name, last_resort=True) for i in items]
            places += [Field(name, length, (i,)) for i in items]
        else:
            offer.append(Column(name, is_numeric(each.type), name not in optional))
            places.append(Field(name))
    choice = choose(offer, _by_name(selection, schema.names) if lists else selection, source, named)
    features: list[Field] = []
    for name, run in itertools.groupby((places[i] for i in choice.features), lambda f: f.name):
        fields = list(run)
        picks = tuple(pick for each in fields for pick in each.picks)
        features.append(Field(name, fields[0].length, picks))
    chosen = Chosen(choice, features, None if choice.weight is None else places[choice.weight])
    counts = Counter(schema.names)
    if twice := [name for name in chosen.names if counts[name] > 1]:
        raise InputError(f"{source} has several columns named {twice[0]!r}. Rename them.")
    return chosen


def _by_name(selection: Selection, names: Sequence[str]) -> Selection:
    """Positions count the table's columns, and not the items of its lists."""

    def name_of(key: Any) -> Any:
        if str(key) not in names:
            with contextlib.suppress(ValueError, IndexError):
                return names[int(key)]
        return key

    return selection.with_keys(name_of)


def index_columns(schema: Any) -> list[Any]:
    """Those that pandas has made of its index."""
    return list((schema.pandas_metadata or {}).get("index_columns", []))


def is_numeric(kind: Any) -> bool:
    checks = pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal
    return any(check(kind) for check in checks)


def is_list(kind: Any) -> bool:
    """Of numbers. A tensor is stored as one."""
    kind = kind.storage_type if isinstance(kind, pa.FixedShapeTensorType) else kind
    checks = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list
    return any(check(kind) for check in checks) and is_numeric(kind.value_type)


def _stored(column: Any) -> Any:
    is_tensor = isinstance(column.type, pa.FixedShapeTensorType)
    return column.cast(column.type.storage_type) if is_tensor else column


def _length(column: Any) -> int:
    lengths = pc.list_value_length(column).drop_null()
    return int(lengths[0].as_py() if len(lengths) else getattr(column.type, "list_size", 0))


def _floats(column: Any) -> Array:
    if column.type != pa.float32():
        column = column.cast(pa.float64(), safe=False)
    return np.asarray(column.to_numpy(zero_copy_only=False))
