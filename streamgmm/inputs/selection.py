"""Which columns of an input are the features and which the weights."""

from __future__ import annotations

import contextlib
import difflib
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streamgmm.core.limits import check_features

_MOST_LISTED = 40


@dataclass(frozen=True)
class Selection:
    """The arguments of ``open_samples``, and what a fitted model expects to find."""

    columns: tuple[str | int, ...] | None = None
    weights: Any = None
    logarithmic: bool = False
    sample_dims: tuple[str, ...] | None = None
    density: bool = False
    na_values: tuple[str | float, ...] = ()
    decimal: str | None = None
    storage_options: dict[str, Any] | None = field(default=None, repr=False)
    expected_names: tuple[str, ...] | None = None

    @property
    def weight_column(self) -> str | int | None:
        return self.weights if isinstance(self.weights, str | int | np.integer) else None  # type: ignore[return-value]

    @property
    def weight_array(self) -> Any:
        return self.weights if self.weight_column is None else None

    @property
    def numeric_codes(self) -> tuple[float, ...]:
        """The ``na_values`` that are numbers. They match by value, however they are spelled."""
        codes = []
        for code in self.na_values:
            with contextlib.suppress(ValueError):
                codes.append(float(str(code).replace(",", ".")))
        return tuple(codes)


class Column(NamedTuple):
    """A column on offer. ``group`` names the variable that it is one of several columns of."""

    name: str
    usable: bool = True  # as a number
    default: bool = True  # taken when the user names none
    group: str | None = None


class Choice(NamedTuple):
    """Indices into the columns on offer."""

    features: list[int]
    weight: int | None
    names: tuple[str, ...] | None
    notes: tuple[str, ...]

    @property
    def columns(self) -> list[int]:
        """The features, and then the weight if there is one."""
        return self.features if self.weight is None else [*self.features, self.weight]


def choose(
    offer: Sequence[Column], selection: Selection, source: str, named: bool = True
) -> Choice:
    """Apply a selection. Where the input is not ``named``, its names are positions."""
    weight = None
    if selection.weight_column is not None:
        weight, *more = find(offer, selection.weight_column, source)
        if more:
            raise ValueError(f"The weights {selection.weights!r} of {source} are not one column.")
    defaults = [i for i, each in enumerate(offer) if each.usable and each.default and i != weight]
    wanted = _wanted(selection, named, len(defaults))
    notes: tuple[str, ...] = ()
    if wanted is None:
        features, taken = defaults, {*defaults, weight}
        left_out = [each.group or each.name for i, each in enumerate(offer) if i not in taken]
        if left_out:
            notes = (
                f"Left out of {source}: {listing(left_out)}. Name the columns to choose others.",
            )
    else:
        counts = Counter(each.name for each in offer)
        exact: dict[str | int, list[int]] = {
            each.name: [i] for i, each in enumerate(offer) if counts[each.name] == 1
        }
        features = [i for key in wanted for i in exact.get(key) or find(offer, key, source)]
    check_features(len(features))
    _check(offer, features, weight, source)
    names = tuple(offer[i].name for i in features)
    if selection.expected_names and sorted(names) == sorted(selection.expected_names) and named:
        by_name = dict(zip(names, features, strict=True))
        if len(by_name) == len(names):
            names, features = (
                selection.expected_names,
                [by_name[n] for n in selection.expected_names],
            )
    anonymous = not named and features == list(range(len(offer)))
    return Choice(features, weight, None if anonymous else names, notes)


def _wanted(selection: Selection, named: bool, n_defaults: int) -> Sequence[str | int] | None:
    if selection.columns is not None:
        return selection.columns
    expected = selection.expected_names
    if expected is None or named:
        return expected
    by_position = all(name.isdecimal() for name in expected)
    return expected if by_position and n_defaults != len(expected) else None


def _check(offer: Sequence[Column], features: list[int], weight: int | None, source: str) -> None:
    if not features:
        names = listing([each.name for each in offer])
        raise ValueError(f"{source} has no numeric column to use as a feature. It has: {names}.")
    for i in [*features, *([] if weight is None else [weight])]:
        if not offer[i].usable:
            raise ValueError(f"Column {offer[i].name!r} of {source} does not hold real numbers.")
    if len(set(features)) < len(features):
        twice = next(i for i in features if features.count(i) > 1)
        raise ValueError(f"Column {offer[twice].name!r} is chosen twice.")


def find(offer: Sequence[Column], key: str | int, source: str) -> list[int]:
    """The columns that a name or a position (from 0) means. Case and stray spaces are forgiven."""
    if isinstance(key, str):
        for spell in (str, _plain):
            target = spell(key)
            found = [i for i, each in enumerate(offer) if spell(each.name) == target]
            if len(found) > 1:
                raise ValueError(
                    f"{source} has {len(found)} columns named {key!r}. "
                    f"Choose one by its position: {listing([str(i) for i in found], quote=False)}."
                )
            found = found or [
                i for i, each in enumerate(offer) if each.group and spell(each.group) == target
            ]
            if found:
                return found
    try:
        return [range(len(offer))[int(key)]]
    except (ValueError, IndexError):
        names = list(dict.fromkeys(each.group or each.name for each in offer))
        close = difflib.get_close_matches(str(key), names, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(
            f"{source} has no column or variable {key!r}.{hint} It has: {listing(names)}."
        ) from None


def listing(names: Sequence[str], quote: bool = True) -> str:
    """Names for a message: distinct, escaped and not too many."""
    distinct = list(dict.fromkeys(names))
    shown = ", ".join(repr(name) if quote else name for name in distinct[:_MOST_LISTED])
    more = len(distinct) - _MOST_LISTED
    return f"{shown} and {more:,} more" if more > 0 else shown


def natural_order(name: str) -> list[tuple[int, str]]:
    """A sort key under which x2 comes before x10."""
    return [
        (int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", name)
    ]


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
