import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamgmm.core.data.resolution import Spacing, written_step
from tests.helpers import seeds

NORMAL = np.random.default_rng(0).normal(size=(2, 2000))
COUNTS = (NORMAL[0] * 5).round()


@pytest.mark.parametrize(
    ("column", "step"),
    [
        (COUNTS, 1),
        (COUNTS * 0.25 + 1e6, 0.25),
        (np.float32(COUNTS / 10), 0.1),
        (NORMAL[0] > 1, 1),
        (np.r_[COUNTS, np.nan, 1e30], 1),
        (np.r_[COUNTS, [COUNTS.mean()] * 50], 1),
        ((NORMAL[0] + 50).round(1) - (NORMAL[1] + 50).round(1), 0.1),
        ([0.1 + 0.2, 0.3, 0.6], 0.3),
        ([7, 7, np.nan], 0),
        ([np.nan], 0),
    ],
    ids=[
        *("integers", "offset", "float32", "flag", "gap and glitch", "filled in", "differences"),
        *("rounding", "constant", "empty"),
    ],
)
def test_the_step_is_found(column, step):
    assert Spacing.of(np.array(column, float)[:, None]).step == pytest.approx([step], rel=1e-4)


@given(seeds, st.integers(2, 400), st.integers(0, 4))
def test_the_gaps_are_those_of_their_definition(seed, count, digits):
    column = np.random.default_rng(seed).normal(size=count).round(digits)
    gaps = np.diff(np.unique(np.r_[column, 9]))
    run = min(8, (len(gaps) + 1) // 2)
    spacing = np.lib.stride_tricks.sliding_window_view(gaps, run).max(axis=1).min()
    lower, upper = np.quantile(gaps, [0.25, 0.75], method="lower")
    found = Spacing.of(np.r_[column, 9, np.nan][:, None])
    assert found.step == min(spacing, lower)
    assert found.robust_variance == np.square(upper * len(gaps))


@given(seeds, st.integers(9, 200))
def test_a_narrow_cluster_of_nine_values_is_resolved_however_small_its_part(seed, count):
    rng = np.random.default_rng(seed)
    narrow = 500 + 1e-6 * rng.normal(size=count)
    (step,) = Spacing.of(np.r_[narrow, 100 * rng.normal(size=5000)][:, None]).step
    assert step**2 / 12 < narrow.var() / 2


@pytest.mark.parametrize(
    ("value", "step"), [(0, 1), (101325, 1), (1200, 1), (-2.54, 0.01), (np.pi, 0.01), (1.7e9, 1e4)]
)
def test_the_last_written_digit_of_a_constant(value, step):
    assert written_step(value) == written_step(float(np.float32(value))) == pytest.approx(step)
