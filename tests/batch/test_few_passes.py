"""Survey, search and refine."""

import collections

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import example, given
from sklearn.exceptions import ConvergenceWarning

from streamgmm import GaussianMixture, plot
from streamgmm.batch import fit
from streamgmm.batch.model_selection import ModelSelection
from streamgmm.batch.survey import Survey, SurveyJob
from streamgmm.engine.passes import Reader
from streamgmm.inputs.samples import open_samples
from streamgmm.mixture.classes import gaussians_of, mixture_of
from tests.helpers import (
    assert_same,
    em,
    every_kind,
    in_pieces,
    problem,
    seeds,
    starting_at,
    write_store,
)


class CountingStore(zarr.storage.WrapperStore):
    reads = collections.Counter()  # noqa: RUF012

    async def get(self, key, prototype, byte_range=None):
        self.reads[key] += 1
        return await super().get(key, prototype, byte_range)


@pytest.mark.parametrize(
    ("spread", "most"), [(5.0, 5), (0.7, 15)], ids=["separated", "overlapping"]
)
@pytest.mark.slow
def test_two_million_rows_take_a_handful_of_real_reads(tmp_path, spread, most):
    X, w, truth = problem(n=2_000_000, k=8, d=8, spread=spread)
    store = CountingStore(
        zarr.storage.LocalStore(write_store(tmp_path, 100_000, X=X, w=w), read_only=True)
    )
    store.reads.clear()
    model = GaussianMixture(8, random_state=0, sample_memory="64MB").fit(
        zarr.open_group(store, mode="r"), sample_weight="w"
    )
    assert {count for key, count in store.reads.items() if "/c/" in key} == {model.n_passes_}
    assert len(model.history_) == model.n_passes_ <= most
    converged = GaussianMixture(**starting_at(truth), tol=1e-9).fit(X, sample_weight=w)
    assert (
        model.lower_bound_
        > max(converged.lower_bound_, em(model.mixture_, X, w, 20).lower_bound_) - 1e-5
    )


@every_kind
@pytest.mark.parametrize("ridge", ["auto", 0.05])
def test_the_result_is_a_fixed_point_on_all_of_the_data(kind, ridge):
    X, w, _ = problem(1, 200_000, d=3, kind=kind, spread=1.5)
    model = GaussianMixture(
        3, covariance_type=kind, reg_covar=ridge, tol=1e-12, random_state=0
    ).fit(X, sample_weight=w)
    assert model.converged_
    assert model.n_passes_ < 30
    assert_same(model.mixture_.statistics(X, w).maximize(ridge), model, 1e-5)
    assert model.history_[-1].log_likelihood == pytest.approx(model.score(X, sample_weight=w))


def test_one_component_is_exact_however_large_the_data():
    X, w, _ = problem(n=300_000)
    covariance = np.cov(X.T, aweights=w, bias=True)
    assert_same(
        GaussianMixture().fit(X, sample_weight=w), ([1], [np.average(X, 0, w)], [covariance]), 1e-12
    )


@pytest.mark.parametrize("place", [(100.0, 0.0), (0.0, 0.0)], ids=["outside", "between"])
@pytest.mark.parametrize("k", [5, "auto"])
@pytest.mark.slow
def test_two_hundred_far_rows_among_twenty_million_get_a_component(place, k):
    corners = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) * (5 if place[0] else 71)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((5_000_000, 4, 2), np.float32)
    X += corners
    X = X.reshape(-1, 2)
    X[rng.choice(len(X), 200, replace=False)] = place + rng.normal(size=(200, 2))
    model = GaussianMixture(k, random_state=0).fit(X)
    assert model.n_components_ == 5
    assert model.weights_.min() == pytest.approx(1e-5)
    np.testing.assert_allclose(model.means_[model.weights_.argmin()], place, atol=0.3)


