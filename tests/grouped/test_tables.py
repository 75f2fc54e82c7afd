"""Each key's model is that of its rows alone."""

import pickle
import uuid
import warnings
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from streamgmm import GaussianMixture, GroupedMixture, load, open_samples
from streamgmm.batch import fit
from streamgmm.core.exceptions import InputError, LabelError, NoDataError, TooFewRowsError
from streamgmm.grouped import collecting
from streamgmm.inputs.columns.keys import identity
from tests.grouped.data import alone, break_fits, grouped, table
from tests.helpers import KINDS, SAVED, assert_same, draw_lengths, seeds, starting_at

FRAME, _ = table()
ROWS = FRAME.drop(columns="w")
pytestmark = pytest.mark.filterwarnings("ignore:.*(groups could not|Groups wi|Rows dropped)")


def in_partitions(frame, lengths, reads=None):
    def read(start, stop):
        if reads is not None:
            reads.append(start)
        return frame.iloc[start:stop]

    stops = np.cumsum(lengths)
    return dd.from_map(read, stops - lengths, stops, meta=frame.iloc[:0], enforce_metadata=False)


@pytest.fixture
def little_room(monkeypatch):
    monkeypatch.setattr(collecting, "_LEAST_CAP", 256)


@given(seeds, st.sampled_from(KINDS), st.sampled_from([0, 10**9]), st.data())
def test_from_a_fixed_start_no_chunking_or_interleaving_matters(seed, kind, memory, data):
    frame, start = table(seed, (2500, 40, 1100), kind)
    frame = frame.sort_values("key") if data.draw(st.booleans()) else frame
    arguments = starting_at(start) | {"algorithm": "em", "max_iter": 3, "tol": 0}
    model = grouped(**arguments, sample_memory=memory)
    with warnings.catch_warnings(action="ignore"):
        model.fit(in_partitions(frame, draw_lengths(data, len(frame))), sample_weight="w")
    assert model.n_passes_ == (1 if memory else 5)
    for key, rows in frame.groupby("key"):
        assert_same(model.models_[key], expected := alone(model, rows))
        assert model.models_[key].lower_bound_ == pytest.approx(expected.lower_bound_, rel=1e-12)
        assert model.models_[key].n_rows_ == len(rows)


@pytest.mark.parametrize(
    "arguments",
    [{}, {"k": "auto", "covariance_type": "auto"}, {"missing": "marginalize"}, {"missing": "drop"}],
    ids=str,
)
def test_with_defaults_small_groups_have_the_bits_of_separate_fits(arguments):
    frame = FRAME.assign(x=FRAME.x.where((FRAME.index % 9 > 0) | ("missing" not in arguments)))
    model = grouped(**arguments).fit(in_partitions(frame, [100, 0, 800]), sample_weight="w")
    for key, rows in frame.groupby("key"):
        own, expected = model.models_[key], alone(model, rows)
        assert own.mixture_ == expected.mixture_
        assert (own.scores_, own.n_dropped_) == (expected.scores_, expected.n_dropped_)


def test_log_weights_of_any_scale_apply_within_each_group():
    logs = FRAME.assign(w=np.log(FRAME.w) + FRAME.key.map({"a": -1e5, "b": 0, "c": 1e5}))
    model = grouped().fit(open_samples(logs, ["x", "y"], log_weights="w"))
    for key, rows in FRAME.groupby("key"):
        assert_same(model.models_[key], alone(model, rows), 1e-6)


@pytest.mark.parametrize("memory", [0, "1MB"])
def test_groups_too_large_to_hold_share_passes_to_their_optima(monkeypatch, memory):
    monkeypatch.setattr(fit, "sample_size", lambda *_: 1024)
    frame, reads = table(0, (30_000, 9000, 200), spread=1.5)[0], []
    model = grouped(sample_memory=memory)
    model.fit(in_partitions(frame, [9800] * 4, reads), sample_weight="w")
    assert 1 < model.n_passes_ == len(reads) / 4 == max(m.n_passes_ for m in model.models_.values())
    for key, rows in frame.groupby("key"):
        own = model.models_[key]
        assert own.score(rows, sample_weight="w") == pytest.approx(own.lower_bound_, abs=1e-12)
        stepped = own.mixture_.statistics(rows, "w").maximize()
        assert stepped.statistics(rows, "w").log_likelihood < own.lower_bound_ + 1e-6
        assert own.lower_bound_ == pytest.approx(alone(model, rows).lower_bound_, abs=1e-3)


