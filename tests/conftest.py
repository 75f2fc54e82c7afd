import json
import multiprocessing
import os
import signal
import sys
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from streamgmm.cli.main import main
from tests.helpers import wait_for

os.environ["MPLBACKEND"] = "Agg"
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
settings.register_profile(
    "quick",
    max_examples=12,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile(
    "deep", settings.get_profile("quick"), max_examples=200, derandomize=False, print_blob=True
)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    def assert_mistake(self, *words):
        line = self.err.splitlines()[-1]
        assert self.status == 2
        assert line.startswith("streamgmm: error: ")
        assert all(word in line for word in words), line


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = 0
        try:
            main([str(each) for each in arguments])
        except SystemExit as exit_:
            status = exit_.code
        return Result(status, *capsys.readouterr())

    return run


def _logged_main(arguments, log):
    sys.stderr = sys.stdout = open(log, "a", buffering=1)  # noqa: SIM115
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    main(arguments)


@pytest.fixture
def launch(tmp_path):
    """Starts the command in a process of its own, forked from one with everything loaded."""
    context, started = multiprocessing.get_context("forkserver"), []
    context.set_forkserver_preload(["tests.preloaded"])

    def start(*arguments):
        process = context.Process(
            target=_logged_main, args=([str(each) for each in arguments], tmp_path / "log")
        )
        (tmp_path / "log").touch()
        process.start()
        started.append(process)
        return process

    yield start
    for process in started:
        process.kill()
        process.join()


@pytest.fixture
def subscribe(cli, launch):
    """Starts a command, and waits until it has reached its broker."""

    def start(url, *flags, command="stream"):
        before = Path("log").read_text().count("Subscribed") if Path("log").exists() else 0
        process = launch(command, url, *flags)
        wait_for(lambda: Path("log").read_text().count("Subscribed") > before)
        return process

    return start


def pytest_terminal_summary(terminalreporter):
    skipped = terminalreporter.stats.get("skipped", [])
    reasons = Counter(each.longrepr[2].removeprefix("Skipped: ") for each in skipped)
    if reasons:
        counted = "; ".join(f"{count} {reason}" for reason, count in reasons.most_common())
        terminalreporter.write_line(f"Skipped: {counted}.")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not os.environ.get("STREAMGMM_SLOW"):
        pytest.skip("for being slow (set STREAMGMM_SLOW=1)")
