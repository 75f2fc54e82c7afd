"""The formats that people bring: their rows, their limits, and true reasons for a refusal."""

import decimal
import gzip
import io
import json
import pickle
import zipfile

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
import scipy.sparse
import xarray as xr

from streamgmm import GaussianMixture, open_samples
from streamgmm.core import limits
from streamgmm.inputs import source
from tests.helpers import em, problem, read_all, workbook, zipped

X, W, START = problem(n=300, d=3)
X, W = X.round(6), W.round(6)  # a spreadsheet keeps 15 digits
FRAME = pd.DataFrame(np.c_[X, W], columns=list("abcw")).assign(note="text")
RECORDS = FRAME.astype({"note": "S4"}).to_records(index=False, column_dtypes={"note": "S4"})
LISTS = pa.table({"id": ["r"] * 300, "v": pa.FixedSizeListArray.from_arrays(X.ravel(), 3), "w": W})


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, compression="lzf")


def netcdf_groups(path):
    group = xr.Dataset({"X": (("row", "band"), X), "w": ("row", W)})
    xr.DataTree.from_dict({"run": group, "other": group[["w"]].head(row=5)}).to_netcdf(path)


def json_lists(path):
    rows = ({"id": "r", "v": x, "w": w} for x, w in zip(X.tolist(), W.tolist(), strict=True))
    path.write_bytes(gzip.compress("\n".join(map(json.dumps, rows)).encode()))


WRITERS = {
    "t.xlsx": lambda path: FRAME.to_excel(path),
    "t.jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "lists.jsonl.gz": json_lists,
    "t.npz": lambda path: np.savez(path, X=X, w=W, notes=np.array([{}] * 300), seed=3),
    "columns.npz": lambda path: np.savez_compressed(path, **dict(FRAME.items())),
    "t.feather": lambda path: FRAME.to_feather(path, chunksize=70),
    "polars.ipc": lambda path: pl.from_pandas(FRAME).write_ipc(path),
    "lists.arrow": lambda path: pyarrow.feather.write_feather(LISTS, path),
    "fixed.parquet": lambda path: pyarrow.parquet.write_table(LISTS, path, row_group_size=70),
    "lists.parquet": lambda path: LISTS.to_pandas().to_parquet(path),
    "t.csv.zip": lambda path: FRAME.to_csv(path, index=False),
    "t.csv.xz": lambda path: FRAME.to_csv(path, index=False),
    "records.npy": lambda path: np.save(path, RECORDS),
    "run.h5": lambda path: hdf5(path, **{"run/X": X, "run/w": W, "run/meta/seeds": [1, 2]}),
    "records.h5": lambda path: hdf5(path, run=RECORDS),
    "groups.nc": netcdf_groups,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_rows_and_lazy_predictions(tmp_path, monkeypatch, name):
    monkeypatch.setattr(source, "_LEAST_BYTES", 2048)
    WRITERS[name](path := tmp_path / name)
    samples = open_samples(path, weights="run/w" if name.endswith((".h5", ".nc")) else "w")
    np.testing.assert_array_equal(read_all(samples), np.c_[X, W])
    model = em(START, samples)
    labels = pickle.loads(pickle.dumps(model.predict(path)))
    np.testing.assert_array_equal(labels.compute(), model.predict(X))


@pytest.mark.parametrize("convert", [lambda t: t, pl.from_arrow, pa.Table.to_pandas])
def test_a_column_of_lists_is_the_default_only_where_there_is_no_other(convert):
    table = convert(LISTS.append_column("n", pa.array(W + 1)))
    assert open_samples(table, weights="w").features == ("n",)
    assert open_samples(table, [3], 2).features == ("n",)
    np.testing.assert_array_equal(read_all(open_samples(table, "v")), X)
    np.testing.assert_array_equal(read_all(open_samples(table, exclude=["w", "n"])), X)
    np.testing.assert_array_equal(read_all(open_samples(table, ["v[2]", "w"])), np.c_[X[:, 2], W])


def test_a_missing_list_is_a_gap_and_one_of_another_length_an_error(tmp_path):
    rows = read_all(open_samples(pa.table({"v": [None, [1, 2], [3, None]]})))
    np.testing.assert_array_equal(rows, [[np.nan, np.nan], [1, 2], [3, np.nan]])
    pd.DataFrame({"v": [[1, 2]] * 999 + [[1, 2, 3]]}).to_parquet(tmp_path / "t.parquet")
    with pytest.raises(ValueError, match="lists of both 2 and 3"):
        GaussianMixture().fit(tmp_path / "t.parquet")
    (tmp_path / "t.jsonl").write_text('{"v": [1, 2]}\n' * 30_000 + '{"v": [1, 2, 3]}\n')
    with pytest.raises(ValueError, match=r"Line 30001 .* longer list"):
        GaussianMixture().fit(tmp_path / "t.jsonl")


def test_tensors_and_tuples_are_lists():
    for table in (
        pa.table({"v": pa.FixedShapeTensorArray.from_numpy_ndarray(X)}),
        pd.DataFrame({"v": map(tuple, X)}),
    ):
        np.testing.assert_array_equal(read_all(open_samples(table)), X)


def test_hdf5_is_a_table_and_is_decoded_by_path_or_already_open(tmp_path):
    hdf5(path := tmp_path / "t.h5", X=X, w=np.r_[W[:-1], -9])
    with h5py.File(path, "a") as file:
        file["w"].attrs["_FillValue"] = -9.0
    expected = np.c_[X, np.r_[W[:-1], np.nan]]
    with h5py.File(path) as file:
        for data in path, file:
            np.testing.assert_array_equal(read_all(open_samples(data, ["X", "w"])), expected)
        np.testing.assert_array_equal(read_all(open_samples(file["w"])), expected[:, 3:])


def test_an_object_of_no_known_kind_is_named():
    with pytest.raises(TypeError, match="X is a StringIO, which is no array, table or path"):
        open_samples(np.array(io.StringIO(), object))


def test_decimals_backed_by_arrow_are_numbers():
    column = pd.array([decimal.Decimal("1.25"), None], pd.ArrowDtype(pa.decimal128(5, 2)))
    rows = read_all(open_samples(pd.DataFrame({"price": column})))
    np.testing.assert_array_equal(rows, [[1.25], [np.nan]])


def test_the_first_sheet_of_numbers_is_read_and_the_others_are_named(tmp_path):
    numbers = [["a"], [1], [2], [6]]
    (path := tmp_path / "t.xlsx").write_bytes(workbook([["About"], [2020]], numbers, numbers))
    with pytest.warns(UserWarning, match="Only the sheet 'sheet 1' .* To use 'sheet 2'"):
        assert GaussianMixture().fit(path).means_.item() == 3


def bomb(member, others=()):
    with zipfile.ZipFile(
        content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as zip_:
        for each in others:
            zip_.writestr(each, "")
        with zip_.open(member, "w") as file:
            for _ in range(300):
                file.write(b"1,2\n" * 2**18)
    return content.getvalue()


@pytest.mark.parametrize(
    ("name", "member", "address"),
    [
        ("a.zip", "t.csv", "a.zip"),
        ("a.zip", "t.csv", "zip://*.csv::a.zip"),
        ("a.xlsx", "xl/sharedStrings.xml", "a.xlsx"),
        ("a.npz", "X.npy", "a.npz"),
    ],
)
def test_a_small_archive_of_a_great_deal_is_refused(cli, tmp_path, name, member, address):
    (tmp_path / name).write_bytes(bomb(member))
    cli("fit", address, "-k", 1).assert_mistake("unpacks from", "the limit is 100 times")


@pytest.mark.parametrize("name", ["t.xlsx", "t.npz", "t.feather", "run.h5"])
def test_what_must_be_read_whole_has_a_limit(tmp_path, monkeypatch, name):
    WRITERS[name](tmp_path / name)
    monkeypatch.setattr(limits, "MAX_HELD_BYTES", 1000)
    with pytest.raises(ValueError, match="the limit is 1,000"):
        open_samples(tmp_path / name)


def test_a_sheet_with_one_far_cell_is_refused(tmp_path):
    (tmp_path / "t.xlsx").write_bytes(workbook([[None] * 16_000 + [1], *[[1, 2]] * 5000]))
    with pytest.raises(ValueError, match="cells, counting empty ones"):
        open_samples(tmp_path / "t.xlsx")


def arrow_stream():
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), LISTS.schema) as writer:
        writer.write_table(LISTS)
    return sink.getvalue().to_pybytes()


