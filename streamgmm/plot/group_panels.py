"""Draws the models of many groups: as maps, or with a small panel for each group."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.figure import Figure

from streamgmm.access import grouped_state_of, models_of
from streamgmm.core.exceptions import InputError
from streamgmm.grouped import GroupedMixture
from streamgmm.grouped.keyed_fit import N_SHOWN
from streamgmm.inputs.columns.roles import feature_indices
from streamgmm.mixture.classes import labels_of
from streamgmm.mixture.text import feature_labels, printable, shortened
from streamgmm.plot.maps import draw_cells, map_dimensions
from streamgmm.plot.palette import colour_of, legend_entry
from streamgmm.plot.scene import Scene

NewFigure = Callable[[tuple[float, float]], Figure]  # it is given the size in inches
_MOST_MAPPED, _MOST_LISTED = 6, 12  # the most components that get maps, and that a legend lists


def draw_groups(
    model: GroupedMixture, features: Sequence[str | int] | None, new_figure: NewFigure
) -> Figure:
    """Draw maps of one feature if the keys are two dimensions of a grid, or else panels."""
    models_of(model)  # this fits a lazy grid, without showing progress
    state, first = grouped_state_of(model), next(iter(model.models_.values()), None)
    if first is None:
        raise InputError("No group has a model yet, so there is nothing to draw.")
    labels = feature_labels(labels_of(first.mixture_), state.n_features)
    is_map = state.coordinates is not None and len(state.by) == 2
    most = 1 if is_map else 2
    chosen = list(range(state.n_features)[:most])
    if features is not None:
        chosen = feature_indices(features, state.features, state.n_features)
    if len(chosen) > most:
        raise InputError(f"These groups can be drawn with at most {most} of their features.")
    if is_map:
        return _draw_maps(model, chosen[0], labels[chosen[0]], new_figure)
    return _draw_panels(model, chosen, new_figure)


def _draw_maps(model: GroupedMixture, j: int, label: str, new_figure: NewFigure) -> Figure:
    """Draw a row for each component: its weight, and its mean and sd in feature ``j``."""
    dataset, (up, across) = model.to_xarray(), map_dimensions(grouped_state_of(model).dims)
    n_rows = min(count := dataset.sizes["component"], _MOST_MAPPED)
    figure = new_figure((13.0, 2.7 * n_rows + 0.5))
    axes = figure.subplots(n_rows, 3, squeeze=False, sharex=True, sharey=True)
    columns = {
        "weight": (dataset.weights, "Greens"),
        f"mean of {label}": (dataset.means.isel(feature=j), "viridis"),
        f"sd of {label}": (dataset.covariances.isel(feature=j, feature_2=j) ** 0.5, "magma"),
    }
    for column, (name, (values, colours)) in zip(axes.T, columns.items(), strict=True):
        values = values.transpose("component", up, across)[:n_rows].compute()
        low, high = (0, 1) if name == "weight" else np.nanpercentile(values, [0.5, 99.5])
        for k, ax in enumerate(column):
            mesh = draw_cells(ax, values[k], cmap=colours, vmin=low, vmax=high)
            ax.set_facecolor("0.8")
            ax.set_title(f"component {k}: {name}", fontsize="medium", parse_math=False)
            ax.label_outer()
        figure.colorbar(mesh, ax=column, aspect=15 * n_rows)
    if count > n_rows:
        figure.suptitle(f"The first {n_rows} of {count} components")
    if dataset.weights.isnull().any():
        figure.supxlabel("Grey: no model, or no such component.", fontsize="small")
    return figure


def _draw_panels(model: GroupedMixture, chosen: list[int], new_figure: NewFigure) -> Figure:
    """Draw each of the first groups in a panel of its own."""
    state, shown = grouped_state_of(model), dict(itertools.islice(model.models_.items(), N_SHOWN))
    n_columns = min(math.ceil(math.sqrt(1.5 * len(shown))), len(shown))
    n_rows = math.ceil(len(shown) / n_columns)
    figure = new_figure((max(2.5 * n_columns + 2.3, 6.5), max(2.1 * n_rows + 0.8, 3.8)))
    for number, (key, estimator) in enumerate(shown.items(), start=1):
        picture = Scene(estimator, features=chosen).picture
        picture.draw_on(ax := figure.add_subplot(n_rows, n_columns, number))
        across, up = ax.get_xlabel(), ax.get_ylabel()
        ax.set(xlabel="", ylabel="")
        parts = map(str, key if isinstance(key, tuple) else [key])
        ax.set_title(shortened(", ".join(parts)), fontsize="medium", parse_math=False)
        ax.tick_params(labelsize="small")
        ax.locator_params(nbins=4)
    listed = range(min(max(each.n_components_ for each in shown.values()), _MOST_LISTED))
    entries = [legend_entry(f"component {k}", color=colour_of(k), linewidth=2) for k in listed]
    entries += [*picture.legend_entries, legend_entry("bolder is heavier")]
    figure.legend(handles=entries, loc="outside right center", fontsize="small", frameon=False)
    figure.supxlabel(across, parse_math=False)
    figure.supylabel(up, parse_math=False)
    title = f"By {', '.join(state.key_names)}"
    if (count := len(models_of(model))) > len(shown):
        title += f": {len(shown)} of {count:,}"
    if len(chosen) < state.n_features:
        title += f"; {len(chosen)} of {state.n_features} features"
    figure.suptitle(printable(title), parse_math=False)
    return figure
