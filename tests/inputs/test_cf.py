"""Every route to a NetCDF file or a zarr store decodes it alike."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import example, given
from hypothesis import strategies as st

from streamgmm import GaussianMixture, open_samples
from tests.helpers import read_all, seeds

pytestmark = pytest.mark.filterwarnings("ignore")


def routes(path):
    if path.suffix == ".nc":
        opened = [
            xr.open_dataset(path, engine="h5netcdf"),
            xr.open_dataset(path, chunks={"row": 7}),
        ]
    else:
        opened = [zarr.open_group(path, mode="r"), xr.open_zarr(path)]
    return [path, *opened, xr.load_dataset(path), xr.open_dataset(path, decode_cf=False)]


@st.composite
def encodings(draw):
    dtype = draw(st.sampled_from(["i1", "u1", "i2", "u2", "i4", "f4", "f8"]))
    number = draw(st.sampled_from([np.float32, np.float64]))
    options = {
        "scale_factor": st.sampled_from([0.01, 2.0, -0.5]).map(number),
        "add_offset": st.sampled_from([273.15, -3.0]).map(number),
        draw(st.sampled_from(["_FillValue", "missing_value"])): st.sampled_from([0, 99]),
    }
    limits = draw(
        st.sampled_from([{}, {"valid_range": [5, 90]}, {"valid_min": 5}, {"valid_max": 90}])
    )
    attributes = draw(st.fixed_dictionaries({}, optional=options))
    for key in {"_FillValue", "missing_value"} & set(attributes):
        attributes[key] = np.dtype(dtype).type(attributes[key])
    return dtype, attributes | {key: np.array(each, dtype)[()] for key, each in limits.items()}


@given(encodings(), seeds)
@example(("f4", {"scale_factor": np.float32(0.01), "valid_range": np.float32([5, 90])}), 0)
def test_every_route_reads_what_netcdf4_reads(tmp_path_factory, encoding, seed):
    (dtype, attributes), folder = encoding, tmp_path_factory.mktemp("cf")
    stored = np.r_[0, 4, 5, 90, 91, 99, np.random.default_rng(seed).integers(0, 100, 14)]
    times = pd.Series(pd.date_range("2020", periods=20)).mask(stored == 4).to_numpy()
    data = xr.Dataset(
        {
            "v": ("row", stored.astype(dtype), attributes | {"units": "K"}),
            "when": ("row", times),
            "lag": ("row", times - times[0]),
        }
    )
    data.to_netcdf(folder / "d.nc")
    with netCDF4.Dataset(folder / "d.nc") as file:
        expected = file["v"][:].astype(float).filled(np.nan)
    for zarr_format in 2, 3:
        data.to_zarr(folder / f"{zarr_format}.zarr", zarr_format=zarr_format)
    for name in "d.nc", "2.zarr", "3.zarr":
        for route in routes(folder / name):
            samples = open_samples(route)
            assert samples.features == ("v",)
            np.testing.assert_allclose(read_all(samples)[:, 0], expected, rtol=1e-6, atol=1e-4)
            assert "v (K)" in repr(GaussianMixture(missing="drop").fit(samples).mixture_)


@pytest.mark.parametrize("dtype", ["f4", "f8", "i2", "u2", "i4"])
def test_values_that_were_never_written_are_missing(tmp_path, dtype):
    with netCDF4.Dataset(path := tmp_path / "d.nc", "w") as file:
        file.createDimension("row", 5)
        file.createVariable("v", dtype, "row")[:4] = np.ma.masked_equal([1, 2, 9, 3], 9)
    if dtype[0] == "f":
        xr.load_dataset(path).to_zarr(tmp_path / "d.zarr")
    for route in [route for each in tmp_path.iterdir() for route in routes(each)]:
        np.testing.assert_array_equal(
            read_all(open_samples(route))[:, 0], [1, 2, np.nan, 3, np.nan]
        )


def test_limits_in_physical_units_and_unsigned_bytes(tmp_path):
    packed = {"scale_factor": 0.01, "add_offset": 477.66, "valid_range": np.float32([150, 350])}
    unsigned = {"_Unsigned": "true", "valid_range": np.int8([1, -6])}
    variables = {
        "air": ("row", np.int16([-20000, -10000]), packed),
        "count": ("row", np.int8([-10, -2]), unsigned),
    }
    xr.Dataset(variables).to_netcdf(tmp_path / "d.nc")
    for route in routes(tmp_path / "d.nc"):
        np.testing.assert_allclose(read_all(open_samples(route)), [[277.66, 246], [np.nan] * 2])


def test_stale_limits_are_ignored_or_else_named(tmp_path):
    xr.Dataset({"t": ("row", [280.0, 290.0], {"valid_min": 200.0})}).to_netcdf(tmp_path / "d.nc")
    with xr.set_options(keep_attrs=True):
        celsius = xr.load_dataset(tmp_path / "d.nc") - 273
    assert read_all(open_samples(celsius)).tolist() == [[7], [17]]
    in_place = xr.load_dataset(tmp_path / "d.nc")
    in_place["t"] -= 85
    with pytest.warns(UserWarning, match="valid range, 200 to any, are missing"):
        assert GaussianMixture(missing="drop").fit(in_place).n_dropped_ == 1


@pytest.mark.parametrize(
    ("attributes", "first"), [({"_ARRAY_DIMENSIONS": ["row"]}, np.nan), ({}, 0)]
)
def test_format_2_masks_its_fill_value_only_where_xarray_would(tmp_path, attributes, first):
    group = zarr.open_group(tmp_path, mode="w", zarr_format=2)
    group.create_array("n", data=np.arange(3.0), fill_value=0, attributes=attributes)
    np.testing.assert_array_equal(read_all(open_samples(tmp_path)).ravel(), [first, 1, 2])


def test_a_calendar_that_xarray_lacks_and_a_cell_area_are_no_features(tmp_path):
    variables = {
        "v": ("time", [1.0, 2.0], {"cell_measures": "area: cell"}),
        "cell": ("time", [5.0, 5.0]),
        "time": ("time", [0.5, 1.5], {"units": "months since 1960-01-01"}),
    }
    xr.Dataset(variables).to_netcdf(tmp_path / "d.nc")
    xr.Dataset(variables).to_zarr(tmp_path / "d.zarr")
    for name in "d.nc", "d.zarr":
        labels = GaussianMixture().fit(tmp_path / name).predict(tmp_path / name)
        assert open_samples(tmp_path / name).features == ("v",)
        assert labels.time.to_numpy().tolist() == [0.5, 1.5]
