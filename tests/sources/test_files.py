"""Files that are half written, rewritten or rotated lose no row that can be found."""

import gzip
import json
import os
import time
from pathlib import Path

import numpy as np
import pytest

from streamgmm import load
from streamgmm.inputs.columns.selection import Selection
from streamgmm.sources import files
from streamgmm.sources.base import Reporter, Request
from tests.helpers import wait_for

FLAGS = "-k", 1, "--state", "state.json", "--json"


def text(start, stop, header="a,b\n"):
    return header + "".join(f"{i},{i % 7}.25\n" for i in range(start, stop))


def append(path, content):
    with open(path, "a") as file:
        file.write(content)


@pytest.mark.parametrize("cut", range(1, 9))
@pytest.mark.parametrize("command", ["stream", "monitor"])
def test_a_half_written_line_is_learned_whole_and_once(cli, cut, command):
    content = text(100, 150)
    Path("log.csv").write_text(content[:-cut])
    for more in "", "", content[-cut:] + text(150, 160, "")[:-3], "25\n":
        append("log.csv", more)
        assert cli(command, "log.csv", *FLAGS[:-1]).status == 0
    Path("whole.csv").write_text(text(100, 160))
    cli(command, "whole.csv", "-k", 1, "--state", "whole.json")
    assert cli("show", "state.json", "--json").json == cli("show", "whole.json", "--json").json
    assert "undo" not in Path("state.json").read_text()


def test_a_last_line_with_no_end_counts_at_once(cli):
    Path("log.csv").write_text(text(0, 50)[:-1])
    assert cli("stream", "log.csv", *FLAGS).json["n_rows"] == 50


def test_the_undoing_of_a_line_never_loses_another_source(cli):
    Path("log.csv").write_text(text(0, 50)[:-3])
    Path("other.csv").write_text(text(50, 70))
    cli("stream", "log.csv", *FLAGS)
    cli("stream", "other.csv", *FLAGS)
    append("log.csv", "25\n")
    result = cli("stream", "log.csv", *FLAGS)
    assert result.json["n_rows"] == 70
    assert "Line 51 had no end" in result.err


@pytest.mark.parametrize("names", [("log.csv.2", "log.csv.1"), ("log-0101.csv.gz", "log-0102.csv")])
def test_rotations_while_stopped_are_caught_up_on(cli, names):
    Path("log.csv").write_text(text(0, 300))
    cli("stream", "log.csv", *FLAGS)
    for age, name, content in zip((9, 8), names, (text(0, 400), text(400, 500)), strict=True):
        Path(name).write_bytes((gzip.compress if name.endswith("gz") else bytes)(content.encode()))
        os.utime(name, (time.time() - age,) * 2)
    Path("log.csv").write_text(text(500, 600))
    Path("log_other.csv").write_text(text(900, 999))
    result = cli("stream", "log.csv", *FLAGS)
    assert (result.json["n_rows"], result.json["means"][0][0]) == (600, pytest.approx(299.5))
    assert "was rotated" in result.err


def test_rows_that_cannot_be_found_are_warned_of(cli):
    Path("log.csv").write_text(text(0, 300))
    cli("stream", "log.csv", *FLAGS)
    Path("log.csv").write_text(text(500, 900))
    assert "rows that followed line 301 before are lost" in cli("stream", "log.csv", *FLAGS).err


class Follower:
    def __init__(self, path):
        self.said, self.rows = [], []
        reporter = Reporter(self.said.append, self.said.append)
        self._source = files.FileSource(Request(str(path), Selection(), reporter, True))

    def poll(self):
        self.rows += self._source.poll().locations[:, :1].ravel().tolist()
        return len(self.rows)

    def assert_gets(self, rows):
        wait_for(lambda: self.poll() >= len(rows), 20)
        assert self.rows == list(rows)


@pytest.mark.parametrize("first", [0, 300], ids=["with the same rows", "with others"])
@pytest.mark.parametrize("in_place", [True, False])
def test_a_followed_file_is_rewritten_longer(tmp_path, monkeypatch, first, in_place):
    monkeypatch.setattr(files, "_GRACE_SECONDS", 0.2)
    (path := tmp_path / "log.csv").write_text(text(0, 300))
    (follower := Follower(path)).assert_gets(range(300))
    if not in_place:
        path.unlink()
    path.write_text(text(first, 900))
    follower.assert_gets(range(900))
    assert bool(follower.said) == bool(first)


def test_a_writer_that_reopens_late(tmp_path):
    (path := tmp_path / "log.csv").write_text(text(0, 300))
    (follower := Follower(path)).assert_gets(range(300))
    path.rename(rotated := tmp_path / "log.csv.1")
    path.write_text("a,b\n")
    until = time.monotonic() + 0.7
    wait_for(lambda: follower.poll() and time.monotonic() > until)
    append(rotated, text(300, 400, ""))
    append(path, text(400, 500, ""))
    follower.assert_gets(range(500))


def test_a_file_that_is_copied_and_truncated(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_GRACE_SECONDS", 0.2)
    (path := tmp_path / "log.csv").write_text(text(0, 300))
    (follower := Follower(path)).assert_gets(range(300))
    (tmp_path / "log.csv.1").write_text(text(0, 400))
    path.write_text(text(400, 450))
    follower.assert_gets(range(450))


@pytest.mark.parametrize(
    ("messages", "columns", "means"),
    [
        ([{"x": i, "error": None} for i in range(7)], None, [3]),
        ([{"x": i, "error": None} for i in range(2)], None, [0.5]),
        ([{"name": "hall", "state": f"{i}.5"} for i in range(7)], None, [3.5]),
        ([{"open": i < 2} for i in range(8)], None, [0.25]),
        ([{"x": i, "open": i < 2} for i in range(8)], "x,open", [3.5, 0.25]),
        ([{"axes": [0, i, 2]} for i in range(7)], None, [0, 3, 2]),
        ([{"x": 1, "axes": [0, i, 2]} for i in range(7)], "axes[1]", [3]),
    ],
)
def test_messages_of_every_habit_are_read_from_a_pipe(cli, launch, messages, columns, means):
    os.mkfifo("pipe")
    process = launch("stream", "pipe", *FLAGS, *["--columns", columns] * bool(columns))
    with open("pipe", "w", buffering=1) as pipe:
        for message in messages:
            pipe.write(json.dumps(message) + "\n")
            time.sleep(0.01)
    process.join()
    assert load("state.json").n_rows_ == len(messages)
    np.testing.assert_allclose(load("state.json").means_[0], means)
