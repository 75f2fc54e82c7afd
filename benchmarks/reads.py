"""Reads of data that is far larger than the sample, and how much the result depends on the seed."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import zarr

from benchmarks.common import header, row, scratch, timed, truth
from benchmarks.real import Case, real
from streamgmm import GaussianMixture, Mixture

ROWS, STORE_ROWS, CHUNK = 24_000_000, 200_000_000, 1_000_000


def grown(X: Any, n_rows: int, seed: int = 0) -> Any:
    """Resampled, and jittered by a twentieth of a sd."""
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((n_rows, X.shape[1])) * (X.std(axis=0) / 20)
    return X[rng.integers(len(X), size=n_rows)] + noise


def cases() -> Iterator[Case]:
    for name, X, k in real():
        if X.shape[1] <= 3:
            yield name, grown(X, ROWS), k
    spheres = Mixture(np.full(8, 1 / 8), truth(8, 8, 0.7).means, [np.eye(8)] * 8)
    yield "overlapping, all covariances I", spheres.sample(ROWS, 1), 8
    yield "integers", truth(4, 2, 3.0).sample(ROWS, 1).round(), 4


def report(name: str, X: Any, k: int, n_seeds: int) -> None:
    runs = [timed(partial(GaussianMixture(k, random_state=s).fit, X)) for s in range(n_seeds)]
    seconds, models = zip(*runs, strict=True)
    row(
        name,
        f"{models[0].n_rows_:,}, {X.shape[1]}, {k}",
        ", ".join(str(each.n_passes_) for each in models),
        f"{np.median(seconds):.0f} s",
        f"{np.ptp([each.lower_bound_ for each in models]):.0e}" if n_seeds > 1 else "",
    )


def in_memory() -> None:
    for case in cases():
        report(*case, n_seeds=5)


def in_a_store() -> None:
    name, X, k = max((case for case in real() if case[0] == "flights"), key=lambda case: case[2])
    with scratch(5) as folder:
        store = zarr.create_array(folder, shape=(STORE_ROWS, 3), chunks=(CHUNK, 3), dtype="f8")
        for start in range(0, STORE_ROWS, CHUNK):
            store[start : start + CHUNK] = grown(X, CHUNK, start)
        report(f"{name}, zarr", store, k, n_seeds=1)


if __name__ == "__main__":
    header("data", "rows, D, K", "reads, by seed", "time", "spread of the log-likelihood")
    for part in in_memory, in_a_store:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