def test_a_finished_group_costs_nothing_more(monkeypatch):
    frame = table(0, (5000, 4000, 100), spread=1.0)[0]
    swept, evaluate = [], fit.EvaluateJob.__call__
    frame.loc[frame.key == "b", ["x", "y"]] = frame[["x", "y"]].round()

    def counted(job, rows, positions):
        swept.append(len(rows))
        return evaluate(job, rows, positions)

    monkeypatch.setattr(fit.EvaluateJob, "__call__", counted)
    model = grouped(sample_memory=0).fit(frame, sample_weight="w")
    assert (swept.count(5000), swept.count(4000)) == (model.n_passes_ - 1, 0)


def stored(form, folder, frame):
    path = folder / f"d.{form}"
    if form == "zarr":
        for name, column in frame.items():
            values = np.array(
                list(column), "T" if name == "key" and type(column[0]) is str else None
            )
            zarr.open_group(path).create_array(name, data=values, chunks=(250,))
    writers = {
        "csv": lambda: frame.to_csv(path, index=False),
        "jsonl": lambda: frame.to_json(path, orient="records", lines=True, double_precision=15),
        "parquet": lambda: frame.to_parquet(path, row_group_size=250),
        "hive": lambda: frame.to_parquet(path, partition_cols=["key"]),
        "feather": lambda: frame.to_feather(path),
        "nc": lambda: frame.to_xarray().to_netcdf(path),
    }
    objects = {
        "polars": lambda: pl.DataFrame(frame.to_dict("list")),
        "lazy polars": lambda: pl.LazyFrame(frame.to_dict("list")),
        "arrow": lambda: pa.table(frame),
        "dict": lambda: frame.to_dict("list"),
        "records": lambda: frame.to_records(index=False),
        "category": lambda: frame.astype({"key": "category"}),
        "index": lambda: frame.set_index("key"),
        "dask": lambda: dd.from_pandas(frame, npartitions=3),
        "xarray": lambda: frame.to_xarray().chunk(250),
    }
    writers.get(form, tuple)()
    return objects[form]() if form in objects else path


@pytest.mark.parametrize("keys", [("A17", "007", "é"), (2**60 + 1, 2**60, -3)], ids=["text", "int"])
@pytest.mark.parametrize(
    "form",
    [
        *("csv", "jsonl", "parquet", "hive", "feather", "zarr", "nc", "polars", "lazy polars"),
        *("arrow", "dict", "records", "category", "index", "dask", "xarray"),
    ],
)
def test_any_table_gives_its_keys(tmp_path, form, keys):
    frame = table(keys=keys)[0]
    data = stored(form, tmp_path, frame)
    model = grouped(k=1).fit(data, sample_weight="w")
    assert sorted(model.feature_names_in_) == ["x", "y"]
    assert len(model.models_) == 3
    for key, rows in frame.groupby("key"):
        means = np.average(rows[model.feature_names_in_], 0, rows.w)
        np.testing.assert_allclose(model.models_[key].means_[0], means)
    scores = np.asarray(dask.compute(model.score_samples(data))[0])
    np.testing.assert_allclose(np.sort(scores), np.sort(model.score_samples(frame)))


