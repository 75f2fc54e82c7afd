import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamgmm.core.resolution import resolution_of, written_step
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
    assert resolution_of(np.array(column, float)[:, None]) == pytest.approx([step], rel=1e-4)


@given(seeds, st.integers(9, 200))
def test_a_narrow_cluster_of_nine_values_is_resolved_however_small_its_part(seed, count):
    rng = np.random.default_rng(seed)
    narrow = 500 + 1e-6 * rng.normal(size=count)
    (step,) = resolution_of(np.r_[narrow, 100 * rng.normal(size=5000)][:, None])
    assert step**2 / 12 < narrow.var() / 2


@pytest.mark.parametrize(
    ("value", "step"), [(0, 1), (101325, 1), (1200, 1), (-2.54, 0.01), (np.pi, 0.01), (1.7e9, 1e4)]
)
def test_the_last_written_digit_of_a_constant(value, step):
    assert written_step(value) == written_step(float(np.float32(value))) == pytest.approx(step)
