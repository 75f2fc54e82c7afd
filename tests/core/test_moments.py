"""Statistics that add, the M-step, and the accelerated iteration on rows in memory."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamgmm.core.acceleration import AcceleratedEM, linear_combination
from streamgmm.core.covariance import FULL
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.moments import Moments
from streamgmm.core.mstep import MStep
from streamgmm.core.rows import Rows
from streamgmm.mixture.classes import gaussians_of
from tests.helpers import every_kind, floor_of, problem, seeds


def moments_of(X, w, exponent=0):
    mean = np.average(X, 0, w)
    return Moments(w.sum()[None], mean[None], ((X - mean).T * w @ (X - mean))[None], 0.0, exponent)


@given(seeds, st.integers(1, 299), st.integers(-40, 40))
def test_moments_in_any_units_merge_to_those_of_all_rows(seed, cut, exponent):
    X, w, _ = problem(seed)
    X += 1e6
    merged = moments_of(X[:cut], w[:cut]) + moments_of(X[cut:], w[cut:] / 2.0**exponent, exponent)
    np.testing.assert_allclose(np.ldexp(merged.mass, merged.exponent), w.sum())
    np.testing.assert_allclose(merged.means[0], np.average(X, 0, w), rtol=1e-14)
    expected = np.cov(X.T, aweights=w, bias=True)
    np.testing.assert_allclose(merged.covariances()[0], expected, atol=1e-8)


@every_kind
@pytest.mark.parametrize("ridge", [None, 0.25])
def test_the_moments_that_a_mixture_implies_maximise_to_it(kind, ridge):
    X, _, truth = problem(kind=kind)
    mixture = gaussians_of(truth)
    m_step = MStep(mixture.kind, floor_of(X, ridge))
    again = m_step(m_step.implied_moments(mixture, 7.0), mixture)
    np.testing.assert_allclose(again.weights, mixture.weights)
    np.testing.assert_allclose(again.covariances, mixture.covariances)


def test_a_component_with_no_mass_stays_where_it_was():
    X, _, _ = problem(k=1)
    start = Gaussians.unit(FULL, np.array([X[0], [1e4, 1e4]]))
    stepped = MStep(FULL, floor_of(X))(Rows(X).moments(start), start)
    np.testing.assert_array_equal(stepped.means[1], start.means[1])
    np.testing.assert_array_equal(stepped.covariances[1], np.eye(2))


def test_a_linear_combination_is_one_of_raw_moments_or_none():
    floor = floor_of(problem()[0])
    a, b = (Gaussians.unit(FULL, np.array([[x, 0.0]])) for x in (0, 2))
    halfway = linear_combination([(0.5, a), (0.5, b)], floor)
    np.testing.assert_allclose(halfway.means, [[1, 0]])
    np.testing.assert_allclose(halfway.covariances, [[[2, 0], [0, 1]]])
    assert linear_combination([(2.0, a), (-1.0, b)], floor) is None  # a variance of -7


@every_kind
def test_acceleration_gets_further_than_as_many_plain_steps(kind):
    X, w, truth = problem(n=3000, k=2, kind=kind, spread=0.7)
    plain = gaussians_of(truth)
    solver = AcceleratedEM(Rows(X, w), MStep(plain.kind, floor_of(X)))
    solution = solver.solve(plain, 1e-14, 30)
    for _ in range(solution.steps):
        objective, plain = solver.step(plain)
    assert solution.objective > objective
    assert solution.objective == pytest.approx(Rows(X, w).score(solution.mixture), abs=1e-14)
