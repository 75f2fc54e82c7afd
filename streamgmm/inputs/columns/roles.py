"""Which columns of an input are the features and which the weights."""

from __future__ import annotations

import contextlib
import difflib
import re
import unicodedata
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from streamgmm.core.exceptions import InputError
from streamgmm.core.limits import check_features
from streamgmm.inputs.columns.pairing import check_paired, order_by_names
from streamgmm.inputs.columns.selection import Selection, listing

IN_MEMORY = "X"  # the name of such an input
_RANGE_MARK = re.compile(r":|\.\.|(?<=\d)-(?=\d)")
_NO_FEATURE = re.compile(
    r"(?i:(.*[ _.])?(id|timestamp)|index|idx|row|record|unnamed: 0|(date|unix|epoch)[ _]?(time)?"
    r"|time|ts|(sample[ _.])?weights?|wt)|.*[a-z]I[Dd]"
)


class Column(NamedTuple):
    """A column on offer. ``group`` names the variable that it is one of several columns of."""

    name: str
    usable: bool = True  # as a number
    default: bool = True  # taken when the user names none
    group: str | None = None
    aliases: tuple[str, ...] = ()
    last_resort: bool = False  # a default only where there is no other
    unit: str | None = None


class Choice(NamedTuple):
    """Indices into the columns on offer. Any extras follow the ``features``, with no ``names``."""

    features: list[int]
    weight: int | None
    names: tuple[str, ...] | None
    notes: tuple[str, ...]
    units: dict[str, str]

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
            raise InputError(f"The weights {selection.weights!r} of {source} are not one column.")
    errors = find_all(offer, selection.error_columns, source)
    auxiliary = errors + find_all(offer, selection.label_columns, source)
    _check_extras(offer, selection, auxiliary, source)
    excluded = _excluded(offer, selection, source) | set(auxiliary)
    others = [i for i in range(len(offer)) if i != weight and i not in excluded]
    defaults = [i for i in others if offer[i].usable and offer[i].default]
    defaults = [i for i in defaults if not offer[i].last_resort] or defaults
    expected, notes = selection.expected_names, []
    if selection.columns is not None:
        found = find_all(offer, selection.columns, source, weight)
        features = [i for i in found if i not in excluded]
    elif expected and (named or _are_positions(expected, len(defaults), source)):
        features = _matched(offer, expected, source)
    else:
        features = defaults
        notes = list(_doubts(offer, features, others, source))
    check_features(len(features))
    _check(offer, features, weight, source)
    _check(offer, [*features, *auxiliary], weight, source)
    names = tuple(offer[i].name for i in features)
    if expected and named and len(names) == len(expected):
        if selection.columns is None:
            names = expected  # however this input spells them
        elif set(names) == set(expected) and len(set(names)) == len(names):
            check_paired(selection, names, expected)
            by_name = dict(zip(names, features, strict=True))
            names, features = expected, [by_name[name] for name in expected]
    if order := named and order_by_names([offer[i].name for i in errors], names):
        auxiliary[: len(errors)] = [errors[at] for at in order]
    units = {name: unit for name, i in zip(names, features, strict=True) if (unit := offer[i].unit)}
    anonymous = not named and features == list(range(len(offer)))
    return Choice(features + auxiliary, weight, None if anonymous else names, tuple(notes), units)


def _check_extras(
    offer: Sequence[Column], selection: Selection, auxiliary: list[int], source: str
) -> None:
    for column in (offer[i] for i in auxiliary):
        if column.name in (selection.columns or ()):
            raise InputError(f"{column.name!r} is named as a feature, and as errors or labels too.")
    if selection.label_columns and not offer[auxiliary[-1]].usable:
        raise InputError(
            f"The labels {offer[auxiliary[-1]].name!r} of {source} are not numbers. Give each "
            "row's component as 0, 1, 2…, such as a category's codes, and -1 where it is unknown."
        )


def _are_positions(expected: Sequence[str], n_columns: int, source: str) -> bool:
    """Whether a model's features were chosen by position from an input like this one.

    An array in memory with just as many columns is taken to hold the features, in their order.
    """
    if not all(map(str.isdecimal, expected)):
        return False
    is_reordered = set(expected) == set(map(str, range(n_columns)))
    return n_columns != len(expected) or (is_reordered and source != IN_MEMORY)


def _excluded(offer: Sequence[Column], selection: Selection, source: str) -> set[int]:
    """Once the features have names, a later input need not have what is left out."""
    forgiven = (ValueError,) if selection.expected_names else ()
    excluded = set()
    for key in selection.exclude:
        with contextlib.suppress(*forgiven):
            excluded.update(find_all(offer, [key], source))
    for key in selection.carried:  # it may be a dimension, or the file's name
        with contextlib.suppress(ValueError):
            excluded.update(find(offer, key, source))
    return excluded


