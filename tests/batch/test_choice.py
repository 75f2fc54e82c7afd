"""Choosing the number of components and the covariance type; effort and starts."""

import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import KMeans

from benchmarks import datasets
from streamgmm import GaussianMixture, Mixture, load
from tests import oracle
from tests.helpers import KINDS, every_kind, parameters, problem, public_file, write_csv

every_criterion = pytest.mark.parametrize("criterion", ["clusters", "bic", "icl"])


def fit(k, X, weights=None, seed=0, **arguments):
    return GaussianMixture(k, random_state=seed, **arguments).fit(X, sample_weight=weights)


def chosen(model):
    (row,) = (row for row in model.scores_ if row.chosen_by)
    return row


@every_criterion
@pytest.mark.parametrize(
    ("n", "missing"), [(600, "raise"), (150_000, "raise"), (600, "marginalize")]
)
def test_each_figure_is_what_its_name_says(criterion, n, missing):
    X, w, _ = problem(n=n, spread=2.0)
    X[::5, 0] = np.nan if missing == "marginalize" else X[::5, 0]
    model = fit(range(1, 6), X, w, criterion=criterion, missing=missing)
    size, row = model.n_effective_, chosen(model)
    eta, log_density = oracle.e_step(X, *parameters(model), "full")
    assert (row.n_components, row.chosen_by) == (model.n_components_, criterion)
    assert row.log_likelihood == pytest.approx(np.average(log_density, weights=w), abs=1e-12)
    assert row.bic == pytest.approx(model.bic(X, w))
    entropy = -np.average(np.log(eta.max(axis=1)), weights=w)
    assert row.icl - row.bic == pytest.approx(2 * size * entropy, rel=1e-6)
    for each in model.scores_:
        penalty = (6 * each.n_components - 1) * np.log(size)
        assert each.bic == pytest.approx(-2 * size * each.log_likelihood + penalty)
    if criterion != "clusters":
        assert row is min(model.scores_, key=lambda each: getattr(each, criterion))