def test_several_columns_positions_dates_and_file_names(tmp_path):
    frame = ROWS.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(ROWS.index % 2, "D"))
    model = grouped(["key", "day"], 1).fit(frame)
    assert list(model.models_)[:2] == [("a", "2020-01-01"), ("a", "2020-01-02")]
    assert model.models_["b", pd.Timestamp("2020-01-02")].n_rows_ == (frame.key[1::2] == "b").sum()
    assert model.to_xarray().weights.dims == ("key", "day", "component")
    array = np.c_[ROWS.index % 2, ROWS.x]
    assert grouped(0, 1).fit(array).models_[1].means_ == pytest.approx(ROWS.x[1::2].mean())
    for key, rows in ROWS.groupby("key"):
        (tmp_path / key).mkdir()
        for name in f"{key}.csv", f"{key}/d.csv":
            rows[["x", "y"]].to_csv(tmp_path / name, index=False)
    by_file = grouped("file", 1).fit(tmp_path / "*.csv")
    assert {k: m.n_rows_ for k, m in by_file.models_.items()} == {
        "a.csv": 300,
        "b.csv": 200,
        "c.csv": 400,
    }
    assert by_file.predict(tmp_path / "b.csv").compute().tolist() == [0] * 200
    for by in "file", ["y", "file"]:
        with pytest.raises(ValueError, match="same file name"):
            grouped(by).fit(tmp_path / "*/d.csv")
    assert len(grouped("path", 1).fit(tmp_path / "*/d.csv").models_) == 3


@pytest.mark.parametrize("memory", [0, "1GB"])
def test_groups_that_cannot_be_fitted_are_marked_in_one_warning(little_room, memory):
    frame = table(0, (300, 3, 400, 300, 300, 300), keys="abcdef")[0]
    frame.loc[frame.key == "c", ["x", "y"]] = np.nan
    frame.loc[frame.key == "d", ["x", "y"]] = 1.0
    frame.loc[glitch := frame.index[frame.key == "e"][7], "y"] = np.inf
    frame.loc[gap := frame.index[frame.key == "f"][7], "x"] = np.nan
    with pytest.warns(UserWarning, match="5 of 6 groups could not be fitted") as caught:
        model = grouped(sample_memory=memory).fit(frame.drop(columns="w"))
    assert len(caught) == 1
    assert list(model.models_) == ["a"]
    words = (
        "3 usable rows",
        "no row with values",
        "1 distinct",
        f"'y' at row {glitch}",
        f"row {gap}",
    )
    for reason, word in zip(model.failures_.values(), words, strict=True):
        assert word in reason
    assert model.to_xarray().status.to_numpy().tolist() == [0, 2, 1, 2, 4, 3]
    assert model.to_frame().reason.notna().sum() == 5
    assert (model.predict(frame) == -1).equals(frame.key != "a")
    with pytest.raises(KeyError, match="3 usable rows"):
        model.models_["b"]


LARGE = table(0, (1500, 1500), keys="ab")[0].drop(columns="w")
LARGE.loc[LARGE.key == "b", "x"] += 1000
IN_EACH_PLACE = pytest.mark.parametrize(
    ("memory", "stage"), [("1GB", "search"), (0, "search"), (0, "pass")]
)


@IN_EACH_PLACE
@pytest.mark.parametrize(
    ("error", "status", "reason"),
    [
        (NoDataError("Why."), 1, "Why."),
        (TooFewRowsError("It has the label and no values."), 2, "It has the label and no values."),
        (LabelError("Why."), 4, "Why."),
        (
            np.linalg.LinAlgError("Singular matrix"),
            5,
            "A matrix operation failed in its fit. A larger reg_covar may help.",
        ),
    ],
)
def test_the_type_of_an_error_gives_the_status(monkeypatch, memory, stage, error, status, reason):
    break_fits(monkeypatch, error, stage)
    model = grouped(sample_memory=memory).fit(in_partitions(LARGE, [1000] * 3))
    for each in model, pickle.loads(pickle.dumps(model)):
        assert each.to_xarray().status.to_numpy().tolist() == [0, status]
        assert each.failures_ == {"b": reason}


@IN_EACH_PLACE
@pytest.mark.parametrize("error", [ValueError("a bug"), InputError("a bad argument")])
def test_any_other_error_stops_the_fit(monkeypatch, memory, stage, error):
    break_fits(monkeypatch, error, stage)
    with pytest.raises(ValueError, match=str(error)) as caught:
        grouped(sample_memory=memory).fit(LARGE)
    assert caught.value is error


def test_a_missing_weight_is_a_missing_value_and_a_negative_one_is_bad():
    frame = FRAME.copy()
    for key, weight in ("b", np.nan), ("c", -1.0):
        frame.loc[frame.index[frame.key == key][3], "w"] = weight
    status = grouped().fit(frame, sample_weight="w").to_xarray().status
    assert status.to_numpy().tolist() == [0, 3, 4]


