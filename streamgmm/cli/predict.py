"""``streamgmm predict``: apply a saved model to every row, and write the results."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

from rich.progress import Progress

from streamgmm.access import grouped_state_of, prepare_prediction
from streamgmm.cli import pictures
from streamgmm.cli.cluster import cluster
from streamgmm.cli.locks import check_distinct
from streamgmm.cli.terminal import terminal
from streamgmm.cli.writers.files import FILE_WRITERS
from streamgmm.cli.writers.job import OutputJob
from streamgmm.cli.writers.kept import KeptColumns
from streamgmm.cli.writers.layout import OutputLayout
from streamgmm.cli.writers.targets import OutputPath
from streamgmm.core.exceptions import InputError
from streamgmm.engine.predictions import DENOISED, BlockPredictor, Predictions, Predictor
from streamgmm.estimator import GaussianMixture
from streamgmm.grouped import GroupedMixture
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.samples import Samples, reading_of, sources_of
from streamgmm.io import remote, system
from streamgmm.loading import load
from streamgmm.mixture.classes import components_of, reading_for, samples_for
from streamgmm.monitor import Monitor

# Each of these flags adds results to the label, which is always written.
_RESULTS_OF_FLAG = {
    "probabilities": ["probability"],
    "log_density": ["log_density"],
    "tail_probability": ["tail_probability"],
    "denoise": list(DENOISED),
}


def run(
    model: str,
    inputs: tuple[str, ...],
    output: str,
    keep: list[str] | None,
    plot: str | None,
    plot_features: list[str] | None,
    overwrite: bool,
    missing: str | None,
    scheduler: str | None,
    workers: int | None,
    quiet: bool,
    **flags: Any,
) -> None:
    """Run ``streamgmm predict``. The other ``flags`` choose results, or say how to read inputs."""
    if (suffix := system.suffix_of(output)) not in (".zarr", *FILE_WRITERS):
        raise InputError(
            f"Cannot tell a format from {output}. End it with .zarr, .parquet, .csv or .nc."
        )
    target = OutputPath(system.without_file_scheme(output), overwrite, flags["storage_options"])
    target.check([model])
    pictures.check(plot, plot_features)
    check_distinct(plot, [model, output, *inputs])
    if flags["denoise"] and not missing:
        missing = "marginalize"
    outputs = (
        "label",
        *(name for flag in _RESULTS_OF_FLAG if flags.pop(flag) for name in _RESULTS_OF_FLAG[flag]),
    )
    with terminal(quiet) as screen:
        if isinstance(loaded := load(model), Monitor):
            raise InputError(f"{model} is a monitor. It judges rows with: streamgmm monitor.")
        samples, predictor = _prepare(loaded, list(inputs), Selection.of(**flags), outputs, missing)
        if (fitted_with := reading_of(samples).get("errors")) and flags["errors"] is None:
            names = ",".join(map(str, fitted_with))
            screen.warn(f"The rows are taken as exact. The fit had --errors {names}.")
        sources, is_table = sources_of(samples), suffix not in (".zarr", ".nc")
        target.check([source.name for source in sources])
        layout = OutputLayout() if is_table else OutputLayout.of(sources)
        kept = KeptColumns(sources, keep or [], layout, outputs, is_table)
        is_shown = not quiet and screen.console.is_terminal
        with (
            cluster(scheduler, workers),
            target.replacing() as path,
            Progress(console=screen.console, transient=True, disable=not is_shown) as bar,
        ):
            advance = partial(bar.advance, bar.add_task("predicting", total=1))
            job = OutputJob(Predictions(samples, predictor, kept), layout, kept, advance)
            if suffix == ".zarr":
                from streamgmm.cli.writers.zarr import write_zarr

                write_zarr(path, job, target.options if remote.is_url(path) else None)
            else:
                FILE_WRITERS[suffix](path, job)
        n_rows = math.prod(job.shape)
        rest = f"; {job.n_unlabelled:,} {_why_unlabelled(loaded)}" if job.n_unlabelled else ""
        screen.inform(f"Wrote {n_rows:,} rows to {remote.redact(output)}{rest}.")
        if plot:
            pictures.save_overview(plot, loaded, plot_features, samples)
            screen.inform(f"Saved {plot}")


def _why_unlabelled(model: GaussianMixture | GroupedMixture) -> str:
    """Return the words that explain why some rows got the label -1, for the final message."""
    estimator = model.estimator if isinstance(model, GroupedMixture) else model
    if estimator.background:
        return "are background, or have no label"
    if isinstance(model, GroupedMixture):
        return "have missing values, or no model, and no label"
    return "have missing values and no label"


def _prepare(
    model: GaussianMixture | GroupedMixture,
    inputs: list[str],
    asked: Selection,
    outputs: tuple[str, ...],
    missing: str | None,
) -> tuple[Samples, BlockPredictor]:
    """Open the inputs as the model's fit did, and return them with the model's predictor."""
    if isinstance(model, GroupedMixture):
        state = grouped_state_of(model)
        selection = replace(asked.for_model(state.features, state.reading), by=state.by)
        return prepare_prediction(model, Samples(inputs, selection), outputs, missing)
    mixture = model.mixture_
    samples = Samples(inputs, asked.for_model(mixture.features, reading_for(mixture)))
    predictor = Predictor(outputs, missing or model.missing, components_of(mixture))
    return samples_for(mixture, samples), predictor
