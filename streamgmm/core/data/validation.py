"""Turns raw values and weights into rows that kernels can trust, and counts what it saw."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numba import float32, float64, uint32, uint64

from streamgmm.core.arrays import Array, as_bits, in_user_units
from streamgmm.core.compile.jit import kernel, reads
from streamgmm.core.data.auxiliary import NO_AUXILIARY, Auxiliary, problems_of, with_missing_as_nan
from streamgmm.core.data.rows import Rows
from streamgmm.core.exceptions import InputError
from streamgmm.core.limits import MAX_MAGNITUDE

MISSING_POLICIES = "raise", "drop", "marginalize"
_LN2 = Fraction("0.69314718055994530941723212145817656807550013436")
_MAX_UNSCALED_EXPONENT = 200  # Weights are not rescaled if the largest is within 2**±this.
_ROUNDING = 2.0**-23  # Many weights were once float32, which is this precise.
_WHOLE_BELOW = 2.0**53  # Every larger float is whole, so larger weights are not taken as counts.
_NO_DOUBLES, _NO_SINGLES = np.empty(0), np.empty(0, np.float32)


IS_MISSING = "is missing (NaN). Set missing (--missing) to 'drop' or 'marginalize' to accept it."


class BadValueError(InputError):
    """A value in this ``row`` and ``column`` cannot be used. For a weight, the column is None."""

    def __init__(self, row: int, column: int | None, problem: str) -> None:
        super().__init__(row, column, problem)
        self.row, self.column, self.problem = row, column, problem


class MissingValueError(BadValueError):
    """A value or a weight is NaN, and the ``missing`` policy does not accept that."""


class NegativeWeightError(BadValueError):
    """A weight is negative. It may be only rounding error, if other blocks have larger weights."""


@dataclass(frozen=True)
class Tally:
    """Counts of rows and sums of weights, which can be added over blocks.

    Of the ``n_rows`` read, ``n_used`` are fitted and ``n_dropped`` were dropped for missing values.
    Weights are in units of 2**``exponent``, and ``whole`` says whether all are whole numbers.
    ``fingerprint`` is a hash of the rows. ``absent_chunks`` counts chunks missing from the input.
    """

    n_rows: int = 0
    n_used: int = 0
    n_dropped: int = 0
    weight: float = 0.0
    squared_weight: float = 0.0
    dropped_weight: float = 0.0
    exponent: int = 0
    whole: bool = True
    fingerprint: int = 0
    absent_chunks: int = 0

    def __add__(self, other: Tally) -> Tally:
        exponents = [each.exponent for each in (self, other) if each.weight or each.dropped_weight]
        exponent = max(exponents, default=0)
        a, b = (math.ldexp(1.0, min(each.exponent - exponent, 0)) for each in (self, other))
        return Tally(
            self.n_rows + other.n_rows,
            self.n_used + other.n_used,
            self.n_dropped + other.n_dropped,
            a * self.weight + b * other.weight,
            a * a * self.squared_weight + b * b * other.squared_weight,
            a * self.dropped_weight + b * other.dropped_weight,
            exponent,
            self.whole and other.whole,
            (self.fingerprint + other.fingerprint) % 2**64,
            self.absent_chunks + other.absent_chunks,
        )

    def in_user_units(self, weight: float) -> float:
        """Return ``weight`` × 2**``exponent``, which may underflow to 0 or be infinite."""
        return float(in_user_units(weight, self.exponent))

    @property
    def kish_size(self) -> float:
        """Kish's effective sample size, (Σα)²/Σα²."""
        return self.weight**2 / self.squared_weight

    @property
    def effective_size(self) -> float:
        """Σα if the weights are counts, and otherwise Kish's (Σα)²/Σα²."""
        return self.in_user_units(self.weight) if self.whole else self.kish_size


class _WeightSummary(NamedTuple):
    """What one loop over a block's weights finds. ``squares`` is Σα²."""

    n_unusual: int  # This counts the weights that are zero, negative, infinite or NaN.
    largest: float
    total: float
    squares: float
    n_fractional: int


class ValidRows(NamedTuple):
    """The usable rows of a block. ``kept`` has their indices, or is None if all were usable."""

    rows: Rows
    kept: Array | None
    tally: Tally


