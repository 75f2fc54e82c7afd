"""Pairs each error with its feature: by name where the names show it, or else by position."""

from __future__ import annotations

import re
from collections.abc import Sequence

from streamgmm.core.exceptions import InputError
from streamgmm.core.limits import MAX_FEATURES
from streamgmm.inputs.columns.selection import Selection, join_names


def order_by_names(errors: Sequence[object], features: Sequence[str]) -> list[int] | None:
    """Return the index in ``errors`` of each feature's error, or None if names do not show it.

    The names must all follow one pattern, as ra_err and dec_err do for the features ra and dec.
    """
    places = {str(name).casefold(): i for i, name in enumerate(errors)}
    if not features or len(places) != len(features):
        return None
    names = [name.casefold() for name in features]
    for error in places:
        for match in re.finditer(re.escape(names[0]), error):
            wanted = [error[: match.start()] + name + error[match.end() :] for name in names]
            if set(wanted) == set(places):
                return [places[each] for each in wanted]
    return None


def check_paired(selection: Selection, names: Sequence[str], expected: Sequence[str]) -> None:
    """Refuse to reorder features from ``names`` to ``expected`` if errors pair by position."""
    if selection.errors is None:
        return
    wanted = set(expected)
    names = tuple(name for name in names if name in wanted)
    if names == tuple(expected) or set(names) != wanted:
        return
    if not order_by_names(selection.error_columns or last_axis_labels(selection.errors), names):
        raise InputError(
            f"The errors are paired with {join_names(names)}, but the model has "
            f"{join_names(expected)}. Give the columns and their errors in the model's order."
        )


def last_axis_labels(errors: object) -> list[object]:
    """Return a DataFrame's column names or a Series' index, and [] for any other object."""
    return list(errors.axes[-1][: MAX_FEATURES + 1]) if hasattr(errors, "axes") else []
