"""A monitor's verdicts depend on each sensor's stream alone."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamgmm import GaussianMixture, GroupedMixture, Monitor, load
from tests.helpers import SAVED, draw_lengths


def eventful(n=2400):
    """Of two sensors, with every kind of episode. It is made of no random numbers."""
    i = np.arange(n)
    noise = np.sin(np.outer(i, [12.9898, 78.233, 37.719])) * 43758.5453 % 1
    frame = pd.DataFrame(noise.round(3), columns=list("abc")).assign(key=i % 2, t=i, w=1 + i % 3)
    frame["c"] += 10 * np.sin(i / 300)
    frame.loc[500, "a"] = frame.loc[901, "c"] = 99
    frame.loc[600:699, "a"] = 1.6 + frame.a[600:700] / 10
    frame.loc[1000:1150, "b"] = 0.5
    frame.loc[1500:, "b"] += 5
    frame.loc[::7, "a"] = np.nan
    frame.loc[1300:, "t"] += 500
    frame.loc[::11, "w"] = 0
    return frame


FRAME = eventful()
ARGUMENTS = {"warm_up": 100, "accept_after": 150}


def grouped(k=1, **arguments):
    return Monitor(GroupedMixture(GaussianMixture(k), "key"), **ARGUMENTS, **arguments)


def summary(*verdicts):
    names = "anomaly", "alarm", "tail_probability", "cause"
    arrays = [np.concatenate([getattr(each, name) for each in verdicts]).tolist() for name in names]
    return json.dumps([arrays, [event for each in verdicts for event in each.events]])


def test_the_example_has_every_kind_of_event():
    events = grouped().update(FRAME, "w", "t").events
    assert {each["kind"] for each in events} == {"outlier", "shift", "stuck", "silent"}
    assert {each["event"] for each in events} == {"start", "end", "accepted"}
    assert len({each["id"] for each in events}) == len(events)


@pytest.mark.parametrize(("k", "half_life"), [(1, None), (2, "5min")])
@given(st.data())
@pytest.mark.slow
def test_cuts_saves_and_pickles_change_nothing(tmp_path_factory, k, half_life, data):
    whole = grouped(k, half_life=half_life).update(FRAME, "w", "t")
    monitor, verdicts = grouped(k, half_life=half_life), []
    path = tmp_path_factory.mktemp("m") / "m"
    for rows in np.split(np.arange(len(FRAME)), np.cumsum(draw_lengths(data, len(FRAME)))[:-1]):
        verdicts.append(monitor.update(FRAME.iloc[rows], "w", "t"))
        if data.draw(st.booleans()):
            monitor.save(path)
            monitor = pickle.loads(pickle.dumps(load(path)))
    assert summary(*verdicts) == summary(whole)


def test_row_by_row_is_the_same_as_all_at_once():
    own = FRAME[FRAME.key == 0]
    X, times, monitor = own[list("abc")].to_numpy(), own.t.to_numpy(), Monitor(**ARGUMENTS)
    single = [monitor.update(X[i : i + 1], times=times[i : i + 1]) for i in range(len(X))]
    assert summary(*single) == summary(Monitor(**ARGUMENTS).update(X, times=times))


def test_each_sensor_is_as_if_alone_and_rows_of_no_weight_as_if_absent():
    together = grouped().update(FRAME, "w", "t")
    for key in 0, 1:
        rows = (FRAME.key == key) & (FRAME.w > 0)
        alone = Monitor(**ARGUMENTS).update(FRAME[rows].drop(columns="key"), "w", "t")
        np.testing.assert_array_equal(together.tail_probability[rows], alone.tail_probability)
    assert not together.anomaly[FRAME.w == 0].any()


def test_neither_units_nor_the_scale_of_the_weights_matter():
    scaled = FRAME.assign(a=FRAME.a * 1e9, b=FRAME.b * 1e-9 + 1e-6, w=FRAME.w * 1e100)
    ours, theirs = (grouped().update(each, "w", "t") for each in (FRAME, scaled))
    np.testing.assert_array_equal(ours.anomaly, theirs.anomaly)


def test_a_refused_batch_leaves_no_trace():
    monitor = grouped()
    first = monitor.update(FRAME[:800], "w", "t")
    with pytest.raises(ValueError, match="infinite"):
        monitor.update([FRAME[800:], FRAME[1:2].assign(a=np.inf)], "w", "t")
    with pytest.raises(ValueError, match="key at row 0"):
        monitor.update(FRAME[1:2].assign(key=np.nan), "w", "t")
    rest = monitor.update(FRAME[800:], "w", "t")
    assert summary(first, rest) == summary(grouped().update(FRAME, "w", "t"))


def test_what_is_derived_can_be_set_and_is_shown():
    monitor = grouped(differences=["a"])
    monitor.update(FRAME[:400], "w", "t")
    assert (monitor.sensors_[1].differences, monitor.sensors_[1].state) == (("a",), "normal")
    assert monitor.settings_["window"] == 10


def test_a_column_that_starts_after_the_warm_up_is_named_and_then_watched(tmp_path):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 2)), columns=["a", "b"])
    X.loc[:500, "b"], X.loc[600, "a"], X.loc[1500, "b"] = np.nan, 30, 30
    whole = Monitor().update(X)
    assert np.flatnonzero(whole.alarm).tolist() == [600, 1500]
    with pytest.warns(UserWarning, match="Not watched.*'b'"):
        first = (monitor := Monitor()).update(X[:700])
    monitor.save(tmp_path / "m")
    assert summary(first, load(tmp_path / "m").update(X[700:])) == summary(whole)


def test_a_row_may_be_a_dict():
    monitor, rows = Monitor(warm_up=20), [{"a": i % 3, "b": i % 2} for i in range(20)]
    assert not any(monitor.update(each).alarm.item() for each in rows)
    assert monitor.update({"b": None, "a": 50}).cause.item().startswith("a is 50")


def test_a_version_1_monitor_goes_on():
    resumed = load(SAVED / "monitor-1.json").update(FRAME[1100:], "w", "t")
    whole = grouped().update(FRAME, "w", "t")
    np.testing.assert_array_equal(resumed.anomaly, whole.anomaly[1100:])
    np.testing.assert_allclose(resumed.tail_probability, whole.tail_probability[1100:], rtol=1e-6)
    assert resumed.events[0]["kind"] == "stuck"
    assert resumed.events[0]["episode"] in {each["id"] for each in whole.events}


def test_a_damaged_file_is_refused(tmp_path):
    saved = json.loads((SAVED / "monitor-1.json").read_text())
    saved["settings"]["window"] = 11
    (tmp_path / "m").write_text(json.dumps(saved))
    with pytest.raises(ValueError, match="damaged"):
        load(tmp_path / "m")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"warm_up": 5}, "warm_up"),
        ({"window": 300}, "twice the window"),
        ({"threshold": 2}, "threshold"),
        ({"half_life": 3}, "half_life"),
        ({"half_life": "6h"}, "needs the time"),
        ({"accept_after": "soon"}, "accept_after"),
        ({"stuck_after": 0}, "stuck_after"),
        ({"differences": ["z"]}, "no column or variable 'z'"),
        ({"differences": True}, "differences"),
        ({"estimator": GaussianMixture(0)}, "n_components"),
    ],
)
def test_bad_arguments_are_refused_by_the_first_row(arguments, words):
    with pytest.raises(ValueError, match=words):
        Monitor(**arguments).update({"a": [1.0]})
