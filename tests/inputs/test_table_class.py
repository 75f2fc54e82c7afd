"""A table format only describes and reads its columns, and gets every role from ``Table``."""

import sys
import zipfile
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

from streamgmm import GaussianMixture, open_samples
from streamgmm.core.exceptions import InputError
from streamgmm.inputs import dispatch, source
from streamgmm.inputs.columns.roles import Column
from streamgmm.inputs.samples import as_samples, plans_of
from streamgmm.inputs.tables.table import Table, passthrough_of

N = 100
COLUMNS = dict(
    zip(["a", "b", "b_err", "a_err", "w"], np.arange(5.0 * N).reshape(5, N), strict=True)
)
COLUMNS |= {"class": np.arange(N) % 2, "site": np.arange(N) % 3, "t": np.arange(N) * 60}


class ToyTable(Table):
    n_rows = N

    def __init__(self, data, selection):
        self.assign_roles(list(map(Column, COLUMNS)), selection, named=True)

    def reader(self, span, block_rows):
        return lambda: [[COLUMNS[each.name][span, None] for each in self.chosen]]

    def passthrough(self, keys):
        return passthrough_of(pa.table(COLUMNS).select(keys))


class ToyData:
    is_toy = True


@pytest.mark.parametrize(
    "separate", [(), ("weights",), ("errors",), ("labels",), ("weights", "errors", "labels")]
)
def test_a_new_format_gets_every_role_from_columns_or_separate_arrays(monkeypatch, separate):
    monkeypatch.setattr(source, "_LEAST_BYTES", 512)
    monkeypatch.setattr(dispatch, "FORMATS", [dispatch.Format("toy", protocols=("is_toy",))])
    module = SimpleNamespace(open_object=ToyTable)
    monkeypatch.setitem(sys.modules, "streamgmm.inputs.formats.toy", module)
    table = np.column_stack([COLUMNS[name] for name in ("a", "b", "a_err", "b_err", "class")])
    arrays = {"weights": COLUMNS["w"], "errors": table[:, 2:4], "labels": COLUMNS["class"]}
    roles = {"weights": "w", "errors": ["b_err", "a_err"], "labels": "class"}
    samples = open_samples(ToyData(), "a:b", **roles | {name: arrays[name] for name in separate})
    (plan,) = plans_of(as_samples(samples, by=("site",), times="t"))
    blocks = [block for part in plan.parts for block in part.read()]
    assert len(blocks) > 1
    for field, expected in ("locations", table), ("weights", COLUMNS["w"]), ("times", COLUMNS["t"]):
        found = np.concatenate([getattr(block, field) for block in blocks])
        np.testing.assert_array_equal(found, expected)
    keys = [block.keys.at(row) for block in blocks for row in range(len(block.locations))]
    assert keys == COLUMNS["site"].tolist()


def text_partition(folder):
    (folder / "site=north").mkdir()
    pd.DataFrame({"a": [1.0, 2.0]}).to_parquet(folder / "site=north" / "t.parquet")
    return open_samples(folder, ["a", "site"])


def damaged_npz(folder):
    with zipfile.ZipFile(folder / "t.npz", "w") as archive:
        archive.writestr("X.npy", "This is not an array.")
    return folder / "t.npz"


MISTAKES = {
    "X is not an array of numbers": lambda _: [[1, 2], [3]],
    "errors is not an array": lambda _: open_samples(np.eye(2), errors=[[1.0, 2.0], [3.0]]),
    "'v' is not an array": lambda _: {"v": [[1, 2], [3]]},
    "'v' of X does not hold real numbers": lambda _: pd.DataFrame({"v": [[1, 2], [3, "x"]]}),
    "'site' of .* does not hold real numbers": text_partition,
    "not a whole .npz file": damaged_npz,
    "Protocol not known": lambda _: "nosuch://bucket/t.csv",
    "'lat' of X is not an angle": lambda _: open_samples(
        xr.Dataset({"a": ("lat", [1.0, 2.0])}, {"lat": ["north", "south"]}), weights="cos(lat)"
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_librarys_error_on_bad_input_is_an_input_error(tmp_path, message):
    with pytest.raises(InputError, match=message):
        GaussianMixture().fit(MISTAKES[message](tmp_path))
