"""``streamgmm predict``."""

from __future__ import annotations

import importlib
import math
from dataclasses import replace
from typing import Any

from rich.progress import Progress

from streamgmm.access import grouped_state_of, matched, predictor_of
from streamgmm.cli import pictures
from streamgmm.cli.cluster import cluster
from streamgmm.cli.locks import is_within
from streamgmm.cli.terminal import terminal
from streamgmm.cli.writers.job import Job
from streamgmm.cli.writers.kept import Kept
from streamgmm.cli.writers.layout import Layout, extent_of
from streamgmm.cli.writers.targets import Target
from streamgmm.core.exceptions import InputError
from streamgmm.engine.predictions import DENOISED, BlockPredictor, Predictions, Predictor
from streamgmm.estimator import GaussianMixture
from streamgmm.grouped import GroupedMixture
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.samples import Samples, reading_of, sources_of
from streamgmm.io import remote, system
from streamgmm.loading import load
from streamgmm.mixture.classes import gaussians_of, reading_for, samples_for
from streamgmm.monitor import Monitor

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
    denoise: bool,
    plot: str | None,
    plot_features: list[str] | None,
    overwrite: bool,
    missing: str | None,
    scheduler: str | None,
    workers: int | None,
    quiet: bool,
    **flags: Any,
) -> None:
    if (suffix := system.suffix_of(output)) not in _WRITERS:
        raise InputError(
            f"Cannot tell a format from {output}. End it with .zarr, .parquet, .csv or .nc."
        )
    module, function = _WRITERS[suffix]
    write = getattr(importlib.import_module(f"streamgmm.cli.writers.{module}"), function)
    target = Target(system.without_file_scheme(output), overwrite, flags["storage_options"])
    target.check([model])
    pictures.check(plot, plot_features)
    if plot and is_within(plot, [model, output, *inputs]):
        raise InputError(f"{plot} is given for two purposes. Choose another path for one.")
    asked = {
        "label": True,
        "probability": probabilities,
        "log_density": log_density,
        "tail_probability": tail_probability,
        **dict.fromkeys(DENOISED, denoise),
    }
    outputs = tuple(name for name, wanted in asked.items() if wanted)
    if denoise and not missing:
        missing = "marginalize"
    with terminal(quiet) as screen:
        if isinstance(loaded := load(model), Monitor):
            raise InputError(f"{model} is a monitor. It judges rows with: streamgmm monitor.")
        selection = Selection.of(**flags)
        samples, predictor = _prepared(loaded, list(inputs), selection, outputs, missing)
        if (fitted_with := reading_of(samples).get("errors")) and flags["errors"] is None:
            names = ",".join(map(str, fitted_with))
            screen.warn(f"The rows are taken as exact. The fit had --errors {names}.")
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
            task = bar.add_task("predicting", total=1)
            predictions = Predictions(samples, predictor, kept)
            job = Job(predictions, layout, kept, target.options, lambda by: bar.advance(task, by))
            write(partial, job)
        n_rows = math.prod(extent_of(job.boxes))
        gaps = f"; {job.n_unlabelled:,} {_why_unlabelled(loaded)}" if job.n_unlabelled else ""
        screen.inform(f"Wrote {n_rows:,} rows to {remote.redact(output)}{gaps}.")
        if plot:
            pictures.save_overview(plot, loaded, plot_features, samples)
            screen.inform(f"Saved {plot}")


def _why_unlabelled(model: GaussianMixture | GroupedMixture) -> str:
    estimator = model.estimator if isinstance(model, GroupedMixture) else model
    if estimator.background:
        return "are background, or have no label"
    if isinstance(model, GroupedMixture):
        return "have missing values, or no model, and no label"
    return "have missing values and no label"


def _prepared(
    model: GaussianMixture | GroupedMixture,
    inputs: list[str],
    asked: Selection,
    outputs: tuple[str, ...],
    missing: str | None,
) -> tuple[Samples, BlockPredictor]:
    if isinstance(model, GroupedMixture):
        state = grouped_state_of(model)
        samples = Samples(
            inputs, replace(asked.for_model(state.features, state.reading), by=state.by)
        )
        return matched(model, samples), predictor_of(model, outputs, missing)
    mixture = model.mixture_
    samples = Samples(inputs, asked.for_model(mixture.features, reading_for(mixture)))
    predictor = Predictor(outputs, missing or model.missing, gaussians_of(mixture))
    return samples_for(mixture, samples), predictor
