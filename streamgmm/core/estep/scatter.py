"""The sums that the M-step needs, over the rows of one tile and for one component.

Features are taken four at a time, and the tile is padded with lines of zeros. A loop uses more than
sixteen vector registers only on a CPU that has them. The scatter is Σ mass·(x - mean)(x - mean)ᵀ,
and its rows are ``width`` doubles apart.
"""

from __future__ import annotations

from streamgmm.core.compile.jit import Pointer, helper
from streamgmm.core.compile.simd import (
    LANES,
    MANY_REGISTERS,
    add_totals,
    advance,
    fill,
    fma,
    load,
    store,
    total,
)

_BLOCK = 4 if MANY_REGISTERS else 2  # ``_with_others`` takes this many other features at once.


@helper
def _squares(
    x: Pointer, stride: int, n: int, mass: Pointer, mean: Pointer,
    shift: Pointer, out: Pointer, y: Pointer, keep: bool,
) -> None:  # fmt: skip
    """For four features and y = mass·(x - mean), add Σy to ``shift`` and Σy(x - mean) to ``out``.

    If ``keep`` is set, y is stored for the products between features.
    """
    m0, m1, m2, m3 = fill(mean[0]), fill(mean[1]), fill(mean[2]), fill(mean[3])
    f0 = f1 = f2 = f3 = s0 = s1 = s2 = s3 = fill(0.0)
    for t in range(0, n, LANES):
        r = load(mass, t)
        d0, d1 = load(x, t) - m0, load(x, stride + t) - m1
        d2, d3 = load(x, 2 * stride + t) - m2, load(x, 3 * stride + t) - m3
        y0, y1, y2, y3 = r * d0, r * d1, r * d2, r * d3
        f0, f1, f2, f3 = f0 + y0, f1 + y1, f2 + y2, f3 + y3
        s0, s1, s2, s3 = fma(y0, d0, s0), fma(y1, d1, s1), fma(y2, d2, s2), fma(y3, d3, s3)
        if keep:
            store(y, t, y0)
            store(y, stride + t, y1)
            store(y, 2 * stride + t, y2)
            store(y, 3 * stride + t, y3)
    add_totals(shift, 0, f0, f1, f2, f3)
    add_totals(out, 0, s0, s1, s2, s3)


@helper
def _among_four(
    x: Pointer, stride: int, n: int, mean: Pointer, y: Pointer, out: Pointer, width: int
) -> None:
    """Add the scatter between four features, below the diagonal. ``_squares`` wrote ``y``."""
    m1, m2, m3 = fill(mean[1]), fill(mean[2]), fill(mean[3])
    s10 = s20 = s21 = s30 = s31 = s32 = zero = fill(0.0)
    for t in range(0, n, LANES):
        y0, y1, y2 = load(y, t), load(y, stride + t), load(y, 2 * stride + t)
        d1, d2 = load(x, stride + t) - m1, load(x, 2 * stride + t) - m2
        d3 = load(x, 3 * stride + t) - m3
        s10, s20, s21 = fma(y0, d1, s10), fma(y0, d2, s20), fma(y1, d2, s21)
        s30, s31, s32 = fma(y0, d3, s30), fma(y1, d3, s31), fma(y2, d3, s32)
    add_totals(out, width, s10, zero, zero, zero)
    add_totals(out, 2 * width, s20, s21, zero, zero)
    add_totals(out, 3 * width, s30, s31, s32, zero)


@helper
def _with_others(
    x: Pointer, stride: int, n: int, mean: Pointer, y: Pointer, out: Pointer, width: int
) -> None:
    """Add the scatter of the four features in ``y`` with the next ``_BLOCK`` features of ``x``."""
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = e0 = e1 = e2 = e3 = fill(0.0)
    for t in range(0, n, LANES):
        y0, y1 = load(y, t), load(y, stride + t)
        y2, y3 = load(y, 2 * stride + t), load(y, 3 * stride + t)
        z = load(x, t) - fill(mean[0])
        a0, a1, a2, a3 = fma(z, y0, a0), fma(z, y1, a1), fma(z, y2, a2), fma(z, y3, a3)
        z = load(x, stride + t) - fill(mean[1])
        b0, b1, b2, b3 = fma(z, y0, b0), fma(z, y1, b1), fma(z, y2, b2), fma(z, y3, b3)
        if MANY_REGISTERS:
            z = load(x, 2 * stride + t) - fill(mean[2])
            c0, c1, c2, c3 = fma(z, y0, c0), fma(z, y1, c1), fma(z, y2, c2), fma(z, y3, c3)
            z = load(x, 3 * stride + t) - fill(mean[3])
            e0, e1, e2, e3 = fma(z, y0, e0), fma(z, y1, e1), fma(z, y2, e2), fma(z, y3, e3)
    add_totals(out, 0, a0, a1, a2, a3)
    add_totals(out, width, b0, b1, b2, b3)
    if MANY_REGISTERS:
        add_totals(out, 2 * width, c0, c1, c2, c3)
        add_totals(out, 3 * width, e0, e1, e2, e3)


