"""What a sensor at a row a second has written to disk in a day. Linux; it takes 50 minutes."""

from __future__ import annotations

import contextlib
import itertools
import json
import subprocess
import time
from pathlib import Path

from benchmarks.common import COMMAND, header, row, scratch, truth
from tests.mosquitto import Broker

BACKLOG, SECONDS = 20_000, 3000  # the backlog fills the reservoirs, so states have their full size


def written(process: subprocess.Popen[str]) -> int:
    """The pages that it has dirtied, as the kernel counts them."""
    lines = Path(f"/proc/{process.pid}/io").read_text().splitlines()
    return int(dict(each.split(": ") for each in lines)["write_bytes"])


def main() -> None:
    rows = truth(3, 8, 3).sample(BACKLOG + SECONDS, rng=0).round(4).tolist()
    messages = [json.dumps(dict(zip("abcdefgh", each, strict=True))) + "\n" for each in rows]
    with scratch(1) as folder, contextlib.ExitStack() as stack:
        settings = "allow_anonymous true", f"max_queued_messages {BACKLOG}"
        broker = stack.enter_context(Broker(folder, *settings))
        log = stack.enter_context(open(folder / "log.jsonl", "w"))
        sources = {
            "a followed file": [log.name, "--follow"],
            "a pipe": ["-"],
            "MQTT": [f"mqtt://127.0.0.1:{broker.port}/t"],
        }
        running = {}
        for command, name in itertools.product(["stream", "monitor"], sources):
            flags = "-k", "3", "--state", str(folder / f"{command} {name}.json"), "--quiet"
            running[command, name] = process = subprocess.Popen(
                [*COMMAND, command, *sources[name], *flags],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                text=True,
            )
            stack.callback(process.kill)
        files = [log, running["stream", "a pipe"].stdin, running["monitor", "a pipe"].stdin]

        def send(some: list[str]) -> None:
            for file in files:
                print(*some, sep="", end="", file=file, flush=True)
            broker.publish("t", some)

        time.sleep(60)
        send(messages[:BACKLOG])
        time.sleep(60)
        before, began = {key: written(each) for key, each in running.items()}, time.monotonic()
        for i, message in enumerate(messages[BACKLOG:]):
            time.sleep(max(began + i - time.monotonic(), 0))
            send([message])
        header("command", "source", "MB a day")
        for key, process in running.items():
            assert process.poll() is None
            row(
                *key,
                f"{(written(process) - before[key]) / (time.monotonic() - began) * 0.0864:.0f}",
            )


if __name__ == "__main__":
    main()
