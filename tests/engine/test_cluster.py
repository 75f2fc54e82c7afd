"""A real cluster of worker processes, on loopback."""

import os
import signal
import time

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster, futures_of, get_task_stream, wait
from threadpoolctl import threadpool_info

import streamgmm
from streamgmm import GaussianMixture, load, open_samples
from streamgmm.batch import subsamples
from streamgmm.engine.passes import Reader
from tests.grouped.data import field, grouped, table
from tests.helpers import assert_same, em, in_pieces, problem, wait_for, write_store

pytestmark = pytest.mark.xdist_group("cluster")

X, W, START = problem(n=1_200_000, d=4, spread=1.5)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return write_store(tmp_path_factory.mktemp("cluster") / "d.zarr", 50_000, X=X, w=W)


@pytest.fixture(scope="module")
def threaded(store):
    with dask.config.set(scheduler="threads"):
        return GaussianMixture(3, random_state=0).fit(store, sample_weight="w")


@pytest.fixture(scope="module")
def cluster():
    """With no work stealing, so that where a task runs is up to the graph alone.

    A cluster gives up a worker that is down when its timeout ends, though a later test killed it.
    """
    with (
        dask.config.set({"distributed.scheduler.work-stealing": False}),
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as running,
    ):
        yield running


@pytest.fixture
def client(cluster):
    with Client(cluster) as active:
        active.wait_for_workers(2)
        yield active


def test_workers_read_the_store_and_give_the_threaded_bits(client, store, threaded, monkeypatch):
    monkeypatch.chdir(os.path.dirname(store))  # where the workers are not
    with get_task_stream() as tasks:
        model = GaussianMixture(3, random_state=0).fit("d.zarr", sample_weight="w")
    assert model.mixture_ == threaded.mixture_
    assert len({task["worker"] for task in tasks.data}) == 2
    assert model.score(store, sample_weight="w") == pytest.approx(model.lower_bound_, abs=1e-13)
    np.testing.assert_array_equal(model.predict(store).compute(), model.predict(X))


@pytest.mark.parametrize("kind", ["persisted", "from_zarr", "frame"])
def test_only_statistics_cross_between_workers(client, store, kind):
    if kind == "frame":
        data = (
            dd.from_pandas(
                pd.DataFrame(np.c_[X, W], columns=list("abcdw")), npartitions=8
            ).persist(),
            "w",
        )
    else:
        data = da.from_zarr(store, "X"), da.from_zarr(store, "w")
    if kind == "persisted":
        table = da.concatenate([data[0], data[1][:, None]], axis=1).rechunk({1: -1}).persist()
        data = table[:, :4], table[:, 4]
    wait(futures_of(data))  # persisting moves data itself

    before = moved(client)
    stepped = START.statistics(*data).maximize()
    assert moved(client) - before < X.nbytes / 20
    assert_same(stepped, START.statistics(X, W).maximize())


def moved(client):
    logs = client.run(
        lambda dask_worker: sum(each["total"] for each in dask_worker.transfer_incoming_log)
    )
    return sum(logs.values())


def test_a_worker_killed_in_mid_pass_changes_nothing(client, store, tmp_path):
    def die_once(block, block_id=None):
        if block_id[0] == 13 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    lazy = da.from_zarr(store, "X")
    survived = em(START, lazy.map_blocks(die_once, meta=X[:0]))
    assert (tmp_path / "died").exists()
    assert survived.mixture_ == em(START, lazy).mixture_


def dying_once(marker):
    def die(block):
        if not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    return die


@pytest.mark.filterwarnings("ignore:.*(groups could not|Consolidated)")
@pytest.mark.slow
def test_workers_write_the_maps_of_a_grid_though_one_dies(client, tmp_path):
    data = field(shape=(6, 8)).chunk(time=100, lat=2)
    with dask.config.set(scheduler="threads"):
        expected = grouped(["lat", "lon"]).fit(data).to_xarray().compute()
    deadly = data.map(
        lambda t: t.copy(data=t.data.map_blocks(dying_once(tmp_path / "died"), meta=t.data))
    )
    for name, each in ("deadly", deadly), ("persisted", data.persist()):
        model = grouped(["lat", "lon"], sample_memory="100kB").fit(each)
        model.to_xarray().to_zarr(tmp_path / name)
        xr.testing.assert_equal(load(tmp_path / name).to_xarray(), expected)
    assert (tmp_path / "died").exists()
    assert model.predict(data).count().compute() == data.t.count().compute()


@pytest.mark.parametrize("memory", [0, "1GB"], ids=["in passes", "whole"])
@pytest.mark.slow
def test_the_groups_of_a_table_are_the_same_though_a_worker_dies(client, tmp_path, memory):
    frame = table(0, (6000, *[200] * 25), keys=range(26))[0]
    frame.to_parquet(path := tmp_path / "d.parquet")
    model = grouped(sample_memory=memory)
    with dask.config.set(scheduler="threads"):
        expected = model.fit(path, sample_weight="w").to_frame()
        labels = model.predict(frame)

    def kill(event):
        if event.number == 1:
            os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)

    with get_task_stream() as tasks:
        model.set_params(estimator__callback=kill).fit(path, sample_weight="w")
    assert any(str(task["key"]).startswith("groups") for task in tasks.data)
    pd.testing.assert_frame_equal(model.to_frame(), expected, check_exact=True)
    np.testing.assert_array_equal(model.predict(path).compute(), labels)


