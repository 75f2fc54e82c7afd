"""``streamgmm fit``: check the outputs, fit a model, and print and save it."""

from __future__ import annotations

import inspect
from typing import Any

from streamgmm.access import fit_showing_progress, models_of
from streamgmm.cli import pictures, report
from streamgmm.cli.cluster import cluster
from streamgmm.cli.locks import check_distinct, check_model_target
from streamgmm.cli.options import given
from streamgmm.cli.terminal import terminal
from streamgmm.core.exceptions import InputError
from streamgmm.core.model.registry import FAMILIES
from streamgmm.estimator import GaussianMixture
from streamgmm.grouped import GroupedMixture
from streamgmm.grouped.saving import is_store, not_a_grid
from streamgmm.grouped.tiles import are_cells
from streamgmm.inputs.columns.roles import feature_indices
from streamgmm.inputs.columns.selection import Selection
from streamgmm.inputs.samples import Samples, open_samples, selection_of, sources_of
from streamgmm.loading import load

_SAMPLE_FLAGS = list(inspect.signature(open_samples).parameters)[1:]  # how to read the inputs


def run(
    inputs: tuple[str, ...],
    output: str | None,
    as_json: bool,
    plot: str | None,
    plot_features: list[str] | None,
    scheduler: str | None,
    workers: int | None,
    quiet: bool,
    by: list[str] | None,
    max_groups: int | None,
    start: str | None,
    **flags: Any,
) -> None:
    """Run ``streamgmm fit``. The other ``flags`` are for reading the inputs, or the estimator."""
    reading = {name: flags.pop(name) for name in _SAMPLE_FLAGS}
    targets = [path for path in (output, plot, flags["checkpoint"]) if path]
    for i, path in enumerate(targets):
        check_distinct(path, targets[:i])
    check_distinct(plot, inputs)
    if max_groups and not by:
        raise InputError("--max-groups is for --by.")
    if output:
        check_model_target(output)
    pictures.check(plot, plot_features)
    with terminal(quiet) as screen:
        selection = selection_of(**reading, by=by)
        selection, arguments = _starting_from(start, selection, given(**flags))
        samples = Samples(list(inputs), selection)
        if plot_features:  # Report a mistyped name before the fit.
            feature_indices(plot_features, samples.features, samples.n_features)
        model: Any = GaussianMixture(**{"random_state": 0, **arguments})
        if by:
            model = GroupedMixture(model, by, **given(max_groups=max_groups))
            if output and is_store(output) and not are_cells(samples):
                raise not_a_grid(output)
        elif (scheduler or workers) and not all(each.portable for each in sources_of(samples)):
            screen.warn(
                "Workers cannot read this input, so it is fitted here. Use zarr or Parquet."
            )
        console = None if quiet else screen.console
        with cluster(scheduler, workers):
            fit_showing_progress(model, samples, console)
            if by:
                models_of(model, console)  # A lazy grid is fitted only now.
        try:
            if output:
                model.save(output)
        finally:  # Print the result even if the disk is full.
            report.print_model(model, as_json, screen.warned)
        if plot:  # With --density the features are the grid's coordinates, so no map is needed.
            mapped = None if reading["density"] else samples
            pictures.save_overview(plot, model, plot_features, mapped)
        for path in filter(None, [output, plot]):
            screen.inform(f"Saved {path}")


def _starting_from(
    path: str | None, selection: Selection, arguments: dict[str, Any]
) -> tuple[Selection, dict[str, Any]]:
    """Return the selection and the estimator's arguments, adapted to the model of --start."""
    if not path:
        if "fixed" in arguments:
            raise InputError("--fixed needs --start, for the values.")
        return selection, arguments
    if not isinstance(model := load(path), GaussianMixture):
        raise InputError(f"--start takes a single model, and {path} is not one.")
    own = model.covariance_type_
    asked = arguments.get("covariance_type", own)
    if FAMILIES.get(str(asked), FAMILIES[own]).nearest != FAMILIES[own].nearest:
        raise InputError(f"{path} has {own} covariances, which cannot start {asked} ones.")
    inits = {
        f"{name}_init": getattr(model, f"{name}_") for name in ("weights", "means", "precisions")
    }
    form = {"covariance_type": own, "background": model.background_weight_ > 0}
    return selection.for_model(model.mixture_.features, {}), inits | form | arguments
