"""Gives each column its role: a feature, an error, the label, the weight, a key or the time.

An input describes its columns in a list, called the *offer*. The arguments ``key`` and ``keys``
here are not group keys: each is a column's name, a position or a range. The argument ``source`` is
the input's name.
"""

from __future__ import annotations

import contextlib
import difflib
import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from streamgmm.core.exceptions import InputError
from streamgmm.core.limits import check_features
from streamgmm.inputs.columns.pairing import check_paired, order_by_names
from streamgmm.inputs.columns.selection import Selection, join_names
from streamgmm.io.paths import hive_partitions
from streamgmm.io.remote import is_url

IN_MEMORY = "X"  # the name of an input that is not a file
_RANGE_MARK = re.compile(r":|\.\.|(?<=\d)-(?=\d)")
_UNLIKELY_FEATURE = re.compile(
    r"(?i:(.*[ _.])?(id|timestamp)|index|idx|row|record|unnamed: 0|(date|unix|epoch)[ _]?(time)?"
    r"|time|ts|(sample[ _.])?weights?|wt)|.*[a-z]I[Dd]"
)


class Column(NamedTuple):
    """One column that an input offers."""

    name: str
    usable: bool = True  # It holds real numbers.
    default: bool = True  # It is a feature if the user names none.
    group: str | None = None  # the variable or list that has this column among several
    aliases: tuple[str, ...] = ()
    last_resort: bool = False  # It is a default only if no other column is.
    unit: str | None = None
    list_length: int = 0  # If it holds lists of this many numbers, each item is offered instead.


class Choice(NamedTuple):
    """The columns that are read as numbers, as indices into the offer."""

    locations: list[int]  # the features, then any errors, and then any label
    weight: int | None
    weight_name: str | None
    names: tuple[str, ...] | None  # the names of the features
    notes: tuple[str, ...]  # warnings about choices that were made for the user
    units: dict[str, str]

    @property
    def columns(self) -> list[int]:
        return self.locations if self.weight is None else [*self.locations, self.weight]


def choose(
    offer: Sequence[Column], selection: Selection, source: str, named: bool = True
) -> Choice:
    """Decide which offered columns are the features, errors, label and weight.

    ``named`` is False if the columns have no real names, and are just called "0", "1", "2"…
    """
    weight = None
    if selection.weight_column is not None:
        weight, *more = find(offer, selection.weight_column, source)
        if more:
            raise InputError(f"The weights {selection.weights!r} of {source} are not one column.")
    errors, labels = _find_errors_and_labels(offer, selection, source)
    excluded = {*_find_excluded(offer, selection, source), *errors, *labels}
    others = [i for i in range(len(offer)) if i != weight and i not in excluded]
    defaults = [i for i in others if offer[i].usable and offer[i].default]
    defaults = [i for i in defaults if not offer[i].last_resort] or defaults
    expected, notes = selection.expected_names, []
    if selection.columns is not None:
        found = find_all(offer, selection.columns, source, weight)
        features = [i for i in found if i not in excluded]
    elif expected and (named or _were_chosen_by_position(expected, len(defaults), source)):
        features = _find_model_features(offer, expected, source)
    else:
        features = defaults
        notes = list(_notes_on_defaults(offer, features, others, source))
    check_features(len(features))
    if not features:
        offered = join_names([each.group or each.name for each in offer])
        raise InputError(f"{source} has no numeric column to use as a feature. It has: {offered}.")
    _check_usable(offer, [*features, *errors, *labels], weight, source)
    names = tuple(offer[i].name for i in features)
    if expected and named and len(names) == len(expected):
        if selection.columns is None:
            names = expected  # The model's spelling is kept.
        elif set(names) == set(expected) and len(set(names)) == len(names):
            check_paired(selection, names, expected)
            by_name = dict(zip(names, features, strict=True))
            names, features = expected, [by_name[name] for name in expected]
    if order := named and order_by_names([offer[i].name for i in errors], names):
        errors = [errors[at] for at in order]
    units = {name: unit for name, i in zip(names, features, strict=True) if (unit := offer[i].unit)}
    has_names = named or features != list(range(len(offer)))
    locations = features + errors + labels
    weight_name = None if weight is None else offer[weight].name
    return Choice(locations, weight, weight_name, names if has_names else None, (*notes,), units)


