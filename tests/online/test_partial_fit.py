import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import NotFittedError

from streamgmm import GaussianMixture, Mixture, load, open_samples
from tests.helpers import KINDS, assert_same, draw_lengths, in_pieces, problem, seeds

forgetting = pytest.mark.parametrize("half_life", [None, 300.0])
kinds = st.sampled_from(KINDS)
few = settings(max_examples=settings().max_examples // 2)


def changing(seed, kind):
    """A stream whose regimes change half way, so that reviews have work to do."""
    (X, w, _), (later, _, _) = problem(seed, 1600, kind=kind), problem(seed + 1, 800, kind=kind)
    return np.vstack([X[:800], later]), w


def batches(data, X, w):
    cuts = np.cumsum(draw_lengths(data, len(X)))[:-1]
    return zip(np.split(X, cuts), np.split(w, cuts), strict=True)


@forgetting
@few
@given(seeds, kinds, st.data())
def test_cutting_saving_and_reading_change_nothing(tmp_path_factory, half_life, seed, kind, data):
    X, w = changing(seed, kind)
    whole = GaussianMixture(3, covariance_type=kind, half_life=half_life)
    expected = whole.score_and_learn(X, w)
    model, scores = GaussianMixture(3, covariance_type=kind, half_life=half_life), []
    path = tmp_path_factory.mktemp("state") / "state.json"
    for batch in batches(data, X, w):
        scores.append(model.score_and_learn(*batch))
        model.save(path)
        model = load(path) if data.draw(st.booleans()) else pickle.loads(pickle.dumps(model))
    assert_same(model, whole)
    np.testing.assert_allclose(np.hstack(scores), expected, rtol=1e-9)
    assert (model.n_rows_, model.total_weight_) == (len(X), whole.total_weight_)


@forgetting
@few
@given(seeds, kinds, st.data())
def test_adjacent_copies_and_weightless_rows_change_nothing(half_life, seed, kind, data):
    X, w = changing(seed, kind)
    share = np.random.default_rng(seed).random(len(w))
    rows = np.stack([X, np.full_like(X, np.nan), X], axis=1).reshape(-1, 2)
    weights = np.c_[w * share, 0 * w, w * (1 - share)].ravel()
    model = GaussianMixture(3, covariance_type=kind, half_life=half_life)
    for batch, batch_weights in batches(data, rows, weights):
        model.partial_fit(batch, sample_weight=batch_weights)
    assert_same(
        model,
        GaussianMixture(3, covariance_type=kind, half_life=half_life).partial_fit(
            X, sample_weight=w
        ),
    )


@pytest.mark.parametrize("update_every", ["auto", 7])
def test_one_row_at_a_time_equals_one_lazy_array(update_every):
    X, w, _ = problem(n=1000)
    model, whole = (GaussianMixture(3, update_every=update_every) for _ in range(2))
    for i in range(len(X)):
        model.partial_fit(X[i : i + 1], sample_weight=w[i : i + 1])
    whole.partial_fit(in_pieces(X, (1, 600, 399)), sample_weight=da.from_array(w, chunks=77))
    assert model.mixture_ == whole.mixture_


@given(seeds, st.sampled_from([None, 3.0, 500.0]), st.sampled_from([1.0, 1e-250, 1e250]), st.data())
def test_one_component_has_the_exact_decayed_moments(seed, half_life, unit, data):
    X, w, _ = problem(seed, 700)
    model = GaussianMixture(half_life=half_life and half_life * unit)
    for batch, weights in batches(data, X + 1e6, w * unit):
        model.partial_fit(batch, sample_weight=weights)
    if half_life:
        w = np.diff(2 ** ((np.r_[0, w.cumsum()] - w.sum()) / half_life))
    assert_same(
        model, ([1], [np.average(X, 0, w) + 1e6], [np.cov(X.T, aweights=w, bias=True)]), 1e-8
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("spread", [1.5, 4.0])
@pytest.mark.slow
def test_one_pass_comes_close_to_the_batch_fit_even_when_sorted(seed, spread):
    X, w, _ = problem(seed, 200_000, 6, 4, spread=spread)
    batch = GaussianMixture(6, random_state=0).fit(X, sample_weight=w)
    for order, within in (slice(None), 0.005), (batch.predict(X).argsort(kind="stable"), 0.05):
        model = GaussianMixture(6).partial_fit(X[order], sample_weight=w[order])
        assert model.score(X, sample_weight=w) > batch.lower_bound_ - within


def regimes(*means):
    return Mixture(np.full(len(means), 1 / len(means)), means, np.ones(len(means)))


@pytest.mark.parametrize("half_life", [500, 5000])
@pytest.mark.parametrize("place", [(5, 9), (-12, -3), (300, 200)])
def test_a_cluster_that_jumps_is_followed_and_labels_hold(half_life, place):
    before, after = regimes((0, 0), (8, 0), (0, 20)), regimes((0, 0), (8, 0), place)
    model = GaussianMixture(3, half_life=half_life).partial_fit(before.sample(10 * half_life, 0))
    labels = model.predict(before.means)
    for seed in range(10):
        model.partial_fit(after.sample(half_life, seed))
        np.testing.assert_array_equal(model.predict(after.means[:2]), labels[:2])
    held_out = after.sample(20_000, 99)
    assert model.score(held_out) > after.logpdf(held_out).mean() - 0.05
    np.testing.assert_array_equal(model.predict(after.means), labels)


def test_components_follow_a_drift():
    model, truth = GaussianMixture(2, half_life=300), regimes((0, 0), (10, 0))
    for step in range(200):
        model.partial_fit(truth.sample(100, step) + np.array([0, step / 20]))
    np.testing.assert_allclose(model.means_, [[0, 9.8], [10, 9.8]], atol=0.4)


def test_an_absent_regimes_weight_halves_in_a_half_life():
    model = GaussianMixture(2, half_life=2000).partial_fit(
        regimes((0, 0), (10, 0)).sample(20_000, 0)
    )
    model.partial_fit(regimes((10, 0)).sample(2000, 1))
    assert model.weights_[0] == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize("stuck", [slice(None), 1], ids=["all columns", "one column"])
def test_a_stuck_sensor_does_not_wreck_the_model(stuck):
    truth = regimes((0, 0), (8, 0), (16, 8))
    model = GaussianMixture(3, half_life=500).partial_fit(truth.sample(5000, 0))
    labels, frozen = model.predict(truth.means), truth.sample(40_000, 1)
    frozen[:, stuck] = 0.3
    assert np.isfinite(model.partial_fit(frozen).score(truth.sample(100, 2)))
    model.partial_fit(truth.sample(5000, 3))
    held_out = truth.sample(20_000, 4)
    assert model.score(held_out) > truth.logpdf(held_out).mean() - 0.05
    np.testing.assert_array_equal(model.predict(truth.means), labels)


def test_a_wild_glitch_leaves_the_other_components_alone():
    truth = regimes((0, 0), (8, 0))
    X = truth.sample(30_000, 0)
    X[10_000] = 1e30
    model, held_out = GaussianMixture(3).partial_fit(X), truth.sample(5000, 1)
    assert model.score(held_out) > truth.logpdf(held_out).mean() - 0.05


def test_a_stream_goes_on_from_a_fit_or_its_file(tmp_path):
    X, w, _ = problem(n=4000)
    for k in 1, 3:
        model = GaussianMixture(k, random_state=0).fit(X[:2000], sample_weight=w[:2000])
        model.save(tmp_path / "model.json")
        loaded = load(tmp_path / "model.json").partial_fit(X[2000:], sample_weight=w[2000:])
        assert_same(model.partial_fit(X[2000:], sample_weight=w[2000:]), loaded)
        batch = GaussianMixture(k, random_state=0).fit(X, sample_weight=w)
        assert model.score(X, sample_weight=w) > batch.lower_bound_ - (1e-14 if k == 1 else 0.005)


def test_rows_are_scored_before_they_are_learned():
    X = regimes((0, 0), (8, 0)).sample(20_000, 0)
    X[15_000] = 40, 40
    scores = GaussianMixture(2, update_every=1 << 6).score_and_learn(X)
    assert scores.label[0] == -1
    assert scores.tail_probability[15_000] < 1e-100
    assert np.mean(scores.tail_probability[2000:15_000] < 0.05) == pytest.approx(0.05, abs=0.01)


def test_a_rejected_batch_leaves_no_trace(tmp_path):
    X, _, _ = problem(n=3000)
    model = GaussianMixture(3).partial_fit(X[:500])
    model.save(tmp_path / "before.json")
    X[-1, 0] = np.nan
    for bad in X, in_pieces(X, (1000, 1000, 1000)), X[:, :1]:
        with pytest.raises(ValueError, match=r"row 2999|1 features"):
            model.partial_fit(bad)
    model.save(tmp_path / "after.json")
    assert (tmp_path / "after.json").read_bytes() == (tmp_path / "before.json").read_bytes()


@pytest.mark.parametrize("alternating", [False, True])
def test_memory_is_bounded(alternating):
    X = np.tile([[0.0, 1], [2, 3]], (50_000, 1)) if alternating else problem(n=100_000)[0]
    model = GaussianMixture(3)
    assert max(len(pickle.dumps(model.partial_fit(X))) for _ in range(10)) < 1_500_000


def test_there_is_no_model_until_there_are_enough_distinct_rows():
    model = GaussianMixture(3).partial_fit([[0.0], [1.0]] * 200)
    with pytest.raises(NotFittedError, match="fewer distinct rows"):
        model.predict([[0.0]])
    np.testing.assert_allclose(model.partial_fit([[5.0]]).weights_, np.array([200, 200, 1]) / 401)


def test_names_and_log_weights_carry_into_streams():
    X, w, _ = problem()
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "w": np.log(w) - 1e6})
    model = GaussianMixture().partial_fit(open_samples(frame[:100], log_weights="w"))
    model.partial_fit(open_samples(frame[["w", "b", "a"]][100:], log_weights="w"))
    assert_same(model, GaussianMixture().fit(X, sample_weight=w))


def test_the_number_of_components_cannot_change_in_a_stream():
    model = GaussianMixture(2).partial_fit(problem()[0])
    with pytest.raises(ValueError, match="cannot change n_components"):
        model.set_params(n_components=3).partial_fit(problem()[0])


@pytest.mark.parametrize("half_life", [1e9, 50_000])
@pytest.mark.parametrize("n", [700, 20_000])
def test_a_half_life_longer_than_the_stream_finds_what_none_does(half_life, n):
    early, late = regimes((0, 0), (5, 0)), regimes((60, 40))
    X = np.vstack([early.sample(n, 0), late.sample(n // 4, 1), regimes((0, 90)).sample(n // 2, 2)])
    plain, fading = (
        GaussianMixture(3, half_life=each, random_state=0).partial_fit(X)
        for each in (None, half_life)
    )
    recent = 0.5 ** (np.arange(len(X))[::-1] / half_life)
    assert fading.score(X, sample_weight=recent) > plain.score(X, sample_weight=recent) - 0.02
