"""What a monitor flags, and what it leaves alone."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from benchmarks import alarms
from streamgmm import GaussianMixture, GroupedMixture, Monitor
from tests.helpers import public_file

seeds = pytest.mark.parametrize("seed", range(3))


def noise(seed, n=6000, d=1):
    return np.random.default_rng(seed).normal(20, 1, (n, d))


def course(verdicts):
    return [(each["event"], each["kind"], each["row"]) for each in verdicts.events]


@seeds
@pytest.mark.parametrize("glitch", [slice(0, 1), slice(150, 160), slice(450, 451)])
@pytest.mark.parametrize("spacing", [25, 100])
def test_a_glitch_does_not_blind_it(seed, glitch, spacing):
    X = noise(seed, 500 + 119 * spacing)
    X[glitch], X[500::spacing] = 65535, 30
    verdicts = Monitor().update(X)
    assert (np.flatnonzero(verdicts.alarm[500:]) == spacing * np.arange(119)).all()
    assert verdicts.anomaly[500:].sum() == 119


@seeds
@pytest.mark.parametrize("k", [1, 2])
def test_each_episode_is_one_alarm_and_is_not_learned(seed, k):
    X, faults = noise(seed, 8000, 3), [(1000, 3000), (4000, 4100), (4200, 4300), (6000, 6500)]
    for start, stop in faults:
        X[start:stop, 1] += 10
    monitor = Monitor(GaussianMixture(k))
    verdicts = monitor.update(X)
    wanted = [[("start", "outlier", a), ("end", "outlier", b - 1)] for a, b in faults]
    assert course(verdicts) == [event for pair in wanted for event in pair]
    assert verdicts.anomaly.sum() == 2700
    assert all(each.startswith("x1 is") for each in verdicts.cause[verdicts.anomaly])
    np.testing.assert_allclose(monitor.sensors_[None].mixture.mean(), 20, atol=0.1)


@seeds
@pytest.mark.parametrize(("value", "words"), [(20.0, "stuck at 20"), (np.nan, "stopped reporting")])
def test_a_stuck_channel_is_one_alarm_each_time(seed, value, words):
    X = noise(seed, d=2)
    X[1000:2500, 1] = X[4000:4200, 1] = value
    verdicts = Monitor().update(X)
    assert [each[:2] for each in course(verdicts)] == [("start", "stuck"), ("end", "stuck")] * 2
    assert verdicts.anomaly[1030:2500].all()
    assert words in verdicts.cause[2000]
    assert not Monitor(stuck_after=None).update(X[3000:]).alarm.any()


@pytest.mark.parametrize("k", [1, 3])
def test_a_channel_that_never_moved_is_flagged_when_it_does(k):
    verdicts = Monitor(GaussianMixture(k)).update(np.r_[np.zeros(15_000), 50, 0][:, None])
    assert np.flatnonzero(verdicts.anomaly).tolist() == [15_000]


def ordinary(name, rng, n):
    white, row = rng.normal(size=n), np.arange(n)
    return {
        "white": white,
        "autocorrelated": lfilter([1], [1, -0.9], white),
        "a random walk": white.cumsum(),
        "a trend": white + row / 500,
        "a daily swing": 0.3 * white + 5 * np.sin(row / 800),
        "coarse steps": (white.cumsum() / 5).round(),
        "a flag": (white > 1) * 1.0,
        "constant": np.full(n, 2.5),
        "tiny and far from zero": 1e6 + 1e-5 * white,
        "with missing values": np.where(rng.random(n) < 0.3, np.nan, white),
    }[name]


NAMES = [
    *("white", "autocorrelated", "a random walk", "a trend", "a daily swing", "coarse steps"),
    *("a flag", "constant", "tiny and far from zero", "with missing values"),
]


@seeds
def test_ordinary_channels_raise_nothing_and_hide_no_fault_beside_them(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({name: ordinary(name, rng, 6000) for name in NAMES})
    frame.loc[5000:5199, "white"] += 12
    monitor = Monitor()
    verdicts = monitor.update(frame)
    assert np.flatnonzero(verdicts.alarm).tolist() == [5000]
    assert verdicts.events[0]["cause"][0]["feature"] == "white"
    assert {"a random walk", "coarse steps"} <= set(monitor.sensors_[None].differences)
    assert "white" not in monitor.sensors_[None].differences


@seeds
def test_heavy_tails_raise_the_limit(seed):
    X = np.random.default_rng(seed).standard_t(3, (40_000, 1))
    X[30_000:30_100] += 30
    verdicts = Monitor().update(X)
    as_gaussian = (np.abs(X[:30_000]) > 4.9 * np.sqrt(3)).sum()
    assert verdicts.alarm[:30_000].sum() < min(as_gaussian / 5, 30_000 / 2000)
    assert verdicts.anomaly[30_005:30_100].all()


@seeds
def test_a_shift_too_small_for_one_row_shows_in_the_window(seed):
    X = noise(seed, d=4)
    X[3000:3500, 2] -= 2.5
    verdicts = Monitor().update(X)
    assert verdicts.alarm.sum() == 1
    assert verdicts.anomaly[3010:3500].mean() > 0.98
    assert "x2 averages" in verdicts.cause[3400]
    assert Monitor(window=1).update(X).anomaly[3010:3500].mean() < 0.5


def test_a_drifting_channel_is_flagged_for_a_spike_once_and_for_a_runaway():
    X = noise(0).cumsum(axis=0) - 20 * np.arange(6000)[:, None]
    X[2000] += 30
    X[4000:] += 4 * np.minimum(np.arange(2000), 100)[:, None]
    verdicts = Monitor().update(X)
    assert np.flatnonzero(verdicts.anomaly[:4000]).tolist() == [2000]
    assert verdicts.anomaly[4020:4100].all()
    assert "changes by" in verdicts.cause[4050]
    assert verdicts.alarm.sum() == 2


@pytest.mark.parametrize(("accept_after", "row"), [(3000, 4000), (100, 1100), ("10min", 1300)])
def test_a_change_that_lasts_is_accepted_and_reported(accept_after, row):
    X = noise(0, 7000)
    X[1000:] += 10
    X[6000] = 20
    verdicts = Monitor(accept_after=accept_after).update(X, times=2 * np.arange(7000))
    assert [(event, at) for event, _, at in course(verdicts)] == [
        *[("start", 1000), ("accepted", row)],
        *[("start", 6000), ("end", 6000)],
    ]
    assert Monitor(accept_after=None).update(X).anomaly[6001:].all()


def test_the_cause_is_the_value_that_the_others_lead_one_to_expect():
    rng = np.random.default_rng(0)
    load = rng.normal(size=(3000, 1))
    frame = pd.DataFrame(100 + 10 * load + rng.normal(size=(3000, 3)), columns=list("abc"))
    frame["d"] = rng.normal(size=3000)
    frame.loc[2000] = 110, 90, 110, 0
    frame.loc[2500] = 100, np.nan, 100, 9
    first, second = (e for e in Monitor().update(frame).events if e["event"] == "start")
    (cause,) = first["cause"]
    assert (cause["feature"], cause["value"]) == ("b", 90)
    assert (cause["expected"], cause["sd"]) == pytest.approx((110, 1.5**0.5), abs=0.2)
    assert [each["feature"] for each in second["cause"]] == ["d"]
    assert json.loads(json.dumps(second, allow_nan=False))["values"]["b"] is None


@pytest.mark.parametrize("is_fitted", [False, True])
@pytest.mark.parametrize("kind", ["full", "diag"])
def test_a_machine_with_two_states_may_switch_but_not_mix_them(is_fitted, kind):
    working = np.arange(5000) // 50 % 2
    X = np.array([[2, 0.5], [9, 3]])[working] + (noise(0, 5000, 2) - 20) * [0.3, 0.15]
    estimator = GaussianMixture(2, covariance_type=kind)
    estimator = estimator.fit(X) if is_fitted else estimator
    X[[10, 3000]] = 2, 3
    verdicts = Monitor(estimator).update(X)
    assert np.flatnonzero(verdicts.anomaly).tolist() == [10] * is_fitted + [3000]


def test_tail_probabilities_are_about_right_and_agree_with_the_flags():
    X = noise(0, 100_000, 3)
    X[::3, 0] = np.nan
    verdicts = Monitor(threshold=1e-4, window=1).update(X)
    tails = verdicts.tail_probability
    assert np.isnan(tails[:400]).all()
    assert 0.01 < (tails[400:] < 0.01).mean() < 0.04  # there are four tests
    assert verdicts.anomaly[tails < 1e-4].all()
    assert (tails[verdicts.alarm] < 1e-4).all()


def test_a_silence_is_one_episode_whether_it_is_looked_for_or_not():
    times = np.r_[0:1000, 1600:2000]
    frame = pd.DataFrame({"key": "a", "x": noise(0, len(times))[:, 0], "t": times})
    unlooked = Monitor(GroupedMixture(GaussianMixture(), "key")).update(frame, times="t")
    assert [(e["event"], e["kind"], e["time"]) for e in unlooked.events] == [
        ("start", "silent", 999),
        ("end", "silent", 1600),
    ]
    assert unlooked.cause[1000] == "was silent for 601 s"
    assert np.flatnonzero(unlooked.alarm).tolist() == [1000]
    monitor = Monitor(GroupedMixture(GaussianMixture(), "key"))
    monitor.update(frame[:1000], times="t")
    events = monitor.check(1001) + monitor.check(1100) + monitor.check(1200)
    assert monitor.sensors_["a"].state == "silent"
    assert events + monitor.update(frame[1000:], times="t").events == unlooked.events


def test_irregular_late_and_repeated_times_are_no_silence():
    rng = np.random.default_rng(0)
    times = (rng.exponential(2, 6000).cumsum() + rng.normal(0, 3, 6000)).round()
    times[3000:] -= 3600
    assert not Monitor(half_life="1h").update(noise(0), times=times).alarm.any()


def test_the_public_pump_runs_and_series():
    skab, nab = public_file("skab"), public_file("nab")
    f1, false_alarms = alarms.skab_scores(skab)
    assert f1 >= 0.72
    assert false_alarms <= 0.15
    assert alarms.nab_score(nab)[0] >= 52
    normal = alarms.normal_run(skab)
    assert normal.alarm.sum() < (len(normal) - 400) / 2000


def test_a_dead_feature_does_not_hide_a_fault_in_another():
    X = noise(0, 3000, 2)
    X[1000:, 0], X[2000:2200, 1] = np.nan, 500
    verdicts = Monitor().update(X)
    assert course(verdicts) == [("start", "stuck", 1030), ("spread", "outlier", 2000)]
    assert verdicts.events[1]["message"].startswith("x1 is 500")
    monitor = Monitor()
    assert [e for part in np.split(X, 30) for e in monitor.update(part).events] == verdicts.events


def test_a_sensor_whose_rows_are_empty_has_stopped_reporting():
    X = noise(0, 2100)
    X[2000:] = np.nan
    verdicts = Monitor().update(X)
    assert course(verdicts) == [("start", "stuck", 2030)]
    assert np.isnan(verdicts.tail_probability[2000:]).all()


def test_a_code_that_recurs_in_the_warm_up_does_not_blind_it():
    X = noise(0, 2500)
    X[10:400:37], X[2000] = -999, 30
    assert np.flatnonzero(Monitor().update(X).alarm).tolist() == [2000]


def test_a_machine_that_starts_up_in_the_warm_up_does_not_drift():
    X = noise(0, 2200) - 10 * np.exp(-np.arange(2200) / 50)[:, None]
    X[2000:, 0] += np.arange(200)
    assert Monitor().update(X).anomaly[2020:].all()


@seeds
def test_a_jump_far_beyond_the_range_of_a_smooth_feature_lasts(seed):
    X = lfilter([1], [1, -0.9], noise(seed, 3000) - 20, axis=0)
    X[1200:1500] += 50
    monitor = Monitor()
    assert course(monitor.update(X)) == [("start", "outlier", 1200), ("end", "outlier", 1499)]
    assert monitor.sensors_[None].differences == ("x0",)


def test_a_half_life_of_a_few_rows_time_does_not_blind_it():
    X = noise(0, 2200, 3)
    X[2000:, 0] += 30
    assert Monitor(half_life="6h").update(X, times=3600 * np.arange(2200)).anomaly[2000:].all()
