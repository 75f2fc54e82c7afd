"""Whether a first row of numbers is a header, as of years or wavelengths, or is data."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.inputs.text.dialect import NUMBER, plain_number

_ROWS_TO_TELL = 3  # below the first: with fewer, it is data
_ROWS_TO_DOUBT = 5  # with fewer, one sign of a header is too likely by chance
_FAR = 10  # times the range of a column
_LONG_RUN = 6  # so many rising values are regular even in uneven steps
_YEARS = 1800, 2200


def is_pandas_header(names: list[str], below: Sequence[list[str]]) -> bool:
    """Whether the names are 0, 1, 2…, after an index column or above fractions."""
    numbers = [name for name in names if name]
    if (
        len(names) < 2
        or not numbers
        or not below
        or numbers != [str(i) for i in range(len(numbers))]
    ):
        return False
    return not names[0] or all(re.search(r"\d[.,]\d", " ".join(row)) for row in below[:3])


def is_header(first: list[str], below: Sequence[list[str]], has_labels: bool) -> bool | None:
    """Of the numeric columns' cells. None where it could be either.

    Names are in a regular order that the rows are not in. They are unlike the values: whole
    numbers above fractions, or far from them. Both signs make a header, and one makes a doubt.
    A table that ``has_labels`` seldom lacks a header, so it takes less there.
    """
    if len(below) < _ROWS_TO_TELL or len(set(first)) < len(first):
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
    is_unlike = (is_far or (is_whole and has_labels)) if len(names) > 1 else (is_far and is_whole)
    return None if (is_regular or is_unlike) and len(rows) >= _ROWS_TO_DOUBT else False


def _values(cells: list[str]) -> Array:
    return np.array([plain_number(each) if NUMBER.fullmatch(each) else np.nan for each in cells])


def _is_regular(row: Array) -> bool:
    steps = np.diff(row)
    if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
        return False
    are_years = ((row % 1 == 0) & (row > _YEARS[0]) & (row < _YEARS[1])).all()
    is_even = len(row) > 2 and np.allclose(steps, steps[0], rtol=1e-9, atol=0)
    return bool(are_years or is_even or len(row) >= _LONG_RUN)