def as_floats(values: Array) -> Array:
    """Return the values as native, aligned float32 or float64, with NaN for masked entries."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.float64), np.nan)
    values = np.asarray(values)
    if values.dtype in (np.float32, np.float64) and values.flags.aligned:
        return values
    return values.astype(np.float64)


def validate(
    table: Array,
    weights: Array | None,
    missing: str = "raise",
    logarithmic: bool = False,
    largest_weight: float = 0.0,
    auxiliary: Auxiliary = NO_AUXILIARY,
) -> ValidRows:
    """Return the usable rows of a block, or raise an error for the first bad value.

    Rows of zero weight are left out, and the ``missing`` policy is applied. If ``logarithmic``, the
    ``weights`` are given as logarithms. A negative weight counts as zero if it is only rounding
    error compared with the largest weight, here or in other blocks (``largest_weight``).
    """
    n = len(table)
    keep, dropped, incomplete, summary = None, None, False, None
    if weights is not None:
        weights = weights.astype(np.float64, copy=False)
        summary = None if logarithmic else _WeightSummary(*_summarize(weights))
        if summary and summary.n_unusual:
            weights = _without_rounding(weights, max(summary.largest, largest_weight))
    if auxiliary.n_errors or auxiliary.has_labels:
        table = _with_checked_auxiliary(table, weights, missing, logarithmic, auxiliary)
    if logarithmic or (summary and summary.n_unusual) or not all_usable(table):
        locations = auxiliary.locations(table)
        keep, dropped, incomplete = _classify_rows(locations, weights, missing, logarithmic)
        if weights is not None:
            counts = (keep | dropped) & ~np.isnan(weights)
            weights = np.where(counts, weights, -np.inf if logarithmic else 0)
        summary = None
    exponent = 0
    if weights is not None and n:
        scaled, exponent = _exponentiate(weights) if logarithmic else _rescale(weights, summary)
        if scaled is not weights:
            keep, summary = (scaled > 0) & (True if keep is None else keep), None
        weights = scaled
    n_dropped = 0 if dropped is None else int(dropped.sum())
    dropped_weight = float(
        n_dropped if weights is None or not n_dropped else weights[dropped].sum()
    )
    kept = None if keep is None or keep.all() else np.flatnonzero(keep)
    rows = Rows(table, weights, exponent, incomplete, auxiliary)
    if kept is not None:
        rows = rows.take(kept)
    total = squares = float(len(rows))
    whole = True
    if rows.weights is not None and len(rows):
        _, largest, total, squares, fractional = summary or _summarize(rows.weights)
        whole = not fractional and exponent == 0 and largest < _WHOLE_BELOW and not logarithmic
    tally = Tally(n, len(rows), n_dropped, total, squares, dropped_weight, exponent, whole)
    return ValidRows(rows, kept, tally)


def _with_checked_auxiliary(
    table: Array, weights: Array | None, missing: str, logarithmic: bool, auxiliary: Auxiliary
) -> Array:
    """Refuse the first bad measurement error or label. Return a table with NaN only in features."""
    is_finite = all_usable(table)
    is_simple = not (auxiliary.has_labels or auxiliary.are_covariances)
    if is_finite and is_simple and auxiliary.errors(table).min(initial=0) >= 0:
        return table
    counts = True if weights is None else weights != (-np.inf if logarithmic else 0)
    problems = problems_of(table, auxiliary, missing != "raise")
    found = [(each.rows & counts, each) for each in problems]
    if firsts := [(int(rows.argmax()), each) for rows, each in found if rows.any()]:
        row, fault = min(firsts, key=lambda each: each[0])
        raise BadValueError(row, fault.column(row), fault.problem)
    return table if is_finite else with_missing_as_nan(table, auxiliary)


def _without_rounding(weights: Array, largest: float) -> Array:
    """Set to zero a weight that is negative only by rounding, such as a float32 cos(90°)."""
    tiny = (weights < 0) & (weights >= -_ROUNDING * largest) & (weights != np.floor(weights))
    return np.where(tiny, 0.0, weights) if tiny.any() and math.isfinite(largest) else weights


def all_usable(values: Array) -> bool:
    """Return whether every value is finite and at most ``MAX_MAGNITUDE`` in size."""
    if not values.flags.forc:
        return bool((np.abs(values) <= np.float64(MAX_MAGNITUDE)).all())
    flat = values.reshape(-1, order="A")
    single = flat.dtype == np.float32
    return not _count_unusable(_NO_DOUBLES if single else flat, flat if single else _NO_SINGLES)


def _classify_rows(
    locations: Array, weights: Array | None, missing: str, logarithmic: bool
) -> tuple[Array, Array, bool]:
    """Raise an error for the first bad value or weight, or else decide which rows to use.

    Return a mask of the rows to keep, a mask of the rows dropped for missing values, and whether
    any kept row has a missing value.
    """
    is_missing, every = np.isnan(locations), np.ones(locations.shape[1], np.float32)
    n_missing = is_missing @ every  # This is far quicker than a sum along short rows.
    wrong = np.abs(locations) > np.float64(MAX_MAGNITUDE)
    counts = np.ones(len(locations), bool)
    no_weight = bad_weight = ~counts
    if weights is not None:
        counts = weights != (-np.inf if logarithmic else 0)
        no_weight = np.isnan(weights)
        bad_weight = np.isposinf(weights) | ((weights < 0) & (not logarithmic))
    if missing == "raise":
        wrong, bad_weight = wrong | is_missing, bad_weight | no_weight
    unusable = no_weight | (n_missing == len(every) if missing == "marginalize" else n_missing > 0)
    faults = bad_weight | (counts & wrong.any(axis=1) if wrong.any() else False)
    if faults.any():
        row = int(faults.argmax())
        if weights is not None and bad_weight[row]:
            raise _error_for(weights[row], row, None)
        column = int(wrong[row].argmax())
        raise _error_for(locations[row, column], row, column)
    keep = counts & ~unusable
    return keep, counts & unusable, bool(n_missing[keep].any())


def _error_for(value: float, row: int, column: int | None) -> BadValueError:
    """Return the exception that explains a bad value, or a bad weight if ``column`` is None."""
    rule = "Weights must be finite and not negative."
    if math.isnan(value):
        return MissingValueError(row, column, f"is NaN. {rule}" if column is None else IS_MISSING)
    if math.isinf(value):
        problem = f"is infinite ({'-Inf' if value < 0 else 'Inf'}). Correct or remove it."
        return BadValueError(row, column, problem)
    if column is None:
        return NegativeWeightError(row, column, f"is negative ({value:g}). {rule}")
    problem = f"is {value:g}, beyond the limit of ±{MAX_MAGNITUDE:g}."
    return BadValueError(row, column, f"{problem} Is it a code for a missing value?")


def _rescale(weights: Array, summary: _WeightSummary | None) -> tuple[Array, int]:
    """Divide extreme weights by 2**exponent. Return the weights and the exponent, usually 0."""
    exponent = math.frexp(summary.largest if summary else weights.max())[1]
    if abs(exponent) < _MAX_UNSCALED_EXPONENT:
        return weights, 0
    return np.ldexp(weights, -exponent), exponent


def _exponentiate(log_weights: Array) -> tuple[Array, int]:
    """Turn log-weights into weights in units of 2**exponent. Return them and the exponent.

    The exponent is found with exact fractions, so blocks agree even for log-weights near -1e6.
    """
    largest = float(log_weights.max())
    if largest == -math.inf:
        return np.zeros(len(log_weights)), 0
    exponent, rest = divmod(Fraction(largest), _LN2)
    return np.exp(log_weights - largest) * math.exp(rest), exponent


def fingerprint(locations: Array, weights: Array | None) -> int:
    """Return a hash of the rows, by which a later pass can tell that the data has changed.

    The hashes of blocks add up to the same number however the rows are ordered or split.
    """
    alpha = _NO_DOUBLES if weights is None else weights.astype(float, copy=False)
    return int(_hash_rows(*as_bits(locations), alpha.view(np.uint64)))


@kernel(reads(float64, 1), reads(float32, 1))
def _count_unusable(doubles: Any, singles: Any) -> int:
    """Count the values that are NaN, infinite or too large. One of the two arrays is empty."""
    count = 0
    for i in range(len(doubles)):
        count += not abs(doubles[i]) <= MAX_MAGNITUDE
    for i in range(len(singles)):
        count += not abs(singles[i]) < math.inf
    return count


@kernel(reads(float64, 1, "A"))
def _summarize(weights: Any) -> tuple[int, float, float, float, int]:
    """Return the fields of a ``_WeightSummary``."""
    unusual = fractional = 0
    largest = total = squares = 0.0
    for i in range(len(weights)):
        weight = weights[i]
        unusual += not 0 < weight < math.inf
        fractional += weight != np.floor(weight)
        largest = weight if weight > largest else largest
        total += weight
        squares += weight * weight
    return unusual, largest, total, squares, fractional


@kernel(reads(uint64, 2, "A"), reads(uint32, 2, "A"), reads(uint64, 1, "A"))
def _hash_rows(doubles: Any, singles: Any, weights: Any) -> Any:
    """Return the sum of a hash of each row and its weight. The rows come from ``as_bits``."""
    odd, half, total = uint64(0x9E3779B97F4A7C15), uint64(32), uint64(0)
    for i in range(len(doubles) + len(singles)):
        value = weights[i] if len(weights) else odd
        for j in range(doubles.shape[1] + singles.shape[1]):
            value = (value ^ (value >> half)) * odd
            value += doubles[i, j] if len(doubles) else uint64(singles[i, j])
        value = (value ^ (value >> half)) * odd
        total += value ^ (value >> half)
    return total