@helper
def _last_three(
    x: Pointer, stride: int, n: int, mass: Pointer, mean: Pointer,
    shift: Pointer, out: Pointer, width: int,
) -> None:  # fmt: skip
    """Add to ``shift`` and to the scatter ``out`` for the last one, two or three features."""
    m0, m1, m2 = fill(mean[0]), fill(mean[1]), fill(mean[2])
    s00 = s10 = s11 = s20 = s21 = s22 = f0 = f1 = f2 = zero = fill(0.0)
    for t in range(0, n, LANES):
        r = load(mass, t)
        d0, d1, d2 = load(x, t) - m0, load(x, stride + t) - m1, load(x, 2 * stride + t) - m2
        y0, y1, y2 = r * d0, r * d1, r * d2
        f0, f1, f2 = f0 + y0, f1 + y1, f2 + y2
        s00, s10, s20 = fma(y0, d0, s00), fma(y0, d1, s10), fma(y0, d2, s20)
        s11, s21, s22 = fma(y1, d1, s11), fma(y1, d2, s21), fma(y2, d2, s22)
    add_totals(shift, 0, f0, f1, f2, zero)
    add_totals(out, 0, s00, zero, zero, zero)
    add_totals(out, width, s10, s11, zero, zero)
    add_totals(out, 2 * width, s20, s21, s22, zero)


@helper
def _recentre(
    x: Pointer, stride: int, n: int, d: int, mass: Pointer, held: float, added: float, mean: Pointer
) -> None:
    """Move ``mean`` to what it will be once the tile is added.

    The mass already ``held`` joins the tile as one more row, which lies at the old mean.
    """
    for j in range(d):
        moment, centre = fill(0.0), fill(mean[j])
        for t in range(0, n, LANES):
            moment = fma(load(mass, t), load(x, j * stride + t) - centre, moment)
        x[j * stride + n] = mean[j]
        mean[j] += total(moment) / (held + added)
    store(mass, n, fill(0.0))
    mass[n] = held


@helper
def absorb(
    x: Pointer, stride: int, n: int, d: int, mass: Pointer, held: float, added: float,
    mean: Pointer, scatter: Pointer, diagonal: bool, work: Pointer,
) -> None:  # fmt: skip
    """Merge ``n`` rows into a component's running mean and scatter (Chan et al.).

    ``held`` is the component's mass so far, and ``added`` is the mass of these rows. Sums are taken
    about the running mean, and then corrected for how far the mean moves. If ``added`` is the
    larger, that correction would lose digits, so the mean is moved first. ``work`` has room for
    four lines, and then two padded rows.
    """
    width = (d + 3) // 4 * 4
    if added > held:
        _recentre(x, stride, n, d, mass, held, added, mean)
        n += LANES
    shift = advance(work, 4 * stride)
    squares = scatter if diagonal else advance(shift, width)
    for j in range(width if diagonal else 2 * width):
        shift[j] = 0.0
    for j in range(0, width, 4):
        lines, centre, moved = advance(x, j * stride), advance(mean, j), advance(shift, j)
        corner = advance(scatter, 0 if diagonal else j * width + j)
        if not diagonal and d - j < 4:
            _last_three(lines, stride, n, mass, centre, moved, corner, width)
            break
        _squares(lines, stride, n, mass, centre, moved, advance(squares, j), work, not diagonal)
        if not diagonal:
            _among_four(lines, stride, n, centre, work, corner, width)
            for i in range(4, d - j, _BLOCK):
                others, out = advance(lines, i * stride), advance(corner, i * width)
                _with_others(others, stride, n, advance(centre, i), work, out, width)
    reciprocal = 1 / (held + added)
    for i in range(d):
        step = shift[i] * reciprocal
        mean[i] += step
        if diagonal:
            scatter[i] -= step * shift[i]
            continue
        scatter[i * width + i] += squares[i]
        for j in range(i + 1):
            scatter[i * width + j] -= step * shift[j]
