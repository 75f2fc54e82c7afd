"""Statistics that add, and the M-step."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.sweeps import e_step
from streamgmm.core.model.gaussians import FULL, Gaussians
from streamgmm.core.model.statistics import Moments
from streamgmm.core.mstep.maximize import MStep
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
    m_step = MStep(mixture.family, floor_of(X, ridge))
    again = m_step(m_step.implied_moments(mixture, 7.0), mixture)
    np.testing.assert_allclose(again.weights, mixture.weights)
    np.testing.assert_allclose(again.covariances, mixture.covariances)


def test_a_component_with_no_mass_stays_where_it_was():
    X, _, _ = problem(k=1)
    start = Gaussians.unit(FULL, np.array([X[0], [1e4, 1e4]]))
    stepped = MStep(FULL, floor_of(X))(e_step(Rows(X), start), start)
    np.testing.assert_array_equal(stepped.means[1], start.means[1])
    np.testing.assert_array_equal(stepped.covariances[1], np.eye(2))
