import numpy as np
import pytest

from streamgmm.core.covariance import FULL
from streamgmm.mixture.classes import gaussians_of
from tests.helpers import every_kind, floor_of, problem


@every_kind
def test_a_healthy_mixture_is_returned_as_it_is(kind):
    X, _, truth = problem(kind=kind)
    assert floor_of(X).enforce(gaussians_of(truth)) is gaussians_of(truth)


def test_a_singular_covariance_is_raised_only_where_it_is_flat():
    X = np.random.default_rng(0).normal(size=(500, 2))
    flat, floor = np.ones((1, 2, 2)), floor_of(X)
    (raised,) = floor.build(FULL, np.ones(1), np.zeros((1, 2)), flat).covariances
    least, most = np.linalg.eigvalsh(raised)
    assert 0 < least < 1e-4
    assert most == pytest.approx(2)
    assert floor.collapsed(np.stack([flat[0], np.eye(2)]), FULL).tolist() == [True, False]