def keys_in_path(
    by: Sequence[str | int], source: str, has_column: Callable[[str | int], bool]
) -> dict[int, str | None]:
    """Return the group keys that come from a file's path, as {index in ``by``: value}.

    These are "file", "path" and Hive partitions. A column of the same name is preferred.
    """
    if not by or source == IN_MEMORY:
        return {}
    path = source.rstrip("/") if is_url(source) else os.path.abspath(source)
    known: dict[Any, str | None] = {"file": os.path.basename(path), "path": path}
    known |= hive_partitions(source)
    return {
        place: known[key] for place, key in enumerate(by) if key in known and not has_column(key)
    }


def _find_errors_and_labels(
    offer: Sequence[Column], selection: Selection, source: str
) -> tuple[list[int], list[int]]:
    errors = find_all(offer, selection.error_columns, source)
    labels = find_all(offer, selection.label_columns, source)
    for name in (offer[i].name for i in errors + labels):
        if name in (selection.columns or ()):
            raise InputError(f"{name!r} is named as a feature, and as errors or labels too.")
    if labels and not offer[labels[-1]].usable:
        raise InputError(
            f"The labels {offer[labels[-1]].name!r} of {source} are not numbers. Give each "
            "row's component as 0, 1, 2…, such as a category's codes, and -1 where it is unknown."
        )
    return errors, labels


def _find_excluded(offer: Sequence[Column], selection: Selection, source: str) -> Iterator[int]:
    """Yield the columns that cannot be features: excluded ones, the group keys and the time."""
    for key in selection.exclude:
        try:
            yield from find_all(offer, [key], source)
        except InputError:
            if not selection.expected_names:  # Only the first input must have this column.
                raise
    for key in selection.keys_and_time:
        with contextlib.suppress(InputError):  # A key may be a dimension or part of the path.
            yield from find(offer, key, source)


def _were_chosen_by_position(expected: Sequence[str], n_columns: int, source: str) -> bool:
    """Return whether a model's features were chosen by position from an input like this one.

    An array in memory with one column for each feature is assumed to hold them in order.
    """
    if not all(map(str.isdecimal, expected)):
        return False
    is_reordered = set(expected) == set(map(str, range(n_columns)))
    return n_columns != len(expected) or (is_reordered and source != IN_MEMORY)


def _notes_on_defaults(
    offer: Sequence[Column], features: list[int], others: list[int], source: str
) -> Iterator[str]:
    """Yield warnings about the features that were chosen for a user who named none."""
    taken = set(features)
    if left_out := [offer[i].group or offer[i].name for i in others if i not in taken]:
        yield f"Left out of {source}: {join_names(left_out)}. Name the columns to choose others."
    if odd := [offer[i].name for i in features if _UNLIKELY_FEATURE.fullmatch(offer[i].name)]:
        yield (
            f"Used as features of {source}: {join_names(odd)}. Leave out an identifier or a time "
            "with exclude (--exclude), give sample weights as weights (--weights), "
            "or name the columns."
        )


def _check_usable(
    offer: Sequence[Column], used: list[int], weight: int | None, source: str
) -> None:
    """Refuse a chosen column that does not hold real numbers, or that is chosen twice."""
    for i in used if weight is None else [*used, weight]:
        if not offer[i].usable:
            raise InputError(f"Column {offer[i].name!r} of {source} does not hold real numbers.")
    if len(set(used)) < len(used):
        twice = next(i for i in used if used.count(i) > 1)
        raise InputError(f"Column {offer[twice].name!r} is chosen twice.")


