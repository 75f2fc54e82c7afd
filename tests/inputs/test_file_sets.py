"""A folder is what pyarrow says it is, and a glob what fsspec says."""

import os
import uuid

import fsspec
import numpy as np
import pandas as pd
import pyarrow.dataset
import pytest

from streamgmm import open_samples
from tests.helpers import read_all, zipped

DATA = [
    "a.parquet",
    "feb.parquet/part-0.parquet",
    "feb.parquet/000000_0",
    "year=2020/month=1/part.parquet.gzip",
    "year=2020/month=2/part.snappy.parquet",
    "year=2021/month=1/part.parquet",
]
MARKERS = ["_SUCCESS", "feb.parquet/_SUCCESS", ".a.parquet.crc", "_temporary/0/part.parquet"]


def write(root, names):
    for i, name in enumerate(names):
        with fsspec.open(f"{root}/{name}", "wb", auto_mkdir=True) as file:
            if "parquet" in name.rpartition("/")[2].removesuffix(".parquet.crc") or name in DATA:
                pd.DataFrame({"x": [float(i)]}).to_parquet(file)


@pytest.fixture(params=["local", "memory"])
def lake(request, tmp_path):
    root = str(tmp_path) if request.param == "local" else f"memory:///{uuid.uuid4().hex}"
    write(root, DATA + MARKERS)
    return root


def values(source):
    return sorted(read_all(open_samples(source, "x")).ravel().tolist())


@pytest.mark.parametrize("pattern", ["", "/", "/*", "/**", "/**/*"])
def test_a_whole_folder_is_read_once_as_pyarrow_reads_it(lake, pattern):
    system, path = fsspec.url_to_fs(lake)
    expected = pyarrow.dataset.dataset(path, filesystem=system).to_table()["x"].to_pylist()
    assert values(lake + pattern) == sorted(expected) == list(range(len(DATA)))


@pytest.mark.parametrize(
    "pattern",
    ["**/*.parquet", "year=*/**/part*", "year=202[1-9]/*", "*/month=?/*.gzip", "*.parquet"],
)
def test_a_glob_gives_each_file_that_fsspec_finds_once(lake, pattern):
    system, path = fsspec.url_to_fs(lake)
    found = {each for match in system.glob(f"{path}/{pattern}") for each in system.find(match)}
    assert values(f"{lake}/{pattern}") == [i for i, n in enumerate(DATA) if f"{path}/{n}" in found]


def test_other_files_in_a_folder_are_named(lake):
    write(lake, ["README.md"])
    with pytest.warns(UserWarning, match="not being Parquet: 'README.md'"):
        assert len(values(lake)) == len(DATA)


@pytest.mark.parametrize("pattern", ["", "/*.parquet", "/**/*", "/year=2020"])
def test_a_delta_table_is_refused_by_name(lake, pattern):
    write(lake, ["_delta_log/00000000000000000001.json"])
    with pytest.raises(ValueError, match="Delta table"):
        open_samples(lake + pattern)
    assert values([f"{lake}/a.parquet"]) == [0]


def test_partition_keys_are_columns_on_request(lake):
    assert open_samples(f"{lake}/year=*").features == ("x",)
    rows = read_all(open_samples(f"{lake}/year=*", ["year", "x"], "month"))
    assert rows.tolist() == [[2020, 3, 1], [2020, 4, 2], [2021, 5, 1]]


def test_a_glob_does_not_enter_a_store_and_finds_tables_in_folders(tmp_path):
    os.makedirs(tmp_path / "a" / "b")
    (tmp_path / "a" / "b" / "_t.csv").write_text("x\n1\n")
    (tmp_path / "a" / "t.csv").write_text("x\n2\n")
    pd.DataFrame({"x": [3.0]}).to_xarray().to_zarr(tmp_path / "a" / "s.zarr", zarr_format=2)
    (tmp_path / "a" / "~$t.xlsx").write_text("Excel's lock")
    assert values(f"{tmp_path}/**/*") == [1, 2, 3]
    assert values(f"{tmp_path}/**/*.csv") == [1, 2]


def test_files_in_an_archive_are_chosen_by_a_glob(tmp_path):
    (path := tmp_path / "a.zip").write_bytes(
        zipped({"1.csv": "x\n1\n", "2.csv": "x\n2\n", "n": ""})
    )
    with pytest.raises(ValueError, match=r"3 files.*zip://\*.csv::"):
        open_samples(path)
    np.testing.assert_array_equal(values(f"zip://*.csv::{path}"), [1, 2])
    assert values(f"zip://2.csv::file://{path}") == [2]
