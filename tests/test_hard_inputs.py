"""Inputs that break other mixture libraries."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from streamgmm import GaussianMixture, Mixture
from tests.helpers import assert_same, em, every_kind, in_pieces, problem

both_algorithms = pytest.mark.parametrize("algorithm", ["auto", "em"])


def fit(k, X, weights=None, **arguments):
    return GaussianMixture(k, random_state=0, **arguments).fit(X, sample_weight=weights)


def normals(*shape):
    return np.random.default_rng(0).normal(size=shape)


@every_kind
@both_algorithms
def test_two_float32_rows_get_exactly_the_ridge(kind, algorithm):
    model = fit(
        2, np.float32([[9999], [0]]), covariance_type=kind, reg_covar=0.1, algorithm=algorithm
    )
    np.testing.assert_allclose(model.covariances_, 0.1, rtol=1e-12)


@every_kind
@pytest.mark.parametrize("offset", [1e8, 1.7e9])
@pytest.mark.parametrize("lengths", [(2000,), (1, 999, 3, 997)])
def test_a_large_offset_leaves_the_covariance(kind, offset, lengths):
    X = normals(2000, 2) + offset
    shifted, plain = (
        fit(1, each, covariance_type=kind) for each in (in_pieces(X, lengths), X - offset)
    )
    np.testing.assert_allclose(shifted.covariances_, plain.covariances_, atol=1e-7)


@every_kind
@both_algorithms
@pytest.mark.parametrize("gap", [1e7, 1e12])
def test_far_clusters_keep_their_variances(kind, algorithm, gap):
    X = normals(2000, 2) + np.repeat([0, gap], 1000)[:, None]
    covariances = (
        fit(2, X, covariance_type=kind, algorithm=algorithm).mixture_.to_xarray().covariances
    )
    np.testing.assert_allclose(covariances, [np.eye(2)] * 2, atol=0.12)


def test_a_narrow_component_beside_a_wide_one_is_left_alone():
    X = (
        normals(2000, 2) * np.repeat([1e-5, 1e2], 1000)[:, None]
        + np.repeat([0, 1e3], 1000)[:, None]
    )
    np.testing.assert_allclose(fit(2, X).covariances_[0], np.cov(X[:1000].T, bias=True), rtol=1e-9)


@both_algorithms
def test_repeated_values_get_a_floored_component(algorithm):
    with pytest.warns(UserWarning, match="Component 1 has collapsed"):
        model = fit(2, np.r_[normals(100), [10.0] * 10][:, None], algorithm=algorithm)
    np.testing.assert_allclose(model.weights_, [10 / 11, 1 / 11])
    assert model.covariances_[1, 0, 0] == pytest.approx(model.resolution_[0] ** 2 / 12)
    assert 0 < model.resolution_[0] < 0.02
    assert np.isfinite(model.lower_bound_)


@both_algorithms
def test_too_few_distinct_points_are_named(algorithm):
    with pytest.raises(ValueError, match="only 2 distinct points"):
        fit(5, np.repeat([[100.0], [200.0]], 50, axis=0), algorithm=algorithm)


@every_kind
@both_algorithms
def test_a_vanished_cluster_keeps_its_place_and_is_reported(kind, algorithm):
    X = normals(600, 2) + np.repeat([100, 150], 300)[:, None]
    model = fit(2, X, warm_start=True, covariance_type=kind, algorithm=algorithm)
    before = model.means_
    with pytest.warns(UserWarning, match="Component 1 is starved"):
        model.fit(X[:300])
    np.testing.assert_allclose(model.means_, before)
    assert model.weights_[1] < 1e-100


@every_kind
@pytest.mark.parametrize("constant", [101325, 0])
def test_a_constant_column_does_not_change_the_clustering(kind, constant):
    x = np.float32(normals(600) * 0.01 + np.repeat([-0.03, 0.03], 300))[:, None]
    both = np.hstack([x, np.full_like(x, constant)])
    with pytest.warns(UserWarning, match="Constant columns.*: 1"):
        model = fit(2, both, covariance_type=kind)
    np.testing.assert_array_equal(model.predict(both), fit(2, x, covariance_type=kind).predict(x))


def test_a_duplicate_column_does_not_change_the_clustering():
    X, w, _ = problem(n=1000, spread=2.0)
    with pytest.warns(UserWarning, match="duplicate columns"):
        model = fit(3, X[:, [0, 1, 0]], w)
    assert model.converged_
    assert_same(model.mixture_.marginal([0, 1]), fit(3, X, w), 5e-3)


@both_algorithms
def test_more_columns_than_rows_is_positive_definite_and_warned_of(algorithm):
    with pytest.warns(UserWarning, match="too few rows"):
        model = fit(2, np.float32(normals(40, 60)), algorithm=algorithm)
    assert np.linalg.eigvalsh(model.covariances_).min() > 0


def test_many_columns_and_far_points_have_finite_densities():
    X = normals(300, 600)
    model = fit(2, X, covariance_type="diag")
    probes = np.vstack([X[:5], X[:5] + 1000, X[:5] + 1e99])
    assert np.isfinite(model.score_samples(probes)).all()
    np.testing.assert_allclose(model.predict_proba(probes).sum(axis=1), 1)


@pytest.mark.parametrize("scale", [[1, 100], [1e-5, 1e-5]])
def test_units_do_not_change_the_clustering(scale):
    X = normals(1000, 2) + np.repeat([[-3, 0], [3, 0]], 500, axis=0)
    labels = fit(2, X * scale).predict(X * scale)
    np.testing.assert_array_equal(labels, fit(2, X).predict(X))
    assert adjusted_rand_score(labels, np.arange(1000) < 500) > 0.98


@pytest.mark.parametrize(
    ("value", "fault"), [(-1, "negative"), (np.nan, "NaN"), (np.inf, "infinite")]
)
@pytest.mark.parametrize("lazy", [False, True])
def test_a_bad_weight_is_named_with_the_first_bad_row(value, fault, lazy):
    X, w, _ = problem()
    w[[137, 290]] = value
    with pytest.raises(ValueError, match=f"weight at row 137 .*{fault}"):
        fit(2, *(in_pieces(each, (50, 0, 100, 150)) if lazy else each for each in (X, w)))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(299), "299 values.* 300"),
        (np.zeros(300), "weights are zero"),
        (np.ones((300, 2)), "one value for each"),
    ],
)
def test_unusable_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        fit(2, problem()[0], weights)


@pytest.mark.parametrize(
    ("value", "fault"), [(np.nan, "NaN"), (-np.inf, "-Inf"), (1e200, "beyond the limit")]
)
def test_a_bad_location_is_named_and_the_model_is_kept(value, fault):
    X = problem()[0]
    model = fit(2, X)
    before, X[41, 1] = model.mixture_, value
    for method in model.fit, model.predict, model.score, model.partial_fit:
        with pytest.raises(ValueError, match=f"column 1 at row 41 .*{fault}"):
            method(X)
    assert model.mixture_ == before


@both_algorithms
@pytest.mark.parametrize("init", ["auto", "kmeans", "k-means++", "random_from_data"])
def test_starts_respect_weights(algorithm, init):
    X, w = np.array([[1.0], [1], [5], [5], [100], [100]]), np.array([1e8] * 4 + [1e-8] * 2)
    np.testing.assert_allclose(
        fit(2, X, w, reg_covar=1e-6, algorithm=algorithm, init_params=init).means_.ravel(), [1, 5]
    )


def test_one_component_has_the_weighted_moments():
    model = fit(1, np.arange(6)[:, None], [0.5, 2, 5, 3, 1, 0.5])
    assert (model.means_.item(), model.covariances_.item()) == pytest.approx(
        (2.291667, 1.206597), abs=1e-6
    )


@pytest.mark.parametrize("lengths", [(0, 5, 5), (3, 3, 4), (1,) * 10])
def test_empty_weightless_and_tiny_chunks_equal_no_chunks(lengths):
    X, w = normals(10, 1), np.r_[0, 0, 0, np.ones(7)]
    for lazy in in_pieces(X, lengths), da.from_array(X, chunks=(lengths, 1)):
        assert_same(fit(3, lazy, w, reg_covar=1e-3), fit(3, X, w, reg_covar=1e-3))


def test_unknown_lengths_need_no_computing_by_the_user():
    X, w, start = problem()
    keep, lazy, lazy_w = X[:, 0] > 0, da.from_array(X, chunks=(70, 2)), da.from_array(w, chunks=70)
    expected, mask = em(start, X[keep], w[keep]), lazy[:, 0] > 0
    frame = dd.from_pandas(pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "w": w}), npartitions=4)
    frame = frame[frame.a > 0]
    for data in (
        (lazy[mask], lazy_w[mask]),
        (lazy[mask], w[keep]),
        (frame, "w"),
        (frame[["a", "b"]], frame.w),
        (frame[["a", "b"]], w[keep]),
    ):
        assert_same(em(start, *data), expected)


@pytest.mark.parametrize(
    "form",
    [
        np.asfortranarray,
        np.int16,
        np.float32,
        np.float16,
        lambda X: X.astype(">f8"),
        lambda X: X.repeat(2, 1)[:, ::2],
    ],
)
def test_any_layout_fits_and_is_not_written_to(form):
    X = np.round(problem()[0] * 10)
    given, weights = form(X), np.arange(300).astype(">i4")
    given.flags.writeable = weights.flags.writeable = False
    assert_same(fit(3, given, weights), fit(3, X, np.arange(300.0)))
    np.testing.assert_array_equal(given, X)


def test_one_cluster_in_each_chunk():
    X = normals(150_000, 2) + np.repeat([0, 10, 20], 50_000)[:, None]
    np.testing.assert_allclose(
        fit(3, in_pieces(X, (50_000,) * 3)).means_[:, 0], [0, 10, 20], atol=0.03
    )


def test_a_generator_is_pointed_to_partial_fit():
    with pytest.raises(TypeError, match="partial_fit"):
        fit(2, (normals(10, 2) for _ in range(3)))


@both_algorithms
def test_the_reported_likelihood_is_the_returned_models(algorithm):
    X, w, _ = problem(k=5, spread=1.5)
    model = fit(5, X, w, n_init=4, algorithm=algorithm, init_params="random_from_data", tol=1e-3)
    assert model.lower_bound_ == pytest.approx(model.score(X, sample_weight=w), abs=1e-12)


def test_a_flat_array_is_never_one_wide_sample():
    with pytest.raises(ValueError, match="Reshape your data"):
        fit(1, normals(1000))
    assert fit(1, da.from_array(normals(1000))).n_features_in_ == 1
    assert fit(1, pd.Series(normals(1000))).predict(normals(7)).shape == (7,)


def test_a_mask_is_a_missing_value():
    X = np.ma.masked_equal([[1], [2], [3], [-9999]], -9999)
    with pytest.raises(ValueError, match=r"row 3 .*missing"):
        fit(1, X)
    with pytest.warns(UserWarning, match="Dropped 1 of 4 rows.* weight of 5"):
        model = fit(1, X, [1, 1, 1, 5], missing="drop")
    assert (model.means_.item(), model.n_dropped_, model.dropped_weight_) == (2, 1, 5)


def test_conditioning_is_right_and_survives_a_far_value():
    given = Mixture([1.0], [[0, 0]], [[[1, 0.8], [0.8, 1]]]).condition({0: 1})
    assert (given.means.item(), given.covariances.item()) == pytest.approx((0.8, 0.36))
    far = Mixture([0.5, 0.5], [[0, 0], [1, 1]], [np.eye(2)] * 2).condition({0: 1000})
    np.testing.assert_allclose(far.weights, [0, 1])
    assert np.isfinite(far.logpdf([0.0])).all()


@pytest.mark.parametrize(
    ("k", "d", "message"),
    [(1, 30_000, "limit is 20,000"), (50, 5000, "'diag'"), (10**9, 2, "limit of 10,000")],
)
def test_absurd_sizes_are_refused_before_any_work(k, d, message):
    with pytest.raises(ValueError, match=message):
        fit(k, da.zeros((10**9, d), chunks=(10**7, d)))
