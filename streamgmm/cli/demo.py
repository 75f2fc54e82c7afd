"""``streamgmm demo``: fit uniform points whose weights follow a known mixture."""

from __future__ import annotations

import time
from pathlib import Path

import numpy as np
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
_HALF_WIDTH = 8.0
_CHUNK = 250_000
_MARK = {"made_by": "streamgmm demo"}


def run(output: str, rows: int) -> None:
    folder = Path(output)
    store, model_path, picture = folder / "samples.zarr", folder / "model.json", folder / "fit.png"
    if not _is_demo_store(store) and any(path.exists() for path in (store, model_path, picture)):
        raise InputError(f"{folder} has files that the demo would replace. Choose another with -o.")
    folder.mkdir(parents=True, exist_ok=True)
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


def _is_demo_store(path: Path) -> bool:
    try:
        return dict(zarr.open_group(path, mode="r").attrs) == _MARK
    except (OSError, ValueError):
        return False


def _write_store(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    with files.replacing(path) as partial:
        group = zarr.create_group(partial, attributes=dict(_MARK))
        arrays = [
            group.create_array(name, shape=(rows,), chunks=(_CHUNK,), dtype="f8")
            for name in ("x", "y", "weight")
        ]
        for start in range(0, rows, _CHUNK):
            points = rng.uniform(-_HALF_WIDTH, _HALF_WIDTH, (min(_CHUNK, rows - start), 2))
            columns = *points.T, np.exp(_TRUTH.logpdf(points))
            for array, values in zip(arrays, columns, strict=True):
                array[start : start + _CHUNK] = values


def _print_beside_truth(fitted: Mixture) -> None:
    order = linear_sum_assignment(cdist(fitted.means, _TRUTH.means))[1]
    header, *ours = text.component_table(gaussians_of(fitted), fitted.features)
    _, *truths = text.component_table(gaussians_of(_TRUTH).take(order), _TRUTH.features)
    rows = [[header[0], "", *header[1:]]]
    for fit, truth in zip(ours, truths, strict=True):
        rows += [[fit[0], "fit", *fit[1:]], ["", "truth", *truth[1:]]]
    console = report.output_console()
    console.print()
    report.print_table(console, rows, n_keys=3)