@pytest.mark.parametrize("n_hidden", [0, 20])
def test_a_second_search_runs_only_if_the_sample_missed_a_cluster(monkeypatch, n_hidden):
    found, search = [], ModelSelection.initial_candidates
    monkeypatch.setattr(fit, "sample_size", lambda *_: 1000)
    monkeypatch.setattr(
        ModelSelection, "initial_candidates", lambda *a: found.append(search(*a)) or found[-1]
    )
    rng, corners = np.random.default_rng(0), 71 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    X = rng.normal(size=(400_000, 2))
    X[n_hidden:] += corners[rng.integers(4, size=len(X) - n_hidden)]
    model = GaussianMixture(5, random_state=0, sample_memory=0).fit(X)
    has_it = [np.abs(each[0].means).max(axis=1).min() < 5 for each in found]
    assert has_it == ([False, True] if n_hidden else [False])
    assert not n_hidden or model.weights_.min() * len(X) == pytest.approx(n_hidden, abs=0.01)


@pytest.mark.parametrize("total", [1.0, 1e9])
@pytest.mark.slow
def test_auto_finds_five_clusters_whatever_the_weights_sum_to(total):
    X, w, _ = problem(n=5_000_000, k=5, d=3, spread=4.0)
    model = GaussianMixture("auto", random_state=0).fit(X, sample_weight=w * total / w.sum())
    assert model.n_components_ == 5
    assert {4, 5, 6} <= {row.n_components for row in model.scores_ if row.on_all_data}
    assert model.n_passes_ <= 8


@every_kind
@pytest.mark.parametrize("n", [300, 200_000])
def test_auto_finds_one_gaussian(kind, n):
    model = GaussianMixture("auto", covariance_type=kind, random_state=0).fit(
        problem(n=n, k=1, kind=kind)[0]
    )
    assert model.n_components_ == 1


def test_auto_keeps_a_core_and_halo_that_are_the_main_structure():
    X = np.random.default_rng(0).normal(size=(4000, 2)) * np.repeat([1, 5], 2000)[:, None]
    assert GaussianMixture("auto", random_state=0).fit(X).n_components_ == 2


def test_all_of_the_data_can_justify_more_components_than_the_sample():
    X = (
        np.random.default_rng(0).normal(size=(3_000_000, 1))
        + np.tile([-0.55, 0.55], 1_500_000)[:, None]
    )
    assert GaussianMixture(range(1, 5), random_state=0).fit(X).n_components_ == 2


def test_a_choice_at_the_end_of_the_range_is_warned_of():
    with pytest.warns(UserWarning, match="end of the range 2 to 3"):
        GaussianMixture(range(2, 4)).fit(problem(n=2000, k=6, spread=10.0)[0])


@every_kind
@given(seeds)
@example(seed=4016)  # rounding in the last gain can decide when a diagonal solve ends
def test_small_data_obeys_the_laws_from_default_settings(kind, seed):
    X, _, _ = problem(seed, 120, kind=kind)
    rng = np.random.default_rng(seed)
    counts = rng.integers(0, 4, len(X))
    model = GaussianMixture(3, covariance_type=kind, random_state=seed)
    weighted = model.fit(X, sample_weight=counts).mixture_
    assert_same(model.fit(rng.permutation(X.repeat(counts, axis=0))), weighted)
    assert_same(model.fit(X, sample_weight=counts * 1.3e250), weighted, 1e-7)


def test_one_seed_gives_one_model_for_any_chunking(tmp_path):
    X, w, _ = problem(n=700_000, k=4, d=3, spread=2.0)
    model = GaussianMixture(4, random_state=3)
    expected = model.fit(X, sample_weight=w).mixture_
    assert_same(model.fit(da.from_array(X, chunks=(277_001, 2)), sample_weight=w), expected)
    assert_same(model.fit(write_store(tmp_path, 30_011, X=X, w=w), sample_weight="w"), expected)


def test_the_sample_is_unbiased_on_sorted_rows_with_wild_weights():
    x = np.linspace(-35, 35, 3_000_001)
    weights = np.exp(-0.5 * x**2)  # over some 270 orders of magnitude
    survey = Survey.of(
        Reader(open_samples(x[:, None], weights=weights), "raise").run(SurveyJob(20_000, 0)).result
    )
    assert len(survey.rows) < 21_000
    assert np.ldexp(survey.sample.weights.sum(), survey.sample.exponent) == pytest.approx(
        weights.sum(), rel=0.03
    )
    assert np.average(survey.rows.locations[:, 0] ** 2, weights=survey.rows.alpha) == pytest.approx(
        1, rel=0.04
    )


