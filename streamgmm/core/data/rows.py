"""Rows that are ready for the kernels, and the sweeps over them."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array, rows_at
from streamgmm.core.compile.simd import LANES
from streamgmm.core.data.auxiliary import NO_AUXILIARY, NO_LABEL, Auxiliary
from streamgmm.core.estep import complete as kernel
from streamgmm.core.estep import outputs as sweeps
from streamgmm.core.estep import subsets as parts
from streamgmm.core.estep.outputs import NO_MATRIX, Outputs, SweepResult
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.moments import Moments
from streamgmm.core.model.packed import is_diagonal


@dataclass(frozen=True, eq=False)
class Rows:
    """A float ``table`` and positive weights in units of 2**``exponent`` (None: all one).

    The table has the locations, and then any ``auxiliary``. It holds NaN only if ``incomplete``.
    """

    table: Array
    weights: Array | None = None
    exponent: int = 0
    incomplete: bool = False
    auxiliary: Auxiliary = NO_AUXILIARY

    def __len__(self) -> int:
        return len(self.table)

    def __sizeof__(self) -> int:
        """By this, dask decides what to move between workers and what to spill."""
        return self.table.nbytes + (0 if self.weights is None else self.weights.nbytes)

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

    @property
    def locations(self) -> Array:
        return (
            self.table if self.auxiliary is NO_AUXILIARY else self.auxiliary.locations(self.table)
        )

    @cached_property
    def is_noisy(self) -> bool:
        return bool(self.auxiliary.n_errors and self.auxiliary.errors(self.table).any())

    @property
    def is_exact(self) -> bool:
        """Whether every value is there, and has no error."""
        return not (self.incomplete or (self.auxiliary.n_errors and self.is_noisy))

    @property
    def is_plain(self) -> bool:
        """Whether the fused kernel can take them as they are."""
        return self.is_exact and not self.auxiliary.has_labels

    @property
    def labels(self) -> Array:
        return self.table[:, -1].astype(int) if self.auxiliary.has_labels else np.empty(0, int)

    @cached_property
    def unlabelled(self) -> Rows:
        table = self.table[:, :-1] if self.auxiliary.has_labels else self.table
        return Rows(table, self.weights, self.exponent, self.incomplete, self.auxiliary.unlabelled)

    def reweighted(self, weights: Array, exponent: int) -> Rows:
        return Rows(self.table, weights, exponent, self.incomplete, self.auxiliary)

    def take(self, index: Array | slice, weights: Array | None = None) -> Rows:
        """Some of the rows, with their own weights or with new ones."""
        if weights is None and self.weights is not None:
            weights = self.weights[index]
        return Rows(
            rows_at(self.table, index), weights, self.exponent, self.incomplete, self.auxiliary
        )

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
        """Visit each row once. A background has moments, but no label or responsibility."""
        swept = self.sweep_lines(mixture, wanted)
        if not mixture.background:
            return swept
        label = np.where(swept.label < len(mixture), swept.label, NO_LABEL)
        return swept._replace(label=label, responsibility=swept.responsibility[:, :-1])

    def sweep_lines(self, mixture: Gaussians, wanted: Outputs) -> SweepResult:
        """The same, with any background as the last component."""
        d = mixture.n_features
        if self.table.shape[1] != d + self.auxiliary.width:  # kernels do not check
            raise ValueError("The shapes of the rows and the mixture differ.")
        if self.is_plain:
            arguments = self.for_kernel(mixture.packed, d, wanted)
            sums = kernel.sweep(mixture.packed, *arguments)
            return sweeps.result_of(arguments[-6:], sums, self, d, mixture.family.diagonal)
        if self._parts:
            return self._sweep_parts(mixture, wanted)
        # Only here, as a first fit compiles every kernel that was imported.
        from streamgmm.core.estep import deconvolution as noisy
        from streamgmm.core.estep import missing as gaps

        is_for_gaps = not self.is_noisy and gaps.suits(mixture)
        return (gaps.sweep if is_for_gaps else noisy.sweep)(self, mixture, wanted)

    def for_kernel(
        self, packed: Array, d: int, wanted: Outputs, given: Array = NO_MATRIX
    ) -> tuple[Any, ...]:
        """What the fused kernel takes after the mixture: the rows, room to work and the outputs."""
        k, diagonal, locations = len(packed), is_diagonal(packed, d), self.locations
        if locations.shape[1:] != (d,):
            raise ValueError("The shapes of the rows and the mixture differ.")
        width, (tile, sparse_below) = (d + 3) // 4 * 4, _tiling(d, diagonal)
        return (
            *sweeps.inputs(locations, self.weights),
            given,
            sweeps.aligned_zeros(kernel.work_lines(k, width, tile + LANES), tile + LANES),
            sparse_below,
            *sweeps.outputs(len(self), k, d, diagonal, wanted),
        )

    @cached_property
    def _parts(self) -> list[tuple[parts.Subset, Rows]]:
        if self.auxiliary.has_labels:
            return [(each, self.unlabelled.take(each.rows)) for each in parts.by_label(self.labels)]
        found = []
        for part in [] if self.is_noisy else parts.by_pattern(self.locations):
            own = self.take(part.rows)
            if part.features is None:
                vars(own)["_parts"] = []  # the rare patterns, which are not to be sorted again
            else:
                own = Rows(own.table[:, part.features], own.weights, own.exponent)
            found.append((part, own))
        return found

    def _sweep_parts(self, mixture: Gaussians, wanted: Outputs) -> SweepResult:
        k = len(mixture.packed)
        log_density, label, eta = sweeps.row_outputs(len(self), k, wanted)
        moments = []
        for part, own in self._parts:
            swept = own.sweep_lines(part.of(mixture), wanted)
            moments.append(part.whole(swept.moments, mixture) if wanted.moments else swept.moments)
            is_known = part.label != NO_LABEL
            if wanted.log_density:
                log_density[part.rows] = swept.log_density
            if wanted.label:
                label[part.rows] = part.label if is_known else swept.label
            if wanted.responsibility:
                eta[part.rows] = np.arange(k) == part.label if is_known else swept.responsibility
        return SweepResult(reduce(operator.add, moments), log_density, label, eta)


def _tiling(d: int, diagonal: bool) -> tuple[int, int]:
    """Rows in a tile, and the count below which gathering a component's rows beats masking."""
    tile = 64 * LANES
    if d >= 48:  # wide rows go in shorter tiles, to stay in the cache
        tile = 256 if d < 1000 else 64
    if d <= 4:  # the more that a row's sums cost, the sooner it pays to leave rows out
        return tile, 0
    if diagonal or d < 12:
        return tile, tile // 8
    return tile, tile // (4 if d < 32 else 2)