@pytest.mark.parametrize(("seed", "n"), [(0, 300), (1, 1000), (2, 5000)])
def test_the_table_of_quantised_data_agrees_with_its_likelihoods(cli, seed, n):
    write_csv("d.csv", "a,b", datasets.rounded(seed, n).X // 3)
    result = cli("fit", "d.csv", "-k", "1:3", "--json").json
    for row in result["scores"]:
        penalty = (6 * row["n_components"] - 1) * np.log(n)
        assert row["bic"] == pytest.approx(-2 * n * row["log_likelihood"] + penalty)
    assert "chosen by clusters" in cli("fit", "d.csv", "-k", "1:3").out


def test_bic_and_icl_are_mclusts():
    """mclust 6.0.0's figures for two full components; it gives them with the opposite sign."""
    X = pd.read_csv(public_file("faithful_geyser.csv")).iloc[:, :2]
    row = chosen(fit(range(1, 4), X, criterion="icl"))
    assert (row.n_components, row.bic, row.icl) == pytest.approx((2, 2322.192, 2322.705), abs=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_the_criterion_steers_no_fit_and_clusters_never_exceeds_bic(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_t(4, size=(3000, 2)) + 40 * rng.integers(3, size=(3000, 1))
    clusters, by_bic = (fit(range(1, 9), X, seed=seed, criterion=c) for c in ("clusters", "bic"))
    assert (clusters.weights_ > 0.05).sum() == 3  # the far tails may share a fourth
    assert clusters.n_components_ < by_bic.n_components_
    for a, b in zip(clusters.scores_, by_bic.scores_, strict=True):
        assert a.log_likelihood == pytest.approx(b.log_likelihood, abs=1e-3)


@pytest.mark.parametrize("far", [False, True])
def test_the_papers_overlapping_pair_counts_as_two_though_icl_merges_it(far):
    grid, pair = np.linspace(-10, 60, 7001)[:, None], Mixture([0.4, 0.6], [-0.75, 1], [0.36, 1.21])
    weights = np.exp(pair.logpdf(grid)) + far * np.exp(-0.5 * (grid[:, 0] - 50) ** 2)
    model = fit("auto", grid, weights, n_effective=5000 if far else None)
    assert model.n_components_ == 2 + far
    assert fit("auto", grid, weights, criterion="icl").n_components_ == 1 + far


@every_kind
@pytest.mark.parametrize(("k", "n"), [(3, 3000), ("auto", 3000), (range(2, 5), 150_000)])
@pytest.mark.slow
def test_the_covariance_type_is_found_in_shared_passes(kind, k, n):
    X, w, _ = problem(3, n, d=3, kind=kind, spread=5.0)
    model = fit(k, X, w, covariance_type="auto")
    assert (model.covariance_type_, model.n_components_) == (kind, 3)
    assert {row.covariance_type for row in model.scores_} == set(KINDS)
    assert model.covariances_.shape == problem(d=3, kind=kind)[2].covariances.shape
    assert model.n_passes_ <= 5


@pytest.mark.parametrize("algorithm", ["auto", "em"])
def test_a_choice_from_a_list_is_saved_and_a_stream_goes_on_from_it(cli, algorithm):
    X = problem(n=1000, d=3, kind="tied", spread=5.0)[0]
    write_csv("d.csv", "a,b,c", X)
    flags = "--covariance-type", "diag,tied", "--resolution", "0,0.5,0", "--criterion", "icl"
    result = cli(
        "fit", "d.csv", "-k", 3, *flags, "--algorithm", algorithm, "-o", "m.json", "--json"
    )
    assert [row["covariance_type"] for row in result.json["scores"]] == ["tied", "diag"]
    assert (result.json["covariance_type"], result.json["resolution"]) == ("tied", [0, 0.5, 0])
    model = load("m.json")
    assert chosen(model).chosen_by == "icl"
    assert model.partial_fit(X).covariance_type_ == "tied"
    with pytest.raises(ValueError, match="fixed covariance_type"):
        GaussianMixture(3, covariance_type="auto").partial_fit(X)


@pytest.mark.parametrize("algorithm", ["auto", "em"])
@pytest.mark.parametrize("seed", range(4))
def test_more_starts_never_give_a_lower_likelihood(algorithm, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_t(3, size=(120, 4)).round(seed % 2)
    scores = [fit(4, X, seed=seed, n_init=n, algorithm=algorithm).lower_bound_ for n in (1, 2, 5)]
    assert np.diff(scores).min() >= 0


@pytest.mark.parametrize("algorithm", ["auto", "em"])
def test_no_iterations_return_the_start_that_is_named(algorithm):
    X = problem(n=600, spread=1.5)[0]

    def start(method):
        return fit(3, X, max_iter=0, init_params=method, algorithm=algorithm).means_

    for method in "random_from_data", "k-means++":
        assert all((mean == X).all(axis=1).any() for mean in start(method))
    np.testing.assert_allclose(start("random"), [X.mean(axis=0)] * 3, atol=0.2)
    centres = start("kmeans")
    np.testing.assert_allclose(KMeans(3, init=centres).fit(X).cluster_centers_, centres)


def test_no_iterations_and_a_range_return_a_start_of_the_chosen_size():
    X = problem(n=600, spread=8.0)[0]
    model = fit("auto", X, max_iter=0, init_params="k-means++")
    np.testing.assert_array_equal(
        model.means_, fit(3, X, max_iter=0, init_params="k-means++").means_
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_size_is_found_though_no_single_split_leads_to_it(seed):
    rng = np.random.default_rng(seed)
    centres = np.repeat([-12.0, 0.0, 12.0], [6, 88, 6])
    X = (centres + 2 * rng.normal(size=100))[:, None]
    assert (
        GaussianMixture("auto", covariance_type="tied", random_state=seed).fit(X).n_components_ == 3
    )