def test_a_heavy_row_inside_a_cluster_gets_no_spike():
    X, _, _ = problem(n=3000, spread=10.0)
    weights = np.r_[60.0, np.ones(2999)]
    model = GaussianMixture(4, random_state=0).fit(X, sample_weight=weights)
    assert np.linalg.eigvalsh(model.covariances_).min() > 1e-3


def test_a_given_start_is_refined_and_not_searched():
    X = np.random.default_rng(0).normal(size=(3000, 1)) + np.repeat([0, 20, 100], 1000)[:, None]
    model = GaussianMixture(3, means_init=[[101], [10], [99]]).fit(X)
    np.testing.assert_allclose(model.means_.ravel(), [100, 10, 100], atol=3)


@pytest.mark.parametrize("algorithm", ["auto", "em"])
def test_a_fit_that_stops_short_says_why(algorithm):
    X, w, _ = problem(n=200_000, spread=0.7)
    events = []
    model = GaussianMixture(
        3, max_iter=1, tol=1e-12, algorithm=algorithm, callback=events.append, random_state=0
    )
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        model.fit(X, sample_weight=w)
    assert not model.converged_
    assert events == model.history_
    assert [event.number for event in events] == [1, 2, 3]


@every_kind
def test_a_mixture_is_recovered_with_a_third_of_its_values_missing(kind):
    X, w, truth = problem(2, 90_000, d=4, kind=kind)
    X[np.random.default_rng(0).random(X.shape) < 0.3] = np.nan
    model = GaussianMixture(3, covariance_type=kind, missing="marginalize", random_state=0)
    ordered = mixture_of(gaussians_of(truth).take(truth.means[:, 0].argsort()), None)
    assert_same(model.fit(X, sample_weight=w), ordered, 0.06)
    assert model.total_weight_ == pytest.approx(w[~np.isnan(X).all(axis=1)].sum())
    streamed = GaussianMixture(3, covariance_type=kind, missing="marginalize").partial_fit(
        X, sample_weight=w
    )
    assert streamed.score(X, sample_weight=w) > model.lower_bound_ - 0.005


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("size", [2, "auto"])
def test_many_rows_of_few_values_take_one_read_and_fit_as_their_table(tmp_path, dtype, size):
    X, w, _ = problem(n=600_000, k=2, spread=4.0)
    X = np.round(X).astype(dtype)
    X[::1000, 0] = np.nan
    keys, inverse = np.unique(np.nan_to_num(X, nan=99), axis=0, return_inverse=True)
    table, sums = np.where(keys == 99, np.nan, keys), np.bincount(inverse, w)
    arguments = {"n_components": size, "missing": "marginalize", "random_state": 0}
    expected = GaussianMixture(**arguments, n_effective=2000).fit(table, sample_weight=sums)
    reads = []
    lazy = da.from_array(X, chunks=(250_000, 2)).map_blocks(
        lambda block: reads.append(len(block)) or block, meta=X[:0]
    )
    model = GaussianMixture(**arguments, n_effective=2000, checkpoint=tmp_path / "c.json")
    for n_fits in 1, 2:  # the second only checks that the checkpoint is of this data
        model.fit(lazy, sample_weight=w)
        assert (sum(reads), model.n_passes_, model.converged_) == (n_fits * len(X), 1, True)
        assert_same(model, expected, 1e-7)
    assert model.lower_bound_ == pytest.approx(model.score(X, sample_weight=w), rel=1e-12)
    assert model.history_[0].log_likelihood == model.lower_bound_
    assert plot.convergence(model).axes


def test_one_distinct_row_too_many_is_sampled():
    for extra, is_table in (0, True), (1, False):
        X = np.tile(np.arange(500.0 + extra), 3)[:, None]
        survey = Survey.of(
            Reader(open_samples(in_pieces(X, (400, 0, len(X) - 400))), "raise")
            .run(SurveyJob(500, 0))
            .result
        )
        assert survey.is_table == survey.complete == is_table
        assert not is_table or survey.sample.weights.tolist() == [3] * 500
