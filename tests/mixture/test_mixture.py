import pickle

import numpy as np
import pytest

from streamgmm import GaussianMixture, Mixture
from tests.helpers import assert_same, every_kind, parameters, problem


def named(kind="full", spread=1.0):
    return Mixture(*parameters(problem(d=3, kind=kind, spread=spread)[2]), kind, ["a", "b", "c"])


@every_kind
def test_the_joint_is_the_marginal_times_the_conditional(kind):
    mixture = named(kind)
    conditional, marginal = mixture.condition({"c": 0.4, 0: -1.0}), mixture.marginal(["c", "a"])
    b = np.linspace(-3, 3, 7)
    joint = mixture.logpdf(np.c_[np.full(7, -1.0), b, np.full(7, 0.4)])
    np.testing.assert_allclose(marginal.logpdf([[0.4, -1.0]]) + conditional.logpdf(b), joint)
    assert (conditional.features, marginal.features) == (("b",), ("c", "a"))


@every_kind
def test_draws_have_the_overall_moments(kind):
    mixture = named(kind)
    X = mixture.sample(200_000, 0)
    np.testing.assert_allclose(X[:100_000].mean(axis=0), mixture.mean(), atol=0.02)
    np.testing.assert_allclose(np.cov(X.T), mixture.covariance(), atol=0.03)


@pytest.mark.parametrize("spread", [0.3, 1.0, 20.0])
@pytest.mark.parametrize("gaps", [False, True])
def test_tail_probabilities_are_calibrated(spread, gaps):
    mixture = named(spread=spread)
    X = mixture.sample(400_000, 0)
    X[::2, 1] = np.nan if gaps else X[::2, 1]
    model = GaussianMixture.from_sklearn(mixture.to_sklearn()).set_params(missing="marginalize")
    tails = model.tail_probability(X)
    for level in 0.5, 0.05, 1e-3:
        assert np.mean(tails < level) == pytest.approx(level, rel=0.2)


def test_it_cannot_be_changed():
    means = np.zeros((1, 2))
    mixture = Mixture([1], means, [np.eye(2)])
    means += 1
    for each in mixture, pickle.loads(pickle.dumps(mixture)):
        assert not each.means.any()
        with pytest.raises(ValueError, match="read-only"):
            each.means[0, 0] = 1
        with pytest.raises(AttributeError):
            each.means = means


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.5, 0.6], [0, 1], [1, 1]), "sum to 1"),
        (([1], [[0, np.nan]], [1]), "finite"),
        (([1], [[0, 0]], [[[1, 2], [2, 1]]]), "positive definite"),
        (([1], [[0, 0]], [[[1, 0.5], [0, 1]]]), "symmetric"),
        (([0.5, 0.5], np.eye(2), np.ones((2, 2))), "'tied' or 'diag'"),
        (([1], [[0, 0]], [1], None, ["a"]), "1 names for 2"),
    ],
)
def test_bad_parameters_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Mixture(*arguments)


def test_statistics_travel_but_add_only_under_one_mixture():
    X, w, mixture = problem()
    there = pickle.loads(pickle.dumps(mixture.statistics(X[100:], w[100:])))
    total = mixture.statistics(X[:100], w[:100]) + there
    assert_same(total.maximize(), mixture.statistics(X, w).maximize())
    np.testing.assert_allclose(
        total.scatter / total.mass[:, None, None], total.maximize().covariances
    )
    assert total.log_likelihood == pytest.approx(np.average(mixture.logpdf(X), weights=w))
    with pytest.raises(ValueError, match="different mixtures"):
        total + total.maximize().statistics(X)


def test_a_mistyped_feature_lists_the_real_ones():
    with pytest.raises(ValueError, match="'a', 'b', 'c'"):
        named().marginal("d")


def test_the_xarray_view_is_labelled():
    mixture = named("diag")
    view = mixture.to_xarray()
    assert (
        view.covariances.sel(component=1, feature="b", feature_2="b") == mixture.covariances[1, 1]
    )


def test_names_stay_text():
    mixture = Mixture([1], [[1.5, 20]], [[0.25, 4]], "diag", ["<script>", "\x1b[2J"])
    assert "1.500 ± 0.500" in repr(mixture)
    assert "\x1b" not in repr(mixture)
    assert "&lt;script&gt;" in mixture._repr_html_()
