"""Tables and grids of several groups."""

import numpy as np
import pandas as pd
import xarray as xr

from streamgmm import GaussianMixture, GroupedMixture
from streamgmm.batch.candidate import EvaluateJob
from streamgmm.batch.model_selection import ModelSelection
from tests.helpers import problem


def table(seed=0, sizes=(300, 200, 400), kind="full", keys="abc", spread=3.0):
    """Interleaved rows, each group's from a mixture of its own; and the first of those."""
    problems = [problem(seed + i, n, 2, 2, kind, spread) for i, n in enumerate(sizes)]
    rows = np.vstack([np.c_[X, w] for X, w, _ in problems])
    frame = pd.DataFrame(rows, columns=["x", "y", "w"]).assign(key=np.repeat(list(keys), sizes))
    order = np.random.default_rng(seed).permutation(len(frame))
    return frame.iloc[order].reset_index(drop=True), problems[0][2]


def field(seed=0, shape=(4, 5), steps=300):
    """Two regimes in each cell, and a corner of land."""
    rng = np.random.default_rng(seed)
    is_warm = rng.random((steps, *shape)) < rng.uniform(0.3, 0.7, shape)
    values = rng.normal(size=is_warm.shape) + is_warm * rng.uniform(3, 8, shape)
    values[:, 0, 0] = np.nan
    coordinates = {
        "time": np.datetime64("2020-01-01", "ns") + np.arange(steps) * np.timedelta64(1, "D"),
        "lat": ("lat", np.float32(np.arange(shape[0]) / 10), {"units": "degrees_north"}),
        "lon": np.arange(shape[1]) * 30,
    }
    return xr.Dataset({"t": (("time", "lat", "lon"), values)}, coordinates)


def grouped(by="key", k=2, max_groups=100_000, **arguments):
    estimator = GaussianMixture(**{"n_components": k, "random_state": 0} | arguments)
    return GroupedMixture(estimator, by, max_groups=max_groups)


def break_fits(monkeypatch, error, stage="search"):
    """Make the search, or else a pass, raise ``error`` for a group with values above 500."""
    search, evaluate = ModelSelection.initial_candidates, EvaluateJob.__call__

    def check(rows):
        if rows.locations.max() > 500:
            raise error

    def broken_search(self, *arguments):
        check(self.survey.rows)
        return search(self, *arguments)

    def broken_pass(self, rows, positions):
        check(rows)
        return evaluate(self, rows, positions)

    if stage == "search":
        monkeypatch.setattr(ModelSelection, "initial_candidates", broken_search)
    else:
        monkeypatch.setattr(EvaluateJob, "__call__", broken_pass)


def alone(model, rows, method="fit"):
    """The same estimator on one group's rows."""
    estimator = GaussianMixture(**model.estimator.get_params() | {"checkpoint": None})
    return getattr(estimator, method)(rows[["x", "y"]], sample_weight=rows.get("w"))
