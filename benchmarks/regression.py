"""Times this checkout beside another, such as a release, in alternating runs of the same cases."""

from __future__ import annotations

import argparse
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks import groups, real
from benchmarks.common import best_of, header, row, timed, truth
from streamgmm import GaussianMixture, GroupedMixture, Monitor, open_samples

ROOT = Path(__file__).parents[1]
_WORKER = """
import sys
sys.path.insert(0, sys.argv[1]); import streamgmm; del sys.path[0]
from benchmarks.regression import serve; serve(sys.argv[2])
"""
Case = tuple[str, Callable[[], Any]]


def iterations() -> Iterator[Case]:
    shapes = [(2, 4, "full"), (3, 16, "full"), (8, 16, "full"), (32, 32, "full"), (128, 16, "full")]
    for d, k, kind in [*shapes, (64, 64, "diag")]:
        start = truth(k, d, 2 / d**0.5, kind)
        yield f"D={d}, K={k}, {kind}", partial(start.statistics, start.sample(2**22 // d, 1))
    start, rng = truth(16, 8, 5.0), np.random.default_rng(0)
    X = start.sample(500_000, 1)
    yield "separated, D=8, K=16", partial(start.statistics, X)
    yield "`predict`", partial(start.predict, X)
    incomplete = np.where(rng.random(X.shape) < 0.2, np.nan, X)
    yield "20% missing", partial(start.statistics, incomplete, missing="marginalize")
    noisy = open_samples(X[:100_000], errors=rng.uniform(0.3, 1, (100_000, 8)))
    yield "errors", partial(start.statistics, noisy)


def fits() -> Iterator[Case]:
    for name, X, k in *real.small(), *real.real():
        yield f"{name}, {len(X):,} rows, K={k}", partial(GaussianMixture(k, random_state=0).fit, X)
    auto = GaussianMixture("auto", random_state=0)
    yield '"auto", 20,000 rows', partial(auto.fit, truth(5, 4, 3.0).sample(20_000, 1))


def grouped() -> Iterator[Case]:
    def fit(data: Any, by: Any) -> Any:
        return GroupedMixture(GaussianMixture(2, random_state=0), by).fit(data).to_xarray()

    for values in groups.regimes, groups.seasons:
        field = xr.DataArray(values(np.random.default_rng(0), (40, 40)), dims=("time", "y", "x"))
        yield f"1,600 cells of {values.__name__}", partial(fit, field.rename("t"), ["y", "x"])
    values = groups.regimes(np.random.default_rng(0), (200,))[:500].ravel()
    table = pd.DataFrame({"sensor": np.arange(len(values)) % 200, "t": values})
    yield "a table of 200 keys", partial(fit, table, "sensor")
    streams = partial(GroupedMixture, GaussianMixture(2), "sensor")
    yield "streams of 40 keys", lambda: streams().partial_fit(table[table.sensor < 40])


def streams() -> Iterator[Case]:
    X = truth(8, 8, 1.0).sample(1_000_000, 1)

    def learn(method: Callable[[Any], Any], size: int, n_rows: int) -> None:
        for start in range(0, n_rows, size):
            method(X[start : start + size])

    for half_life in None, 1e4:
        model = GaussianMixture(8, half_life=half_life).partial_fit(X)
        yield f"batches, half-life {half_life}", partial(learn, model.partial_fit, 10_000, len(X))
    yield "one row a call", partial(learn, model.partial_fit, 1, 30_000)
    yield "one row a call, scored", partial(learn, model.score_and_learn, 1, 2000)
    yield "the first 200,000 rows", lambda: learn(GaussianMixture(8).partial_fit, 1000, 200_000)
    sensor = np.random.default_rng(0).normal(size=(200_000, 8))
    yield "a monitor", lambda: Monitor().update(sensor)


PARTS = {part.__name__: part for part in (iterations, fits, grouped, streams)}


def serve(part: str) -> None:
    """Print the name of each case. Then time it once for each line read, until an empty one."""
    for name, action in PARTS[part]():
        action()
        repeats = int(np.clip(0.3 / timed(action)[0], 1, 30))
        print(name, flush=True)
        while input():
            print(best_of(repeats, action), flush=True)


def compare(other: Path, part: str, rounds: int) -> None:
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 1}
    workers = [
        subprocess.Popen([sys.executable, "-c", _WORKER, each, part], cwd=ROOT, text=True, **pipes)
        for each in (other, ROOT)
    ]

    def ask(worker: Any, request: str) -> str:
        print(request, file=worker.stdin)
        return str(worker.stdout.readline().strip())

    names = [worker.stdout.readline().strip() for worker in workers]
    while all(names):
        seconds = np.array([[float(ask(each, "run")) for each in workers] for _ in range(rounds)])
        low, middle, high = np.quantile(seconds[:, 1] / seconds[:, 0], [0, 0.5, 1])
        row(names[0], f"{np.median(seconds[:, 0]):.3g} s", f"{middle:.2f}", f"{low:.2f}–{high:.2f}")
        names = [ask(worker, "") for worker in workers]
    if any(worker.wait() for worker in workers):
        sys.exit("A case failed.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the folder of the other checkout")
    parser.add_argument("--parts", nargs="*", default=list(PARTS), choices=list(PARTS))
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    header("case", "the other", "this checkout's time over the other's", "range")
    for name in options.parts:
        compare(options.other.resolve(), name, options.rounds)
