"""A model for each cell."""

import pickle
import tracemalloc
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

from streamgmm import GaussianMixture, load, open_samples, plot
from streamgmm.core.exceptions import InputError
from streamgmm.grouped import tiles
from streamgmm.grouped.alone import GroupSettings
from tests.grouped.data import break_fits, field, grouped
from tests.helpers import KINDS, SAVED, assert_same, seeds

FIELD, BY = field(), ["lat", "lon"]
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(groups could not|Groups whose|Rows dropped|Consolidated)"
)


@pytest.fixture(scope="module")
def fitted():
    return grouped(BY).fit(FIELD)


@pytest.fixture
def one_by_one(monkeypatch):
    """The blocks that were not fitted all at once."""
    blocks, fit = [], GroupSettings.fit
    monkeypatch.setattr(
        GroupSettings, "fit", lambda self, block: blocks.append(block) or fit(self, block)
    )
    return blocks


def assert_same_maps(actual, expected):
    xr.testing.assert_allclose(actual.compute(), expected.compute(), rtol=1e-9, atol=1e-9)


def assert_each_cell_is_as_alone(model, values, weights, tol):
    for i, own in model.models_.items():
        estimator = GaussianMixture(**model.estimator.get_params())
        estimator.fit(values[i], sample_weight=None if weights is None else weights[i])
        assert_same(own, estimator, tol)
        for name in "lower_bound_", "total_weight_", "n_effective_", "resolution_":
            assert getattr(own, name) == pytest.approx(getattr(estimator, name), rel=1e-7)


def cells_of(values, weights):
    data = xr.Dataset({"v": (("cell", "step", "feature"), values)})
    return data, None if weights is None else xr.DataArray(weights, dims=("cell", "step"))


@given(seeds, st.sampled_from(KINDS), st.integers(1, 3), st.integers(1, 3), st.data())
def test_each_cell_has_the_model_of_its_own_series(seed, kind, k, d, data):
    rng = np.random.default_rng(seed)
    centres = rng.permutation(k)[:, None] * 5 + rng.normal(size=(3, k, d))
    values = centres[:, rng.integers(k, size=1500)] + rng.normal(size=(3, 1500, d))
    values = values.round(data.draw(st.sampled_from([2, 15])))
    weights = rng.integers(4, size=(3, 1500)) / 2 if data.draw(st.booleans()) else None
    missing = data.draw(st.sampled_from(["raise", "drop", "marginalize"]))
    if missing != "raise":
        values[:2, ::7, 0] = np.nan
    ridge = data.draw(st.sampled_from(["auto", 0.01]))
    model = grouped("cell", k, covariance_type=kind, missing=missing, reg_covar=ridge)
    cells, labelled = cells_of(values, weights)
    assert len(model.fit(cells, sample_weight=labelled).models_) == 3
    assert_each_cell_is_as_alone(model, values, weights, 1e-4)


def test_cells_that_are_not_easy_get_the_whole_search(one_by_one):
    rng = np.random.default_rng(0)
    noise, steps = rng.normal(size=1000), np.arange(1000)
    easy = [noise + 5 * (steps % 3 > 0), noise + 4 * np.sin(steps / 9)]
    hard = [
        noise * np.where(steps % 4, 0.1, 3),
        np.where(steps % 2, 0, noise + 9),
        np.r_[noise[1:] + 3 * (steps[1:] % 2), 1e4],
        noise.round(),
        noise * np.take([0.02, 0.5, 0.02, 1], steps % 4) + np.take([0, 3, 9, 10], steps % 4),
    ]
    values = np.array(easy + hard)[..., None]
    model = grouped("cell").fit(cells_of(values, None)[0])
    searched = [block.locations[:, 0].tolist() for block in one_by_one]
    assert searched == [each.tolist() for each in hard]
    assert_each_cell_is_as_alone(model, values, None, 1e-4)


