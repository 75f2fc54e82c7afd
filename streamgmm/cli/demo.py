"""``streamgmm demo``: fit points that are weighted by a known mixture, or simulate three pumps."""

from __future__ import annotations

import time
from pathlib import Path

import numpy as np
import pandas as pd
import zarr
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from streamgmm.access import fit_showing_progress
from streamgmm.cli import pictures, report
from streamgmm.cli.locks import check_model_target
from streamgmm.cli.terminal import say, terminal
from streamgmm.core.exceptions import InputError
from streamgmm.estimator import GaussianMixture
from streamgmm.inputs.samples import open_samples
from streamgmm.io import files
from streamgmm.mixture import text
from streamgmm.mixture.classes import Mixture, gaussians_of
from streamgmm.plot.overviews import beside_truth

_TRUTH = Mixture(
    [0.2, 0.35, 0.15, 0.3],
    [[-3.0, -2.0], [-1.0, 2.0], [1.5, -2.5], [3.0, 1.0]],
    [
        [[0.5, 0.3], [0.3, 0.8]],
        [[1.5, -0.6], [-0.6, 0.7]],
        [[1.0, 0.0], [0.0, 0.15]],
        [[0.6, 0.5], [0.5, 1.4]],
    ],
    features=["x", "y"],
)
_HALF_WIDTH = 8.0  # The points fill a square that reaches this far from the origin.
_CHUNK_ROWS = 250_000
_DEMO_ATTRIBUTES = {"made_by": "streamgmm demo"}
_SECONDS, _START = 3600, "2026-01-05 08:00"
_HEADER = "time,pump,flow,current,temperature\n"
_STORY = """\
Three simulated pumps send a row a second, for an hour. Three things go wrong:
  08:20  pump-2 clogs for five minutes: its flow is too low for its current.
  08:35  pump-3's thermometer sticks for three minutes.
  08:50  pump-1 stops sending for two minutes.
"""


def run(output: str, rows: int) -> None:
    """Write a store of uniform points, fit it, and print the fit beside the truth."""
    folder = Path(output)
    store, model_path, picture = folder / "samples.zarr", folder / "model.json", folder / "fit.png"
    _make_folder(output, [store, model_path, picture], _is_demo_store(store))
    check_model_target(str(model_path))
    with terminal() as screen:
        screen.inform(f"Writing {rows:,} uniform points to {store}, weighted by a known mixture.")
        _write_store(store, rows)
        began = time.perf_counter()
        model = GaussianMixture(_TRUTH.n_components, random_state=0)
        fit_showing_progress(model, open_samples(store, weights="weight"), screen.console)
        seconds = time.perf_counter() - began
        _print_beside_truth(model.mixture_)
        print(f"Fitted {rows:,} weighted rows in {model.n_passes_} passes and {seconds:.1f} s.")
        model.save(model_path)
        pictures.save(str(picture), beside_truth(model, _TRUTH))
        say(report.output_console(), f"Saved {picture} and {model_path}. By hand:")
        print(f"  streamgmm fit {store} --weights weight -k {_TRUTH.n_components}")


def write_pumps(output: str) -> list[str]:
    """Write the pumps' readings, and return the arguments of the command that monitors them."""
    path, picture = Path(output) / "pumps.csv", Path(output) / "alarms.png"
    is_ours = path.is_file() and path.read_bytes().startswith(f"{_HEADER}{_START}".encode())
    _make_folder(output, [path, picture], is_ours)
    with files.replacing(path) as partial:
        _pump_readings().to_csv(partial, index=False, lineterminator="\n")
    arguments = [str(path), "--by", "pump", "--time", "time", "--plot", str(picture)]
    print(f"{_STORY}\n  streamgmm monitor {' '.join(arguments)}\n")
    return arguments


def _make_folder(folder: str, outputs: list[Path], are_ours: bool) -> None:
    """Make the folder. Refuse to replace ``outputs`` that an earlier demo did not write."""
    if not are_ours and any(path.exists() for path in outputs):
        raise InputError(f"{folder} has files that the demo would replace. Choose another with -o.")
    Path(folder).mkdir(parents=True, exist_ok=True)


def _is_demo_store(path: Path) -> bool:
    """Return whether an earlier demo wrote this store, so that it may be replaced."""
    try:
        return dict(zarr.open_group(path, mode="r").attrs) == _DEMO_ATTRIBUTES
    except (OSError, ValueError):
        return False


def _write_store(path: Path, rows: int) -> None:
    """Write uniform random points, each weighted by the density of the true mixture."""
    rng = np.random.default_rng(0)
    with files.replacing(path) as partial:
        group = zarr.create_group(partial, attributes=dict(_DEMO_ATTRIBUTES))
        arrays = [
            group.create_array(name, shape=(rows,), chunks=(_CHUNK_ROWS,), dtype="f8")
            for name in ("x", "y", "weight")
        ]
        for start in range(0, rows, _CHUNK_ROWS):
            points = rng.uniform(-_HALF_WIDTH, _HALF_WIDTH, (min(_CHUNK_ROWS, rows - start), 2))
            columns = *points.T, np.exp(_TRUTH.logpdf(points))
            for array, values in zip(arrays, columns, strict=True):
                array[start : start + _CHUNK_ROWS] = values


def _print_beside_truth(fitted: Mixture) -> None:
    """Print each fitted component above the true component that matches it."""
    order = linear_sum_assignment(cdist(fitted.means, _TRUTH.means))[1]
    header, *ours = text.component_table(gaussians_of(fitted), fitted.features)
    _, *truths = text.component_table(gaussians_of(_TRUTH).take(order), _TRUTH.features)
    rows = [[header[0], "", *header[1:]]]
    for fit, truth in zip(ours, truths, strict=True):
        rows += [[fit[0], "fit", *fit[1:]], ["", "truth", *truth[1:]]]
    console = report.output_console()
    console.print()
    report.print_table(console, rows, n_keys=3)


def _pump_readings() -> pd.DataFrame:
    """Return an hour of readings, with the faults that ``_STORY`` lists."""
    rng, second = np.random.default_rng(0), np.arange(_SECONDS)
    pumps = []
    for number in 1, 2, 3:
        load = np.sin(second / 7 + number) + rng.normal(0, 0.4, _SECONDS)
        warming = 55 - 15 * np.exp(-second / 2000) + rng.normal(0, 0.02, _SECONDS).cumsum()
        columns = {
            "time": pd.date_range(_START, periods=_SECONDS, freq="s"),
            "pump": f"pump-{number}",
            "flow": 120 + 10 * load + rng.normal(0, 0.5, _SECONDS),
            "current": 8 + load + rng.normal(0, 0.05, _SECONDS),
            "temperature": warming,
        }
        pumps.append(pd.DataFrame(columns))
    pumps[1].loc[1200:1499, "flow"] -= 6
    pumps[2].loc[2100:2279, "temperature"] = pumps[2].temperature[2100]
    pumps[0] = pumps[0].drop(range(3000, 3120))
    digits = {"flow": 1, "current": 2, "temperature": 3}
    return pd.concat(pumps).sort_values("time", kind="stable").round(digits)
