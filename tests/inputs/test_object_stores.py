"""A real S3-protocol server and an HTTP server on loopback, slow and unreliable on purpose."""

import collections
import functools
import http.server
import json
import logging
import shutil
import threading
import time
import traceback
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
import s3fs
import zarr
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

from streamgmm import GaussianMixture, open_samples
from streamgmm.engine.passes import Reader
from streamgmm.inputs import source
from streamgmm.io import remote
from tests.helpers import assert_same, em, problem, wait_for, write_csv, write_store

X, W, START = problem(n=1600)
SECRET = "dummy-secret-key"


class Faults:
    """Fails the first ``failures`` requests for each chunk, and delays them all."""

    def __init__(self):
        self.reset()

    def reset(self, failures=0, latency=0.0, paths="/c/", status=503, signature=""):
        self.paths, self.status, self.signature = paths, status, signature
        self.failures, self.latency, self.requests = failures, latency, collections.Counter()

    def strike(self, method, path):
        if (method != "GET" and self.paths == "/c/") or self.paths not in path:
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
    pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "w": W}).to_xarray().to_netcdf(folder / "d.nc")
    shutil.copy(folder / "table" / "0.parquet", folder / "download")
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
    samples = open_samples("s3://bucket/d.zarr", weights="w", storage_options=options)
    reader, ahead = Reader(samples, "raise"), []

    def job(rows, positions):
        following = f"/bucket/d.zarr/X/c/{positions()[0] // 100 + 1}/0"
        if positions()[0] % 400 == 0:  # the first block of a task
            ahead.append(wait_for(lambda: faults.requests[following], 20))

    reader.run(job)
    assert ahead == [1] * 4


@pytest.mark.parametrize("suffix", [".zarr", ""])
def test_a_prefix_is_listed_afresh_on_each_open(s3, tmp_path, suffix):
    (faults, options), url = s3, f"s3://bucket/growing{suffix}"
    faults.reset()
    other_process = s3fs.S3FileSystem(**options, skip_instance_cache=True)
    for count in 1, 2:
        if suffix:
            write_store(tmp_path, **{f"x{i}": W for i in range(count)})
        else:
            pd.DataFrame({"x": W}).to_parquet(tmp_path / f"{count}.parquet")
        other_process.put(f"{tmp_path}/", url + "/", recursive=True)
        samples = open_samples(url, storage_options=options)
        assert samples.n_features * samples.n_rows == count * len(W)


@pytest.mark.slow
def test_workers_write_predictions_to_an_object_store(cli, s3):
    faults, options = s3
    faults.reset()
    (model := em(START, X)).save("m.json")
    flags = "-o", "s3://bucket/out.zarr", "--storage-options", json.dumps(options)
    command = "predict", "m.json", "s3://bucket/d.zarr", "--columns", "X", *flags
    assert cli(*command, "--log-density").status == 0
    cli(*command).assert_mistake("--overwrite")
    cli(*command, "--overwrite", "--na-values", X[-1, 0]).assert_mistake("row 1599")
    assert "log_density" in zarr.open_group(flags[1], mode="r", storage_options=options)
    assert cli(*command, "--overwrite", "--keep", "w", "--workers", 2).status == 0
    written = zarr.open_group(flags[1], mode="r", storage_options=options)
    assert set(written) == {"label", "w"}
    np.testing.assert_array_equal(written["label"][:], model.predict(X))
    np.testing.assert_array_equal(written["w"][:], W)
    assert not s3fs.S3FileSystem(**options, skip_instance_cache=True).glob("bucket/.*")


def test_a_missing_object_is_named(s3):
    with pytest.raises(FileNotFoundError, match=r"s3://bucket/typo\.zarr"):
        open_samples("s3://bucket/typo.zarr", storage_options=s3[1])


@pytest.fixture
def web(local):
    faults = Faults()

    class Handler(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            path, _, query = self.path.partition("?")
            if unquote(query) != faults.signature:
                return self.send_error(403)
            if faults.strike(self.command, path):
                return self.send_error(faults.status)
            if not (file := Path(self.translate_path(path))).is_file():
                return self.send_error(403 if file.is_dir() else 404)
            first, last = self.headers.get("Range", "bytes=0-")[6:].split("-")
            content = file.read_bytes()[int(first) : int(last) + 1 if last else None]
            self.send_response(206 if "Range" in self.headers else 200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            return self.command == "GET" and self.wfile.write(content)

        do_HEAD = do_GET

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


FILES = ["d.csv", "d.nc", "table/0.parquet", "download"]


@pytest.mark.parametrize("name", FILES)
def test_opening_a_file_is_retried(web, name):
    faults, address = web
    faults.reset(failures=2, paths=name)
    assert_same(em(START, f"http://{address}/{name}", "w"), em(START, X, W))


@pytest.mark.parametrize("name", [*FILES, "d.zarr"])
@pytest.mark.parametrize(("status", "words"), [(401, "not authorised"), (503, "status 503")])
def test_a_refusal_or_a_lasting_fault_is_not_called_absence(web, name, status, words):
    faults, address = web
    faults.reset(failures=10**6, paths=name, status=status)
    with pytest.raises(OSError, match=words):
        open_samples(f"http://{address}/{name}")


@pytest.mark.parametrize("name", FILES[:3])
def test_an_absent_file_is_not_found(web, name):
    with pytest.raises(FileNotFoundError, match="not found"):
        open_samples(f"http://{web[1]}/typo/{name}")


@pytest.mark.parametrize(("name", "columns"), [("d.zarr", "X"), ("table/0.parquet", None)])
def test_a_signature_goes_with_every_request_and_into_no_message(web, name, columns):
    faults, address = web
    faults.reset(signature=f"sig={SECRET}+/=&v=2")
    samples = open_samples(f"http://{address}/{name}?sig={SECRET}%2B%2F%3D&v=2", columns, "w")
    assert_same(em(START, samples), em(START, X, W))
    assert SECRET not in repr(samples)
