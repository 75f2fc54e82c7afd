"""Saves that an SD card can bear."""

import errno
import json
import os
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from streamgmm import load
from streamgmm.inputs.columns.selection import Selection
from streamgmm.learners import loop
from streamgmm.learners.state_file import StateFile
from streamgmm.learners.streams import StreamLearner
from streamgmm.sources.base import Batch, Reporter, Request, StreamSource
from tests.helpers import COMMAND, problem, rows_saved, wait_for


class Sensor(StreamSource):
    """Five rows every five seconds of a clock of its own, after a backlog."""

    def __init__(self, rows, backlog):
        super().__init__(Request("", Selection(), Reporter(print, print)))
        self.rows, self.backlog, self.now, self.n_kept = rows, backlog, 0, 0

    def poll(self):
        rows = self.rows[self.backlog + self.now if self.now else 0 : self.backlog + self.now + 5]
        self.now += 5
        return Batch(rows, None, [0] * len(rows)) if len(rows) else None

    def position(self):
        return None

    def keep(self):
        self.n_kept += 1


def test_a_row_a_second_writes_little_though_the_state_is_large(tmp_path, monkeypatch):
    sensor = Sensor(problem(n=30_000 + 86_400 // 4, d=8)[0], 30_000)
    monkeypatch.setattr(loop, "time", SimpleNamespace(monotonic=lambda: sensor.now))
    kept, sizes = StateFile(str(tmp_path / "state"), StreamLearner, {"n_components": 3}), []
    save = kept.save
    monkeypatch.setattr(kept, "save", lambda *given: sizes.append(save(*given)) or sizes[-1])
    loop.Loop(sensor, kept, 250_000, None).run()
    assert min(sizes) > 1e6
    assert 20e6 < 4 * sum(sizes[1:-1]) < 80e6
    assert sensor.n_kept + len(sizes) > 86_400 // 4 // 5  # something is done every five seconds


@pytest.mark.slow
def test_a_pipe_loses_nothing_while_its_save_is_put_off(cli):
    lines = [f"{i % 2},{i},{i * i % 7}\n" for i in range(13)]
    script = "import sys, streamgmm.learners.loop as l, streamgmm.cli.main as m; "
    script += "l._INTERVAL, l._BYTES_A_ROW = 0.05, 1; m.main(sys.argv[1:])"
    arguments = ["stream", "-", "-k", "1", "--by", "key", "--state", "state.json"]
    command = [COMMAND[0], "-c", script, *arguments]
    with subprocess.Popen(command, stdin=subprocess.PIPE, text=True, bufsize=1) as process:
        process.stdin.write("".join(["key,a,b\n", *lines[:4]]))
        wait_for(lambda: rows_saved("state.json") == 4)
        process.stdin.write("".join(lines[4:10]))
        wait_for(lambda: Path("state.json.journal").read_text().endswith("\n"))
        process.kill()
    assert rows_saved("state.json") == 4
    subprocess.run(command, input="".join(["key,a,b\n", *lines[10:]]), text=True, check=True)
    models = load("state.json").models_
    assert [(each.n_rows_, each.means_[0, 0]) for each in models.values()] == [(7, 6), (6, 6)]
    assert not Path("state.json.journal").exists()


@pytest.mark.parametrize("command", ["stream", "monitor"])
def test_a_failed_save_names_its_path_and_leaves_the_last_one(cli, monkeypatch, command):
    np.savetxt("rows.csv", problem()[0], delimiter=",")
    cli(command, "rows.csv", "-k", 1, "--state", "state.json")
    before = json.loads(Path("state.json").read_text())

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    result = cli(command, "rows.csv", "--state", "state.json")
    result.assert_mistake("Cannot write state.json", "No space left")
    assert json.loads(Path("state.json").read_text()) == before


@pytest.mark.parametrize("command", [["stream"], ["stream", "--by", "key"], ["monitor"]])
@pytest.mark.parametrize(
    ("entry", "value", "words"),
    [
        ("fields", None, "source.fields holds the wrong kind of value"),
        ("fields", {"errors": 1}, "source.fields.errors holds the wrong kind of value"),
        ("reading", [], "source.reading holds the wrong kind of value"),
        ("n_skipped", "3", "source.n_skipped holds the wrong kind of value"),
        ("positions", None, "source.positions holds the wrong kind of value"),
        ("positions", [{}], "source.positions lacks 'source'"),
        ("positions", [{"source": "", "offset": []}], "offset holds the wrong kind of value"),
        ("undo", {"file": "{}"}, "source.undo lacks 'mark'"),
    ],
)
def test_a_state_whose_source_was_edited_is_refused(cli, command, entry, value, words):
    assert_edit_is_refused(cli, command, {entry: value}, words)


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ({"arrivals": [[]]}, "an entry of source.arrivals is not a key, a pause and a count"),
        ({"arrivals": [["a", None, 1]]}, "source.arrivals holds the wrong kind of value"),
        ({"undelivered": {"-": 1}}, "source.undelivered.- holds the wrong kind of value"),
    ],
)
def test_a_monitor_whose_arrivals_or_events_were_edited_is_refused(cli, entries, words):
    assert_edit_is_refused(cli, ["monitor"], entries, words)


def assert_edit_is_refused(cli, command, entries, words):
    Path("rows.csv").write_text("key,x\n" + "".join(f"{i % 2},{i}\n" for i in range(20)))
    arguments, path = [*command, "rows.csv", "-k", 1, "--state", "state.json"], Path("state.json")
    assert cli(*arguments).status == 0
    saved = json.loads(path.read_text())
    path.write_text(edited := json.dumps(saved | {"source": saved["source"] | entries}))
    cli(*arguments).assert_mistake("state.json is damaged", words)
    assert path.read_text() == edited
