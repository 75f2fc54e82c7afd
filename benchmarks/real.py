"""Whole fits beside scikit-learn's default: small tables, and large real data."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.datasets import load_sample_image
from sklearn.mixture import GaussianMixture as Sklearn

from benchmarks.common import header, row, timed, truth
from benchmarks.datasets import DATA
from streamgmm import GaussianMixture

Case = tuple[str, Any, int]


def small() -> Iterator[Case]:
    for n, d, k in (200, 1, 2), (1000, 2, 3), (5000, 4, 5), (20_000, 8, 8):
        yield "Gaussian clusters", truth(k, d, 3.0).sample(n, 1), k


def real() -> Iterator[Case]:
    flights = pd.read_parquet(DATA / "flights-3m.parquet", columns=["delay", "distance", "date"])
    flights["date"] = flights.date.dt.hour
    photographs = np.array(
        [load_sample_image(f"{name}.jpg") for name in ("china", "flower")], float
    )
    patches = np.lib.stride_tricks.sliding_window_view(photographs.mean(axis=3), (4, 4), (1, 2))
    climate = xr.load_dataset(DATA / "eraint_uvz.nc").to_dataarray()
    for k in 4, 12:
        yield "flights", flights.to_numpy(float), k
    for k in 8, 32:
        yield "pixels", photographs.reshape(-1, 3), k
    yield "4 × 4 patches", patches.reshape(-1, 16), 8
    yield "ERA-Interim", climate.to_numpy().reshape(3, -1).T.astype(float, order="C"), 12


def compare(cases: Iterator[Case], seeds: int) -> None:
    """Times and likelihoods are medians over the seeds."""
    header("data", "rows, D, K", "streamgmm", "scikit-learn", "passes", "gain in log-likelihood")
    for library in GaussianMixture, Sklearn:
        library(2).fit(truth(2, 2, 3.0).sample(100, 0))
    for name, X, k in cases:
        results = []
        for seed in range(seeds):
            ours, model = timed(partial(GaussianMixture(k, random_state=seed).fit, X))
            theirs, peer = timed(partial(Sklearn(k, random_state=seed).fit, X))
            results.append([ours, theirs, model.n_passes_, model.lower_bound_ - peer.score(X)])
        ours, theirs, passes, gain = np.median(results, axis=0)
        shape = f"{len(X):,}, {X.shape[1]}, {k}"
        row(name, shape, f"{ours:.3g} s", f"{theirs / ours:.2g}×", f"{passes:g}", f"{gain:.2g}")


if __name__ == "__main__":
    for part, seeds in (small, 9), (real, 1):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            compare(part(), seeds)
