"""Damaged or mismatched inputs give one clear ``InputError``, and not a library's traceback."""

import io
import pickle
import zipfile

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr

from streamgmm import GaussianMixture, open_samples
from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.keys import Keys
from streamgmm.inputs.columns.times import seconds
from streamgmm.io.files import check_writable
from streamgmm.sources.brokers import MqttAddress
from tests.helpers import problem, write_csv

X = problem(n=300)[0]


def test_an_unknown_time_zone_is_named(cli):
    days = pa.array(np.arange(len(X)) % 2, pa.timestamp("ms", "Mars/Olympus"))
    pq.write_table(pa.table({"a": X[:, 0], "day": days}), "t.parquet")
    cli("fit", "t.parquet", "-k", 1, "--by", "day").assert_mistake("time zone 'Mars/Olympus'")
    with pytest.raises(InputError, match="unknown time zone 'Mars/Olympus'"):
        seconds(days)


def test_a_key_may_have_a_known_time_zone():
    keys = Keys.of([pa.array([3600], pa.timestamp("s", "Europe/Paris"))])
    assert keys.at(0) == "1970-01-01 02:00:00+01:00"


def test_a_key_beyond_the_calendar_is_refused():
    with pytest.raises(InputError, match=r"key of the type timestamp\[s\] is out of range"):
        Keys.of([pa.array([2**60], pa.timestamp("s"))])


@pytest.mark.parametrize("content", [b"", b"This is not a chunk."])
def test_a_corrupt_chunk_is_named_in_a_stream_as_in_a_fit(cli, tmp_path, content):
    zarr.create_array("t.zarr", data=X, chunks=(100, 2))
    (tmp_path / "t.zarr/c/1/0").write_bytes(content)
    result = cli("stream", "t.zarr", "-k", 1, "--state", "s.json")
    result.assert_mistake("corrupt chunk", "c/1/0, rows 100 to 199")
    with pytest.raises(InputError, match="corrupt chunk") as caught:
        GaussianMixture().fit("t.zarr")
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)  # as from a worker


@pytest.mark.parametrize(
    ("sound", "damaged"), [(b"), }", b" ,  "), (b"'<f8'", b"'<,8'"), (b"'shape'", b"[1,2,3]")]
)
def test_a_damaged_npy_header_is_refused(tmp_path, sound, damaged):
    np.save(file := io.BytesIO(), X)
    content = file.getvalue().replace(sound, damaged, 1)
    (tmp_path / "t.npy").write_bytes(content)
    with zipfile.ZipFile(tmp_path / "t.npz", "w") as archive:
        archive.writestr("X.npy", content)
    for suffix in "npy", "npz":
        with pytest.raises(InputError, match=rf"t\.{suffix} is not a whole \.{suffix} file"):
            open_samples(tmp_path / f"t.{suffix}")


def test_an_output_that_is_a_loop_of_links_is_refused(cli, tmp_path):
    write_csv(tmp_path / "t.csv", "a,b", X[:, :2])
    (tmp_path / "loop").symlink_to("loop")
    cli("fit", "t.csv", "-k", 1, "-o", "loop").assert_mistake("loop: its symbolic links form")
    cli("stream", "t.csv", "-k", 1, "--state", "loop").assert_mistake("symbolic links")
    with pytest.raises(InputError, match="form a loop"):
        check_writable("loop/model.json")


@pytest.mark.parametrize("knows_divisions", [True, False])
def test_dask_weights_with_another_type_of_index_are_refused(knows_divisions):
    frame = dd.from_pandas(pd.DataFrame({"a": np.arange(6.0)}, list("abcdef")), 2)
    weights = dd.from_pandas(pd.Series(np.ones(6)), 2)
    if not knows_divisions:
        frame, weights = frame.clear_divisions(), weights.clear_divisions()
    with pytest.raises(InputError, match="index of sample_weight does not match that of X"):
        GaussianMixture().fit(frame, sample_weight=weights)


@pytest.mark.parametrize("port", ["x", "99999", "-1"])
def test_an_mqtt_address_with_a_bad_port_is_refused(port):
    with pytest.raises(InputError, match=f"'127.0.0.1:{port}' is not a valid host and port"):
        MqttAddress.of(f"mqtt://127.0.0.1:{port}/t")
