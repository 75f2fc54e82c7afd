"""What Windows and macOS do otherwise, acted out here."""

import fcntl
import os
import subprocess

import numpy as np
import pandas as pd
import pytest
import zarr

from streamgmm import GaussianMixture, load, open_samples
from streamgmm.io import system
from tests.helpers import COMMAND, problem, write_csv

X = problem()[0]


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(system, "IS_WINDOWS", True)


def test_backslashes_divide_a_folder_and_a_glob(windows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "lake/a/part.parquet", "lake/_temporary/part.parquet":
        os.makedirs(os.path.dirname(name))
        pd.DataFrame(X, columns=["a", "b"]).to_parquet(name)
    assert open_samples(".\\lake\\").n_rows == len(X)
    with pytest.warns(UserWarning, match="a writer's own"):
        assert open_samples("lake\\*\\*.parquet").n_rows == len(X)
    assert system.suffix_of("C:\\out\\Labels.ZARR\\") == ".zarr"
    assert system.without_file_scheme("file:///C:/a.zarr") == "C:/a.zarr"


def test_a_save_waits_for_a_reader_and_then_gives_up_by_name(windows, tmp_path, monkeypatch):
    path, replace, refusals = tmp_path / "m.json", os.replace, [3]

    def held_open(source, target):
        refusals[0] -= 1
        if refusals[0] >= 0:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    first, second = (GaussianMixture(k).fit(X) for k in (1, 2))
    monkeypatch.setattr(os, "replace", held_open)
    first.save(path)
    monkeypatch.setattr(system, "_REPLACE_SECONDS", 0.05)
    refusals[0] = 1000
    with pytest.raises(PermissionError, match=r"m\.json"):
        second.save(path)
    assert load(path).mixture_ == first.mixture_
    assert os.listdir(tmp_path) == ["m.json"]


def test_a_silent_pipe_does_not_block_and_loses_nothing(windows):
    source, sink = os.pipe()
    with open(source, "rb", buffering=0) as pipe:
        reader = system.PipeReader(pipe, lambda: pipe.read(2))
        assert [reader.read(0.01), reader.read(0.01)] == [None, None]
        os.write(sink, b"abc")
        os.close(sink)
        assert [reader.read(60) for _ in range(3)] == [b"ab", b"c", b""]


def test_macos_is_asked_to_flush_the_drive(tmp_path, monkeypatch):
    model, asked = GaussianMixture().fit(X), []
    monkeypatch.setattr(system, "IS_MACOS", True)
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command: asked.append(command))
    model.save(tmp_path / "m.json")
    assert asked == [51]


def test_another_name_of_an_input_is_not_overwritten(cli, windows):
    write_csv("d.csv", "a,Label", X)
    os.link("d.csv", "D.CSV")  # as a file system that ignores case has it
    cli("fit", "d.csv", "-k", 2, "-o", "m.json")
    cli("predict", "m.json", "d.csv", "-o", "D.CSV", "--overwrite").assert_mistake("an input")
    cli("fit", "d.csv", "-k", 2, "-o", "n.png", "--plot", "N.PNG").assert_mistake("two purposes")
    assert cli("predict", "m.json", "d.csv", "-o", "o.zarr", "--keep", "Label").status == 0
    np.testing.assert_array_equal(zarr.open_group("o.zarr")["input_Label"], X[:, 1])


def test_a_pipe_whose_encoding_lacks_letters_gets_them_spelled(tmp_path):
    GaussianMixture().fit({"温度": X[:, 0]}).save(tmp_path / "m.json")
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    command = [*COMMAND, "show", tmp_path / "m.json"]
    out = subprocess.run(command, env=environment, capture_output=True, check=True).stdout
    assert "\\u6e29" in out.decode("cp1252")
