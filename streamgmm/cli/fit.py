"""``streamgmm fit``."""

from __future__ import annotations

import inspect
from typing import Any

from streamgmm.cli import report
from streamgmm.cli.cluster import cluster
from streamgmm.cli.locks import check_model_target, is_within
from streamgmm.cli.options import given
from streamgmm.cli.terminal import terminal
from streamgmm.estimator import GaussianMixture
from streamgmm.estimator.access import fit_showing_progress
from streamgmm.inputs.samples import open_samples, sources_of

_SAMPLE_FLAGS = list(inspect.signature(open_samples).parameters)[1:]


def run(
    inputs: tuple[str, ...],
    output: str | None,
    as_json: bool,
    plot: str | None,
    scheduler: str | None,
    workers: int | None,
    quiet: bool,
    **flags: Any,
) -> None:
    choosing = {name: flags.pop(name) for name in _SAMPLE_FLAGS}
    targets = [path for path in (output, plot, flags["checkpoint"]) if path]
    for i, path in enumerate(targets):
        if is_within(path, targets[:i]) or (path == plot and is_within(path, inputs)):
            raise ValueError(f"{path} is given for two purposes. Choose another path for one.")
    if output:
        check_model_target(output)
    if plot:
        report.check_plot_target(plot)
    with terminal(quiet) as screen:
        samples = open_samples(list(inputs), **choosing)
        model = GaussianMixture(**{"random_state": 0, **given(**flags)})
        if (scheduler or workers) and not all(each.portable for each in sources_of(samples)):
            screen.warn(
                "Workers cannot read this input, so it is fitted here. Use zarr or Parquet."
            )
        with cluster(scheduler, workers):
            fit_showing_progress(model, samples, None if quiet else screen.console)
        try:
            if output:
                model.save(output)
        finally:  # a full disk must not cost the result
            report.print_model(model, as_json, warned=screen.console.is_terminal)
        if plot:
            report.save_plot(model, plot)
        for path in filter(None, [output, plot]):
            screen.inform(f"Saved {path}")