def _find_model_features(offer: Sequence[Column], names: Sequence[str], source: str) -> list[int]:
    """Return the column of each of a model's feature ``names``.

    A name such as "3" may mean a position, unless some columns have numbers as their names.
    """
    exact = _index_by_name(offer)
    numbered = any(each.name.isdecimal() for each in offer)
    return [i for name in names for i in exact.get(name) or find(offer, name, source, not numbered)]


def _index_by_name(offer: Sequence[Column]) -> dict[str | int, list[int]]:
    """Map each name that occurs only once to its column, to search wide tables quickly."""
    found: dict[str | int, list[int]] = {}
    for i, each in enumerate(offer):
        for name in each.name, *each.aliases:
            found.setdefault(name, []).append(i)
    return {name: indices for name, indices in found.items() if len(indices) == 1}


def find_all(
    offer: Sequence[Column], keys: Sequence[str | int], source: str, weight: int | None = None
) -> list[int]:
    """Return the columns that names, positions and ranges mean. A range skips the ``weight``."""
    exact, found = _index_by_name(offer) if keys else {}, []
    for key in keys:
        try:
            found += exact.get(key) or find(offer, key, source)
        except InputError:
            if not (span := _find_range(offer, str(key), source)):
                raise
            found += [i for i in span if i != weight]
    return found


def feature_indices(
    keys: Sequence[str | int], names: Sequence[str] | None, count: int
) -> list[int]:
    """Return the indices of some of a model's features. ``temp`` means every ``temp[…]``."""
    offer = [Column(name, group=name.partition("[")[0]) for name in names or map(str, range(count))]
    found = find_all(offer, [keys] if isinstance(keys, str) else keys, "The mixture")
    if not found or len(set(found)) < len(found):
        raise InputError("Give at least one feature, and each only once.")
    return found


def _find_range(offer: Sequence[Column], key: str, source: str) -> range | None:
    """Return the columns from FIRST to LAST, both included, or None if ``key`` is no range.

    A name may itself contain ":", so every possible place to split ``key`` is tried.
    """
    for mark in _RANGE_MARK.finditer(key):
        try:
            first = find(offer, key[: mark.start()] or 0, source)[0]
            last = find(offer, key[mark.end() :] or -1, source)[-1]
        except InputError:
            continue
        if first > last:
            raise InputError(f"The range {key!r} runs backwards in {source}.")
        return range(first, last + 1)
    return None


def find(offer: Sequence[Column], key: str | int, source: str, positions: bool = True) -> list[int]:
    """Return the columns that a name or a position (from 0) means.

    If no name matches exactly, case and extra spaces are ignored. With ``positions=False``,
    only names match.
    """
    for normalise in (str, plain_name) if isinstance(key, str) else ():
        name = normalise(key)
        found = [i for i, c in enumerate(offer) if name in map(normalise, (c.name, *c.aliases))]
        if len(found) > 1:
            raise InputError(
                f"{source} has {len(found)} columns named {key!r}. "
                f"Choose one by its position: {join_names([str(i) for i in found], quote=False)}."
            )
        found = found or [i for i, c in enumerate(offer) if c.group and normalise(c.group) == name]
        if found:
            return found
    if positions:
        with contextlib.suppress(ValueError, IndexError):
            return [range(len(offer))[int(key)]]
    names = [each.name if "[" in str(key) else each.group or each.name for each in offer]
    close = difflib.get_close_matches(str(key), set(names), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    if "[" in str(key) or str(key).isdecimal():  # A similar index is not a spelling mistake.
        hint = " To go by position, drop the coordinate." if "=" in str(key) else ""
    raise InputError(
        f"{source} has no column or variable {key!r}.{hint} It has: {join_names(names)}."
    )


@lru_cache(maxsize=4096)
def plain_name(name: str) -> str:
    """Return a name in lower case, with normalised Unicode and single spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