def test_the_rows_and_the_large_rung_stay_on_the_workers(client, store):
    def in_memory(dask_scheduler):
        return sum(task.nbytes for task in dask_scheduler.tasks.values() if task.who_has)

    held = []
    model = GaussianMixture(3, callback=lambda _: held.append(client.run_on_scheduler(in_memory)))
    model.fit(store)
    assert held[0] > X.nbytes
    assert held[-1] > held[0] + X.nbytes / 3
    wait_for(lambda: client.run_on_scheduler(in_memory) < X.nbytes / 100)


@pytest.mark.parametrize("memory", ["512MB", "30MB"], ids=["all rows", "some rows"])
@pytest.mark.slow
def test_a_worker_that_dies_with_its_rungs_changes_nothing(client, store, memory, monkeypatch):
    monkeypatch.setattr(subsamples, "_FEW_VALUES", 0)

    def kill(event):
        if event.number <= 2:
            pids = client.run(os.getpid, on_error="ignore")
            os.kill(min(pids.values()), signal.SIGKILL)

    model = GaussianMixture(3, random_state=0, sample_memory=memory, tol=1e-9)
    with dask.config.set(scheduler="threads"):
        expected = model.fit(store, sample_weight="w").mixture_
    assert model.set_params(callback=kill).fit(store, sample_weight="w").mixture_ == expected
    assert model.n_passes_ > 2


def test_rows_that_are_read_again_for_a_lost_worker_must_be_the_same(client, tmp_path):
    store = write_store(tmp_path, 50_000, X=X)

    def change(event):
        if event.number == 1:
            zarr.open_group(store)["X"][:] = X + 3
            os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)

    with pytest.raises(ValueError, match="changed between passes"):
        em(START, store, callback=change)


def test_a_worker_added_in_mid_fit_changes_nothing(client, cluster, store, threaded):
    def grow(event):
        if event.number == 1:
            cluster.scale(3)
            client.wait_for_workers(3)

    model = GaussianMixture(3, random_state=0, callback=grow).fit(store, sample_weight="w")
    cluster.scale(2)
    wait_for(lambda: len(client.nthreads()) == 2)
    assert model.mixture_ == threaded.mixture_


@pytest.mark.slow
def test_a_killed_client_resumes_and_repeats_at_most_one_pass(
    cluster, store, launch, tmp_path, cli
):
    arguments = [
        "fit",
        store,
        "--weights",
        "w",
        "-k",
        3,
        "--algorithm",
        "em",
        "--tol",
        0,
        "--max-iter",
        25,
    ]
    resumable = [
        *arguments,
        "--scheduler",
        cluster.scheduler_address,
        "--checkpoint",
        tmp_path / "c.json",
    ]
    process = launch(*resumable)
    wait_for(lambda: "pass 4 " in (tmp_path / "log").read_text())
    process.kill()
    process.join()
    resumed = cli(*resumable, "-o", "resumed.json")
    assert "pass 4 " not in resumed.err
    assert "pass 20 " in resumed.err
    assert cli(*arguments, "-o", "whole.json").status == 0
    assert load("resumed.json").mixture_ == load("whole.json").mixture_


@pytest.mark.parametrize(
    ("version", "message"), [("0.0.1", "has streamgmm 0.0.1"), (None, "has no streamgmm")]
)
def test_a_worker_with_another_version_or_none_is_named(client, store, version, message):
    def pretend(version):
        import sys

        import streamgmm

        streamgmm.__version__, sys.real_streamgmm = version, streamgmm
        sys.modules["streamgmm"] = streamgmm if version else None

    def restore(version):
        import sys

        sys.modules["streamgmm"], sys.real_streamgmm.__version__ = sys.real_streamgmm, version

    worker = min(client.nthreads())
    client.run(pretend, version, workers=[worker])
    try:
        with pytest.raises(ImportError, match=f"{worker} {message}"):
            GaussianMixture().fit(store, sample_weight="w")
    finally:
        client.run(restore, streamgmm.__version__, workers=[worker])


def test_a_bad_row_on_a_worker_is_named(client):
    weights = W[:1000].copy()
    weights[[555, 990]] = -1
    with pytest.raises(ValueError, match="row 555"):
        START.statistics(in_pieces(X[:1000], (250,) * 4), in_pieces(weights, (250,) * 4))


@pytest.mark.parametrize("scheduler", [None, "threads"])
def test_progress_comes_within_a_pass(client, store, scheduler):
    shares = []
    with dask.config.set({"scheduler": scheduler} if scheduler else {}):
        Reader(open_samples(store, weights="w"), "raise").run(
            lambda *_: time.sleep(0.05), shares.append
        )
    assert len(shares) > 3
    assert 0.5 < sum(shares) < 1.001


def test_the_graph_is_small_at_a_million_stored_chunks(tmp_path):
    zarr.create_array(tmp_path, shape=(8192 * 10**6, 8), chunks=(8192, 8), dtype="f8")
    sizes = []

    def measure(graph, keys, **_):
        sizes.append(len(graph))
        raise InterruptedError

    with dask.config.set(scheduler=measure), pytest.raises(InterruptedError):
        GaussianMixture().fit(tmp_path)
    assert sizes[0] < 5000


def test_blas_has_one_thread_during_a_fit_and_its_own_after():
    def threads():
        return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]

    before, during = threads(), []
    GaussianMixture(callback=lambda _: during.extend(threads())).fit(X[:100])
    assert (set(during), threads()) == ({1}, before)


@pytest.mark.slow
def test_the_workers_flag_gives_the_threaded_means(cli, store, threaded):
    result = cli("fit", store, "--weights", "w", "-k", 3, "--workers", 2, "--json").json
    assert result["means"] == threaded.means_.tolist()
