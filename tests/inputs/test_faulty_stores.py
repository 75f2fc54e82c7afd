import warnings
from functools import partial

import numpy as np
import pytest
import zarr

from streamgmm import GaussianMixture, open_samples
from streamgmm.inputs import source
from tests.helpers import assert_same, em, problem, read_all, write_store

X, W, START = problem(n=1000)


@pytest.mark.parametrize(("zarr_format", "key"), [(2, "X/3.0"), (3, "X/c/3/0")])
def test_a_corrupt_chunk_is_named(tmp_path, zarr_format, key):
    write_store(tmp_path, zarr_format=zarr_format, X=X)
    (tmp_path / key).write_bytes((tmp_path / key).read_bytes()[:40])
    with pytest.raises(OSError, match=f"corrupt chunk .*{key}, rows 300 to 399"):
        GaussianMixture().fit(tmp_path)


def test_a_chunk_of_the_wrong_size_is_corrupt(tmp_path):
    write_store(tmp_path, X=X, w=W)
    (tmp_path / "X/c/3/0").write_bytes((tmp_path / "w/c/3").read_bytes())
    with pytest.raises(OSError, match=r"corrupt chunk .*X/c/3/0"):
        GaussianMixture().fit(tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        {"compressors": None},
        {"compressors": zarr.codecs.BloscCodec()},
        {"serializer": zarr.codecs.BytesCodec(endian="big")},
        {"filters": [zarr.codecs.TransposeCodec(order=(1, 0))]},
        {"chunk_key_encoding": {"name": "v2"}},
        {"shards": (600, 4)},
        {"shards": {"shape": (600, 2), "index_location": "start"}},
        {"shards": (600, 2), "compressors": zarr.codecs.BloscCodec()},
        {"shards": (600, 2), "serializer": zarr.codecs.BytesCodec(endian="big")},
        {"zarr_format": 2, "order": "F"},
        {"zarr_format": 2, "dtype": ">f8"},
    ],
)
def test_no_encoding_is_mistaken_for_another(tmp_path, options):
    zarr.create_array(tmp_path, shape=X.shape, chunks=(300, 2), **{"dtype": "f8"} | options)[:] = X
    np.testing.assert_array_equal(read_all(open_samples(tmp_path)), X)


def test_plain_shards_are_read_without_zarrs_pipeline(tmp_path, monkeypatch):
    wide = np.tile(X, 3) + np.arange(6)
    zarr.create_array(tmp_path, data=wide, chunks=(70, 2), shards=(210, 4))
    monkeypatch.setattr(source, "_LEAST_BYTES", 16_000)
    monkeypatch.delattr(zarr.Array, "__getitem__")
    np.testing.assert_array_equal(read_all(open_samples(tmp_path)), wide)


@pytest.mark.parametrize("damage", ["cut in two", "cut to nothing", "a wrong offset"])
def test_a_corrupt_shard_is_named(tmp_path, damage):
    zarr.create_array(tmp_path, data=X, chunks=(100, 2), shards=(500, 2))
    content = bytearray((shard := tmp_path / "c/1/0").read_bytes())
    content[-20] ^= damage == "a wrong offset"
    shard.write_bytes(content[: {"cut in two": len(content) // 2, "cut to nothing": 9}.get(damage)])
    with pytest.raises(OSError, match=r"corrupt chunk .*c/1/0"):
        GaussianMixture().fit(tmp_path)


@pytest.mark.parametrize("shards", [None, (500, 2)])
def test_absent_chunks_are_counted(tmp_path, shards):
    array = zarr.create_array(tmp_path, shape=X.shape, chunks=(100, 2), shards=shards, dtype="f8")
    array[:200], array[500:] = X[:200], X[500:]
    with pytest.warns(UserWarning, match="3 chunks are absent"):
        GaussianMixture().fit(tmp_path)


def test_chunks_of_zeros_that_were_written_draw_no_warning(tmp_path):
    zarr.create_array(
        tmp_path,
        data=X * (np.arange(1000) < 500)[:, None],
        chunks=(100, 2),
        config={"write_empty_chunks": True},
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert GaussianMixture().fit(tmp_path).n_rows_ == 1000


def test_a_store_that_grows_is_read_at_its_starting_length(tmp_path):
    group = zarr.open_group(write_store(tmp_path, 300, X=X, w=W))
    grown = em(
        START, tmp_path, "w", callback=lambda _: (group["X"].append(X + 9), group["w"].append(W))
    )
    assert_same(grown, em(START, X, W))


@pytest.mark.parametrize(
    "change", [lambda X: -X, lambda X: X[::-1], lambda X: X + (X.max() == X) * 1e-9]
)
def test_a_store_that_changes_between_passes_is_noticed(tmp_path, change):
    array = zarr.open_group(write_store(tmp_path, X=X, w=W))["X"]
    fit = partial(
        em, START, tmp_path, "w", callback=lambda _: array.__setitem__(slice(None), change(X))
    )
    with pytest.raises(ValueError, match="changed between passes"):
        fit(sample_memory=0)
    array[:] = X
    assert_same(fit(), em(START, X, W))  # read once, so it is the fit of what was there
