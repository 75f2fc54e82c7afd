"""A stream for each key."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamgmm import load
from tests.grouped.data import alone, grouped, table
from tests.helpers import KINDS, assert_same, draw_lengths, seeds, starting_at


def pieces(frame, lengths):
    return [frame[stop - n : stop] for n, stop in zip(lengths, np.cumsum(lengths), strict=True)]


@given(seeds, st.sampled_from(KINDS), st.sampled_from([None, 300.0]), st.booleans(), st.data())
def test_each_key_s_stream_is_that_of_its_rows_alone(
    tmp_path_factory, seed, kind, half_life, has_start, data
):
    frame, start = table(seed, (1500, 40, 400), kind)
    model = grouped(**starting_at(start) if has_start else {}, half_life=half_life)
    path, scores = tmp_path_factory.mktemp("state") / "s.json", []
    for batch in pieces(frame, draw_lengths(data, len(frame))):
        scores.append(model.score_and_learn(batch, "w").log_density)
        model.save(path)
        model = load(path) if data.draw(st.booleans()) else pickle.loads(pickle.dumps(model))
    assert model.n_rows_ == len(frame)
    for key, rows in frame.groupby("key"):
        assert_same(model.models_[key], alone(model, rows, "partial_fit"))
        expected = alone(model, rows, "score_and_learn").log_density
        np.testing.assert_allclose(np.concatenate(scores)[rows.index], expected, rtol=1e-9)


def test_a_reading_between_two_sensors_is_normal_for_neither():
    noise = np.random.default_rng(0).normal(size=2000)
    rows = {"key": ["cold", "hot"] * 1000, "t": noise + np.tile([20, 80], 1000)}
    tails = (
        grouped(k=1)
        .partial_fit(rows)
        .tail_probability({"key": rows["key"][:2] * 2, "t": [50, 50, 20, 80]})
    )
    assert (tails < 1e-4).tolist() == [True, True, False, False]


def test_streams_go_on_from_a_fit_and_new_keys_appear():
    frame = table()[0].drop(columns="w")
    first, later = frame[:500][frame.key[:500] != "c"], frame[500:]
    model = grouped().fit(first).partial_fit(later)
    for key, rows in later.groupby("key"):
        expected = alone(model, first[first.key == key]) if key != "c" else model.estimator
        assert_same(model.models_[key], expected.partial_fit(rows[["x", "y"]]))


def test_a_refused_batch_leaves_no_trace_and_a_model_handed_out_is_a_copy():
    frame = table()[0].drop(columns="w")
    model = grouped(max_groups=3).partial_fit(frame)
    before, copy = pickle.dumps(model), model.models_["a"]
    for column, value, message in (
        ("x", np.inf, "row 899"),
        ("key", None, "key at row 899"),
        ("key", "d", "more than 3 groups"),
    ):
        bad = frame.copy()
        bad.loc[899, column] = value
        with pytest.raises(ValueError, match=message):
            model.partial_fit(bad)
    assert pickle.dumps(model) == before
    model.partial_fit(frame[:9])
    copy.partial_fit([[99.0, 99]])
    assert (
        model.models_["a"].mixture_
        == pickle.loads(before).partial_fit(frame[:9]).models_["a"].mixture_
    )
    with pytest.raises(ValueError, match="by was"):
        model.set_params(by="x").partial_fit(frame)


def test_many_keys_share_the_memory_whatever_the_batches():
    rng = np.random.default_rng(0)
    keys = np.r_[np.zeros(6000, int), rng.integers(np.arange(60_000) // 1500 + 1)]
    frame = pd.DataFrame(
        {"key": keys, "t": rng.normal(size=len(keys)) + 6 * rng.integers(2, size=len(keys))}
    )
    whole, cut = (grouped(sample_memory="1.2MB") for _ in range(2))
    whole.partial_fit(frame)
    for batch in pieces(frame, [6001, 999, *[5900] * 10]):
        cut.partial_fit(batch)
    assert len(pickle.dumps(whole)) < 1.2e6 < frame.memory_usage().sum() * 2
    pd.testing.assert_frame_equal(cut.to_frame(), whole.to_frame())
    np.testing.assert_allclose(whole.models_[0].means_.ravel(), [0, 6], atol=0.1)
