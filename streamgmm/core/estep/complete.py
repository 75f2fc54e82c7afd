"""The compiled E-step for Gaussians, on rows that have every value and no errors.

Every difference is taken from the component's own mean, so nothing cancels at large offsets.
"""

from __future__ import annotations

from typing import Any

from numba import float64, int64, types

from streamgmm.core.arrays import Array
from streamgmm.core.compile.jit import Pointer, helper, kernel, writes
from streamgmm.core.compile.pointers import line_of
from streamgmm.core.compile.simd import (
    LANES,
    STRIP,
    advance,
    count_bits,
    fill,
    fill_strip,
    lanes_greater,
    load_strip,
    store,
)
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep import driver
from streamgmm.core.estep.base import EStep, Outputs, SweepResult
from streamgmm.core.estep.distances import diagonal_distances, full_distances
from streamgmm.core.estep.driver import INPUTS, OUTPUTS, drive
from streamgmm.core.model.family import Components
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.core.model.packed import MEAN, PACKED, is_diagonal, size_of

BUFFERS = types.Tuple((writes(float64, 2), int64, OUTPUTS))  # The type of what ``buffers`` returns.


class CompleteEStep(EStep):
    """Sweeps rows under Gaussians, if they have no missing values, errors or labels."""

    @staticmethod
    def supports(rows: Rows, mixture: Components) -> bool:
        return isinstance(mixture, Gaussians) and rows.is_plain

    def sweep(self, wanted: Outputs) -> SweepResult:
        rows, packed, d = self.rows, self.mixture.packed, self.mixture.n_features
        allocated = buffers(len(rows), packed, d, wanted)
        totals = sweep_complete(packed, driver.inputs_of(rows.locations, rows.weights), allocated)
        return driver.result_of(allocated[-1], totals, rows, d, self.mixture.family.diagonal)


def buffers(n_rows: int, packed: Array, d: int, wanted: Outputs) -> tuple[Any, ...]:
    """Allocate what the kernel needs for a mixture of this shape. The outputs come last."""
    k, diagonal = len(packed), is_diagonal(packed, d)
    tile, sparse_below = _tiling(d, diagonal)
    work = driver.work_area(k, d, tile + LANES, 2 * ((d + 3) // 4 * 4))
    return work, sparse_below, driver.outputs_for(n_rows, k, d, diagonal, wanted)


def _tiling(d: int, diagonal: bool) -> tuple[int, int]:
    """Return the number of rows in a tile, and the threshold ``sparse_below``.

    If fewer rows than that have mass in a component, ``_gather`` copies them out before the sums.
    """
    tile = 64 * LANES
    if d >= 48:  # Wide rows go in shorter tiles, to stay in the cache.
        tile = 256 if d < 1000 else 64
    if d <= 4:  # With few features, summing every row is cheaper than gathering some.
        return tile, 0
    if diagonal or d < 12:
        return tile, tile // 8
    return tile, tile // (4 if d < 32 else 2)


@kernel(PACKED, INPUTS, BUFFERS)
def sweep_complete(mixture: Any, inputs: Any, allocated: Any) -> tuple[float, float]:
    """Sweep the rows, and return Σα log f and the entropy. Other kernels can call this too."""
    work, sparse_below, outputs = allocated
    k, d = len(mixture), inputs[0].shape[1] + inputs[1].shape[1]
    context = mixture, d, work.shape[1], sparse_below
    return drive(_distances, _gather, context, mixture, k, d, STRIP, inputs, work, outputs)  # type: ignore[no-any-return]


@helper
def _distances(context: Any, x: Pointer, n: int, padded: int, alpha: Pointer, out: Pointer) -> None:
    """Write the squared Mahalanobis distances of a tile, in a line for each component."""
    mixture, d, stride = context[:3]
    size = size_of(mixture, d)
    for m in range(len(mixture)):
        mean, own = advance(line_of(mixture, m), MEAN), advance(out, m * stride)
        if size < d * d:
            diagonal_distances(x, stride, padded, d, mean, advance(mean, d + size), own)
        else:
            full_distances(x, stride, padded, d, mean, advance(mean, d + size), own)


@helper
def _gather(
    context: Any, m: int, x: Pointer, n: int, mass: Pointer, count: int
) -> tuple[Pointer, int]:
    """Return the tile to sum and its length. If few rows have mass, it holds only those rows.

    In that case, the entries of ``mass`` are moved to match.
    """
    _, d, stride, sparse_below = context
    if count >= sparse_below:
        return x, n
    out, done = advance(x, (d + 3) // 4 * 4 * stride), 0
    for start in range(0, n, STRIP):
        bits = lanes_greater(load_strip(mass, start), fill_strip(0.0))
        while bits:
            t = start + count_bits(~bits & (bits - 1))
            bits &= bits - 1
            for j in range(d):
                out[j * stride + done] = x[j * stride + t]
            mass[done] = mass[t]
            done += 1
    store(mass, done, fill(0.0))
    return out, (done + LANES - 1) // LANES * LANES