def test_a_numerical_failure_has_its_own_status_in_saved_maps(tmp_path, monkeypatch):
    data = FIELD[{"lat": slice(2), "lon": slice(2)}].copy(deep=True)
    data.t[:, 1, 1] += 1000
    break_fits(monkeypatch, np.linalg.LinAlgError())
    with pytest.warns(UserWarning, match=r"2 of 4 groups .* \(0.1, 30\): A matrix operation"):
        grouped(BY, algorithm="em").fit(data).save(tmp_path / "m.zarr")
    model = load(tmp_path / "m.zarr")
    status = model.to_xarray().status
    assert status.to_numpy().tolist() == [[1, 0], [0, 5]]
    meanings = "fitted no_data too_few_rows missing_values bad_value numerical_error"
    assert status.flag_meanings == meanings
    assert model.to_frame().reason.dropna().tolist() == list(model.failures_.values())
    break_fits(monkeypatch, ValueError("a bug"))
    with pytest.raises(ValueError, match="a bug"):
        grouped(BY, algorithm="em").fit(data)


def test_the_maps_have_the_coordinates_and_an_order_and_mark_the_land():
    with pytest.warns(UserWarning, match=r"1 of 20 groups could not .* \(0.0, 0\)") as caught:
        model = grouped(BY).fit(FIELD)
    assert len(caught) == 1
    maps = model.to_xarray()
    xr.testing.assert_identical(maps.lat, FIELD.lat)
    assert maps.covariances.dims == (*BY, "component", "feature", "feature_2")
    assert (maps.means.diff("component") > 2).sum() == maps.converged.sum() == 19
    assert maps.status[0, 0] == maps.status.flag_meanings.split().index("no_data")
    assert list(model.failures_) == [(0.0, 0)]
    assert maps.means.sel(lat=0.1, lon=60)[1] == model.models_[0.1, 60].means_[1]
    assert (
        model.to_frame().query("lon == 60 and component == 1").mean_t[3:4].item()
        == maps.means[3, 2, 1]
    )


@pytest.mark.parametrize("memory", ["512MB", 20_000])
@pytest.mark.parametrize("chunks", [{"time": 7}, {"lat": 3, "lon": 2}, {"time": 100, "lon": 1}])
@pytest.mark.parametrize("form", ["dask", "zarr", "nc", "files"])
def test_no_storage_or_chunking_matters(tmp_path, fitted, form, chunks, memory):
    data = FIELD.transpose("lon", "time", "lat").chunk(chunks)
    if form == "files":
        data[{"time": slice(120)}].to_zarr(tmp_path / "a.zarr")
        FIELD[{"time": slice(120, None)}].to_netcdf(tmp_path / "b.nc")
    elif form != "dask":
        (data.to_zarr if form == "zarr" else data.to_netcdf)(tmp_path / f"d.{form}")
    model = grouped(BY, sample_memory=memory).fit(data if form == "dask" else tmp_path / "*")
    assert model.to_xarray().means.chunks
    assert_same_maps(model.to_xarray(), fitted.to_xarray())


def test_nothing_is_read_until_the_maps_are_written_and_then_once(tmp_path, fitted):
    reads, lazy = [], FIELD.chunk(lat=2)
    lazy.t.data = lazy.t.data.map_blocks(lambda b: reads.append(1) or b, meta=np.empty((0, 0, 0)))
    maps = grouped(BY).fit(lazy).to_xarray()
    assert not reads
    with pytest.warns(UserWarning, match="1 of 20 groups"):
        maps.to_zarr(tmp_path / "maps.zarr")
    assert len(reads) == 2
    assert_same_maps(load(tmp_path / "maps.zarr").to_xarray(), fitted.to_xarray())


@pytest.mark.parametrize("opener", [str, xr.open_zarr])
@pytest.mark.slow
def test_a_store_chunked_along_time_is_never_held_whole(tmp_path, opener):
    data = field(shape=(40, 50), steps=2000)
    data.chunk(time=100).to_zarr(tmp_path / "d.zarr")
    grouped(BY, 1).fit(FIELD)
    model = grouped(BY, 1, sample_memory="4MB")
    tracemalloc.start()
    with pytest.warns(UserWarning, match="is read 40 times"), dask.config.set(scheduler="sync"):
        means = model.fit(opener(tmp_path / "d.zarr")).to_xarray().means.compute()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 2
    np.testing.assert_allclose(means.squeeze(), data.t.mean("time"))


def test_each_cell_chooses_its_own_size():
    data = FIELD[{"lat": slice(1, 3), "lon": slice(2)}].copy(deep=True)
    data.t[:, 0, 0] = np.random.default_rng(0).normal(size=300)
    model = grouped(BY, "auto").fit(data)
    maps = model.to_xarray()
    assert maps.n_components.to_numpy().tolist() == [[1, 2], [2, 2]]
    assert np.isnan(maps.weights[0, 0, 1])
    np.testing.assert_array_equal(model.predict_proba(data)[:, 0, 0], [[1, 0]] * 300)


