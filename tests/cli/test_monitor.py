"""``streamgmm monitor`` on files and pipes."""

import json
import os
import pty
import re
import subprocess
import time
import urllib.request
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from streamgmm import load
from tests.helpers import COMMAND, free_port, wait_for
from tests.monitor.test_state import FRAME, grouped

FLAGS = "--by", "key", "--time", "t", "--weights", "w", "--warm-up", 100, "--accept-after", 150


def events_in(text):
    return [json.loads(line) for line in text.splitlines() if line.startswith("{")]


def ids(events):
    return [each["id"] for each in events]


@pytest.mark.parametrize("form", ["CSV", "JSON Lines", "zarr"])
def test_the_command_gives_the_librarys_events_across_a_restart(cli, form):
    def write(frame):
        if form == "zarr":
            frame.to_xarray().drop_vars("index").to_zarr("d.zarr", mode="w", consolidated=False)
            return "d.zarr"
        rows = (json.dumps(row).replace("NaN", "null") + "\n" for row in frame.to_dict("records"))
        Path("d").write_text(frame.to_csv(index=False) if form == "CSV" else "".join(rows))
        return "d"

    first = cli("monitor", write(FRAME[:1102]), *FLAGS, "--state", "s", "--columns", "a,b,c")
    second = cli("monitor", write(FRAME), "--state", "s", "--alarms", "file", "--alarms", "-")
    wanted = grouped().update(FRAME, "w", "t").events
    assert ids(events_in(first.out + second.out)) == ids(wanted)
    assert Path("file").read_text() == second.out
    shown = cli("show", "s", "--json").json
    assert [each["differences"] for each in shown["sensors"]] == [["c"], ["c"]]
    assert "--accept-after 150" in cli("show", "s").out


def test_a_restart_may_change_a_limit_but_not_what_was_learned(cli):
    FRAME.to_csv("d.csv", index=False)
    cli("monitor", "d.csv", *FLAGS, "--state", "s")
    again = "monitor", "d.csv", "--state", "s"
    assert cli(*again, *FLAGS, "--threshold", 1e-9, "--stuck-after", "never").status == 0
    assert (load("s").settings_["threshold"], load("s").settings_["stuck_after"]) == (1e-9, None)
    cli(*again, "--window", 5).assert_mistake("window=10", "cannot change")
    cli(*again, "--alarms", "d.csv").assert_mistake("would change the source")
    cli(*again, "--alarms", "ftp://h/x").assert_mistake("Alarms go to")
    cli("stream", *again[1:]).assert_mistake("is a monitor")
    cli("predict", "s", "d.csv", "-o", "out.csv").assert_mistake("is a monitor")
    cli("monitor", "d.csv", "--half-life", "6h").assert_mistake("--time")


def test_a_file_that_ends_within_the_warm_up_says_so(cli):
    FRAME[:50].to_csv("d.csv", index=False)
    assert "No row was judged" in cli("monitor", "d.csv").err


def test_a_sensor_that_ends_before_the_others_is_silent(cli):
    FRAME[:480][lambda f: (f.key == 0) | (f.t < 400)].to_csv("d.csv", index=False)
    (event,) = events_in(cli("monitor", "d.csv", *FLAGS).out)
    assert (event["kind"], event["key"], event["time"]) == ("silent", 1, 399)


def test_the_demo_shows_each_fault_with_its_cause_and_draws_it(cli):
    alarms = re.findall(r"^ALARM +\S+ (.*)", cli("demo", "--sensors").out, re.M)
    assert len(alarms) == 3
    assert re.match(r"08:20:00  pump-2  flow is [\d.]+, expected", alarms[0])
    assert "pump-3  temperature is stuck" in alarms[1]
    assert "pump-1  no rows" in alarms[2]
    red, green, _ = np.asarray(Image.open("streamgmm-demo/alarms.png").convert("RGB"), int).T
    assert 0.002 < (red - green > 50).mean() < 0.05
    Path("streamgmm-demo/pumps.csv").write_text("mine")
    cli("demo", "--sensors").assert_mistake("would replace")


def test_a_live_sensor_that_falls_silent_shows_in_the_alarms_and_the_metrics(cli, launch):
    FRAME[:300].to_csv("d.csv", index=False)
    port = free_port()
    flags = "--follow", "--silent-after", "2s", "--alarms", "alarms", "--metrics", port
    launch("monitor", "d.csv", "--by", "key", "--columns", "a,b", "--warm-up", 100, *flags)

    def keep_one_alive():
        with open("d.csv", "a") as file:
            file.write(f"{time.time() % 1},{time.time() * 7 % 1},0,0,0,1\n")
        time.sleep(0.1)
        return Path("alarms").exists() and events_in(Path("alarms").read_text())

    assert [(each["kind"], each["key"]) for each in wait_for(keep_one_alive)] == [("silent", 1)]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    page = direct.open(f"http://127.0.0.1:{port}/metrics").read().decode()
    assert 'streamgmm_state{key="1",state="silent"} 1.0' in page
    assert 'streamgmm_rows_total{key="1"} 150.0' in page
    assert f"http://127.0.0.1:{port}/metrics" in Path("log").read_text()
    cli("monitor", "d.csv", "--metrics", port).assert_mistake("Cannot serve metrics")
    cli("monitor", "d.csv", "--metrics", "127.0..1:0").assert_mistake("not the name of a host")


def test_a_terminal_shows_a_live_table_and_alarms_in_words(cli):
    FRAME[:520].replace({"key": {0: "[red]\x1b[2J"}}).to_csv("d.csv", index=False)
    ours, theirs = pty.openpty()
    command, shown = [*COMMAND, "monitor", "d.csv", "--follow", *map(str, FLAGS)], b""
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=environment) as process:
        os.close(theirs)
        while b"rows/s" not in shown:
            shown += os.read(ours, 2**16)
        process.kill()
    os.close(ours)
    assert re.search(rb"ALARM.*a is 99", shown)
    assert b"by change" in shown
    assert b"[red]" in shown
    assert b"\x1b[2J" not in shown
