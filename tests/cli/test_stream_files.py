"""``streamgmm stream`` on files, pipes and zarr stores."""

import json
import os
import random
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import zarr

from streamgmm import GaussianMixture, load
from streamgmm.inputs.columns.selection import Selection
from streamgmm.sources import zarr_tail
from streamgmm.sources.base import Reporter, Request
from tests.helpers import COMMAND, problem, rows_saved, wait_for, write_csv, write_store

X, W, _ = problem(n=3000)
CSV = [f"{a!r},{b!r},{w!r}\n" for a, b, w in np.c_[X, W].tolist()]
JSON = [
    json.dumps({"at": "noon", "b": b, "in": {"a": a}, "w": w}) + "\n"
    for a, b, w in np.c_[X, W].tolist()
]
FLAGS = "-k", 3, "--weights", "w", "--state", "state.json"


def expected(**arguments):
    return GaussianMixture(3, **arguments).partial_fit(X, sample_weight=W).means_


def append(path, text):
    with open(path, "a") as file:
        file.write(text)


@pytest.mark.parametrize(
    ("lines", "columns", "junk"),
    [
        (
            ["a,b,w\n", *CSV],
            "a,b",
            ["1,2\n", "1,x,1\n", "1,,1\n", "1,inf,1\n", "1,2,-1\n", "1_0,2,1\n", "\x00\xff\n"],
        ),
        (
            JSON,
            "in.a,b",
            [
                '{"b": 1\n',
                '{"b": 1, "w": 1}\n',
                '{"b": [], "in": {"a": 1}, "w": 1}\n',
                "[" * 100_000 + "\n",
                "7\n",
            ],
        ),
    ],
    ids=["CSV", "JSON Lines"],
)
def test_bad_messages_are_counted_and_skipped_without_a_flood(cli, lines, columns, junk):
    junk = [*junk * 20, "9" * 3_000_000 + "\n"]
    Path("feed").write_text("".join([*lines[:1500], *junk, *lines[1500:]]))
    result = cli("stream", "feed", *FLAGS, "--columns", columns, "--json")
    assert (result.json["n_rows"], result.json["n_skipped"]) == (3000, len(junk))
    assert 0 < result.err.count("Skipped line 15") < 10
    np.testing.assert_array_equal(result.json["means"], expected())


def test_a_file_resumes_once_when_it_grows_or_moves_and_anew_when_replaced(cli):
    Path("a.csv").write_text("a,b,w\r\n" + "".join(CSV[:1000])[:-1])
    assert cli("stream", "a.csv", *FLAGS, "--half-life", 900).status == 0
    append("a.csv", "\n" + "".join(CSV[1000:2000]))
    os.rename("a.csv", "b.csv")
    for _ in range(2):
        assert cli("stream", "b.csv", "--state", "state.json", "--json").json["n_rows"] == 2000
    write_csv("b.csv", "w,b,a", np.c_[X, W][2000:, ::-1])
    result = cli("stream", "b.csv", "--state", "state.json", "--json")
    assert "not the file that was read before" in result.err
    np.testing.assert_array_equal(result.json["means"], expected(half_life=900))


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_following_waits_for_whole_lines_survives_rotation_and_saves_on_a_signal(
    cli, launch, tmp_path, stop
):
    feed, scores = tmp_path / "feed.csv", tmp_path / "scores.jsonl"
    feed.write_text("a,b,w\n" + "".join(CSV[:1000]) + CSV[1000][:25])
    process = launch(
        "stream", feed, *FLAGS, "--follow", "--scores", scores, "--save-interval", 1000
    )
    wait_for(lambda: scores.exists() and scores.read_text().count("\n") == 1000)
    cli("stream", feed, *FLAGS).assert_mistake("Another streamgmm process")
    cli("fit", feed, "-k", 2, "-o", "state.json").assert_mistake("Another streamgmm process")
    append(feed, CSV[1000][25:] + "".join(CSV[1001:2000]))
    feed.rename(tmp_path / "feed.csv.1")
    feed.write_text("a,b,w\n" + "".join(CSV[2000:]))
    wait_for(lambda: scores.read_text().count("\n") == 3000)
    os.kill(process.pid, stop)
    process.join()
    assert process.exitcode == 0
    np.testing.assert_array_equal(load("state.json").means_, expected())
    written = [json.loads(line)["tail_probability"] for line in scores.read_text().splitlines()]
    np.testing.assert_array_equal(
        np.array(written, float), GaussianMixture(3).score_and_learn(X, W).tail_probability
    )


