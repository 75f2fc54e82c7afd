"""The vector functions, against exact values."""

from decimal import Decimal, localcontext

import numba
import numpy as np
import pytest

from streamgmm.core.compile import simd


def applied(function, values):
    @numba.njit
    def run(values, out):
        for i in range(0, len(values), simd.LANES):
            simd.store(simd.address(out), i, function(simd.load(simd.address(values), i)))

    out = np.empty_like(values)
    run(values, out)
    return out


def worst_ulp(values, results, exact):
    with localcontext(prec=40):
        return max(
            abs(Decimal(result) - exact(Decimal(value))) / Decimal(np.spacing(result))
            for value, result in zip(values, results, strict=True)
        )


def test_exp_is_good_to_two_ulp():
    rng = np.random.default_rng(0)
    x = -np.r_[rng.uniform(0, 699, 8000), rng.uniform(0, 2, 8000), np.geomspace(1e-20, 1, 800)]
    assert worst_ulp(x, applied(simd.exp, x), Decimal.exp) < 2


def test_log_is_good_to_four_ulp():
    rng = np.random.default_rng(0)
    x = 1 + np.r_[rng.uniform(0, 1e4, 8000), rng.uniform(0, 2, 8000), np.geomspace(1e-15, 1, 800)]
    assert worst_ulp(x, applied(simd.log, x), Decimal.ln) < 4


@pytest.mark.parametrize(("x", "expected"), [(0.0, 1.0), (-701.0, 0.0), (-1e300, 0.0)])
def test_exp_is_exact_at_its_ends(x, expected):
    assert set(applied(simd.exp, np.full(8, x))) == {expected}
