"""Rows that are ready for the kernel, and the sweeps over them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from streamgmm.core import kernel, marginal
from streamgmm.core.arrays import Array, rows_at
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.moments import Moments
from streamgmm.core.packed import MEAN
from streamgmm.core.simd import LANES

_NO_VECTOR, _NO_MATRIX, _NO_STACK = np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0))
_NO_FEATURES = np.empty((1, 0))
_NO_SINGLES, _NO_LABELS = np.empty((0, 0), np.float32), np.empty(0, np.int64)


class Outputs(NamedTuple):
    """Which results a sweep is to produce."""

    moments: bool = False
    log_density: bool = False
    label: bool = False
    responsibility: bool = False


class SweepResult(NamedTuple):
    """The results of a sweep. Arrays not wanted are empty, and ``moments`` then has no features."""

    moments: Moments
    log_density: Array
    label: Array
    responsibility: Array


@dataclass(frozen=True, eq=False)
class Rows:
    """Float locations (n, D) and positive weights in units of 2**``exponent`` (None: all one).

    Locations hold NaN for missing values only if ``incomplete``.
    """

    locations: Array
    weights: Array | None = None
    exponent: int = 0
    incomplete: bool = False

    def __len__(self) -> int:
        return len(self.locations)

    def __sizeof__(self) -> int:
        """By this, dask decides what to move between workers and what to spill."""
        return self.locations.nbytes + (0 if self.weights is None else self.weights.nbytes)

    @cached_property
    def alpha(self) -> Array:
        """The weights as an array."""
        return np.ones(len(self)) if self.weights is None else self.weights

    @cached_property
    def total(self) -> float:
        return float(len(self) if self.weights is None else self.weights.sum())

    @cached_property
    def effective_size(self) -> float:
        """Kish's (Σα)²/Σα²."""
        return float(1 / ((self.alpha / self.total) ** 2).sum())

    def take(self, index: Array | slice, weights: Array | None = None) -> Rows:
        """Some of the rows, with their own weights or with new ones."""
        if weights is None and self.weights is not None:
            weights = self.weights[index]
        return Rows(rows_at(self.locations, index), weights, self.exponent, self.incomplete)

    def filled(self, values: Array) -> Array:
        """The locations, with ``values`` where they are missing."""
        if not self.incomplete:
            return self.locations
        return np.where(np.isnan(self.locations), values, self.locations)

    def moments(self, mixture: Gaussians) -> Moments:
        """The E-step, and the sums that the M-step needs."""
        return self.sweep(mixture, Outputs(moments=True)).moments

    def totals(self, mixture: Gaussians) -> Moments:
        """The moments of no features: just the weight and the likelihood, at half the cost."""
        return self.sweep(mixture, Outputs()).moments

    def score(self, mixture: Gaussians) -> float:
        """The weighted mean log-density."""
        return self.totals(mixture).mean_log_likelihood

    def sweep(self, mixture: Gaussians, wanted: Outputs) -> SweepResult:
        """Visit each row once. Complete rows take the fused kernel."""
        if not self.incomplete:
            return _sweep_complete(self, mixture, wanted)
        is_complete, complete, incomplete = self._by_completeness
        first = _sweep_complete(complete, mixture, wanted)
        moments, log_density, responsibility = marginal.sweep(incomplete, mixture, wanted.moments)
        per_incomplete_row = log_density, responsibility.argmax(axis=1), responsibility
        per_row = []
        for is_wanted, of_complete, of_incomplete in zip(
            wanted[1:], first[1:], per_incomplete_row, strict=True
        ):
            both = np.empty((len(self) * is_wanted, *of_incomplete.shape[1:]), of_incomplete.dtype)
            if is_wanted:
                both[is_complete], both[~is_complete] = of_complete, of_incomplete
            per_row.append(both)
        if not wanted.moments:
            sums = moments.log_likelihood, moments.entropy
            moments = _totals(float(incomplete.weights.sum()), *sums, self.exponent)
        return SweepResult(first.moments + moments, *per_row)

    def for_kernel(
        self, packed: Array, d: int, wanted: Outputs, given: Array = _NO_MATRIX
    ) -> tuple[Any, ...]:
        """What the fused kernel takes after the mixture: the rows, room to work and the outputs."""
        k, n, diagonal = len(packed), len(self), packed.shape[1] < MEAN + d + 2 * d * d
        if self.locations.shape != (n, d) or (
            self.weights is not None and self.weights.shape != (n,)
        ):
            # Kernels do not check.
            raise ValueError("The shapes of the rows and the mixture differ.")
        width, (tile, sparse_below) = (d + 3) // 4 * 4, _tiling(d, diagonal)
        sums = _NO_VECTOR, _NO_MATRIX, _NO_STACK
        if wanted.moments:
            lines = 1 if diagonal else width
            sums = np.empty(k), np.empty((k, width)), np.empty((k, lines, width))
        is_single = self.locations.dtype == np.float32
        return (
            _NO_MATRIX if is_single else self.locations,
            self.locations if is_single else _NO_SINGLES,
            _NO_VECTOR if self.weights is None else self.weights,
            given,
            _aligned_zeros(kernel.work_lines(k, width, tile + LANES), tile + LANES),
            sparse_below,
            *sums,
            np.empty(n) if wanted.log_density else _NO_VECTOR,
            np.empty(n, np.int64) if wanted.label else _NO_LABELS,
            np.empty((n, k)) if wanted.responsibility else _NO_MATRIX,
        )

    @cached_property
    def _by_completeness(self) -> tuple[Array, Rows, marginal.Patterns]:
        is_complete = np.asarray(~np.isnan(self.locations).any(axis=1))
        complete = Rows(self.locations[is_complete], self.alpha[is_complete], self.exponent)
        incomplete = marginal.Patterns.of(
            self.locations[~is_complete], self.alpha[~is_complete], self.exponent
        )
        return is_complete, complete, incomplete


