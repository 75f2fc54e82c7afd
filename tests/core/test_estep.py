import numpy as np
import pytest

from streamgmm import Mixture
from streamgmm.core.compile.simd import LANES
from streamgmm.core.estep.complete import _tiling
from tests import oracle
from tests.helpers import assert_same, every_kind, parameters, problem


@every_kind
@pytest.mark.parametrize("spread", [0.3, 8.0], ids=["dense", "sparse"])
@pytest.mark.parametrize(
    ("n", "d"), [(31, 1), (257, 2), (1025, 3), (900, 4), (2000, 7), (3000, 13), (4000, 34)]
)
def test_one_step_matches_the_oracle(kind, spread, n, d):
    X, w, start = problem(n, n, 2 if d < 4 else 11, d, kind, spread)
    assert_same(
        start.statistics(X, w).maximize(), oracle.em_step(X, w, *parameters(start), kind), 1e-11
    )
    np.testing.assert_allclose(
        start.logpdf(X), oracle.e_step(X, *parameters(start), kind)[1], rtol=1e-12
    )


@pytest.mark.parametrize("kind", ["full", "diag"])
@pytest.mark.parametrize("spread", [0.03, 8.0], ids=["dense", "sparse"])
@pytest.mark.parametrize(("d", "tile"), [(47, 64 * LANES), (48, 256), (999, 256), (1000, 64)])
def test_wide_rows_match_the_oracle_on_both_sides_of_each_change_of_tile(kind, spread, d, tile):
    assert _tiling(d, kind == "diag")[0] == tile
    _, w, even = problem(d, 2 * tile + 37, 2, d, kind, spread)
    start = Mixture([0.93, 0.07], even.means, even.covariances, kind)  # The light one is gathered.
    X = start.sample(len(w), 0)
    eta, log_density = oracle.e_step(X, *parameters(start), kind)
    np.testing.assert_allclose(start.logpdf(X), log_density, rtol=1e-12)
    statistics = start.statistics(X, w)  # The rows are too few for an M-step above the floor.
    for k, masses in enumerate(eta.T * w):
        mean = np.average(X, 0, masses)
        scatter = (X - mean).T * masses @ (X - mean)
        assert statistics.mass[k] == pytest.approx(masses.sum(), rel=1e-11)
        np.testing.assert_allclose(statistics.means[k], mean, atol=1e-11)
        expected = scatter if kind == "full" else scatter.diagonal()
        np.testing.assert_allclose(statistics.scatter[k], expected, atol=1e-11 * masses.sum())


@every_kind
def test_missing_values_match_the_oracle(kind):
    X, w, start = problem(n=400, d=5, kind=kind, spread=1.0)
    X[np.random.default_rng(1).random(X.shape) < 0.3] = np.nan
    some = ~np.isnan(X).all(axis=1)
    stepped = start.statistics(X, w, missing="marginalize").maximize()
    assert_same(stepped, oracle.em_step(X[some], w[some], *parameters(start), kind), 1e-11)
    expected = oracle.e_step(X[some], *parameters(start), kind)[1]
    np.testing.assert_allclose(start.logpdf(X, missing="marginalize")[some], expected, rtol=1e-12)


def test_a_start_far_from_the_data_loses_no_digits():
    X = np.random.default_rng(0).normal(size=(5000, 2))
    stepped = Mixture([1.0], [[1e7, -1e7]], [np.eye(2)]).statistics(X).maximize()
    np.testing.assert_allclose(stepped.covariances[0], np.cov(X.T, bias=True), atol=1e-9)