def test_a_trickle_on_standard_input_is_scored_row_by_row_and_saved_on_time(cli):
    command = [*COMMAND, "stream", "-", *map(str, FLAGS), "--scores", "-", "--save-interval", "0.1"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1
    ) as process:
        process.stdin.write("a,b,w\n")
        for row, line in enumerate(CSV[:120]):
            process.stdin.write(line)
            record = json.loads(process.stdout.readline())
            assert (record["row"], record["line"]) == (row, row + 2)
        assert record["label"] in (0, 1, 2)
        wait_for(lambda: rows_saved("state.json") == 120)
        assert "A stream" in cli("show", "state.json").out
    assert process.returncode == 0


def test_twenty_kills_end_as_an_unbroken_run(cli, launch):
    rows, weights, _ = problem(n=260_000)
    write_csv("feed.csv", "a,b,w", rows, weights)
    arguments, chance = (
        ["stream", "feed.csv", *FLAGS, "--half-life", 50_000, "--save-every", 1],
        random.Random(0),
    )
    for _ in range(20):
        before, process = rows_saved("state.json"), launch(*arguments, "--follow")
        wait_for(lambda: rows_saved("state.json") > before or before == len(rows))  # noqa: B023
        time.sleep(chance.uniform(0, 0.02))
        process.kill()
        process.join()
    result, whole = (
        cli(*arguments, "--json").json,
        GaussianMixture(3, half_life=50_000).partial_fit(rows, sample_weight=weights),
    )
    assert (result["total_weight"], result["means"]) == (whole.total_weight_, whole.means_.tolist())
    assert not list(Path().glob(".*partial"))


def test_a_store_resumes_exactly_once(cli):
    group = zarr.open_group(write_store("d.zarr", 256, X=X[:1000], w=W[:1000]))
    assert cli("stream", "d.zarr", *FLAGS, "--json").json["n_rows"] == 1000
    group["X"].append(X[1000:])
    group["w"].resize((3000,))
    result = cli("stream", "d.zarr", *FLAGS, "--json")
    assert result.json["n_rows"] == 1000
    assert "may not be written yet" in result.err
    group["w"][1000:] = W[1000:]
    np.testing.assert_array_equal(
        cli("stream", "d.zarr", *FLAGS, "--json").json["means"], expected()
    )


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_rows_that_are_resized_but_not_written_are_waited_for(tmp_path, fill):
    array = zarr.create_array(tmp_path, shape=(0, 2), chunks=(100, 1), dtype="f8", fill_value=fill)
    tail = zarr_tail.ZarrTail(Request(str(tmp_path), Selection(), Reporter(print, print), True))
    rows = []

    def drain():
        rows.extend(row for _ in range(3) for row in tail.poll().locations)
        return len(rows)

    array.append(X[:150])
    array.resize((400, 2))
    assert drain() == 150
    array[300:] = X[300:400]  # chunks land in any order
    array[150:300, 0] = X[150:300, 0]
    assert drain() == 150
    array[150:300, 1] = X[150:300, 1]
    assert drain() == 400
    np.testing.assert_array_equal(rows, X[:400])


def test_real_zeros_in_a_store_are_learned(cli, monkeypatch):
    monkeypatch.setitem(zarr_tail._SETTLE, False, 0.0)
    values = np.where((np.arange(3000) // 350) % 2 == 1, 0, X[:, 0])
    write_store("d.zarr", a=values)
    result = cli("stream", "d.zarr", "-k", 1, "--state", "state.json", "--json").json
    assert (result["n_rows"], result["means"]) == (3000, [[pytest.approx(values.mean())]])


def test_a_gap_in_the_first_message_does_not_lose_its_field(cli):
    Path("feed").write_text('{"a": null, "b": 1}\n{"a": 2, "b": 3}\n{"b": 5, "a": 4}\n')
    result = cli("stream", "feed", "-k", 1, "--state", "state.json", "--json").json
    assert (result["features"], result["means"], result["n_skipped"]) == (["a", "b"], [[3, 4]], 1)
