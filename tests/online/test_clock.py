"""Forgetting by clock time."""

import datetime
import itertools
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from streamgmm import GaussianMixture, GroupedMixture, load
from streamgmm.inputs.columns.times import seconds
from tests.helpers import draw_lengths, problem, write_store

X, W, _ = problem(n=1500)
RNG = np.random.default_rng(0)
T = 1.7e9 + RNG.exponential(30, len(X)).cumsum().round()
DATES = pd.to_datetime(T, unit="s")
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "at": DATES})


def faded_mean(times, weights=1.0, rows=X):
    return np.average(rows, 0, weights * 0.5 ** ((times.max() - times) / 3600))


@pytest.mark.parametrize("jitter", [0, 200])
def test_a_row_counts_by_its_age_however_late_it_comes(jitter):
    times = T + RNG.normal(0, jitter, len(T))
    model = GaussianMixture(half_life="1h").partial_fit(X, sample_weight=W, times=times)
    weights = W * 0.5 ** ((times.max() - times) / 3600)
    np.testing.assert_allclose(model.means_[0], faded_mean(times, W))
    np.testing.assert_allclose(model.covariances_[0], np.cov(X.T, aweights=weights, bias=True))
    assert model.total_weight_ == pytest.approx(W.sum())


def test_a_clock_that_is_set_back_is_followed():
    times = np.where(np.arange(len(T)) < 300, T, T - 1e7)
    model = GaussianMixture(half_life="1h").partial_fit(X, times=times)
    np.testing.assert_allclose(model.means_[0], faded_mean(T), atol=0.01)


@given(st.data())
def test_cuts_and_saves_change_nothing(data):
    times = T + 100 * np.sin(np.arange(len(T)))
    whole = GaussianMixture(3, half_life="1h").partial_fit(X, sample_weight=W, times=times)
    model, cuts = GaussianMixture(3, half_life="1h"), np.cumsum(draw_lengths(data, len(X)))[:-1]
    for rows, weights, own in zip(*(np.split(a, cuts) for a in (X, W, times)), strict=True):
        model = pickle.loads(pickle.dumps(model.partial_fit(rows, None, weights, times=own)))
    np.testing.assert_array_equal(model.covariances_, whole.covariances_)


def written(path, write):
    write(path)
    return path


INPUTS = {
    "pandas": lambda: FRAME,
    "an index": lambda: FRAME.set_index("at"),
    "another zone": lambda: FRAME.assign(at=DATES.tz_localize("UTC").tz_convert("Asia/Tokyo")),
    "milliseconds": lambda: FRAME.assign(at=(T * 1000).astype(int)),
    "polars": lambda: pl.from_pandas(FRAME),
    "dask": lambda: dd.from_pandas(FRAME, 3),
    "a dict": lambda: {"a": X[:, 0], "b": X[:, 1], "at": T},
    "xarray": lambda: xr.Dataset.from_dataframe(FRAME.set_index("at")),
    "CSV": lambda: written("d.csv", lambda path: FRAME.to_csv(path, index=False)),
    "Parquet": lambda: written("d.parquet", FRAME.to_parquet),
    "zarr": lambda: write_store("d.zarr", a=X[:, 0], b=X[:, 1], at=T),
}


@pytest.mark.parametrize("name", INPUTS)
def test_the_times_may_be_a_column_of_any_input(cli, name):
    model = GaussianMixture(half_life="60 min").partial_fit(INPUTS[name](), times="at")
    assert list(model.feature_names_in_) == ["a", "b"]
    np.testing.assert_allclose(model.means_[0], faded_mean(T))


@pytest.mark.parametrize("name", ["CSV", "zarr"])
def test_the_command_remembers_its_time_column(cli, name):
    source = INPUTS[name]()
    cli("stream", source, "-k", 1, "--time", "at", "--half-life", "1h", "--state", "s")
    assert "half-life 1h" in cli("stream", source, "--state", "s").out
    np.testing.assert_allclose(load("s").means_[0], faded_mean(T))


def test_each_key_has_a_clock_of_its_own(tmp_path):
    keys = np.arange(len(X)) % 2
    estimator = GaussianMixture(half_life=datetime.timedelta(hours=1))
    grouped = GroupedMixture(estimator, "key")
    grouped.partial_fit(FRAME.assign(key=keys, at=T + 1e6 * keys), times="at").save(tmp_path / "g")
    for key, model in load(tmp_path / "g").models_.items():
        np.testing.assert_allclose(model.means_[0], faded_mean(T[key::2], rows=X[key::2]))


def test_every_spelling_of_a_time_is_the_same():
    spellings = "2023-11-14 22:13:20", "2023-11-15T00:13:20+02:00", "1700000000", "1.7e12"
    for values in [spellings, *itertools.product([np.datetime64(spellings[0]), 17 * 10**17])]:
        assert set(seconds(list(values))) == {1.7e9}
    assert np.isnan(seconds(["03/04/2023", "", None, "noon"])).all()


@pytest.mark.parametrize(
    ("half_life", "times", "words"),
    [
        ("6h", None, "needs the time of each row"),
        (100, T, "units of weight"),
        ("6 moons", T, "a duration such as '6h'"),
        ("6h", T[1:], "1,499 times"),
        ("6h", np.r_[T, 0], "1,501 times"),
        ("6h", np.where(np.arange(len(T)) == 7, np.nan, T), "time at row 7"),
    ],
)
def test_times_that_will_not_do_are_refused(half_life, times, words):
    with pytest.raises(ValueError, match=words):
        GaussianMixture(half_life=half_life).partial_fit(X, times=times)
