"""Decide whether a first row of numbers is data, or names such as years or wavelengths."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.inputs.text.dialect import NUMBER, plain_number

_MIN_ROWS = 3  # With fewer rows below it, the first row is data.
_MIN_ROWS_FOR_ONE_SIGN = 5  # With fewer rows, one sign of a header is too likely to be chance.
_FAR = 10  # A name is far from a column's values if it is this many times their range away.
_LONG_RUN = 6  # This many rising values count as regular, even if their steps are uneven.
_YEARS = 1800, 2200  # Whole numbers between these may be years.


def is_pandas_header(names: list[str], below: Sequence[list[str]]) -> bool:
    """Return whether a row is pandas' default header: 0, 1, 2…

    To rule out data, it must start with an index's empty name, or the rows below have decimals.
    """
    numbers = [name for name in names if name]
    is_counting = numbers and numbers == [str(i) for i in range(len(numbers))]
    if len(names) < 2 or not below or not is_counting:
        return False
    return not names[0] or all(re.search(r"\d[.,]\d", " ".join(row)) for row in below[:3])


def is_header(first: list[str], below: Sequence[list[str]], has_row_names: bool) -> bool | None:
    """Return whether the ``first`` fields of the numeric columns are names, or None if unsure.

    There are two signs of a header. First, its numbers are in a regular order, and those of the
    rows are not. Second, they are unlike the values below: far from them, or whole numbers above
    decimals. With only one sign, the result is None. A table with a text column (``has_row_names``)
    seldom lacks a header, so there the second sign is accepted more easily.
    """
    if len(below) < _MIN_ROWS or len(set(first)) < len(first):
        return False
    names, rows = _values(first), np.array([_values(row) for row in below])
    if not np.isfinite(names).all() or not np.isfinite(rows).any(axis=0).all():
        return False
    rows[~np.isfinite(rows)] = np.nan
    low, high = np.nanmin(rows, axis=0), np.nanmax(rows, axis=0)
    beyond = np.maximum(names - high, low - names)
    is_far = bool((beyond > _FAR * (high - low)).all())
    has_fractions = (rows % 1 > 0).sum(axis=0) > len(rows) / 2
    is_whole = not any("." in each or "," in each for each in first) and has_fractions.all()
    is_regular = _is_regular(names) and not any(map(_is_regular, rows))
    if is_regular and (is_far or (is_whole and (beyond > high - low).all())):
        return True
    is_unlike = (
        (is_far or (is_whole and has_row_names)) if len(names) > 1 else (is_far and is_whole)
    )
    return None if (is_regular or is_unlike) and len(rows) >= _MIN_ROWS_FOR_ONE_SIGN else False


def _values(fields: list[str]) -> Array:
    return np.array([plain_number(each) if NUMBER.fullmatch(each) else np.nan for each in fields])


def _is_regular(row: Array) -> bool:
    """Return whether the values only rise or only fall, and are years, evenly spaced or many."""
    steps = np.diff(row)
    if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
        return False
    are_years = ((row % 1 == 0) & (row > _YEARS[0]) & (row < _YEARS[1])).all()
    is_even = len(row) > 2 and np.allclose(steps, steps[0], rtol=1e-9, atol=0)
    return bool(are_years or is_even or len(row) >= _LONG_RUN)
