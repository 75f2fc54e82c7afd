"""Columns kept beside the labels, several grids in one output, and who does the writing."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

from streamgmm.cli.writers import zarr as zarr_writer
from streamgmm.inputs import source
from tests.helpers import em, problem

pytestmark = pytest.mark.filterwarnings("ignore:.*(Consolidated|specification|unstable)")

X, _, START = problem(n=240)
FRAME = pd.DataFrame(
    {
        "id": 2**60 + np.arange(240),
        "code": [f"{i:04}" for i in range(240)],
        "time": pd.date_range("2020", periods=240, freq="h"),
        "label": "known",
        "b": X[:, 1],
        "a": X[:, 0],
    }
)
MODEL = em(START, FRAME[["a", "b"]])
DIMS = "time", "y", "x"
GRID = xr.Dataset(
    {"a": (DIMS, X[:, 0].reshape(4, 6, 10)), "b": (DIMS, X[:, 1].reshape(4, 6, 10))},
    {
        "time": pd.date_range("2020", periods=4),
        "y": np.arange(6.0),
        "lat": (("y", "x"), np.arange(60.0).reshape(6, 10)),
    },
)


@pytest.fixture
def predict(cli, monkeypatch):
    monkeypatch.setattr(source, "_LEAST_BYTES", 256)
    monkeypatch.setattr(zarr_writer, "_ROWS_IN_A_CHUNK", 100)
    MODEL.save("m.json")

    def run(data, output, *flags):
        result = cli("predict", "m.json", data, "-o", output, *flags)
        assert result.status == 0, result.err
        if output.endswith((".zarr", ".nc")):
            return xr.load_dataset(output)
        is_csv = output.endswith(".csv")
        return pd.read_csv(output, dtype={"code": str}) if is_csv else pd.read_parquet(output)

    return run


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "jsonl": lambda frame, path: frame.astype({"time": str}).to_json(
        path, orient="records", lines=True, double_precision=15
    ),
    "parquet": lambda frame, path: frame.to_parquet(path, row_group_size=33),
    "feather": lambda frame, path: frame.to_feather(path, chunksize=33),
    "zarr": lambda frame, path: frame.to_xarray().drop_vars("index").chunk(index=33).to_zarr(path),
    "nc": lambda frame, path: frame.to_xarray().to_netcdf(path),
}


@pytest.mark.parametrize("output", ["out.csv", "out.parquet", "out.zarr"])
@pytest.mark.parametrize("suffix", WRITERS)
def test_kept_columns_come_through_whole_beside_their_labels(predict, suffix, output):
    WRITERS[suffix](FRAME[:70], f"in1.{suffix}")
    WRITERS[suffix](FRAME[70:].iloc[:, ::-1], f"in2.{suffix}")
    written = predict(f"in*.{suffix}", output, "--keep", "id,code,time,label")
    assert written["id"].to_numpy().tolist() == FRAME.id.tolist()
    assert written["code"].to_numpy().tolist() == FRAME.code.tolist()
    assert (pd.to_datetime(np.array(written["time"], "M8[s]")) == FRAME.time).all()
    assert set(written["input_label"].to_numpy()) == {"known"}
    np.testing.assert_array_equal(written["label"], MODEL.predict(X))


def test_partition_keys_and_positions_can_be_kept_and_a_formula_stays_text(predict):
    sites = np.repeat(["=1+1", "b c"], 120)
    FRAME.assign(site=sites, n=-1).astype({"n": str}).to_parquet("lake", partition_cols=["site"])
    written = predict("lake", "out.csv", "--keep", "site,n")
    assert (written.site.unique().tolist(), set(written.n)) == (["'=1+1", "b c"], {-1})
    np.save("X.npy", X)
    np.testing.assert_array_equal(predict("X.npy", "out.parquet", "--keep", "1")["1"], X[:, 1])


def test_kept_names_do_not_collide_or_make_groups(predict):
    FRAME.assign(**{"input_label": 1, "m/s": 2}).to_parquet("in.parquet")
    written = predict("in.parquet", "out.zarr", "--keep", "label,input_label,m/s")
    assert set(written) == {"label", "input_label", "input_input_label", "m_s"}


def test_the_cells_of_a_density_are_labelled(predict):
    np.save("p.npy", np.ones((3, 4)))
    model = em(START, X)
    model.save("m.json")
    labels = predict("p.npy", "out.csv", "--density").label
    np.testing.assert_array_equal(labels, model.predict(np.indices((3, 4)).reshape(2, -1).T))


def test_a_file_url_is_a_local_path_that_may_not_replace_an_input(cli, predict, tmp_path):
    GRID.to_zarr("in.zarr")
    url = f"file://{tmp_path}"
    for data, output in ("in.zarr", f"{url}/in.zarr"), (f"{url}/in.zarr", "in.zarr"):
        cli("predict", "m.json", data, "-o", output, "--overwrite").assert_mistake("an input")
    xr.testing.assert_equal(predict("in.zarr", f"{url}/out.zarr").label, MODEL.predict(GRID))


def test_a_column_that_is_not_there_is_named(cli, predict):
    FRAME.to_csv("in.csv")
    cli("predict", "m.json", "in.csv", "-o", "o.csv", "--keep", "idd").assert_mistake("mean 'id'")


@pytest.mark.parametrize("output", ["out.zarr", "out.nc"])
def test_a_glob_of_grids_is_joined_along_the_dimension_that_differs(predict, output):
    gappy = GRID.where(GRID.lat != 7)
    for i, times in enumerate([slice(0, 1), slice(1, 4)]):
        gappy.isel(time=times).to_netcdf(f"in{i}.nc", encoding={"a": {"chunksizes": (1, 3, 5 - i)}})
    written = predict("in*.nc", output, "--keep", "a,lat", "--probabilities")
    xr.testing.assert_equal(written.label, MODEL.predict(gappy))
    xr.testing.assert_equal(written.probability, MODEL.predict_proba(gappy))
    xr.testing.assert_equal(written.a, gappy.a)
    np.testing.assert_array_equal(
        MODEL.score_samples("in*.nc"), MODEL.score_samples(gappy).stack(r=DIMS)
    )


@pytest.mark.parametrize("output", ["out.zarr", "out.parquet"])
@pytest.mark.parametrize("parts", ["tiles", "a time in each"])
def test_grids_that_do_not_join_give_rows_with_their_coordinates(predict, parts, output):
    grid = GRID.assign_coords(x=np.arange(10))
    tiles = [{"y": y, "x": x} for y in ([0, 1], slice(2, 6)) for x in (slice(5), slice(5, 10))]
    for i, part in enumerate(tiles if parts == "tiles" else [{"time": t} for t in range(4)]):
        grid.isel(part).to_netcdf(f"in{i}.nc")
    written = predict("in*.nc", output)
    rows = pd.DataFrame({name: np.asarray(written[name]) for name in (*DIMS, "label")})
    np.testing.assert_array_equal(rows.sort_values(list(DIMS)).label, MODEL.predict(X))


@pytest.mark.slow
def test_workers_write_a_store_and_no_rows_pass_through_the_client(cli, predict, monkeypatch):
    FRAME.to_parquet("in.parquet", row_group_size=33)

    def refuse(*_):
        raise AssertionError("rows reached the client")

    monkeypatch.setattr("streamgmm.engine.predictions.Predictor.on_blocks", refuse)
    monkeypatch.setattr(zarr_writer, "as_stored", refuse)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=2, threads_per_worker=1, **options) as client:
        written = predict(
            "in.parquet", "o.zarr", "--keep", "id", "--scheduler", client.scheduler.address
        )
    monkeypatch.undo()
    np.testing.assert_array_equal(written.label, MODEL.predict(X))
    np.testing.assert_array_equal(written.id, FRAME.id)