def saved_by(write):
    write(content := io.BytesIO())
    return content.getvalue()


REFUSALS = {
    "old.xls": (b"\xd0\xcf\x11\xe0" + bytes(600), "old .xls"),
    "t.ods": (zipped({"content.xml": "", "mimetype": ""}), "OpenDocument"),
    "t.csv.zst": (pa.compress(b"1,2\n" * 99, "zstd", asbytes=True), "zstd"),
    "t.arrow": (arrow_stream(), "Arrow stream"),
    "t.db": (b"SQLite format 3" + bytes(99), "SQLite"),
    "page.csv": (b"<!DOCTYPE html>\n<title>404</title>\n", "web page"),
    "t.json": (json.dumps({"a": [1, 2]}, indent=1).encode(), "one JSON document"),
    "t.zip": (zipped({"t.parquet": FRAME.to_parquet()}), "Unpack"),
    "cut.xlsx": (workbook([[1]])[:-40], "cut short"),
    "cut.npz": (saved_by(lambda file: np.savez(file, X))[:-40], "not a whole .npz"),
    "cut.feather": (saved_by(FRAME.to_feather)[:-40], "as Feather"),
    "sparse.npz": (saved_by(lambda f: scipy.sparse.save_npz(f, scipy.sparse.eye(3))), "sparse"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_a_refusal_gives_the_true_reason(cli, tmp_path, name):
    content, reason = REFUSALS[name]
    (tmp_path / name).write_bytes(content)
    cli("fit", name, "-k", 1).assert_mistake(name, reason)