def test_a_key_named_like_a_column_of_the_frame_is_renamed():
    frame = grouped("mean_x", 1).fit(ROWS.rename(columns={"key": "mean_x"})).to_frame()
    assert frame.key_mean_x.tolist() == list("abc")
    np.testing.assert_allclose(frame.mean_x, ROWS.groupby("key").x.mean())


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (grouped("kee"), ROWS, "Did you mean 'key'"),
        (grouped("x", max_groups=50), ROWS, "more than 50 groups"),
        (
            grouped(),
            ROWS.assign(key=ROWS.key.where(ROWS.index != 5)),
            "key at row 5 of X is missing",
        ),
        (grouped(k=500), ROWS, "3 of 3 groups could not be fitted"),
        (grouped(), ROWS[:0], "no rows"),
        (grouped(ROWS.key), ROWS, "make it a column"),
        (grouped(tol=-1), ROWS, "tol must be"),
    ],
)
def test_mistakes_are_named(model, data, message):
    with pytest.raises(ValueError, match=message):
        model.fit(data)
    with pytest.raises(NotFittedError):
        model.predict(ROWS)


@pytest.mark.parametrize("missing", ["drop", "marginalize"])
@pytest.mark.parametrize(
    "method", ["predict", "predict_proba", "score_samples", "tail_probability"]
)
def test_each_row_goes_to_its_own_model(method, missing):
    frame = ROWS.assign(x=ROWS.x + 40 * (ROWS.key == "b") * (ROWS.index % 2))
    frame.loc[frame.key == "c", "y"] += frame.x * 3
    model = grouped(k=range(1, 6), covariance_type=["full", "spherical"], missing=missing).fit(
        frame
    )
    assert len({(m.n_components_, m.covariance_type_) for m in model.models_.values()}) > 1
    frame.loc[::50, "x"], frame.loc[1::50, "key"], frame.loc[2::50, "key"] = np.nan, "new", None
    lazy = getattr(model, method)(dd.from_pandas(frame, npartitions=3))
    assert dask.is_dask_collection(lazy)
    results = lazy.compute()
    for key, rows in frame[frame.key != "new"].groupby("key"):
        expected = getattr(model.models_[key], method)(rows)
        own = results.loc[rows.index]
        if method == "predict_proba":
            assert not own.drop(columns=expected.columns).fillna(0).to_numpy().any()
            own = own[expected.columns]
        np.testing.assert_allclose(own, expected, rtol=1e-10, atol=1e-300)
    unknown = results[~frame.key.isin(list("abc"))].to_numpy()
    np.testing.assert_array_equal(unknown, -1 if method == "predict" else np.nan)
    with pytest.raises(KeyError, match="no model for the key 'new'"):
        getattr(model, method)(frame.dropna(), missing="raise")


def test_a_warm_start_goes_on_from_each_group_s_own_model():
    model = grouped(warm_start=True, algorithm="em", max_iter=1, tol=0)
    with warnings.catch_warnings(action="ignore"):
        twice = model.fit(ROWS).fit(ROWS).models_["b"]
        assert_same(twice, alone(grouped(algorithm="em", max_iter=2, tol=0), ROWS[ROWS.key == "b"]))


def test_a_fit_stopped_after_any_pass_ends_as_an_unbroken_one(tmp_path):
    frame = table(0, (5000, 4000, 100), spread=1.0)[0].drop(columns="w")
    whole, n_stops = grouped(sample_memory=0).fit(frame), 0

    def stop(event):
        if event.number == 3:
            raise KeyboardInterrupt

    model = grouped(sample_memory=0, checkpoint=tmp_path / "c", callback=stop)
    while not hasattr(model, "models_"):
        try:
            model.fit(frame)
        except KeyboardInterrupt:
            n_stops += 1
    assert n_stops == whole.n_passes_ - 2 > 0
    for key in "abc":
        assert_same(model.models_[key], whole.models_[key], 1e-12)
    swapped = frame.assign(key=frame.key.to_numpy()[::-1])
    for refused, data, why in (
        (model, swapped, "the values differ"),
        (model.estimator, frame, "by was"),
    ):
        with pytest.raises(ValueError, match=f"other data or other settings: .*{why}"):
            refused.fit(data)