def _sweep_complete(rows: Rows, mixture: Gaussians, wanted: Outputs) -> SweepResult:
    arguments = rows.for_kernel(mixture.packed, mixture.n_features, wanted)
    log_likelihood, entropy = kernel.sweep(mixture.packed, *arguments)
    mass, means, scatter, log_density, label, responsibility = arguments[-6:]
    if wanted.moments:
        sums = _unpadded(mass, means, scatter, mixture.n_features, mixture.kind.diagonal)
        moments = Moments(*sums, log_likelihood, rows.exponent, entropy)
    else:
        moments = _totals(rows.total, log_likelihood, entropy, rows.exponent)
    return SweepResult(moments, log_density, label, responsibility)


def _unpadded(
    mass: Array, means: Array, scatter: Array, d: int, diagonal: bool
) -> tuple[Array, Array, Array]:
    if diagonal:
        return mass, means[:, :d], scatter[:, 0, :d]
    whole = scatter.reshape(len(mass), -1).take(_lower_triangle(d, means.shape[1]), axis=1)
    return mass, means[:, :d], whole


def _totals(weight: float, log_likelihood: float, entropy: float, exponent: int) -> Moments:
    return Moments(
        np.array([weight]), _NO_FEATURES, _NO_FEATURES, log_likelihood, exponent, entropy
    )


def _tiling(d: int, diagonal: bool) -> tuple[int, int]:
    """Rows in a tile, and the count below which gathering a component's rows beats masking."""
    tile = 64 * LANES if d < 48 else 256 if d < 1000 else 64
    fraction = 0.0 if d <= 4 else 0.125 if diagonal or d < 12 else 0.25 if d < 32 else 0.5
    return tile, int(tile * fraction)


@lru_cache(maxsize=8)
def _lower_triangle(d: int, width: int) -> Array:
    """Flat indices that read a whole symmetric matrix from its lower triangle."""
    row, column = np.indices((d, d))
    return np.maximum(row, column) * width + np.minimum(row, column)


def _aligned_zeros(lines: int, length: int) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    raw = np.zeros(lines * length + 8)
    start = -raw.__array_interface__["data"][0] // 8 % 8
    return raw[start : start + lines * length].reshape(lines, length)