def _doubts(
    offer: Sequence[Column], features: list[int], others: list[int], source: str
) -> Iterator[str]:
    """What a user who named no columns should know of those that were chosen."""
    taken = set(features)
    if left_out := [offer[i].group or offer[i].name for i in others if i not in taken]:
        yield f"Left out of {source}: {listing(left_out)}. Name the columns to choose others."
    if odd := [offer[i].name for i in features if _NO_FEATURE.fullmatch(offer[i].name)]:
        yield (
            f"Used as features of {source}: {listing(odd)}. Leave out an identifier or a time "
            "with exclude (--exclude), give sample weights as weights (--weights), "
            "or name the columns."
        )


def _check(offer: Sequence[Column], features: list[int], weight: int | None, source: str) -> None:
    if not features:
        names = listing([each.group or each.name for each in offer])
        raise InputError(f"{source} has no numeric column to use as a feature. It has: {names}.")
    for i in [*features, *([] if weight is None else [weight])]:
        if not offer[i].usable:
            raise InputError(f"Column {offer[i].name!r} of {source} does not hold real numbers.")
    if len(set(features)) < len(features):
        twice = next(i for i in features if features.count(i) > 1)
        raise InputError(f"Column {offer[twice].name!r} is chosen twice.")


def _matched(offer: Sequence[Column], names: Sequence[str], source: str) -> list[int]:
    """A model's features. One that is named by a number is no position among other numbers."""
    exact = _by_exact_name(offer)
    numbered = any(each.name.isdecimal() for each in offer)
    return [i for name in names for i in exact.get(name) or find(offer, name, source, not numbered)]


def _by_exact_name(offer: Sequence[Column]) -> dict[str | int, list[int]]:
    """A short cut for wide tables."""
    found: dict[str | int, list[int]] = {}
    for i, each in enumerate(offer):
        for name in each.name, *each.aliases:
            found.setdefault(name, []).append(i)
    return {name: indices for name, indices in found.items() if len(indices) == 1}


def find_all(
    offer: Sequence[Column], keys: Sequence[str | int], source: str, weight: int | None = None
) -> list[int]:
    """The columns that names, positions and ranges mean. A range passes over the ``weight``."""
    exact, found = _by_exact_name(offer), []
    for key in keys:
        try:
            found += exact.get(key) or find(offer, key, source)
        except ValueError:
            if not (span := _range(offer, str(key), source)):
                raise
            found += [i for i in span if i != weight]
    return found


def places_of(keys: Sequence[str | int], names: Sequence[str] | None, count: int) -> list[int]:
    """Among a model's features. ``temp`` stands for every ``temp[…]``."""
    offer = [Column(name, group=name.partition("[")[0]) for name in names or map(str, range(count))]
    found = find_all(offer, [keys] if isinstance(keys, str) else keys, "The mixture")
    if not found or len(set(found)) < len(found):
        raise InputError("Give at least one feature, and each only once.")
    return found


def _range(offer: Sequence[Column], key: str, source: str) -> range | None:
    """FIRST:LAST, with both ends included. Names may have the mark in them too."""
    for mark in _RANGE_MARK.finditer(key):
        try:
            first = find(offer, key[: mark.start()] or 0, source)[0]
            last = find(offer, key[mark.end() :] or -1, source)[-1]
        except ValueError:
            continue
        if first > last:
            raise InputError(f"The range {key!r} runs backwards in {source}.")
        return range(first, last + 1)
    return None


def find(offer: Sequence[Column], key: str | int, source: str, positions: bool = True) -> list[int]:
    """The columns that a name or a position (from 0) means. Case and stray spaces are forgiven."""
    if isinstance(key, str):
        for spell in (str, plain_name):
            target = spell(key)
            found = [
                i
                for i, each in enumerate(offer)
                if target in map(spell, (each.name, *each.aliases))
            ]
            if len(found) > 1:
                raise InputError(
                    f"{source} has {len(found)} columns named {key!r}. "
                    f"Choose one by its position: {listing([str(i) for i in found], quote=False)}."
                )
            found = found or [
                i for i, each in enumerate(offer) if each.group and spell(each.group) == target
            ]
            if found:
                return found
    if positions:
        with contextlib.suppress(ValueError, IndexError):
            return [range(len(offer))[int(key)]]
    names = [each.name if "[" in str(key) else each.group or each.name for each in offer]
    close = difflib.get_close_matches(str(key), set(names), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    if "[" in str(key) or str(key).isdecimal():  # a neighbour is no misspelling
        hint = " To go by position, drop the coordinate." if "=" in str(key) else ""
    raise InputError(f"{source} has no column or variable {key!r}.{hint} It has: {listing(names)}.")


@lru_cache(maxsize=4096)
def plain_name(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
