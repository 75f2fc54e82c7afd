"""``--by``."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from streamgmm import load
from tests.grouped.data import field, grouped, table
from tests.helpers import assert_same, rows_saved, wait_for
from tests.mosquitto import Broker

FRAME, _ = table(keys=["A17", "007", "12"])
FLAGS = "-k", 2, "--weights", "w"


def assert_streams_of(path, frame):
    saved, whole = load(path), grouped(random_state=None).partial_fit(frame, sample_weight="w")
    assert len(saved.models_) == len(whole.models_)
    for key, expected in whole.models_.items():
        assert_same(saved.models_[key], expected)


def test_fit_show_and_predict_a_table(cli):
    FRAME.to_csv("d.csv", index=False)
    done = cli("fit", "d.csv", *FLAGS, "--by", "key", "-o", "m.json", "--plot", "p.png")
    assert "Mixtures of 3 groups, by key" in done.out == cli("show", "m.json").out
    assert Path("p.png").stat().st_size > 10_000
    expected = grouped().fit(FRAME, sample_weight="w")
    for each in cli("show", "m.json", "--json").json["groups"]:
        np.testing.assert_allclose(each["means"], expected.models_[each["key"]].means_)
    assert not cli("predict", "m.json", "d.csv", "-o", "l.parquet", "--keep", "key").status
    labels = pd.read_parquet("l.parquet")
    assert labels.label.tolist() == expected.predict(FRAME).tolist()
    assert labels.key.tolist() == FRAME.key.tolist()
    FRAME.replace("12", "13").to_csv("new.csv", index=False)
    cli("predict", "m.json", "new.csv", "-o", "l.csv").assert_mistake("'13'", "--missing drop")
    assert "400 have" in cli("predict", "m.json", "new.csv", "-o", "l.csv", "--missing", "drop").err
    cli("fit", "d.csv", *FLAGS, "--by", "key", "-o", "m.zarr").assert_mistake("Only a grid's")
    cli("fit", "d.csv", *FLAGS, "--by", "key,x", "--max-groups", 9).assert_mistake("more than 9")


def test_fit_show_and_predict_a_grid(cli):
    field().to_netcdf("d.nc")
    for _ in range(2):
        done = cli("fit", "d.nc", "-k", 2, "--by", "lat,lon", "-o", "m.zarr", "--plot", "p.png")
        assert done.err.count("1 of 20 groups could not be fitted") == 1
    assert "first 12" in cli("show", "m.zarr").out
    assert not cli("predict", "m.zarr", "d.nc", "-o", "l.zarr", "--probabilities").status
    expected = load("m.zarr").predict(field())
    np.testing.assert_array_equal(xr.open_zarr("l.zarr").label, expected)


@pytest.mark.parametrize("name", ["d.csv", "d.jsonl", "d.zarr"])
def test_a_stream_resumes_with_its_keys(cli, name):
    for stop in 400, 900:
        rows = FRAME[:stop]
        rows.to_csv("d.csv", index=False)
        Path("d.jsonl").write_text("".join(json.dumps(r) + "\n" for r in rows.to_dict("records")))
        for column, values in rows.items():
            values = np.array(list(values), "T" if column == "key" else float)
            zarr.open_group("d.zarr").create_array(column, data=values, overwrite=True)
        flags = (*FLAGS, "--by", "key", "--columns", "x,y") if stop == 400 else ()
        assert not cli("stream", name, "--state", "s.json", "--scores", "s.jsonl", *flags).status
    assert_streams_of("s.json", FRAME)
    keys = [str(json.loads(line)["key"]) for line in Path("s.jsonl").read_text().splitlines()]
    assert keys == FRAME.key.tolist()
    cli("stream", name, "--state", "s.json", "--by", "x").assert_mistake("is by key")
    cli("stream", name, "--state", "s.json", "-k", 3).assert_mistake("cannot change")


@pytest.mark.parametrize("command", ["fit", "stream --state s", "monitor --state s"])
def test_a_limit_on_groups_needs_groups(cli, command):
    Path("d.csv").write_text("t\n1\n2\n3\n")
    cli(*command.split(), "d.csv", "-k", 1, "--max-groups", 2).assert_mistake("is for --by")
    assert not Path("s").exists()


def test_a_stream_skips_rows_with_no_key_or_one_too_many(cli):
    Path("d.csv").write_text("t,key\n1,a\n2,\n3,b\n4,c\n5,a\n6,c\n")
    done = cli(
        "stream", "d.csv", "-k", 1, "--by", "key", "--max-groups", 2, "--state", "s", "--json"
    )
    assert {each["key"]: each["means"] for each in done.json["groups"]} == {"a": [[3]], "b": [[3]]}
    assert done.json["n_skipped"] == 3
    assert "line 3: its key is missing" in done.err
    assert "line 5: its key is new" in done.err
    assert "so far: 3" in cli("stream", "d.csv", "-k", 3, "--by", "key", "--state", "young").out
    cli("stream", "d.csv", "-k", 1, "--state", "pooled")
    cli("stream", "d.csv", "--state", "pooled", "--by", "key").assert_mistake(
        "not a streamgmm grouped"
    )


def test_each_topic_has_its_own_model_across_a_kill(cli, launch, tmp_path):
    frame = FRAME.assign(key="plant/" + FRAME.key, n=FRAME.index)
    with Broker(tmp_path) as broker:
        flags = *FLAGS, "--by", "topic", "--sequence", "n", "--save-interval", 0.1
        for run, rows in enumerate([frame[:500], frame[500:]], start=1):
            process = launch(
                "stream", f"mqtt://127.0.0.1:{broker.port}/plant/#", "--state", "s", *flags
            )
            wait_for(lambda run=run: Path("log").read_text().count("Subscribed") == run)
            for topic, own in rows.groupby("key"):
                broker.publish(
                    topic, list(map(json.dumps, own.drop(columns="key").to_dict("records")))
                )
            wait_for(lambda run=run: rows_saved("s") >= (1, 900)[run - 1])
            process.kill()
            process.join()
    assert_streams_of("s", frame.drop(columns="n"))