def test_it_saves_pickles_and_clones(tmp_path):
    model = grouped(["key", "odd"]).fit(ROWS.assign(odd=ROWS.index == 0))
    model.save(tmp_path / "g.json")
    for other in load(tmp_path / "g.json"), pickle.loads(pickle.dumps(model)):
        assert type(other) is GroupedMixture
        pd.testing.assert_frame_equal(other.to_frame(), model.to_frame())
        assert other.models_["a", False].history_ == model.models_["a", False].history_
        assert repr(other) == repr(model) == repr(clone(model))
    with pytest.raises(ValueError, match="Only a grid's fit"):
        model.save(tmp_path / "g.zarr")
    assert not hasattr(model.estimator, "means_")


def test_a_version_1_file_opens_and_goes_on():
    model = load(SAVED / "groups-1.json")
    assert {key: each.means_.item() for key, each in model.models_.items()} == {"a": 20, "b": 81}
    assert list(model.failures_) == ["c"]
    assert model.partial_fit({"sensor": ["b"], "t": [86]}).models_["b"].means_ == pytest.approx(82)
    assert type(model.estimator) is GaussianMixture


NOON = pd.Timestamp("2020-01-01 12:00")


@pytest.mark.parametrize(
    "keys",
    [
        [True, False],
        [NOON, NOON.normalize()],
        [NOON.tz_localize("Europe/Paris"), NOON.tz_localize("Europe/Paris") + pd.Timedelta("1h")],
        [pd.Timedelta("6h"), pd.Timedelta("30h")],
        [NOON.to_period("M"), NOON.to_period("M") + 1],
        pd.cut([1, 7], [0, 5, 10]),
        [uuid.UUID(int=1), uuid.UUID(int=2)],
        [Decimal("17.5"), Decimal("17")],
        np.float32([30.1, 0.2]),
        [1, "a"],
    ],
    ids=lambda keys: type(keys[0]).__name__,
)
def test_a_key_is_found_as_itself_and_in_its_csv(tmp_path, keys):
    frame = pd.DataFrame({"key": pd.Series(keys).repeat(3), "t": [1, 2, 3, 7, 8, 9]})
    model = grouped(k=1).fit(frame)
    assert [model.models_[key].means_.item() for key in keys] == [2, 8]
    frame.to_csv(tmp_path / "d.csv", index=False)
    np.testing.assert_array_equal(
        model.score_samples(tmp_path / "d.csv"), model.score_samples(frame)
    )


@pytest.mark.parametrize(
    ("one", "other", "are_same"),
    [
        (NOON.tz_localize("UTC"), "2020-01-01T13:00+01:00", True),
        (np.float32(30.1), float(np.float32(30.1)), True),
        (Decimal("17.00"), 17, True),
        (True, "true", True),
        (True, 1, False),
        ("017", 17, False),
        (b"\x1a\x81", b"\x1a\x82", False),
        (NOON, NOON + pd.Timedelta(1, "ns"), False),
        (float(2**40), 2**40, True),
    ],
)
def test_which_keys_are_one(one, other, are_same):
    assert (identity(one) == identity(other)) == are_same


def test_hive_folders_of_text_positions_and_names_of_results_are_keys_too(tmp_path):
    for key, rows in ROWS.groupby("key"):
        (tmp_path / f"status={key}").mkdir()
        rows[["x", "y"]].to_csv(tmp_path / f"status={key}" / "d.csv", index=False)
    model = grouped("status", 1).fit(tmp_path / "*" / "d.csv")
    assert model.to_xarray().n_rows.sel(key_status="b") == 200
    assert model.to_frame().key_status.tolist() == list("abc")
    rows = {"w": [1] * 4, "key": [5, 5, 6, 6], "t": [1, 3, 7, 9]}
    assert grouped(1, 1).fit(rows, sample_weight="w").models_[6].means_.tolist() == [[8]]
    for position, message in (-1, "cannot be negative"), (2, "no column"):
        with pytest.raises(ValueError, match=message):
            grouped(position, 1).partial_fit(np.ones((4, 2)))
