"""``streamgmm predict``."""

from __future__ import annotations

import os
from typing import Any

from rich.progress import track

from streamgmm.cli import writers
from streamgmm.cli.cluster import cluster
from streamgmm.cli.locks import is_within
from streamgmm.cli.options import given
from streamgmm.cli.terminal import terminal
from streamgmm.engine.predictions import Predictions
from streamgmm.estimator import load
from streamgmm.estimator.access import state_of
from streamgmm.inputs import files
from streamgmm.inputs.paths import is_zarr_folder
from streamgmm.inputs.samples import Samples, sources_of
from streamgmm.inputs.selection import Selection
from streamgmm.mixture.classes import gaussians_of, samples_for


def run(
    model: str,
    inputs: tuple[str, ...],
    output: str,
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
    writer = writers.writer_for(output)
    _check_target(output, [model], overwrite)
    asked = {
        "label": True,
        "probability": probabilities,
        "log_density": log_density,
        "tail_probability": tail_probability,
    }
    with terminal(quiet) as screen:
        fitted = load(model)
        mixture = fitted.mixture_
        flags = (state_of(fitted).source or {}).get("reading", {}) | given(**flags)
        reading: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in flags.items()
        }
        selection = Selection(**reading, expected_names=mixture.features)
        samples = samples_for(mixture, Samples(list(inputs), selection))
        sources = sources_of(samples)
        _check_target(output, [source.name for source in sources], overwrite)
        if len(sources) > 1 and any(len(getattr(each, "dims", ())) > 1 for each in sources):
            raise ValueError(
                "Predict one grid at a time: the results are written on its coordinates."
            )
        with cluster(scheduler, workers), files.replacing(output) as partial:
            outputs = [name for name, wanted in asked.items() if wanted]
            predictions = Predictions(
                samples, gaussians_of(mixture), outputs, missing or fitted.missing
            )
            results = track(
                predictions.in_order(),
                "predicting",
                len(predictions.reader.pieces),
                console=screen.console,
                transient=True,
                disable=quiet or not screen.console.is_terminal,
            )
            n_rows = n_unlabelled = 0
            with writer(str(partial), predictions) as write:
                for piece, values in results:
                    write(piece.part.region, values)
                    n_rows += len(values["label"])
                    n_unlabelled += int((values["label"] < 0).sum())
            _check_target(output, [], overwrite)
        gaps = f"; {n_unlabelled:,} have missing values and no label" if n_unlabelled else ""
        screen.inform(f"Wrote {n_rows:,} rows to {output}{gaps}.")


def _check_target(output: str, inputs: list[str], overwrite: bool) -> None:
    files.check_writable(output)
    if is_within(output, inputs):
        raise ValueError(f"Writing {output} would change an input. Choose another path.")
    if os.path.lexists(output) and not overwrite:
        raise ValueError(f"{output} exists. Choose another path, or give --overwrite.")
    if os.path.isdir(output) and not (
        output.rstrip("/").endswith(".zarr") and (is_zarr_folder(output) or not os.listdir(output))
    ):
        raise ValueError(f"{output} is a folder, and not a zarr store. It will not be replaced.")
