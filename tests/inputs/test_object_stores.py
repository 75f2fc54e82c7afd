"""A real S3-protocol server and an HTTP server on loopback, slow and unreliable on purpose."""

import collections
import functools
import http.server
import logging
import threading
import time
import traceback

import numpy as np
import pandas as pd
import pytest
import s3fs
import zarr
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

from streamgmm import GaussianMixture, open_samples
from streamgmm.engine.passes import Reader
from streamgmm.inputs import remote, source
from tests.helpers import assert_same, em, problem, wait_for, write_csv, write_store

X, W, START = problem(n=1600)
SECRET = "dummy-secret-key"


class Faults:
    """Fails the first ``failures`` requests for each chunk, and delays them all."""

    def __init__(self):
        self.reset()

    def reset(self, failures=0, latency=0.0):
        self.failures, self.latency, self.requests = failures, latency, collections.Counter()

    def strike(self, method, path):
        if method != "GET" or "/c/" not in path:
            return False
        time.sleep(self.latency)
        self.requests[path] += 1
        return self.requests[path] <= self.failures


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(source, "_LEAST_BYTES", 1)
    monkeypatch.setattr(remote, "_FIRST_WAIT", 0.002)


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    write_store(folder / "d.zarr", X=X, w=W)
    write_csv(folder / "d.csv", "a,b,w", X, W)
    (folder / "table").mkdir()
    pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "w": W}).to_parquet(
        folder / "table" / "0.parquet", row_group_size=500
    )
    return folder


@pytest.fixture(scope="module")
def s3(local):
    faults, application = Faults(), DomainDispatcherApplication(create_backend_app)

    def unreliable(environ, start_response):
        if faults.strike(environ["REQUEST_METHOD"], environ["PATH_INFO"]):
            start_response("502 Bad Gateway", [])
            return [b""]
        return application(environ, start_response)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, unreliable, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    options = {
        "endpoint_url": f"http://127.0.0.1:{server.port}", "key": "dummy", "secret": SECRET,
        "client_kwargs": {"region_name": "eu-west-1"},
        "config_kwargs": {"retries": {"total_max_attempts": 1}},  # so that only ours are left
    }  # fmt: skip
    system = s3fs.S3FileSystem(**options)
    system.mkdir("bucket")
    system.put(f"{local}/", "bucket", recursive=True)
    yield faults, options
    server.shutdown()


@pytest.mark.parametrize("name", ["d.zarr", "d.csv", "table", "table/*.parquet"])
def test_a_fit_survives_latency_and_errors_and_keeps_no_secret(s3, tmp_path, caplog, name):
    faults, options = s3
    faults.reset(failures=2, latency=0.005)
    caplog.set_level(logging.INFO)
    samples = open_samples(f"s3://bucket/{name}", weights="w", storage_options=options)
    model = em(START, samples, steps=1, checkpoint=tmp_path / "checkpoint.json")
    assert_same(model, em(START, X, W, steps=1))
    model.save(tmp_path / "model.json")
    assert SECRET not in "".join(
        [caplog.text, repr(samples), *(path.read_text() for path in tmp_path.iterdir())]
    )


def test_the_next_block_is_read_while_this_one_is_worked_on(s3):
    faults, options = s3
    faults.reset()
    reader, ahead = (
        Reader(open_samples("s3://bucket/d.zarr", weights="w", storage_options=options), "raise"),
        [],
    )

    def job(rows, positions):
        following = f"/bucket/d.zarr/X/c/{positions()[0] // 100 + 1}/0"
        if positions()[0] % 400 == 0:  # the first block of a task
            ahead.append(wait_for(lambda: faults.requests[following], 20))

    reader.run(job)
    assert ahead == [1] * 4


def test_a_missing_object_is_named(s3):
    with pytest.raises(FileNotFoundError, match=r"s3://bucket/typo\.zarr"):
        open_samples("s3://bucket/typo.zarr", storage_options=s3[1])


@pytest.fixture
def web(local):
    faults = Faults()

    class Handler(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            self.send_error(503) if faults.strike("GET", self.path) else super().do_GET()

        def list_directory(self, path):
            self.send_error(403)

        def log_message(self, *_):
            pass

    server = http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Handler, directory=local)
    )
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield faults, f"127.0.0.1:{server.server_port}"
    server.shutdown()


def test_http_needs_no_listing_and_is_retried(web):
    faults, address = web
    faults.reset(failures=2)
    assert_same(em(START, open_samples(f"http://{address}/d.zarr", "X", "w")), em(START, X, W))
    opened = zarr.open_array(f"http://{address}/d.zarr/X", mode="r")
    faults.reset(failures=2)
    np.testing.assert_allclose(GaussianMixture().fit(opened).means_[0], X.mean(axis=0))


def test_a_lasting_failure_names_the_chunk_and_not_the_password(web):
    faults, address = web
    faults.reset(failures=10**6)
    with pytest.raises(OSError, match=r"chunk .*X/c/\d+/0.*503") as caught:
        GaussianMixture().fit(open_samples(f"http://user:{SECRET}@{address}/d.zarr", "X"))
    assert SECRET not in "".join(traceback.format_exception(caught.value))