@pytest.mark.parametrize(
    "method", ["predict", "predict_proba", "score_samples", "tail_probability"]
)
def test_predictions_go_by_coordinate(fitted, method):
    data = FIELD[{"lat": slice(None, None, -1), "lon": [3, 0]}].chunk(time=100)
    results = getattr(fitted, method)(data)
    assert results.chunks
    expected = getattr(fitted.models_[0.2, 90], method)(FIELD.t[:, 2, 3].to_numpy()[:, None])
    np.testing.assert_allclose(results.sel(lat=0.2, lon=90), expected)
    assert results.sel(lat=0, lon=0).isnull().all()
    rows = {"lon": [90, 91], "lat": [0.2, 0.2], "t": [FIELD.t[0, 2, 3].item()] * 2}
    np.testing.assert_allclose(getattr(fitted, method)(rows, missing="drop")[0], expected[0])
    with pytest.raises(ValueError, match=r"no model for the key \(0.2, 91\)"):
        getattr(fitted, method)(rows)


def test_a_dimension_of_names_holds_groups_and_not_features():
    stations = FIELD.t[:, 1].rename(lon="station").assign_coords(station=list("vwxyz"))
    for data in stations, stations.T, stations.to_dataset().assign(u=stations**2):
        model = grouped("station", 1).fit(data)
        assert model.models_["x"].means_[0, 0] == pytest.approx(stations[:, 2].mean())


def test_a_variable_on_the_grid_or_a_long_cell_is_a_key_as_in_a_table(monkeypatch, fitted):
    model = grouped("east", 1, missing="drop").fit(FIELD.assign_coords(east=FIELD.lon > 50))
    assert model.models_[True].means_ == pytest.approx(FIELD.t[:, :, 2:].mean().item())
    monkeypatch.setattr(tiles, "_LONGEST_CELL", 100)
    np.testing.assert_allclose(grouped(BY).fit(FIELD).to_xarray().means, fitted.to_xarray().means)


def test_inputs_with_other_cells_are_refused():
    with pytest.raises(ValueError, match="other cells"):
        grouped(BY).fit([FIELD, FIELD.assign_coords(lon=FIELD.lon + 1)])


def test_codes_for_missing_values_and_a_warm_start_apply_to_cells(fitted):
    coded = open_samples(FIELD.fillna(-999), na_values=-999)
    assert_same_maps(grouped(BY).fit(coded).to_xarray(), fitted.to_xarray())
    warm = grouped(BY, warm_start=True, algorithm="em", max_iter=1, tol=0).fit(FIELD).fit(FIELD)
    assert_same_maps(
        warm.to_xarray(), grouped(BY, algorithm="em", max_iter=2, tol=0).fit(FIELD).to_xarray()
    )


def test_a_checkpoint_spares_the_finished_tiles(tmp_path, one_by_one):
    model = grouped(BY, algorithm="em", sample_memory=20_000, checkpoint=tmp_path / "c")
    first = model.fit(FIELD.chunk()).to_xarray()
    assert len(one_by_one) == 20
    assert_same_maps(model.fit(FIELD.chunk()).to_xarray(), first)
    assert len(one_by_one) == 20
    with pytest.raises(ValueError, match=r"other data.*the values differ"):
        model.fit(FIELD.roll(lon=1).chunk())


@pytest.mark.parametrize("name", ["m.json", "m.zarr", "pickle"])
def test_the_maps_are_saved_with_their_coordinates(tmp_path, name):
    data = FIELD.assign_coords(area=FIELD.lat * FIELD.lon, site=("lon", list("vwxyz")))
    data = data.assign_coords(lon=FIELD.time[:5].to_numpy())
    model = grouped(BY).fit(data.chunk())
    for _ in range(2 * (name != "pickle")):
        model.save(tmp_path / name)
    other = pickle.loads(pickle.dumps(model)) if name == "pickle" else load(tmp_path / name)
    xr.testing.assert_identical(other.to_xarray(), model.to_xarray())
    xr.testing.assert_identical(other.predict(data), model.predict(data))


