"""A model for each group: cells beside scikit-learn, a real table, and growth with their number."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.mixture import GaussianMixture as Sklearn

from benchmarks.common import header, measured, row, scratch, timed
from benchmarks.datasets import DATA
from streamgmm import GaussianMixture, GroupedMixture, open_samples

STEPS = 2000


def regimes(rng: np.random.Generator, shape: tuple[int, ...]) -> Any:
    """Two Gaussians, from one to eight sds apart."""
    is_warm = rng.random((STEPS, *shape)) < rng.uniform(0.3, 0.7, shape)
    return rng.normal(0, rng.uniform(1, 2, shape), is_warm.shape) + is_warm * rng.uniform(
        2, 8, shape
    )


def seasons(rng: np.random.Generator, shape: tuple[int, ...]) -> Any:
    """A yearly wave under noise, which is no mixture of Gaussians."""
    wave = np.sin(2 * np.pi * np.arange(STEPS) / 365)
    return np.multiply.outer(wave, rng.uniform(2, 10, shape)) + rng.normal(0, 2, (STEPS, *shape))


def write_grid(path: Path, values: Callable[..., Any], shape: tuple[int, int]) -> str:
    field = xr.DataArray(values(np.random.default_rng(0), shape), dims=("time", "y", "x"), name="t")
    field.chunk(y=10).to_zarr(path, mode="w")
    return str(path)


def ours(store: str) -> Any:
    grouped = GroupedMixture(GaussianMixture(2, random_state=0), by=["y", "x"])
    return grouped.fit(xr.open_zarr(store)).to_xarray().log_likelihood.to_numpy()


def theirs(store: str) -> Any:
    def of_cell(series: Any) -> float:
        return float(Sklearn(2, random_state=0).fit(series[:, None]).lower_bound_)

    options = {"vectorize": True, "dask": "parallelized", "output_dtypes": [float]}
    field = xr.open_zarr(store).t.chunk(time=-1)
    return xr.apply_ufunc(of_cell, field, input_core_dims=[["time"]], **options).to_numpy()


def cells() -> None:
    """scikit-learn's likelihood is that before its last step, as scoring would add to its time."""
    header("10,000 cells × 2,000 steps, K=2", "streamgmm", "scikit-learn", "mean gain", "least")
    with scratch(1) as folder:
        ours(write_grid(folder / "warm.zarr", regimes, (2, 2)))
        for values in regimes, seasons:
            store = write_grid(folder / "grid.zarr", values, (100, 100))
            (seconds, mine), (other, peer) = (
                timed(partial(each, store)) for each in (ours, theirs)
            )
            gains = (f"{each:.1e}" for each in ((mine - peer).mean(), (mine - peer).min()))
            row(
                values.__name__,
                f"{seconds:.1f} s",
                f"{other / seconds:.1f}× ({other:.0f} s)",
                *gains,
            )


def flights() -> None:
    header("flights by origin, K=4", "groups", "reads", "time")
    source = open_samples(DATA / "flights-3m.parquet", ["delay", "distance"])
    for memory in "512MB", "32MB":
        grouped = GroupedMixture(GaussianMixture(4, random_state=0, sample_memory=memory), "origin")
        seconds, _ = timed(partial(grouped.fit, source))
        row(f"sample_memory={memory}", len(grouped.models_), grouped.n_passes_, f"{seconds:.0f} s")


def growth() -> None:
    """Whole commands, start-up included."""
    header("K=2", "1,000 groups", "10,000 groups", "time, ratio", "memory, ratio")
    results: dict[str, list[Any]] = {}
    for count in 1000, 10_000:
        with scratch(2) as folder:
            store = write_grid(folder / "grid.zarr", regimes, (count // 100, 100))
            values = xr.open_zarr(store).t[:500].to_numpy().reshape(-1)
            table = pd.DataFrame({"sensor": np.arange(len(values)) % count, "t": values})
            table.to_parquet(folder / "t.parquet")
            table.to_csv(folder / "t.csv", index=False, float_format="%.6f")
            commands = {
                "cells of 2,000 steps": ["fit", store, "--by", "y,x"],
                "a table, 500 rows a key": ["fit", folder / "t.parquet", "--by", "sensor"],
                "streams, 500 rows a key": [
                    *("stream", folder / "t.csv", "--by", "sensor", "--state", folder / "s.json"),
                    *("--save-every", 10**9, "--save-interval", 1e9),
                ],
            }
            for name, command in commands.items():
                results.setdefault(name, []).append(measured(*command, "-k", 2, "-q")[:2])
    for name, (few, many) in results.items():
        figures = (f"{seconds:.0f} s, {megabytes:.0f} MB" for seconds, megabytes in (few, many))
        row(name, *figures, *(f"{b / a:.1f}" for a, b in zip(few, many, strict=True)))


if __name__ == "__main__":
    for part in cells, flights, growth:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
