"""A background, a prior, fixed parameters and known labels, through the search."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from streamgmm import GaussianMixture, GroupedMixture, Mixture, Monitor, load, open_samples
from tests.helpers import assert_same, em, problem, random_mixture
from tests.science.cases import Case


def with_noise(seed, n=3000, d=2):
    rng = np.random.default_rng(seed)
    centres = rng.permutation(np.indices([4] * d).reshape(d, -1).T)[:5] * 10
    labels = rng.integers(5, size=n)
    X = centres[labels] + rng.normal(size=(n, d))
    labels[: n // 20] = -1
    X[: n // 20] = rng.uniform(-20, 50, (n // 20, d))
    return X, labels


@pytest.mark.parametrize("k", [5, "auto"])
@pytest.mark.parametrize(
    ("seed", "n", "d"), [(0, 3000, 2), (1, 500, 2), (2, 1000, 4), (3, 200_000, 2)]
)
def test_five_clusters_are_found_in_noise(k, seed, n, d):
    X, labels = with_noise(seed, n, d)
    model = GaussianMixture(k, background=True, random_state=0).fit(X)
    assert model.n_components_ == 5
    assert adjusted_rand_score(labels, found := model.predict(X)) > 0.95
    assert (found[labels < 0] == -1).mean() > 0.8
    assert model.background_weight_ == pytest.approx(0.05, abs=0.015)


def test_everything_takes_the_background_into_account(tmp_path, cli):
    X = with_noise(0)[0]
    model = GaussianMixture(5, background=True, random_state=0).fit(X)
    mixture, level = model.mixture_, np.log(model.background_weight_ / np.ptp(X, axis=0).prod())
    assert model.score_samples([[49, -19]]) == pytest.approx(level)
    assert model._n_parameters() == 29 + 2
    drawn, labels = model.sample(100_000)
    assert (labels == -1).mean() == pytest.approx(model.background_weight_, rel=0.05)
    np.testing.assert_allclose(np.cov(drawn.T), mixture.covariance(), rtol=0.03, atol=2)
    levels = [0.02, 0.1, 0.5]
    np.testing.assert_allclose(
        np.quantile(model.tail_probability(drawn), levels)[1:], levels[1:], rtol=0.1
    )
    joint = mixture.marginal(0).logpdf([3.0]) + mixture.condition({0: 3.0}).logpdf([25.0])
    assert joint == pytest.approx(mixture.logpdf([[3, 25]]))
    assert_same(mixture.statistics(X).maximize(), mixture, 1e-4)
    model.save("m.json")
    assert load("m.json").mixture_ == pickle.loads(pickle.dumps(mixture)) == mixture
    model.means_ = model.means_ + 0
    assert model.mixture_ == mixture
    assert "and a background" in cli("show", "m.json", "--plot", "m.png").out
    with pytest.raises(ValueError, match="no background"):
        model.to_sklearn()
    keyed = np.c_[X, np.zeros(len(X))]
    grouped = GroupedMixture(GaussianMixture(5, background=True, random_state=0), 2).fit(keyed)
    grouped.save("g.json")
    np.testing.assert_array_equal(load("g.json").predict(keyed), model.predict(X))


def test_a_background_costs_clean_data_nothing():
    X = np.c_[problem(n=2000)[0], np.full(2000, 7.0)]
    with pytest.warns(UserWarning, match="Constant"):
        fits = [GaussianMixture(3, background=b, random_state=0).fit(X) for b in (False, True)]
    assert fits[1].lower_bound_ == pytest.approx(fits[0].lower_bound_, abs=2e-3)


@pytest.mark.parametrize(("n", "d"), [(90, 20), (30, 40)])
@pytest.mark.filterwarnings("ignore:Component")
def test_a_prior_helps_where_rows_are_few(n, d):
    truth = random_mixture(np.random.default_rng(0), 3, d)
    X, unseen = truth.sample(n, rng=1), truth.sample(2000, rng=2)
    plain, shrunk = (GaussianMixture(3, prior=p, random_state=0).fit(X) for p in (None, d + 2))
    assert shrunk.score(unseen) > plain.score(unseen) + 10
    assert adjusted_rand_score(truth.predict(unseen), shrunk.predict(unseen)) > 0.95


def test_a_prior_runs_from_full_to_tied():
    X = problem(spread=8)[0]
    for prior, kind in (0, "full"), (1e12, "tied"):
        expected = GaussianMixture(3, covariance_type=kind, random_state=0).fit(X).mixture_
        found = GaussianMixture(3, prior=prior, random_state=0).fit(X).mixture_
        np.testing.assert_allclose(found.logpdf(X), expected.logpdf(X), atol=1e-4)


FOUR = Mixture([0.1, 0.2, 0.3, 0.4], [[9, 9], [0, 9], [9, 0], [0, 0]], np.ones(4), "spherical")


def test_the_search_moves_only_what_is_free(tmp_path):
    X, means = FOUR.sample(2000, rng=0), [[40, 40], [0.1, 9], [41, 40], [42, 40]]
    starts = {
        "means_init": means,
        "weights_init": [0.25] * 4,
        "precisions_init": [np.eye(2) / 2] * 4,
    }
    fixed = {"means": [1], "weights": [1], "covariances": [1]}
    model = GaussianMixture(4, **starts, fixed=fixed, random_state=0).fit(X)
    assert (model.means_[1].tolist(), model.weights_[1]) == ([0.1, 9], 0.25)
    np.testing.assert_allclose(model.covariances_[1], 2 * np.eye(2), rtol=1e-15)
    assert adjusted_rand_score(FOUR.predict(X), model.predict(X)) == 1
    assert model._n_parameters() == 23 - 6
    model.save(tmp_path / "m")
    assert load(tmp_path / "m").bic(X) == model.bic(X)


def test_free_components_keep_the_index_of_their_start():
    starts = {"means_init": FOUR.means + 1, "precisions_init": [np.eye(2)] * 4}
    model = GaussianMixture(4, **starts, fixed={"covariances": "all"}, random_state=0)
    np.testing.assert_allclose(model.fit(FOUR.sample(2000, rng=0)).means_, FOUR.means, atol=0.2)


@pytest.mark.parametrize(("n", "k"), [(1000, 4), (1000, "auto"), (300_000, 4)])
def test_a_few_labels_name_the_components(n, k):
    X = FOUR.sample(n, rng=0)
    truth, labels = FOUR.predict(X), np.full(n, np.nan)
    for label in 0, 1, 3:
        labels[np.flatnonzero(truth == label)[-2:]] = label
    model = GaussianMixture(k, random_state=0).fit(open_samples(X, labels=labels))
    np.testing.assert_allclose(model.means_, FOUR.means, atol=0.3)


def test_with_every_label_known_each_class_has_its_own_moments():
    X, labels = problem()[0], np.arange(300) % 3
    model = GaussianMixture(3).fit(open_samples(X, labels=labels))
    for k in range(3):
        np.testing.assert_allclose(model.covariances_[k], np.cov(X[labels == k].T, bias=True))


@pytest.mark.parametrize(
    ("label", "words"), [(0.5, "row 4 .* label"), (-2, "row 4"), (2, "label 2")]
)
def test_a_bad_label_is_named(label, words):
    with pytest.raises(ValueError, match=words):
        GaussianMixture(2).fit(open_samples(problem(n=9)[0], labels=[-1] * 4 + [label] + [0] * 4))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"fixed": {"means": [0]}}, "Give means_init"),
        ({"fixed": {"mean": [0]}}, "fixed must map"),
        ({"fixed": {"means": [2]}, "means_init": np.eye(2)}, "some of 0 to 1"),
        (
            {
                "fixed": {"covariances": [0]},
                "precisions_init": np.eye(2),
                "covariance_type": "tied",
            },
            "all of those",
        ),
        ({"prior": -1}, "prior must"),
        ({"background": "yes"}, "background must"),
    ],
)
def test_a_bad_argument_is_refused_before_any_row_is_read(arguments, words):
    with pytest.raises(ValueError, match=words):
        GaussianMixture(2, **arguments).fit(np.full((9, 2), np.inf))


@pytest.mark.parametrize("name", ["prior", "background", "fixed", "labels"])
def test_a_stream_refuses_by_name(name):
    values = {"prior": 3, "background": True, "fixed": {"means": "all"}}
    model = GaussianMixture(**{n: v for n, v in values.items() if n == name})
    X = open_samples(np.full((9, 2), np.inf), labels=None if name in values else np.zeros(9))
    for learn in (
        model.partial_fit,
        GroupedMixture(model, 0).partial_fit,
        lambda X: Monitor(model).update(X),
    ):
        with pytest.raises(ValueError, match=f"not support.* {name}"):
            learn(X)


def test_the_flags(cli):
    X = FOUR.sample(1000, rng=0)
    known = np.where(np.arange(1000) < 40, FOUR.predict(X), np.nan)
    pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "kind": known}).to_csv("t.csv", index=False)
    flags = "fit", "t.csv", "-k", 4, "--json"
    first = cli(*flags, "--labels", "kind", "--prior", 5, "--background", "-o", "m.json").json
    np.testing.assert_allclose(first["means"], FOUR.means, atol=0.3)
    second = cli(*flags, "--start", "m.json", "--fixed", "means=0,2", "--checkpoint", "c").json
    assert [a == b for a, b in zip(first["means"], second["means"], strict=True)] == [1, 0, 1, 0]
    assert (
        cli(*flags, "--start", "m.json", "--fixed", "means=0,2", "--checkpoint", "c").json == second
    )
    cli(*flags, "--start", "m.json", "--checkpoint", "c").assert_mistake("fixed was")
    cli(*flags, "--fixed", "means").assert_mistake("--start")


def test_a_row_of_negligible_weight_does_not_stretch_the_background():
    case = Case.of(0, 2, n=600, background=True)
    X, w = np.vstack([case.X, [1e9, 1e9]]), np.r_[case.w, 1e-200]
    fits = [em(case.start, X[:n], w[:n], background=True) for n in (600, 601)]
    assert fits[1].background_weight_ == pytest.approx(fits[0].background_weight_)
    assert fits[1].background_weight_ > 0.01


def test_fixed_weights_must_leave_some_to_a_background():
    model = GaussianMixture(2, weights_init=[0.5, 0.5], fixed={"weights": "all"}, background=True)
    with pytest.raises(ValueError, match="none for the background"):
        model.fit(np.arange(20.0)[:, None])
