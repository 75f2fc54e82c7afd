"""xarray, NetCDF, packed zarr, and densities on grids."""

import numpy as np
import pytest
import xarray as xr
from PIL import Image

from streamgmm import GaussianMixture, Mixture, open_samples
from streamgmm.inputs import source
from tests.helpers import assert_same, em, problem

pytestmark = pytest.mark.filterwarnings("ignore:.*(Consolidated|specification|unstable)")

X, _, START = problem(n=4 * 9 * 10)
LATITUDES = np.linspace(-80, 80, 9)
AREA = np.broadcast_to(np.cos(np.deg2rad(LATITUDES))[:, None], (4, 9, 10)).ravel()
DIMS = "time", "lat", "lon"


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(source, "_LEAST_BYTES", 512)


def dataset():
    coordinates = {
        "time": xr.date_range("2020", periods=4),
        "lat": LATITUDES,
        "lon": np.arange(10.0),
    }
    data = xr.Dataset(
        {"u": (DIMS, X[:, 0].reshape(4, 9, 10)), "v": (DIMS, X[:, 1].reshape(4, 9, 10))},
        coordinates,
    )
    return data.assign(v=data.v.transpose("lon", "time", "lat"), height=data.lat * data.lon)


def stored(data, path, **options):
    (data.to_netcdf if path.suffix == ".nc" else data.to_zarr)(path, **options)
    return path


FORMS = {
    "Dataset": lambda path: dataset(),
    "chunked": lambda path: dataset().chunk(time=3, lat=4),
    "DataArray": lambda path: dataset()[["u", "v"]].to_array("quantity"),
    "NetCDF": lambda path: stored(dataset(), path / "d.nc"),
    "NetCDF, opened": lambda path: xr.open_dataset(stored(dataset(), path / "d.nc")),
    "zarr 2": lambda path: stored(dataset().chunk(lon=3), path / "d.zarr", zarr_format=2),
    "zarr 3": lambda path: stored(dataset().chunk(lon=3), path / "d.zarr", zarr_format=3),
}


@pytest.mark.parametrize("form", FORMS)
def test_weights_broadcast_and_results_come_back_on_the_grid(tmp_path, form):
    data = FORMS[form](tmp_path)
    model = em(START, data, "cos(lat)")
    assert_same(model, em(START, X, AREA))
    assert list(model.feature_names_in_) == ["u", "v"]
    probabilities = model.predict_proba(data)
    assert probabilities.dims == (*DIMS, "component")
    np.testing.assert_array_equal(probabilities.to_numpy().reshape(-1, 3), model.predict_proba(X))
    assert model.predict(data).sel(lat=0, time="2020-01-02").shape == (10,)


def test_weights_as_a_data_array_must_be_on_the_grid():
    area = np.cos(np.deg2rad(dataset().lat))
    assert_same(em(START, dataset(), area), em(START, X, AREA))
    with pytest.raises(ValueError, match="not on the grid"):
        em(START, dataset(), area[::-1])


@pytest.mark.parametrize(
    ("name", "options"),
    [("d.nc", {}), ("d.zarr", {"zarr_format": 2}), ("d.zarr", {"zarr_format": 3})],
)
@pytest.mark.parametrize(
    "packing",
    [{"dtype": "i2", "scale_factor": 0.01, "add_offset": 5.0}, {}],
    ids=["packed", "float"],
)
def test_packing_and_fill_values_are_decoded_and_gaps_masked(tmp_path, name, options, packing):
    data = dataset()[["u"]].where(dataset().lon != 3)
    path = stored(data, tmp_path / name, encoding={"u": packing | {"_FillValue": -999}}, **options)
    with pytest.raises(ValueError, match="index time=0, lat=0, lon=3"):
        GaussianMixture().fit(path)
    model = GaussianMixture(missing="drop").fit(path)
    assert model.means_.item() == pytest.approx(xr.load_dataset(path).u.mean().item())
    np.testing.assert_array_equal(model.predict(path).isnull(), data.u.isnull())


def test_a_dimension_that_could_be_either_is_asked_about():
    table = xr.DataArray(X, {"depth": [5, 50]}, ("cast", "depth"))
    with pytest.raises(ValueError, match="sample_dims"):
        open_samples(table)
    assert open_samples(table, sample_dims="cast").n_features == 2
    assert open_samples(table, sample_dims=["cast", "depth"]).n_features == 1
    assert em(START, xr.DataArray(X)).predict(xr.DataArray(X)).dims == ("dim_0",)


TRUTH = Mixture([0.3, 0.7], [[20, 25], [40, 50]], [[[9, 3], [3, 16]], [[25, -10], [-10, 20]]])
DENSITY = np.exp(TRUTH.logpdf(np.indices((80, 90)).reshape(2, -1).T)).reshape(80, 90)


def test_a_density_on_a_grid_is_fitted_in_one_call(cli, tmp_path):
    assert_same(GaussianMixture(2, tol=1e-12).fit(open_samples(DENSITY, density=True)), TRUTH, 1e-6)
    xr.DataArray(DENSITY, {"x": np.arange(80) / 10, "y": np.arange(90)}, name="p").to_netcdf(
        tmp_path / "p.nc"
    )
    result = cli("fit", "p.nc", "--density", "-k", 2, "--json", "-o", "model.json").json
    assert result["features"] == ["x", "y"]
    np.testing.assert_allclose(result["means"], TRUTH.means / [10, 1], atol=1e-3)
    assert cli("predict", "model.json", "p.nc", "-o", "labels.nc").status == 0
    assert xr.load_dataset("labels.nc").label.sel(
        x=[2, 4], y=[25, 50]
    ).to_numpy().diagonal().tolist() == [0, 1]


def test_an_image_is_a_density_or_a_set_of_colours(cli, tmp_path):
    Image.fromarray(np.uint8(np.round(DENSITY / DENSITY.max() * 255))).convert("RGB").save(
        tmp_path / "p.png"
    )
    np.testing.assert_allclose(
        cli("fit", "p.png", "--density", "-k", 2, "--json").json["means"], TRUTH.means, atol=0.05
    )
    assert open_samples(tmp_path / "p.png").features == ("red", "green", "blue")
