"""Streams at D=8, K=8: batches, single rows, memory, standard input and MQTT."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import COMMAND, best_of, header, row, scratch, timed, truth
from streamgmm import GaussianMixture, load

MIXTURE = truth(8, 8, 1.0)
X, W = MIXTURE.sample(2_000_000, 1), np.random.default_rng(2).lognormal(size=2_000_000)
NAMES = "abcdefghw"


def learn(model: GaussianMixture, size: int, rows: int = len(X)) -> None:
    for start in range(0, rows, size):
        model.partial_fit(X[start : start + size], sample_weight=W[start : start + size])


def longest_pause(half_life: float | None) -> float:
    """Over the first 200,000 rows; the median of five seeds."""

    def of_seed(seed: int) -> float:
        learn = GaussianMixture(8, half_life=half_life, random_state=seed).partial_fit
        calls = zip(np.split(X[:200_000], 2000), np.split(W[:200_000], 2000), strict=True)
        return max(best_of(1, partial(learn, rows, sample_weight=w)) for rows, w in calls)

    return float(np.median([of_seed(seed) for seed in range(5)]))


def resident_megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def in_python() -> None:
    kernel = best_of(15, partial(MIXTURE.statistics, X, W))
    row("the batch kernel, all cores", f"{len(X) / kernel / 1e6:.0f}M rows/s")
    for half_life in None, 1e6, 1e4:
        model = GaussianMixture(8, half_life=half_life)
        first, later = (
            best_of(1, partial(learn, model, 10_000)),
            best_of(3, partial(learn, model, 10_000)),
        )
        rates = (
            f"{len(X) / later / 1e6:.1f}M rows/s, {kernel / later:.2f} of the kernel "
            f"({kernel / first:.2f} over the first 2M rows)"
        )
        row(f"batches of 10,000, half-life {half_life or 'none'}", rates)
        row("longest pause, in calls of 100 rows", f"{longest_pause(half_life) * 1e3:.0f} ms")
        row(
            "one row a call, the same model",
            f"{best_of(2, partial(learn, model, 1, 50_000)) / 50_000 * 1e6:.0f} µs",
        )
    model, sizes = GaussianMixture(8), []
    for _ in range(50):
        learn(model, 10_000)
        sizes.append(resident_megabytes())
    row("resident memory after 2M and 100M rows", f"{sizes[0]:.0f} MB, {sizes[-1]:.0f} MB")


def messages(count: int) -> list[str]:
    return [
        json.dumps(dict(zip(NAMES, each, strict=True)))
        for each in np.c_[X, W][:count].round(6).tolist()
    ]


def through_standard_input(folder: Path) -> None:
    """Whole commands, start-up included."""
    np.savetxt(folder / "CSV", np.c_[X, W], "%.6f", ",", header=",".join(NAMES), comments="")
    (folder / "JSON Lines").write_text("\n".join(messages(len(X))))
    for name in "CSV", "JSON Lines":
        state = folder / f"{name}.json"
        command = [*COMMAND, "stream", "-", "-k", "8", "--weights", "w", "--state", state, "-q"]
        with subprocess.Popen(["cat", folder / name], stdout=subprocess.PIPE) as cat:
            seconds, _ = timed(
                partial(
                    subprocess.run, command, stdin=cat.stdout, stdout=subprocess.DEVNULL, check=True
                )
            )
        row(f"standard input, {name}", f"{load(state).n_rows_ / seconds:,.0f} rows/s")


def through_mqtt(folder: Path, count: int = 200_000) -> None:
    """The broker and the publisher share the cores with the stream."""
    from tests.mosquitto import Broker

    state, payloads = folder / "mqtt.json", messages(count)
    with Broker(folder, "allow_anonymous true", f"max_queued_messages {count}") as broker:
        url = f"mqtt://127.0.0.1:{broker.port}/t"
        command: list[Any] = [
            *COMMAND,
            "stream",
            url,
            "-k",
            "8",
            "--weights",
            "w",
            "--state",
            state,
            "--save-interval",
            "0.5",
        ]
        with subprocess.Popen(
            command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL
        ) as process:
            process.stderr.readline()
            began = time.perf_counter()
            for start in range(0, count, 20_000):
                broker.publish("t", payloads[start : start + 20_000])
            while not state.exists() or load(state).n_rows_ < count:
                if time.perf_counter() > began + 300:
                    process.kill()
                    sys.exit("Messages were lost.")
                time.sleep(0.2)
            row("MQTT, JSON at QoS 1", f"{count / (time.perf_counter() - began):,.0f} rows/s")
            process.terminate()


if __name__ == "__main__":
    header("D=8, K=8, weighted", "measured")
    in_python()
    if "--python-only" not in sys.argv:
        with scratch(1) as scratch_folder:
            through_standard_input(scratch_folder)
            through_mqtt(scratch_folder)