def test_a_store_is_not_saved_over_data_and_one_half_written_is_refused(tmp_path, fitted):
    FIELD.to_zarr(tmp_path / "d.zarr")
    with pytest.raises(ValueError, match="not a streamgmm model"):
        fitted.save(tmp_path / "d.zarr")
    grouped(BY).fit(FIELD.chunk()).to_xarray().to_zarr(tmp_path / "m.zarr", compute=False)
    with pytest.raises(ValueError, match=r"damaged.*never written"):
        load(tmp_path / "m.zarr")


def test_a_store_with_an_unknown_status_or_a_broken_attribute_is_refused(tmp_path, fitted):
    fitted.save(path := tmp_path / "m.zarr")
    zarr.open_array(path / "status")[0, 0] = 99
    with pytest.raises(InputError, match=r"damaged.*status has an unknown value"):
        load(path)
    zarr.open_group(path).attrs["streamgmm"] = "{"
    with pytest.raises(InputError, match=r"damaged.*is not JSON"):
        load(path)


@pytest.mark.parametrize(
    "content", [b"", b"[1]", b'{"node_type": "other"}', b'{"zarr_format": 3, "node']
)
@pytest.mark.parametrize("name", ["zarr.json", "means/zarr.json", "means/c/0/0/0/0"])
def test_a_store_with_damaged_metadata_or_a_damaged_chunk_is_refused(cli, fitted, name, content):
    fitted.save("m.zarr")
    damaged = Path("m.zarr", name)
    assert damaged.is_file()
    damaged.write_bytes(content)
    with pytest.raises(InputError, match=r"m\.zarr is damaged: zarr cannot read it"):
        load("m.zarr")
    cli("show", "m.zarr").assert_mistake("m.zarr is damaged")


def test_a_store_with_an_unknown_covariance_type_is_refused(tmp_path, fitted):
    fitted.save(path := tmp_path / "m.zarr")
    zarr.open_array(path / "covariance_type")[:] = 99
    with pytest.raises(InputError, match=r"damaged.*covariance_type has an unknown value"):
        load(path)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_cells_go_on_as_streams_on_their_own_coordinates(method):
    data = FIELD[{"lat": slice(None, None, -1)}]
    model = getattr(grouped(BY, 1, missing="drop"), method)(data[{"time": slice(100)}])
    model = pickle.loads(pickle.dumps(model.partial_fit(data[{"time": slice(100, None)}])))
    means = model.to_xarray().means
    xr.testing.assert_identical(means.lat, data.lat)
    np.testing.assert_allclose(means.squeeze(), data.t.mean("time"))


def test_places_are_no_keys_in_a_slice_or_against_a_coordinate(fitted):
    bare = FIELD.drop_vars(BY)
    model = grouped(BY).fit(bare)
    np.testing.assert_array_equal(model.score_samples(bare), fitted.score_samples(FIELD))
    for refusing, data in (model, bare[{"lat": slice(1, None)}]), (fitted, bare):
        with pytest.raises(ValueError, match="cannot be identified along 'lat'"):
            refusing.predict(data)


def test_lead_times_stacked_cells_and_transposed_maps_find_their_models(tmp_path, fitted):
    expected = fitted.score_samples(FIELD)
    steps = FIELD.assign_coords(lon=np.arange(5) * np.timedelta64(6 * 3600 * 10**9, "ns"))
    np.testing.assert_array_equal(grouped(BY).fit(steps).score_samples(steps), expected)
    stacked = FIELD.stack(cell=BY)
    np.testing.assert_array_equal(
        grouped("cell").fit(stacked).score_samples(stacked).unstack(), expected
    )
    fitted.to_xarray().transpose("feature", "lon", ...).to_zarr(tmp_path / "m.zarr")
    np.testing.assert_array_equal(load(tmp_path / "m.zarr").score_samples(FIELD), expected)


def test_the_plot_maps_each_component(fitted):
    axes = plot.groups(fitted).axes
    assert [ax.get_title() for ax in axes[3:5]] == ["component 1: weight", "component 1: mean of t"]
    drawn = axes[4].collections[0].get_array().filled(np.nan)
    np.testing.assert_array_equal(drawn, fitted.to_xarray().means[..., 1, 0])


@pytest.mark.parametrize("name", ["cells-1.json", "cells-1.zarr"])
def test_version_1_maps_open(name):
    means = load(SAVED / name).to_xarray().means.sel(site=["a", "b", "c"])
    np.testing.assert_allclose(means.squeeze(), [20, 80, np.nan])
