"""Drawing the models of many groups: as maps, or as small multiples."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamgmm.access import grouped_state_of, models_of
from streamgmm.core.exceptions import InputError
from streamgmm.grouped import GroupedMixture
from streamgmm.grouped.keyed_fit import N_SHOWN
from streamgmm.inputs.columns.roles import places_of
from streamgmm.mixture.classes import labels_of
from streamgmm.mixture.text import feature_labels, printable, shortened
from streamgmm.plot.maps import draw_cells, upward_and_across
from streamgmm.plot.palette import colour_of, note
from streamgmm.plot.scene import Scene

_MOST_MAPPED, _MOST_LISTED = 6, 12  # components


class GroupScene:
    """``features`` are those to draw: one on maps, and one or two in small multiples."""

    def __init__(self, model: GroupedMixture, features: Sequence[str | int] | None) -> None:
        if not isinstance(model, GroupedMixture):
            raise TypeError("plot.groups draws a GroupedMixture. For one model, use plot.mixture.")
        self._model, self._models, state = model, models_of(model), grouped_state_of(model)
        self._shown = dict(itertools.islice(model.models_.items(), N_SHOWN))
        if not self._shown:
            raise InputError("No group has a model yet, so there is nothing to draw.")
        first = next(iter(self._shown.values())).mixture_
        self._labels = feature_labels(labels_of(first), first.n_features)
        self._is_map = state.grid is not None and len(state.by) == 2
        most = 1 if self._is_map else 2
        self._chosen = list(range(first.n_features)[:most])
        if features is not None:
            self._chosen = places_of(features, first.features, first.n_features)
        if len(self._chosen) > most:
            raise InputError(f"These groups can be drawn with at most {most} of their features.")
        if self._is_map:
            self._shape = min(self._models.n_components, _MOST_MAPPED), 3
            self.size = 13.0, 2.7 * self._shape[0] + 0.5
        else:
            across = min(math.ceil(math.sqrt(1.5 * len(self._shown))), len(self._shown))
            self._shape = math.ceil(len(self._shown) / across), across
            self.size = max(2.5 * across + 2.3, 6.5), max(2.1 * self._shape[0] + 0.8, 3.8)

    def draw(self, figure: Any) -> Any:
        axes = figure.subplots(
            *self._shape, squeeze=False, sharex=self._is_map, sharey=self._is_map
        )
        if self._is_map:
            self._maps(figure, axes)
        else:
            self._multiples(figure, axes)
        return figure

    def _maps(self, figure: Any, axes: Any) -> None:
        dataset, (j,) = self._model.to_xarray(), self._chosen
        up, across = upward_and_across(grouped_state_of(self._model).dims)
        panels = {
            "weight": (dataset.weights, "Greens"),
            f"mean of {self._labels[j]}": (dataset.means.isel(feature=j), "viridis"),
            f"sd of {self._labels[j]}": (
                dataset.covariances.isel(feature=j, feature_2=j) ** 0.5,
                "magma",
            ),
        }
        for column, (name, (values, colours)) in zip(axes.T, panels.items(), strict=True):
            values = values.transpose("component", up, across)[: len(column)].compute()
            low, high = (0, 1) if name == "weight" else np.nanpercentile(values, [0.5, 99.5])
            for k, ax in enumerate(column):
                mesh = draw_cells(ax, values[k], cmap=colours, vmin=low, vmax=high)
                ax.set_facecolor("0.8")
                ax.set_title(f"component {k}: {name}", fontsize="medium", parse_math=False)
                ax.label_outer()
            figure.colorbar(mesh, ax=column, aspect=15 * len(column))
        if (count := self._models.n_components) > len(axes):
            figure.suptitle(f"The first {len(axes)} of {count} components")
        if dataset.weights.isnull().any():
            figure.supxlabel("Grey: no model, or no such component.", fontsize="small")

    def _multiples(self, figure: Any, axes: Any) -> None:
        for ax, (key, estimator) in zip(axes.flat, self._shown.items(), strict=False):
            picture = Scene(estimator, features=self._chosen).picture
            picture.draw_on(ax)
            across, up = ax.get_xlabel(), ax.get_ylabel()
            ax.set(xlabel="", ylabel="")
            parts = map(str, key if isinstance(key, tuple) else [key])
            ax.set_title(shortened(", ".join(parts)), fontsize="medium", parse_math=False)
            ax.tick_params(labelsize="small")
            ax.locator_params(nbins=4)
        for ax in axes.flat[len(self._shown) :]:
            ax.remove()
        count = min(max(each.n_components_ for each in self._shown.values()), _MOST_LISTED)
        entries = [note(f"component {k}", color=colour_of(k), linewidth=2) for k in range(count)]
        entries += [*picture.notes, note("bolder is heavier")]
        figure.legend(handles=entries, loc="outside right center", fontsize="small", frameon=False)
        figure.supxlabel(across, parse_math=False)
        figure.supylabel(up, parse_math=False)
        by, count = ", ".join(grouped_state_of(self._model).key_names), len(self._models)
        part = f": {len(self._shown)} of {count:,}" if count > len(self._shown) else ""
        if len(self._chosen) < len(self._labels):
            part += f"; {len(self._chosen)} of {len(self._labels)} features"
        figure.suptitle(printable(f"By {by}{part}"), parse_math=False)
