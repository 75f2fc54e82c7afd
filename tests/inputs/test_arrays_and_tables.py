"""Every kind of array and table reads as the same rows."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr

from streamgmm import GaussianMixture, open_samples
from streamgmm.inputs import source
from tests.helpers import assert_same, em, in_pieces, problem, read_all, write_csv, write_store

X, W, START = problem(n=1000, d=3)
TABLE = np.c_[X, W]
FRAME = pd.DataFrame(TABLE, columns=["a", "b", "c", "w"]).assign(note="text")


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(source, "_LEAST_BYTES", 4096)


def sharded(path):
    group = zarr.open_group(path, mode="w")
    group.create_array("X", data=X, chunks=(50, 2), shards=(200, 4))
    group.create_array("w", data=W, chunks=(333,))
    return group


def npy(path):
    np.save(path / "X.npy", X)
    np.save(path / "w.npy", W)
    return path / "X.npy", path / "w.npy"


def parquet_folder(path):
    FRAME[:600].to_parquet(path / "part.2.parquet", row_group_size=70)
    FRAME[600:].iloc[:, ::-1].to_parquet(path / "part.10.parquet")
    (path / "_SUCCESS").touch()
    return path


def mixed_files(path):
    FRAME[300:700].to_parquet(path / "b.parquet")
    last = write_store(path / "c.zarr", w=W[700:], **dict(zip("cba", X[700:].T[::-1], strict=True)))
    return [write_csv(path / "a.csv", "a,b,c,w", TABLE[:300]), path / "b.parquet", last]


INPUTS = {
    "lists": lambda path: (X.tolist(), W.tolist()),
    "weights as a column": lambda path: (TABLE, 3),
    "npy": npy,
    "memmap": lambda path: (np.load(npy(path)[0], mmap_mode="r"), W),
    "dask, chunked unalike": lambda path: (
        da.from_array(X, chunks=(70, 2)),
        da.from_array(W, chunks=111),
    ),
    "dask from zarr": lambda path: (da.from_zarr(sharded(path)["X"]), sharded(path)["w"]),
    "zarr format 2": lambda path: (write_store(path, zarr_format=2, X=X, w=W), "w"),
    "zarr format 3": lambda path: (write_store(path, X=X, w=W, ids=np.arange(1000)), "w"),
    "zarr by URL": lambda path: ("file://" + write_store(path, X=X, w=W), "w"),
    "zarr arrays by path": lambda path: (write_store(path, X=X, w=W) + "/X", f"{path}/w"),
    "zarr, sharded": lambda path: (sharded(path), "w"),
    "zarr, an array a column": lambda path: (
        write_store(path, x1=X[:, 0], x2=X[:, 1], x10=X[:, 2], w=W),
        "w",
    ),
    "a dict of arrays": lambda path: (
        {"a": X[:, 0], "b": da.from_array(X[:, 1], 99), "c": X[:, 2]},
        W,
    ),
    "a structured array": lambda path: (FRAME.drop(columns="note").to_records(index=False), "w"),
    "pandas": lambda path: (FRAME, "w"),
    "pandas, nullable": lambda path: (FRAME[["a", "b", "c"]].astype("Float64"), FRAME.w),
    "dask DataFrame": lambda path: (
        dd.from_pandas(FRAME.astype({"a": "Float64"}), npartitions=7),
        "w",
    ),
    "dask DataFrame of Parquet": lambda path: (
        dd.read_parquet(FRAME.to_parquet(path / "t.parquet") or path),
        "w",
    ),
    "Parquet folder": lambda path: (parquet_folder(path), "w"),
    "Parquet glob": lambda path: (f"{parquet_folder(path)}/*.parquet", "w"),
    "CSV with weights apart": lambda path: (write_csv(path / "t.csv", "a,b,c", X), W),
    "several kinds of file": lambda path: (mixed_files(path), "w"),
}


@pytest.mark.parametrize("name", INPUTS)
def test_each_input_gives_the_same_rows_fit_and_predictions(tmp_path, name):
    data, weights = INPUTS[name](tmp_path)
    samples = open_samples(data, weights=weights)
    np.testing.assert_array_equal(read_all(samples), TABLE)
    model = em(START, data, weights)
    assert_same(model, em(START, X, W))
    for method in model.predict, model.predict_proba:
        np.testing.assert_array_equal(dask.compute(method(samples))[0], method(X))


@pytest.mark.parametrize("offset", [0, -1e6, 1e6])
def test_log_weights_are_right_across_chunks(offset):
    logs = np.round(np.log(W) * 1024) / 1024  # exact when shifted
    logs -= np.repeat([0, 3, 900, np.inf], 250)
    samples = open_samples(
        in_pieces(X, (250,) * 4), log_weights=in_pieces(logs + offset, (250,) * 4)
    )
    assert_same(em(START, samples), em(START, X, np.exp(logs)), 1e-13)


def test_lazy_input_is_not_computed_for_a_prediction(tmp_path):
    model = em(START, FRAME, "w")

    def refuse(*_, **__):
        raise AssertionError("computed")

    lazy = (
        da.from_array(X, chunks=(300, 3)),
        write_store(tmp_path, a=X[:, 0], b=X[:, 1], c=X[:, 2]),
        dd.from_pandas(FRAME, npartitions=2),
    )
    with dask.config.set(scheduler=refuse):
        results = [model.predict_proba(each) for each in lazy]
    assert all(map(dask.is_dask_collection, results))
    assert results[0].chunks == ((300, 300, 300, 100), (3,))


def test_names_are_kept_checked_and_matched():
    frame = FRAME.set_index(FRAME.index * 2)
    with pytest.warns(UserWarning, match="Left out of X: 'note'"):
        model = em(START, frame, "w")
    assert list(model.feature_names_in_) == ["a", "b", "c"]
    pd.testing.assert_series_equal(
        model.predict(frame.iloc[:, ::-1]), pd.Series(model.predict(X), frame.index, name="label")
    )
    with pytest.raises(ValueError, match="no column or variable 'b'"):
        model.predict(frame.rename(columns={"b": "z"}))


def test_rows_that_are_dropped_keep_their_place_in_predictions():
    gappy = X.copy()
    gappy[5, 0] = np.nan
    model = em(START, gappy, missing="drop")
    assert model.predict(gappy)[5] == -1
    np.testing.assert_array_equal(np.isnan(model.score_samples(gappy)), np.arange(1000) == 5)


def test_the_first_bad_row_of_a_later_file_is_named(tmp_path):
    FRAME.to_parquet(tmp_path / "a.parquet")
    FRAME.assign(b=FRAME.b.mask(FRAME.index >= 777)).to_parquet(
        tmp_path / "b.parquet", row_group_size=100
    )
    with pytest.raises(ValueError, match=r"column 'b' at row 777 of .*b\.parquet"):
        GaussianMixture().fit(tmp_path, sample_weight="w")


def test_a_missing_path_or_variable_is_named_and_nothing_is_created(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"typo\.zarr"):
        open_samples(tmp_path / "typo.zarr")
    assert not list(tmp_path.iterdir())
    with pytest.raises(ValueError, match=r"'weight'.* It has: 'X', 'w'"):
        open_samples(write_store(tmp_path, X=X, w=W), weights="weight")
    with pytest.raises(ValueError, match="several tables"):
        open_samples(write_store(tmp_path, X=X, Y=X))
    with pytest.raises(ValueError, match="w has 999 values"):
        GaussianMixture().fit(write_store(tmp_path, X=X, w=W[1:]), sample_weight="w")
