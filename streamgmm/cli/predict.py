"""``streamgmm predict``."""

from __future__ import annotations

import importlib
import math
import os
from typing import Any

from rich.progress import Progress

from streamgmm.cli.cluster import cluster
from streamgmm.cli.terminal import terminal
from streamgmm.cli.writers.job import Job
from streamgmm.cli.writers.kept import Kept
from streamgmm.cli.writers.layout import Layout, extent_of
from streamgmm.cli.writers.targets import Target
from streamgmm.engine.predictions import Predictions
from streamgmm.estimator import load
from streamgmm.inputs import remote
from streamgmm.inputs.samples import Samples, sources_of
from streamgmm.inputs.selection import Selection
from streamgmm.mixture.classes import gaussians_of, reading_for, samples_for

# By suffix: a module of ``writers/``, and its function.
_WRITERS = {
    ".zarr": ("zarr", "zarr"),
    ".nc": ("netcdf", "netcdf"),
    ".parquet": ("tables", "parquet"),
    ".pq": ("tables", "parquet"),
    ".csv": ("tables", "csv"),
}


def run(
    model: str,
    inputs: tuple[str, ...],
    output: str,
    keep: list[str] | None,
    probabilities: bool,
    log_density: bool,
    tail_probability: bool,
    overwrite: bool,
    missing: str | None,
    scheduler: str | None,
    workers: int | None,
    quiet: bool,
    **flags: Any,
) -> None:
    if (suffix := os.path.splitext(output.rstrip("/"))[1].lower()) not in _WRITERS:
        raise ValueError(
            f"Cannot tell a format from {output}. End it with .zarr, .parquet, .csv or .nc."
        )
    module, function = _WRITERS[suffix]
    write = getattr(importlib.import_module(f"streamgmm.cli.writers.{module}"), function)
    target = Target(output.removeprefix("file://"), overwrite, flags["storage_options"])
    target.check([model])
    asked = {
        "label": True,
        "probability": probabilities,
        "log_density": log_density,
        "tail_probability": tail_probability,
    }
    outputs = [name for name, wanted in asked.items() if wanted]
    with terminal(quiet) as screen:
        fitted = load(model)
        mixture = fitted.mixture_
        selection = Selection.of(**flags).for_model(mixture.features, reading_for(mixture))
        samples = samples_for(mixture, Samples(list(inputs), selection))
        sources = sources_of(samples)
        target.check([source.name for source in sources])
        layout = Layout() if module == "tables" else Layout.of(sources)
        kept = Kept(sources, keep or [], layout, outputs, module == "tables")
        is_shown = not quiet and screen.console.is_terminal
        with (
            cluster(scheduler, workers),
            target.replacing() as partial,
            Progress(console=screen.console, transient=True, disable=not is_shown) as bar,
        ):
            gaussians, task = gaussians_of(mixture), bar.add_task("predicting", total=1)
            predictions = Predictions(samples, gaussians, outputs, missing or fitted.missing, kept)
            job = Job(predictions, layout, kept, target.options, lambda by: bar.advance(task, by))
            write(partial, job)
        count, n_rows = job.n_unlabelled, math.prod(extent_of(job.boxes))
        gaps = f"; {count:,} have missing values and no label" if count else ""
        screen.inform(f"Wrote {n_rows:,} rows to {remote.redact(output)}{gaps}.")
