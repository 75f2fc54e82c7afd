"""Names decide, never position, wherever both sides have names."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

from streamgmm import GaussianMixture, load, open_samples
from streamgmm.inputs import source
from tests.helpers import assert_same, em, problem, read_all

X, W, START = problem(n=200, d=3)
FRAME = pd.DataFrame(np.c_[X, W], columns=list("abcw"))
FRAME.insert(0, "day", pd.date_range("2020", periods=200))

# How to make each kind of frame, and the kinds of its column and its table of results.
KINDS = {
    "polars": (pl.from_pandas, pl.Series, pl.DataFrame),
    "lazy polars": (lambda frame: pl.from_pandas(frame).lazy(), pl.Series, pl.DataFrame),
    "Arrow": (pa.table, pa.ChunkedArray, pa.Table),
    "a record batch": (pa.record_batch, pa.ChunkedArray, pa.Table),
}


@pytest.mark.parametrize("kind", KINDS)
def test_any_frame_goes_by_name_and_gets_its_own_kind_back(kind):
    make, column, table = KINDS[kind]
    model = em(START, make(FRAME), "w")
    assert_same(model, em(START, X, W))
    assert list(model.feature_names_in_) == ["a", "b", "c"]
    shuffled = make(FRAME[["c", "w", "a", "day", "b"]])
    labels, probabilities = model.predict(shuffled), model.predict_proba(shuffled)
    assert (type(labels), type(probabilities)) == (column, table)
    np.testing.assert_array_equal(np.asarray(labels), model.predict(X))
    np.testing.assert_array_equal(np.asarray(probabilities), model.predict_proba(X))
    assert type(model.set_params(output="array").predict(shuffled)) is np.ndarray
    with pytest.raises(ValueError, match="no column or variable 'b'"):
        model.predict(make(FRAME.rename(columns={"b": "z"})))


@pytest.mark.parametrize("make", [pl.Series, pa.array])
def test_a_lone_column_is_a_feature_or_weights_and_a_null_is_a_gap(make):
    model = GaussianMixture(missing="drop").fit(make([1, None, 4]), None, make([2.0, 1.0, 1.0]))
    assert (model.means_.item(), model.n_dropped_) == (2, 1)
    with pytest.raises(ValueError, match="no numeric column"):
        model.fit(make(list(FRAME.day.dt.date)))


def test_labels_that_are_numbers_are_names_and_those_that_a_library_makes_up_are_not():
    years = pd.DataFrame(X, columns=[2018, 2019, 2020])
    model = em(START, years)
    assert model.score(years[[2020, 2018, 2019]]) == model.score(pl.DataFrame(X)) == model.score(X)


def test_rows_go_by_position_with_a_warning_if_their_labels_say_otherwise():
    with pytest.warns(UserWarning, match="same index in different orders"):
        model = em(START, FRAME[::-1][["a", "b", "c"]], pd.Series(W[::-1]))
    assert_same(model, em(START, X, W))
    with pytest.warns(UserWarning, match="'a' and 'b' have the same index"):
        open_samples({"a": FRAME.a, "b": FRAME.b[::-1]})


def test_an_index_is_no_feature_and_a_type_that_arrow_lacks_is_no_obstacle():
    for frame in FRAME[::-1].take([3, 1, 9]), FRAME.set_index("w", drop=False).rename_axis("key"):
        assert open_samples(pa.Table.from_pandas(frame)).features == tuple("abcw")
    assert read_all(open_samples(pl.DataFrame({"n": pl.Series([7], dtype=pl.Int128)}))) == 7


def test_a_file_is_read_in_the_order_that_its_positions_were_chosen_in(tmp_path):
    np.save(path := tmp_path / "X.npy", X)
    model = em(START, open_samples(path, [2, 0, 1]))
    assert model.score(path) == pytest.approx(model.lower_bound_)


def test_a_missing_code_is_found_in_float32_that_was_widened(tmp_path):
    frame = pd.DataFrame({"a": np.float32([1, -999.9]), "b": [2.0, 3.0]})
    frame.to_parquet(tmp_path / "t.parquet")
    for data in frame, tmp_path / "t.parquet":
        rows = read_all(open_samples(data, na_values=-999.9))
        np.testing.assert_array_equal(rows, [[1, 2], [np.nan, 3]])


def test_several_files_go_by_name_though_the_first_is_chosen_by_position(tmp_path):
    FRAME[["a", "b", "c"]].to_csv(tmp_path / "1.csv", index=False)
    FRAME[["c", "b", "a"]].to_parquet(tmp_path / "2.parquet")
    rows = read_all(open_samples([tmp_path / "1.csv", tmp_path / "2.parquet"], [0, 1]))
    np.testing.assert_array_equal(rows, np.tile(X[:, :2], (2, 1)))


@pytest.mark.parametrize(
    "arguments",
    [
        {"columns": "a:c"},
        {"columns": "1:3"},
        {"columns": ["1-2", "c"]},
        {"columns": "a:"},
        {"columns": ":c", "exclude": "day"},
        {"exclude": ["n", "day"]},
        {"exclude": [0, "-1:"]},
    ],
    ids=str,
)
@pytest.mark.parametrize("form", ["frame", "dict", "csv"])
def test_ranges_and_exclusions(tmp_path, arguments, form):
    frame = FRAME.assign(n=1.0)
    frame.to_csv(tmp_path / "t.csv", index=False)
    data = {"frame": frame, "dict": dict(frame.items()), "csv": tmp_path / "t.csv"}[form]
    if arguments == {"columns": "a:"}:
        arguments = arguments | {"exclude": "n"}
    samples = open_samples(data, weights="w", **arguments)
    assert samples.features == ("a", "b", "c")
    np.testing.assert_array_equal(read_all(samples), np.c_[X, W])


def test_a_wrong_range_or_exclusion_is_named():
    for arguments, message in ({"columns": "c:a"}, "backwards"), ({"exclude": "d"}, "no column"):
        with pytest.raises(ValueError, match=message):
            open_samples(FRAME, **arguments)
    assert em(START, open_samples(np.c_[W, X], exclude=0)).predict(np.c_[W, X]).shape == (200,)


def test_identifiers_times_and_weights_among_the_defaults_are_warned_of():
    frame = FRAME[["a", "b"]].assign(id=range(200), timestamp=W * 1e9, weight=W, valid=W**2)
    with pytest.warns(UserWarning, match="'id', 'timestamp', 'weight'[.].*--exclude.*--weights"):
        GaussianMixture().fit(frame)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        GaussianMixture().fit(open_samples(frame, weights="weight", exclude="id:timestamp"))
        GaussianMixture().fit(open_samples(frame, ["a", "weight"]))


DEPTHS = {
    "floats": np.array([0.1, 10, 25.5]),
    "dates": pd.date_range("2020", periods=3).to_numpy(),
    "text": np.array(["top", "middle", "bottom"]),
}


def profiles(depths):
    return xr.Dataset({"temp": (("cast", "depth"), X)}, {"depth": depths})


ROUTES = {
    "Dataset": lambda data, path: data,
    "DataArray": lambda data, path: data.temp,
    "unnamed DataArray": lambda data, path: data.temp.rename(None),
    "NetCDF": lambda data, path: data.to_netcdf(path / "p.nc") or path / "p.nc",
    "zarr": lambda data, path: data.to_zarr(path / "p.zarr", zarr_format=2) and path / "p.zarr",
}


@pytest.mark.parametrize("depths", DEPTHS)
@pytest.mark.parametrize("route", ROUTES)
def test_a_feature_dimension_goes_by_its_coordinate(tmp_path, route, depths):
    data = profiles(DEPTHS[depths])
    model = em(START, open_samples(data, sample_dims="cast"))
    flipped = data.isel(depth=[2, 0, 1]).transpose()
    if depths == "floats":
        assert list(model.feature_names_in_) == [f"temp[depth={d}]" for d in (0.1, 10, 25.5)]
        flipped = flipped.assign_coords(depth=flipped.depth.astype("f4"))
    np.testing.assert_array_equal(model.predict(ROUTES[route](flipped, tmp_path)), model.predict(X))


def test_other_depths_are_refused_and_position_decides_only_without_names():
    data = profiles([0, 10, 20])
    model = em(START, open_samples(data, sample_dims="cast"))
    with pytest.raises(ValueError, match=r"'temp\[depth=20\]'.* It has: .*'temp\[depth=30\]'"):
        model.predict(profiles([0, 10, 30]))
    assert model.score(data.drop_vars("depth")) == model.score(X)
    counted = xr.DataArray(X, {"feature": [0, 1, 2]}, ("row", "feature"))
    assert em(START, FRAME[["a", "b", "c"]]).score(counted) == pytest.approx(em(START, X).score(X))
    by_position = em(START, data.drop_vars("depth"))
    assert by_position.score(open_samples(data, sample_dims="cast")) == by_position.score(X)
    assert open_samples(data, "temp[1]", sample_dims="cast").features == ("temp[depth=10]",)


def test_a_coordinate_that_is_no_index_decides_too_and_another_variable_is_warned_of():
    data = profiles([0, 10, 20])
    levels = data.swap_dims(depth="level")
    for fitted, other in (data, levels), (levels, levels), (levels, data):
        model = em(START, open_samples(fitted, sample_dims="cast"))
        assert model.score(other.sortby("depth", ascending=False)) == model.score(X)
    with pytest.warns(UserWarning, match="'salt' is taken for the model's 'temp'"):
        model.score(data.temp.rename("salt"))


def test_a_map_with_two_dimensional_coordinates_is_one_feature():
    dims = "dim0", "dim1"
    data = xr.Dataset({"sst": (dims, X)}, {"nav_lat": (dims, X + 1), "nav_lon": (dims, X + 2)})
    assert open_samples(data).features == ("sst",)
    assert open_samples(data.drop_vars(["nav_lat", "nav_lon"])).n_features == 3


def test_weights_go_by_dimension_name_on_a_store_too(tmp_path):
    weights = xr.DataArray(W[:9].reshape(3, 3), {"y": [1, 2, 3]}, ("y", "x"))
    data = xr.Dataset({"v": weights.copy(data=X[:3])})
    data.to_zarr(tmp_path, zarr_format=2)
    model = GaussianMixture().fit(tmp_path, sample_weight=weights.T)
    assert model.means_.item() == pytest.approx(data.v.weighted(weights).mean().item())
    with pytest.raises(ValueError, match="not on the grid"):
        model.fit(tmp_path, sample_weight=weights[::-1])


def test_a_model_remembers_its_missing_codes_and_sample_dims(cli):
    coded = np.r_[X, [[0, -200, 0]]]
    data = xr.Dataset({"v": (("x", "y"), coded)})
    fitted = em(START, open_samples(data, sample_dims="x", na_values=-200), missing="drop")
    fitted.save("m.json")
    for model in fitted, load("m.json"), pickle.loads(pickle.dumps(fitted)):
        assert model.predict(data).isnull().to_numpy().nonzero()[0].tolist() == [200]
        assert model.predict(coded)[-1] == model.predict(open_samples(coded))[-1] == -1
        assert model.partial_fit(coded).partial_fit(coded).n_dropped_ == 3
    data.to_netcdf("d.nc")
    assert "1 have missing values" in cli("predict", "m.json", "d.nc", "-o", "o.csv").err


@pytest.mark.parametrize("scale", [1, 1.2e10, 1e-20])
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_a_weight_within_rounding_of_zero_is_zero_in_any_chunking(monkeypatch, scale, method):
    monkeypatch.setattr(source, "_LEAST_BYTES", 1)
    latitudes = np.linspace(-90, 90, 21, dtype="f4")
    data = xr.DataArray(X[:21], {"lat": latitudes}, ("lat", "lon"))
    weights = np.cos(np.deg2rad(data.lat)) * np.float32(scale * 1.0123)
    assert weights.min() < 0
    expected = data.weighted(weights.clip(0).astype(float)).mean().item()
    for each in data, data.chunk(lat=20):
        model = getattr(GaussianMixture(), method)(each, sample_weight=weights)
        assert model.means_.item() == pytest.approx(expected)
    with pytest.raises(ValueError, match=r"lat=0.* negative"):
        GaussianMixture().fit(data, sample_weight=weights - 1.1e-4 * scale)
