"""The seven laws, from a fixed start, over irregular chunkings, for every covariance type."""

from unittest import mock

import dask
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.mixture import GaussianMixture as Sklearn

from streamgmm import GaussianMixture, Mixture
from tests import oracle
from tests.helpers import (
    assert_same,
    draw_lengths,
    em,
    every_kind,
    in_pieces,
    parameters,
    problem,
    seeds,
    starting_at,
)

features = st.integers(1, 6)


def chunked(data, X, weights):
    lengths = draw_lengths(data, len(X))
    return in_pieces(X, lengths), in_pieces(weights, lengths)


@every_kind
@given(seeds, features, st.data())
def test_splitting_a_weight_over_copies_changes_nothing(kind, seed, d, data):
    X, w, start = problem(seed, d=d, kind=kind)
    rng = np.random.default_rng(seed)
    share, order = rng.random(len(w)), rng.permutation(2 * len(w))
    copies = np.vstack([X, X])[order], np.r_[w * share, w * (1 - share)][order]
    assert_same(em(start, *chunked(data, *copies)), em(start, X, w))


@every_kind
@given(seeds, features, st.data())
def test_integer_weights_equal_repeated_rows(kind, seed, d, data):
    X, _, start = problem(seed, d=d, kind=kind)
    counts = np.random.default_rng(seed).integers(0, 5, len(X))
    assert_same(em(start, *chunked(data, X, counts)), em(start, X.repeat(counts, axis=0)))


@every_kind
@given(seeds, features, st.sampled_from([np.nan, np.inf, -1e308, 7.0]), st.data())
def test_a_zero_weight_equals_a_removed_row(kind, seed, d, junk, data):
    X, w, start = problem(seed, d=d, kind=kind)
    gone = np.random.default_rng(seed).random(len(X)) < 0.3
    spoiled = np.where(gone[:, None], junk, X), np.where(gone, 0, w)
    assert_same(em(start, *chunked(data, *spoiled)), em(start, X[~gone], w[~gone]))


@every_kind
@given(seeds, features, st.sampled_from([-300, 300]) | st.integers(-300, 300), st.data())
def test_scaling_all_weights_changes_nothing(kind, seed, d, power, data):
    X, w, start = problem(seed, d=d, kind=kind)
    assert_same(em(start, *chunked(data, X, w * 10.0**power)), em(start, X, w))


@every_kind
@given(seeds, features, st.data())
def test_chunking_order_and_scheduler_change_nothing(kind, seed, d, data):
    X, w, start = problem(seed, d=d, kind=kind)
    order = np.random.default_rng(seed).permutation(len(X))
    lazy = chunked(data, X[order], w[order])
    threaded = em(start, *lazy)
    with dask.config.set(scheduler="sync", split_every=2):
        assert em(start, *lazy).mixture_ == threaded.mixture_
    assert_same(threaded, em(start, X, w))


@every_kind
@given(seeds, features, st.booleans(), st.data())
def test_shifting_and_rescaling_columns_carries_over(kind, seed, d, duplicated, data):
    X, w, start = problem(seed, d=d, kind=kind)
    if duplicated:  # the floor must carry over too
        X[:, -1] = X[:, 0]
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-8, 8, 1 if kind == "spherical" else d) * np.ones(d)
    shift = scale * rng.uniform(-100, 100, d)

    def mapped(mixture, scale, shift):
        matrices = oracle.as_matrices(mixture.covariances, kind, 3, d) * np.outer(scale, scale)
        covariances = oracle.apply_floor(matrices, mixture.weights, kind)
        return Mixture(mixture.weights, mixture.means * scale + shift, covariances, kind)

    moved = em(mapped(start, scale, shift), *chunked(data, X * scale + shift, w)).mixture_
    # A floored determinant has about seven digits.
    assert_same(
        mapped(moved, 1 / scale, -shift / scale), em(start, X, w), 1e-5 if duplicated else 1e-9
    )


@every_kind
@pytest.mark.parametrize("algorithm", ["em", "auto"])
@given(seeds, features, st.data())
def test_the_likelihood_never_falls(kind, algorithm, seed, d, data):
    """Each iterate is scored by the oracle. The sample is small, so "auto" must correct it."""
    X, w, _ = problem(seed, d=d, kind=kind, spread=1.0)
    start, lazy = problem(seed + 1, d=d, kind=kind, spread=1.0)[2], chunked(data, X, w)[0]
    model = GaussianMixture(**starting_at(start), algorithm=algorithm, tol=1e-4, random_state=seed)
    scores = []
    with mock.patch("streamgmm.batch.fit.sample_size", return_value=100):
        for steps in 0, 1, 2, 4:
            model.set_params(max_iter=steps).fit(lazy, sample_weight=w)
            scores.append(np.average(oracle.e_step(X, *parameters(model), kind)[1], weights=w))
    assert np.diff(scores).min() > -1e-10
    assert scores[-1] > scores[0]


@every_kind
@given(seeds, features, st.integers(1, 5), st.sampled_from([0.0, 1e-6, 0.1]), st.data())
def test_each_unweighted_iterate_is_scikit_learns(kind, seed, d, steps, ridge, data):
    X, _, start = problem(seed, d=d, kind=kind)
    theirs = Sklearn(
        **starting_at(start), max_iter=steps, tol=0, reg_covar=ridge, init_params="random"
    ).fit(X)
    ours = em(start, in_pieces(X, draw_lengths(data, len(X))), steps=steps, reg_covar=ridge)
    assert_same(ours, (theirs.weights_, theirs.means_, theirs.covariances_))
    for name in "precisions_", "precisions_cholesky_", "lower_bounds_", "n_iter_":
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-8, atol=1e-9)


@every_kind
@given(seeds, features, st.data())
def test_statistics_from_several_sites_add_to_one_exact_step(kind, seed, d, data):
    X, w, start = problem(seed, d=d, kind=kind)
    cuts = np.cumsum(draw_lengths(data, len(X)))[:-1]
    total = sum(
        start.statistics(*part) for part in zip(np.split(X, cuts), np.split(w, cuts), strict=True)
    )
    assert_same(total.maximize(), oracle.em_step(X, w, *parameters(start), kind))
    assert (total.n_rows, total.total_weight) == (len(X), pytest.approx(w.sum()))
