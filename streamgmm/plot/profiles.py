"""Each component's mean ± sd over many features, or along a dimension such as depth."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.patches import Patch

from streamgmm.core.arrays import Array, variances_of
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.mixture.text import mean_and_sd, with_unit
from streamgmm.plot.palette import Palette, colour_of, note

# As temp[depth=5]; or a bare number, as the columns of spectra are named.
_PLACED = re.compile(r"(?:(.*)\[([^=]+)=)?([-+]?\d+\.?\d*(?:e[-+]?\d+)?)\]?", re.S)
_DOWNWARD = re.compile(r"depth|dep|pres(sure)?|plev|lev(el)?|isobaric.*", re.I)
_UPWARD = re.compile(r"height|alt(itude)?|elevation|z", re.I)
_MOST_VARIABLES, _MOST_NAMED = 4, 64


class Run(NamedTuple):
    """The ``features`` of one ``variable``, at these ``places`` along a dimension."""

    variable: str
    dim: str
    features: list[int]
    places: Array


def runs_of(names: Sequence[str], chosen: Sequence[int]) -> list[Run]:
    """None at all, unless every chosen feature lies along a dimension with others."""
    found: dict[tuple[str, str], list[tuple[float, int]]] = {}
    for j in chosen:
        if not (match := _PLACED.fullmatch(names[j])):
            return []
        found.setdefault((match[1] or "", match[2] or ""), []).append((float(match[3]), j))
    runs = []
    for (variable, dim), members in found.items():
        places, features = zip(*sorted(members), strict=True)
        runs.append(Run(variable, dim, list(features), np.array(places)))
    if any(not run.dim and np.array_equal(run.places, run.features) for run in runs):
        return []  # those numbers are only positions
    return runs if len(runs) <= _MOST_VARIABLES and min(map(len, found.values())) > 2 else []


class Profiles:
    """A panel for each variable along a dimension; or else one, with a line for each feature."""

    def __init__(
        self,
        gaussians: Gaussians,
        chosen: Sequence[int],
        names: Sequence[str],
        units: Mapping[str, str],
    ) -> None:
        self._chosen, self._names, self._units = list(chosen), names, units
        self._weights, self._means = gaussians.weights / gaussians.weights.sum(), gaussians.means
        self._sds, self._palette = np.sqrt(variances_of(gaussians.covariances)), Palette(gaussians)
        self._runs = runs_of(names, chosen)
        self._is_named = not self._runs and len(chosen) <= _MOST_NAMED
        self.is_one_panel = len(self._runs) <= 1
        height = 0.2 * len(chosen) + 1.2 if self._is_named else 0.0  # a line for each name
        self.size = max(8.0, 4.0 * len(self._runs)), max(5.0, height)
        self.notes = [note("mean", color="0.4", linewidth=2), Patch(color="0.85", label="± 1 sd")]

    def draw(self, figure: Any) -> None:
        if self.is_one_panel:
            self.draw_on(figure.subplots())
            return
        for ax, run in zip(figure.subplots(1, len(self._runs)), self._runs, strict=True):
            self._along(ax, run)

    def draw_on(self, ax: Any) -> None:
        if self._runs:
            self._along(ax, *self._runs)
        else:
            self._side_by_side(ax)

    def _along(self, ax: Any, run: Run) -> None:
        is_downward = bool(_DOWNWARD.fullmatch(run.dim))
        is_upright = is_downward or bool(_UPWARD.fullmatch(run.dim))
        self._bands(
            ax, run.places, self._means[:, run.features], self._sds[:, run.features], is_upright
        )
        along, values = (ax.yaxis, ax.xaxis) if is_upright else (ax.xaxis, ax.yaxis)
        unit = self._units.get(self._names[run.features[0]])
        values.set_label_text(with_unit(run.variable or "value", unit), parse_math=False)
        along.set_label_text(
            with_unit(run.dim or "column", self._units.get(run.dim)), parse_math=False
        )
        ax.locator_params(axis="x", nbins=5)
        along.set_inverted(is_downward)

    def _side_by_side(self, ax: Any) -> None:
        """Unless the features have one unit, each is in its own sds, written beside it."""
        means, sds = self._means[:, self._chosen], self._sds[:, self._chosen]
        names = [self._names[j] for j in self._chosen]
        units = [self._units.get(name) for name in names]
        places, scale_label = np.arange(len(names)), with_unit("value", units[0])
        is_scaled = len(set(units)) > 1 or not units[0]
        if is_scaled:
            centre = self._weights @ means
            spread = np.sqrt(self._weights @ (sds**2 + (means - centre) ** 2))
            means, sds = (means - centre) / spread, sds / spread
            scale_label = "sds from the mean of all components"
        self._bands(ax, places, means, sds, self._is_named)
        (ax.xaxis if self._is_named else ax.yaxis).set_label_text(scale_label, parse_math=False)
        if not self._is_named:
            ax.set_xlabel("feature, by position")
            return
        style = {"size": "small", "parse_math": False}
        ax.set_yticks(places, list(map(with_unit, names, units)), **style)
        ax.set_ylim(len(names) - 0.5, -0.5)
        ax.grid(axis="y", color="0.92")
        if is_scaled:
            right = ax.secondary_yaxis("right")
            right.set_yticks(places, list(map(mean_and_sd, centre, spread)), color="0.4", **style)
            right.set_ylabel("mean ± sd of all components", color="0.4", size="small")

    def _bands(self, ax: Any, places: Array, means: Array, sds: Array, is_upright: bool) -> None:
        shading = min(0.25, 0.4 / math.sqrt(len(means))) * (0.4 + 0.6 * self._palette.boldness)
        fill, order = (ax.fill_betweenx, -1) if is_upright else (ax.fill_between, 1)
        for k, (mean, sd) in enumerate(zip(means, sds, strict=True)):
            fill(places, mean - sd, mean + sd, color=colour_of(k), alpha=shading[k], linewidth=0)
            ax.plot(
                *(places, mean)[::order], **self._palette.line(k, min(1, 4 / math.sqrt(len(means))))
            )
            at = int((k + 0.5) / len(means) * len(places))  # numbers at one place would collide
            self._palette.number(ax, k, *(places[at], mean[at])[::order])
        ax.margins(0.02)
