"""The E-step for missing values, against the oracle."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamgmm import Mixture
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.deconvolution import DeconvolutionEStep
from streamgmm.core.estep.missing import MissingValuesEStep
from streamgmm.core.estep.sweeps import cheapest_e_step
from streamgmm.mixture.classes import gaussians_of
from tests.helpers import assert_same, em, in_pieces, parameters, problem, seeds
from tests.science import oracle


def with_gaps(X, seed, fraction):
    holes = np.random.default_rng(seed).random(X.shape) < fraction
    holes[holes.all(axis=1), 0] = False
    return np.where(holes, np.nan, X)


def chosen(X, mixture):
    return cheapest_e_step(Rows(X, incomplete=True), gaussians_of(mixture))


@given(seeds, st.sampled_from([(1, 33), (3, 11), (8, 4), (19, 7)]), st.booleans(), st.booleans())
def test_a_step_and_the_scores_match_the_oracle(seed, shape, has_background, is_single):
    X, w, start = problem(seed, 101, *shape, spread=1.0)
    X = with_gaps(X, seed, 0.4).astype("f4" if is_single else "f8")
    arguments = {"missing": "marginalize", "resolution": 0, "background": has_background}
    before, after = (em(start, X, w, steps, **arguments) for steps in (0, 1))
    assert chosen(X, before.mixture_) is MissingValuesEStep
    exact, no_errors = X.astype(float), np.zeros((*X.shape, X.shape[1]))
    widths = np.nanmax(exact, axis=0) - np.nanmin(exact, axis=0)
    box = (before.background_weight_, widths) if has_background else None
    assert_same(after, oracle.step(exact, no_errors, w, parameters(before), "VVV", None, box), 1e-7)
    eta, log_density, *_ = oracle.posteriors(exact, no_errors, *parameters(before), None, box)
    np.testing.assert_allclose(before.score_samples(X), log_density, atol=1e-10)
    np.testing.assert_allclose(before.predict_proba(X), eta[:, : shape[0]], atol=1e-10)
    assert (before.predict(X) % eta.shape[1] == eta.argmax(axis=1)).all()


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (1e6, 1), (0, 1e-60), (0, 1e60)])
def test_units_chunks_and_copies_change_nothing(shift, scale):
    X, w, start = problem(0, 300, 4, 9)
    X = with_gaps(X, 0, 0.2)
    moved = Mixture(start.weights, start.means * scale + shift, start.covariances * scale**2)
    copies = in_pieces(np.tile(X * scale + shift, (2, 1)), (7, 400, 193))
    weights, means, covariances = parameters(em(moved, copies, np.r_[w, w], missing="marginalize"))
    found = weights, (means - shift) / scale, covariances / scale**2
    assert_same(found, em(start, X, w, missing="marginalize"), 1e-7)


def test_a_thin_component_is_left_to_the_kernel_that_needs_no_inverse():
    thin = Mixture([1], np.zeros((1, 32)), [np.ones((32, 32)) + 1e-12 * np.eye(32)])
    X = np.full((3, 32), np.nan)
    X[:, 0] = 0, 1, 2
    assert chosen(X, thin) is DeconvolutionEStep
    found = thin.statistics(X, missing="marginalize").log_likelihood
    assert found == pytest.approx(-(np.log(2 * np.pi) + 5 / 3) / 2, abs=1e-9)
