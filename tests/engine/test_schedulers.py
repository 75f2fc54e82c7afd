"""Any input works under any scheduler, whether or not other processes can read it."""

import multiprocessing
import pickle
import uuid
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from distributed import Client

from streamgmm import GaussianMixture, open_samples
from streamgmm.inputs import source
from tests.helpers import assert_same, em, problem, read_all, write_csv, write_store

pytestmark = pytest.mark.xdist_group("schedulers")

X, W, START = problem(n=600)
MODEL = GaussianMixture.from_sklearn(START.to_sklearn())
FRAME = pd.DataFrame(X, columns=["a", "b"])


def written(path, method):
    method(path)
    return path


def in_memory_url():
    url = f"memory://{uuid.uuid4().hex}.zarr"
    zarr.create_array(url, data=X, chunks=(100, 2))
    return url


INPUTS = {
    "array": lambda path: X,
    "pandas": lambda path: FRAME,
    "xarray": lambda path: FRAME.to_xarray(),
    "text": lambda path: write_csv(path / "d.csv", "a,b", X),
    "Parquet": lambda path: written(path / "d.parquet", FRAME.to_parquet),
    "NetCDF": lambda path: written(path / "d.nc", xr.Dataset(FRAME).to_netcdf),
    "zarr": lambda path: write_store(path / "d.zarr", X=X),
    "zarr in memory": lambda path: zarr.create_array({}, data=X, chunks=(100, 2)),
    "zarr at a memory URL": lambda path: in_memory_url(),
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(source, "_LEAST_BYTES", 4096)


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def one_thread_cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=1, threads_per_worker=1, **options) as client:
        yield client


@pytest.fixture(params=["cluster", "process executor", "process pool", "thread executor"])
def scheduler(request, processes, one_thread_cluster):
    with ThreadPoolExecutor(2) as threads:
        settings = {
            "cluster": {"scheduler": one_thread_cluster},
            "process executor": {"scheduler": processes},
            "process pool": {"scheduler": "threads", "pool": processes},
            "thread executor": {"scheduler": threads},
        }
        with dask.config.set(settings[request.param]):
            yield


@pytest.mark.parametrize("name", INPUTS)
def test_fits_and_predictions_are_those_of_threads(tmp_path, scheduler, name):
    with dask.config.set(scheduler="sync"):
        data, fitted, scores = INPUTS[name](tmp_path), em(START, X, steps=1), MODEL.score_samples(X)
    assert_same(em(START, data, steps=1), fitted)
    np.testing.assert_array_equal(dask.compute(MODEL.score_samples(data))[0], scores)


def test_a_bad_value_in_text_is_named_by_a_cluster(tmp_path, one_thread_cluster):
    labels = MODEL.predict(write_csv(tmp_path / "d.csv", "a,b", np.r_[X, [[1, np.inf]]]))
    with pytest.raises(ValueError, match=r"row 600 of .*d\.csv is infinite"):
        labels.compute(scheduler=one_thread_cluster)


def test_threads_do_not_pickle_the_rows_of_text(tmp_path, monkeypatch):
    pickled = []
    monkeypatch.setattr(source.LocalRead, "__reduce__", pickled.append)
    labels = MODEL.predict(write_csv(tmp_path / "d.csv", "a,b", X))
    assert (labels + 1).sum().compute(scheduler="threads") == (MODEL.predict(X) + 1).sum()
    assert not pickled


@pytest.mark.parametrize("name", INPUTS)
def test_samples_pickle_even_after_use_and_in_another_folder(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    samples = open_samples(INPUTS[name](Path()), weights=W)
    before, pickled = read_all(samples), pickle.dumps(samples)
    monkeypatch.chdir(tmp_path.parent)
    np.testing.assert_array_equal(read_all(pickle.loads(pickled)), before)


def test_a_fit_shows_progress_from_inside_a_task_on_the_only_thread(tmp_path, one_thread_cluster):
    def fit(store):
        return GaussianMixture(verbose=1).fit(store).n_rows_

    assert one_thread_cluster.submit(fit, write_store(tmp_path, X=X)).result(timeout=120) == 600
