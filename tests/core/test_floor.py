import numpy as np
import pytest

from streamgmm.core.model.gaussians import FULL
from streamgmm.mixture.classes import gaussians_of
from tests.helpers import every_kind, floor_of, problem


@every_kind
def test_a_healthy_mixture_is_returned_as_it_is(kind):
    X, _, truth = problem(kind=kind)
    given = gaussians_of(truth)
    built = floor_of(X).build(given.family, given.weights, given.means, given.covariances)
    is_averaged = kind in ("tied", "spherical")
    np.testing.assert_allclose(built.covariances, given.covariances, rtol=1e-15 * is_averaged)


def test_a_singular_covariance_is_raised_only_where_it_is_flat():
    X = np.random.default_rng(0).normal(size=(500, 2))
    flat, floor = np.ones((1, 2, 2)), floor_of(X)
    (raised,) = floor.build(FULL, np.ones(1), np.zeros((1, 2)), flat).covariances
    least, most = np.linalg.eigvalsh(raised)
    assert 0 < least < 1e-4
    assert most == pytest.approx(2)
    both = np.stack([flat[0], np.eye(2)])
    assert floor.collapsed(FULL, np.ones(2), both).tolist() == [True, False]


@pytest.mark.parametrize("d", [2, 5, 40])
def test_eigenvalues_below_a_cell_are_raised_to_it_and_no_others_move(d):
    rng = np.random.default_rng(d)
    steps, axes = rng.uniform(1, 9, d), np.linalg.qr(rng.normal(size=(2, d, d)))[0]
    values, cell = rng.permutation(np.geomspace(0.01, 50, d)), np.outer(steps, steps) / 12

    def covariances(values):
        return axes * values @ axes.transpose(0, 2, 1) * cell

    floor = floor_of(rng.normal(size=(99, d))).with_resolution(steps)
    built = floor.build(FULL, np.full(2, 0.5), np.zeros((2, d)), covariances(values))
    np.testing.assert_allclose(built.covariances, covariances(np.maximum(values, 1)), atol=1e-11)
