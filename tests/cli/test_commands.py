"""fit, show, predict and demo."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv
import pyarrow.parquet
import pytest
import xarray as xr
import zarr

from streamgmm import GaussianMixture, load
from streamgmm.core.exceptions import InputError, NoDataError
from streamgmm.inputs import source
from tests.helpers import COMMAND, free_port, problem, wait_for, write_csv, write_store

X, W, _ = problem(n=1000)


@pytest.fixture
def table(cli):
    write_csv("d.csv", "a,b,w", X, W)
    assert cli("fit", "d.csv", "--weights", "w", "-k", 3, "-o", "model.json").status == 0


def test_fit_gives_pythons_result_and_show_repeats_it(cli, table):
    fitted = cli("fit", "d.csv", "--weights", "w", "-k", 3, "--json").json
    assert (
        fitted["means"]
        == GaussianMixture(3, random_state=0).fit(X, sample_weight=W).means_.tolist()
    )
    assert (fitted["features"], fitted["n_rows"], fitted["converged"]) == (["a", "b"], 1000, True)
    assert cli("show", "model.json", "--json").json == fitted
    assert "Effective sample size" in cli("show", "model.json").out


def test_a_range_shows_its_scores(cli, table):
    out = cli("fit", "d.csv", "--weights", "w", "-k", "1:5", "--plot", "fit.png").out
    assert [line.split()[0] for line in out.splitlines() if "chosen" in line] == ["3"]
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_standard_input_is_a_table():
    done = subprocess.run(
        [*COMMAND, "fit", "-", "-k", "1", "--json"],
        input="x\n1\n2\n6\n",
        capture_output=True,
        text=True,
        check=True,
    )
    assert json.loads(done.stdout)["means"] == [[3]]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("fit nowhere.csv -k 2", "nowhere.csv"),
        ("fit d.csv", "-k"),
        ("fit d.csv -k 5:2", "2:12"),
        ("fit d.csv -k 2 --weights weight", "'a', 'b', 'w'"),
        ("fit d.csv -k 2 --weights a", "negative"),
        ("fit d.csv -k 2 --weights w --log-weights w", "not both"),
        ("fit d.csv -k 2 -o d.csv", "not a streamgmm model"),
        ("fit d.csv -k 2 -o no/model.json", "does not exist"),
        ("fit d.csv -k 2 -o c.json --checkpoint c.json", "two purposes"),
        ("fit d.csv -k 2 --plot d.csv.txt", ".png"),
        ("fit d.csv -k 2 --storage-options secret", "JSON object"),
        ("fit d.csv -k 2 --density", "not a grid"),
        ("fit . -k 2", "neither a zarr store"),
        ("show d.csv", "not a streamgmm model"),
        ("predict model.json d.csv -o d.csv --overwrite", "change an input"),
        ("predict model.json d.csv -o labels.xlsx", ".parquet"),
        ("predict model.json d.csv -o labels.nc", "named dimensions"),
        ("predict model.json d.csv -o labels.csv --columns a", "expecting 2"),
        ("stream d.csv --state new.json", "-k"),
        ("stream d.csv --state model.json -k 2", "cannot change"),
        ("stream d.csv --state model.json --columns a,w", "The state is of 'a', 'b'"),
        ("stream d.csv --state new.json -k 2 --columns a,z", "'a', 'b', 'w'"),
        ("stream mqtt://me:secret@127.0.0.1/t --state new.json -k 2", "STREAMGMM_MQTT_PASSWORD"),
        ("stream mqtt://127.0.0.1:port/t --state new.json -k 2", "not a valid host and port"),
        ("stream mqtt://[/t --state new.json -k 2", "not a valid host and port"),
    ],
)
def test_a_mistake_is_one_line_and_harms_no_file(cli, table, arguments, words):
    def files():
        return {path: path.read_bytes() for path in Path().iterdir() if path.suffix != ".lock"}

    before, result = files(), cli(*arguments.split())
    result.assert_mistake(words)
    assert "secret" not in result.err
    assert files() == before


@pytest.fixture
def show_that_raises(cli, monkeypatch):
    def run(error_type):
        def load(path):
            raise error_type(f"Cannot use\n{path} today.")

        monkeypatch.setattr("streamgmm.cli.report.load", load)
        return cli("show", "https://me:secret@127.0.0.1/m.json?token=secret")

    return run


@pytest.mark.parametrize("error_type", [InputError, NoDataError, PermissionError, ImportError])
def test_errors_that_a_user_can_cause_are_one_line(show_that_raises, error_type):
    line = "streamgmm: error: Cannot use https://127.0.0.1/m.json today.\n"
    assert show_that_raises(error_type) == (2, "", line)


@pytest.mark.parametrize("error_type", [ValueError, np.linalg.LinAlgError, TypeError, EOFError])
def test_any_other_error_is_reported_as_a_bug(show_that_raises, error_type):
    status, out, err = show_that_raises(error_type)
    assert (status, out) == (1, "")
    assert "Traceback (most recent call last):" in err and ", in load\n" in err
    assert err.endswith(
        f"{error_type.__name__}: Cannot use\nhttps://127.0.0.1/m.json today.\n"
        "streamgmm: this is a bug in streamgmm, and not a mistake in your input.\n"
    )
    assert "secret" not in err


def test_no_scheduler_at_the_address(cli, table, monkeypatch):
    monkeypatch.setattr("streamgmm.cli.cluster._CONNECT_SECONDS", 1)
    cli("fit", "d.csv", "-k", 2, "--scheduler", f"tcp://127.0.0.1:{free_port()}").assert_mistake(
        "No dask scheduler"
    )


def test_an_address_of_a_scheduler_with_a_bad_scheme(table):
    arguments = ["fit", "d.csv", "-k", "2", "--scheduler", "foo://127.0.0.1:1"]
    done = subprocess.run([*COMMAND, *arguments], capture_output=True, text=True)
    assert done.returncode == 2
    assert "is not a valid address" in done.stderr


@pytest.mark.parametrize(
    ("name", "column", "output", "words"),
    [
        ("c", pyarrow.array([b"\xff"]), "o.csv", "'c' cannot be kept as string"),
        ("c", pyarrow.array([b"\xff"]), "o.zarr", "'c' cannot be kept as string"),
        ("c", pyarrow.array([1], pyarrow.timestamp("s", "No/Zone")), "o.csv", "CSV cannot hold"),
        ("..", [1], "o.zarr", "zarr cannot hold"),
    ],
)
def test_a_kept_column_that_the_format_refuses(cli, table, name, column, output, words):
    pyarrow.parquet.write_table(pyarrow.table({"a": [1.0], "b": [2.0], name: column}), "d.parquet")
    cli("predict", "model.json", "d.parquet", "-o", output, "--keep", name).assert_mistake(words)


@pytest.mark.parametrize("dim", ["component", "label", "x/y"])
def test_a_dimension_that_netcdf_refuses(cli, table, dim):
    coordinates = {} if "/" in dim else {dim: range(len(X))}
    grid = xr.Dataset({"a": (dim, X[:, 0]), "b": (dim, X[:, 1])}, coordinates)
    grid.to_zarr("d.zarr", zarr_format=2)
    done = cli("predict", "model.json", "d.zarr", "-o", "o.nc", "--probabilities")
    done.assert_mistake("NetCDF cannot hold")


@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [
        ("distributed", "fit d.csv -k 2 --workers 2", "cluster"),
        ("paho.mqtt.client", "stream mqtt://127.0.0.1/t -k 2 --state s", "mqtt"),
    ],
)
def test_a_missing_extra_names_its_command(cli, table, monkeypatch, module, arguments, extra):
    monkeypatch.setitem(sys.modules, module, None)
    cli(*arguments.split()).assert_mistake(f"pip install '.[{extra}]'")


def read_output(path):
    if path.endswith(".zarr"):
        return [zarr.open_group(path)[name][:] for name in ("label", "probability", "log_density")]
    frame = (
        pyarrow.csv.read_csv(path).to_pandas() if path.endswith(".csv") else pd.read_parquet(path)
    )
    return frame.label, frame.filter(like="probability_"), frame.log_density


@pytest.mark.parametrize("output", ["out.zarr", "out.parquet", "out.csv"])
@pytest.mark.parametrize("data", ["d.csv", "d.zarr"])
def test_predict_writes_every_row_and_overwrites_only_when_asked(
    cli, table, monkeypatch, data, output
):
    monkeypatch.setattr(source, "_LEAST_BYTES", 4096)
    write_store("d.zarr", b=X[:, 1], a=X[:, 0])
    assert cli("predict", "model.json", data, "-o", output).status == 0
    cli("predict", "model.json", data, "-o", output).assert_mistake("--overwrite")
    assert (
        cli(
            "predict",
            "model.json",
            data,
            "-o",
            output,
            "--probabilities",
            "--log-density",
            "--overwrite",
        ).status
        == 0
    )
    model = load("model.json")
    for written, method in zip(
        read_output(output), (model.predict, model.predict_proba, model.score_samples), strict=True
    ):
        np.testing.assert_array_equal(written, method(X))


@pytest.mark.parametrize("output", ["out.zarr", "out.parquet", "out.csv"])
def test_a_predict_that_fails_part_way_leaves_nothing(cli, table, monkeypatch, output):
    monkeypatch.setattr(source, "_LEAST_BYTES", 512)
    write_store("d.zarr", 20, a=X[:, 0], b=np.r_[X[:-1, 1], np.nan])
    before = set(os.listdir())
    cli("predict", "model.json", "d.zarr", "-o", output).assert_mistake("row 999")
    assert set(os.listdir()) == before


def test_predict_reads_as_the_fit_did(cli):
    write_csv("d.csv", "a,b", np.r_[X, [[-200, 1]]])
    cli("fit", "d.csv", "-k", 2, "--na-values", -200, "--missing", "drop", "-o", "model.json")
    assert cli("predict", "model.json", "d.csv", "-o", "out.csv").status == 0
    assert np.flatnonzero(pd.read_csv("out.csv").label < 0).tolist() == [1000]


def test_names_stay_text_on_the_screen_and_in_csv(cli):
    names = ["[bold]a[/x] :smile:", "\x1b[2J$\\bad$"]
    cells = {
        name: (("=cmd()", "lon"), column.reshape(2, 500))
        for name, column in zip(names, X.T, strict=True)
    }
    pd.DataFrame(X, columns=names).to_parquet("d.parquet")
    result = cli("fit", "d.parquet", "-k", 2, "--plot", "fit.png")
    assert result.status == 0
    assert names[0] in result.out
    assert "\x1b" not in result.out + result.err
    xr.Dataset(dict(zip("uv", cells.values(), strict=True)), {"=cmd()": ["@one", "two"]}).to_zarr(
        "d.zarr", zarr_format=2
    )
    cli("fit", "d.zarr", "-k", 2, "-o", "model.json")
    assert cli("predict", "model.json", "d.zarr", "-o", "out.csv").status == 0
    assert pd.read_csv("out.csv")["'=cmd()"].unique().tolist() == ["'@one", "two"]


def test_ctrl_c_leaves_a_checkpoint_that_resumes(cli, launch, tmp_path):
    rows, weights, _ = problem(n=300_000, spread=1.0)
    store = write_store(tmp_path / "d.zarr", 100_000, X=rows, w=weights)
    flags = "--weights w -k 3 --algorithm em --tol 0 --max-iter 40 --json"
    arguments = "fit", store, *flags.split()
    process = launch(*arguments, "--checkpoint", tmp_path / "c.json")
    wait_for(lambda: "pass 3 " in (tmp_path / "log").read_text())
    os.kill(process.pid, signal.SIGINT)
    process.join()
    assert process.exitcode == 130
    assert cli(*arguments, "--checkpoint", "c.json").json == cli(*arguments).json


def test_the_demo_recovers_its_truth_and_spares_other_files(cli):
    for _ in range(2):
        assert "truth" in cli("demo", "--rows", 300_000).out
    np.testing.assert_allclose(
        load("streamgmm-demo/model.json").weights_, [0.2, 0.35, 0.15, 0.3], atol=0.02
    )
    Path("fit.png").write_text("mine")
    cli("demo", "-o", ".").assert_mistake("would replace")
