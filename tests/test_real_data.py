"""Zeros, integers, flags, few rows and heavy rows, at default settings."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_sample_image
from sklearn.metrics import adjusted_rand_score

from benchmarks import datasets
from streamgmm import GaussianMixture, Mixture, load, open_samples
from tests.helpers import assert_same, em, every_kind, problem, public_file

START = Mixture([0.6, 0.2, 0.2], [0, 10, 20], np.ones((3, 1, 1)))
some_seeds = pytest.mark.parametrize("seed", range(3))


def fit(k, X, seed=0, weights=None, **arguments):
    return GaussianMixture(k, random_state=seed, **arguments).fit(X, sample_weight=weights)


def agreement(data, seed, **arguments):
    return adjusted_rand_score(data.labels, fit(data.k, data.X, seed, **arguments).predict(data.X))


def narrowest(model):
    return np.linalg.eigvalsh(model.mixture_.to_xarray().covariances).min()


def quietly(action):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return action()


@some_seeds
@pytest.mark.parametrize("n", [200, 1000, 100_000])
@pytest.mark.parametrize("k", [3, "auto"])
def test_exact_zeros_get_one_component_and_leave_the_others_alone(seed, n, k):
    model = fit(k, datasets.zeros(seed, n).X, seed)
    np.testing.assert_allclose(model.means_.ravel(), [0, 10, 20], atol=0.5)
    np.testing.assert_allclose(model.weights_, [0.6, 0.2, 0.2])


@some_seeds
@pytest.mark.parametrize(("value", "count"), [(-999, 1), (-999, 30), (40, 30), (40, 150)])
def test_a_far_repeated_value_gets_a_component_however_rare(seed, value, count):
    clusters = np.random.default_rng(seed).normal(size=3000) + np.repeat([0, 10], 1500)
    model = fit(3, np.r_[clusters, [value] * count][:, None], seed)
    np.testing.assert_allclose(model.means_.ravel(), sorted([0, 10, value]), atol=0.1)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("n", "d"), [(24, 5), (45, 10), (90, 20)])
def test_far_clusters_of_few_rows_are_found(seed, n, d):
    assert agreement(datasets.few_rows(seed, n, d), seed) == 1


@some_seeds
@pytest.mark.parametrize(("n", "levels"), [(150, 2), (900, 3), (20_000, 6)])
@pytest.mark.parametrize("kind", ["full", "diag"])
def test_an_unrelated_category_does_not_decide_the_clusters(seed, n, levels, kind):
    assert agreement(datasets.one_hot(seed, n, levels), seed, covariance_type=kind) == 1


@pytest.mark.parametrize(("seed", "n"), [(0, 1200), (1, 1600)])
@pytest.mark.parametrize(("kind", "least"), [("full", 0.6), ("diag", 0.45)])
def test_digits_are_clustered_and_new_rows_get_usable_scores(seed, n, kind, least):
    X, labels, k = datasets.digits()
    train, test = np.split(np.random.default_rng(seed).permutation(len(X)), [n])
    model = fit(k, X[train], seed, covariance_type=kind)
    assert adjusted_rand_score(labels[train], model.predict(X[train])) > least
    assert model.score_samples(X[test]).min() > -1e6


@pytest.mark.parametrize(("seed", "n"), [(0, 1200), (1, 1797)])
def test_the_diagonal_optimum_nearest_to_the_digits_labels_is_not_the_highest(seed, n):
    X, labels, k = datasets.digits()
    X, labels = X[:n], labels[:n]
    groups = [X[labels == each] for each in range(1, k + 1)]
    start = Mixture(
        [len(each) / n for each in groups],
        [each.mean(axis=0) for each in groups],
        [each.var(axis=0) + 1 / 12 for each in groups],
        "diag",
    )
    guided = em(start, X, steps=100)
    assert adjusted_rand_score(labels, guided.predict(X)) > 0.6
    assert fit(k, X, seed, covariance_type="diag").score(X) > guided.score(X)


@some_seeds
@pytest.mark.parametrize("n", [300, 3000, 100_000])
def test_clusters_rounded_to_integers_are_counted(seed, n):
    model = fit("auto", datasets.rounded(seed, n).X, seed)
    assert (model.n_components_, model.resolution_.tolist()) == (3, [1, 1])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("n", [5000, 30_000])
def test_a_stream_in_coarse_steps_agrees_with_the_batch_fit(seed, n):
    rng = np.random.default_rng(seed)
    X = 2 * ((10 * rng.integers(3, size=(n, 1)) + rng.normal(size=(n, 1))) / 2).round()
    stream, batch = GaussianMixture(3, half_life=2000).partial_fit(X), fit(3, X)
    order = stream.means_.ravel().argsort()
    np.testing.assert_allclose(stream.means_[order], batch.means_, atol=0.2)
    np.testing.assert_allclose(stream.covariances_[order], batch.covariances_, rtol=0.2)
    assert stream.resolution_ == batch.resolution_ == 2


def test_a_stream_lowers_its_floor_when_finer_values_arrive():
    rng = np.random.default_rng(0)
    levels = 100.0 * rng.integers(2, size=(60_000, 1))
    model = GaussianMixture(2, half_life=1000).partial_fit(levels[:50_000])
    assert narrowest(model) == pytest.approx(100**2 / 12)
    model.partial_fit(levels[50_000:] + rng.normal(size=(10_000, 1)))
    np.testing.assert_allclose(model.covariances_.ravel(), 1, rtol=0.2)


def test_a_stream_keeps_the_resolution_of_its_fit_and_of_its_file(tmp_path):
    X = datasets.rounded(0, 30_000).X
    fit(3, X[:1000]).partial_fit(X[1000:1100]).save(tmp_path / "state.json")
    model = load(tmp_path / "state.json").partial_fit(X[1100:] + 2)
    assert model.resolution_.tolist() == [1, 1]


@pytest.mark.parametrize(("seed", "n"), [(0, 1_000_000), (1, 1_000_000), (2, 100_000), (3, 20_000)])
@pytest.mark.slow
def test_a_core_in_a_halo_among_other_clusters_ends_at_six_by_bic(seed, n):
    rng = np.random.default_rng(seed)
    groups = rng.integers(6, size=n)
    centres = np.array([[0, 0], [0, 0], [30, 0], [0, 30], [-30, 0], [0, -30]])
    X = centres[groups] + rng.normal(size=(n, 2)) * np.where(groups, 2, 2 / 3)[:, None]
    model = fit("auto", X, seed, criterion="bic")
    assert model.n_components_ == 6
    assert model.n_passes_ <= 8


@pytest.mark.parametrize(
    ("name", "k", "expected"),
    [("wine", 3, -15.6250), ("crabs", 4, -6.1185), ("x2", 3, -5.4244), ("baudry41", 6, -3.2521)],
)
def test_the_best_known_likelihood_is_reached_on_most_seeds(name, k, expected):
    X = pd.read_csv(public_file(f"clustering/{name}.csv.gz")).drop(columns="label", errors="ignore")
    assert sum(fit(k, X, seed).lower_bound_ > expected - 1e-4 for seed in range(10)) >= 8
    assert fit(k, X, n_init=5).lower_bound_ > expected - 1e-4


@pytest.mark.parametrize(("seed", "shape"), [(0, (80, 768)), (1, (40, 200)), (2, (40, 100))])
@pytest.mark.slow
def test_far_more_columns_than_rows_end_at_once_with_a_warning(seed, shape):
    with pytest.warns(UserWarning, match="too few rows"):
        model = fit(4, np.random.default_rng(seed).normal(size=shape), seed)
    assert (model.converged_, model.n_passes_) == (True, 2)


@pytest.mark.parametrize(("seed", "shape"), [(0, (30, 20)), (1, (30, 20)), (2, (15, 10))])
def test_too_few_rows_for_their_gaps_end_soon_with_a_warning(seed, shape):
    rng = np.random.default_rng(seed)
    X = np.where(rng.random(shape) < 0.2, np.nan, rng.normal(size=shape))
    with pytest.warns(UserWarning, match="too few rows"):
        model = fit(1, X, seed, missing="marginalize")
    assert model.converged_
    assert model.n_passes_ < 10


@pytest.mark.parametrize(
    ("seed", "n", "step"), [(0, 5000, 0.5), (1, 2000, 1.0), (2, 5000, 2.5), (3, 2000, 1.0)]
)
def test_a_markov_chain_gives_no_collapsed_component(seed, n, step):
    rng, chain = np.random.default_rng(seed), [np.zeros(3)]
    for _ in range(n):
        here = chain[-1]
        there = here + step * rng.normal(size=3)
        chain.append(there if np.log(rng.random()) < (here @ here - there @ there) / 2 else here)
    assert narrowest(quietly(lambda: fit("auto", np.array(chain), seed))) > 1e-3
    assert fit("auto", np.array(chain), seed, n_effective=n / 40).n_components_ == 1


@pytest.mark.parametrize("algorithm", ["auto", "em"])
@pytest.mark.parametrize("n", [2, 50])
def test_a_complete_start_needs_no_distinct_rows(algorithm, n):
    start = {"weights_init": [0.5, 0.5], "means_init": [[0], [1]], "precisions_init": [[[1]]] * 2}
    np.testing.assert_allclose(fit(2, [[0.7]] * n, algorithm=algorithm, **start).means_, 0.7)


@some_seeds
@pytest.mark.parametrize("counts", [(1, 1), (50, 50), (500, 20), (1, 50)])
def test_two_values_get_a_component_each(seed, counts):
    model = fit(2, np.repeat([[100.0], [200.0]], counts, axis=0), seed)
    np.testing.assert_allclose(model.means_.ravel(), [100, 200], atol=1)


@some_seeds
def test_sixteen_components_put_none_on_one_city(seed):
    cities = open_samples(public_file("us_cities_2014.csv"), ["lat", "lon"], "pop")
    assert narrowest(fit(16, cities, seed)) > 0.01**2


def test_no_component_of_pixels_is_narrower_than_their_step():
    pixels = load_sample_image("china.jpg")[::3, ::3].reshape(-1, 3)
    assert narrowest(fit(32, pixels)) > (1 - 1e-9) / 12


@every_kind
def test_one_gaussian_is_exact_on_rare_and_nearly_equal_flags(kind):
    rng = np.random.default_rng(0)
    flag = rng.random(5000) < 0.3
    X = np.c_[flag, flag ^ (rng.random(5000) < 0.002), rng.random(5000) < 0.001].astype(float)
    exact = fit(1, X, covariance_type=kind, reg_covar=0)
    assert_same(quietly(lambda: fit(1, X, covariance_type=kind)), exact, 1e-13)
    assert_same(GaussianMixture(covariance_type=kind).partial_fit(X), exact, 1e-13)


@every_kind
def test_a_healthy_fit_is_the_same_with_no_floor(kind):
    X, w, start = problem(n=2000, kind=kind)
    X = X.round(1)
    assert em(start, X, w).mixture_ == em(start, X, w, reg_covar=0).mixture_


def test_a_small_narrow_cluster_is_not_floored_by_the_wide_ones_steps():
    X = np.random.default_rng(0).normal(size=(2000, 2)) * 100
    X[:60] = 1000 + X[:60] * 1e-7
    np.testing.assert_allclose(fit(2, X).covariances_[1], np.cov(X[:60].T, bias=True), rtol=1e-6)


@pytest.mark.parametrize(
    "learn",
    [
        lambda X, **arguments: fit(3, X, **arguments),
        lambda X, **arguments: em(START, X, steps=20, **arguments),
        lambda X, **arguments: GaussianMixture(3, **arguments).partial_fit(X),
    ],
    ids=["search", "plain EM", "stream"],
)
def test_the_floor_follows_the_resolution_and_a_ridge_replaces_it(learn):
    X = datasets.zeros(0).X.round(1)
    for arguments, variance in [
        ({}, 0.1**2 / 12),
        ({"resolution": 2}, 4 / 12),
        ({"resolution": [0.5]}, 0.25 / 12),
        ({"reg_covar": 1e-7}, 1e-7),
    ]:
        assert narrowest(learn(X, **arguments)) == pytest.approx(variance)
    model = learn(X, resolution=0)
    assert (model.resolution_.tolist(), narrowest(model) < 1e-15) == ([0], True)


@pytest.mark.parametrize(("constant", "later"), [(0, 1), (1, 0), (101325, 101326), (0.5, 1.0)])
def test_a_change_in_a_constant_column_scores_very_low_but_drowns_nothing(constant, later):
    X = problem()[0]
    model = fit(3, np.c_[X, np.full(300, constant)])
    same, changed = (np.c_[X, np.full(300, each)] for each in (constant, later))
    assert 100 < model.score(same) - model.score(changed) < 1e5
    np.testing.assert_allclose(model.predict_proba(changed), model.predict_proba(same), atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_the_heaviest_of_very_unequal_weights_takes_no_component(seed):
    rng = np.random.default_rng(seed)
    groups = rng.integers(3, size=900)
    X = rng.normal(size=(900, 2)) + np.array([[0, 0], [8, 0], [0, 8]])[groups]
    model = fit(3, X, weights=rng.lognormal(0, 2, 900))
    assert adjusted_rand_score(groups, model.predict(X)) > 0.95


@pytest.mark.parametrize("kind", ["full", "tied", "auto"])
@pytest.mark.parametrize("n", [3, 10, 14])
def test_a_handful_of_rows_does_not_get_a_component_each(kind, n):
    for seed in range(4):
        X = np.random.default_rng(seed).normal(size=(n, 2))
        assert fit("auto", X, seed, covariance_type=kind).n_components_ <= min(3, n - 1)


@some_seeds
@every_kind
def test_scikit_learns_own_example(seed, kind):
    model = fit(2, [[1, 2], [1, 4], [1, 0], [10, 2], [10, 4], [10, 0]], seed, covariance_type=kind)
    np.testing.assert_allclose(model.means_, [[1, 2], [10, 2]], atol=0.05)


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("n_stuck", [3000, 100_000])
def test_a_stuck_stream_still_gives_usable_scores(k, n_stuck):
    model = GaussianMixture(k, half_life=200).partial_fit(datasets.rounded(0).X)
    stuck = np.c_[np.zeros(n_stuck), np.arange(n_stuck) % 3]
    assert model.partial_fit(stuck).score([[1, 1]]) > -1000


def test_one_more_row_barely_moves_a_fit_with_a_rare_flag():
    X = np.c_[problem(n=10_000)[0], np.random.default_rng(1).random(10_000) < 0.01]
    model = fit(3, X)
    assert model.lower_bound_ == pytest.approx(model.partial_fit(X[:1]).score(X), abs=1e-3)
