"""Draws each component's mean ± sd over many features, or along a dimension such as depth."""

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
from streamgmm.plot.palette import Palette, colour_of, legend_entry

# It matches a name such as temp[depth=5], or a bare number, as in the columns of a spectrum.
_NAME_WITH_POSITION = re.compile(r"(?:(.*)\[([^=]+)=)?([-+]?\d+\.?\d*(?:e[-+]?\d+)?)\]?", re.S)
_DOWNWARD = re.compile(r"depth|dep|pres(sure)?|plev|lev(el)?|isobaric.*", re.I)
_UPWARD = re.compile(r"height|alt(itude)?|elevation|z", re.I)
_MOST_VARIABLES = 4  # With more variables than this, all features share one panel.
_MOST_NAMED = 64  # With more features than this, the axis does not show their names.


class Profile(NamedTuple):
    """The ``features`` of one ``variable``, at these ``positions`` along a dimension."""

    variable: str
    dim: str
    features: list[int]
    positions: Array


def profiles_of(names: Sequence[str], chosen: Sequence[int]) -> list[Profile]:
    """Group the chosen features into profiles, by names such as ``temp[depth=5]``.

    The list is empty if a feature has no such name, or if the profiles are too short or too many.
    """
    found: dict[tuple[str, str], list[tuple[float, int]]] = {}
    for j in chosen:
        if not (match := _NAME_WITH_POSITION.fullmatch(names[j])):
            return []
        found.setdefault((match[1] or "", match[2] or ""), []).append((float(match[3]), j))
    profiles = []
    for (variable, dim), members in found.items():
        positions, features = zip(*sorted(members), strict=True)
        profiles.append(Profile(variable, dim, list(features), np.array(positions)))
    if any(not each.dim and np.array_equal(each.positions, each.features) for each in profiles):
        return []  # those names are only the numbers of the columns
    are_long = all(len(each.features) > 2 for each in profiles)
    return profiles if are_long and len(profiles) <= _MOST_VARIABLES else []


class ProfilePanels:
    """A panel for each profile. If there are none, one panel has all the features."""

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
        self._profiles = profiles_of(names, chosen)
        self._is_named = not self._profiles and len(chosen) <= _MOST_NAMED
        self.is_one_panel = len(self._profiles) <= 1
        height = 0.2 * len(chosen) + 1.2 if self._is_named else 0.0  # a line for each name
        self.size = max(8.0, 4.0 * len(self._profiles)), max(5.0, height)
        band = Patch(color="0.85", label="± 1 sd")
        self.legend_entries = [legend_entry("mean", color="0.4", linewidth=2), band]

    def draw(self, figure: Any) -> None:
        for i, ax in enumerate(figure.subplots(1, len(self._profiles) or 1, squeeze=False).flat):
            self.draw_on(ax, i)

    def draw_on(self, ax: Any, panel: int = 0) -> None:
        if self._profiles:
            self._draw_profile(ax, self._profiles[panel])
        else:
            self._draw_features(ax)

    def _draw_profile(self, ax: Any, profile: Profile) -> None:
        """Draw one variable along its dimension. A depth or a height is on the vertical axis."""
        name, dim, features, positions = profile
        is_downward = bool(_DOWNWARD.fullmatch(dim))
        is_upright = is_downward or bool(_UPWARD.fullmatch(dim))
        self._draw_bands(
            ax, positions, self._means[:, features], self._sds[:, features], is_upright
        )
        along, values = (ax.yaxis, ax.xaxis) if is_upright else (ax.xaxis, ax.yaxis)
        unit = self._units.get(self._names[features[0]])
        values.set_label_text(with_unit(name or "value", unit), parse_math=False)
        along.set_label_text(with_unit(dim or "column", self._units.get(dim)), parse_math=False)
        ax.locator_params(axis="x", nbins=5)
        along.set_inverted(is_downward)

    def _draw_features(self, ax: Any) -> None:
        """Draw the features side by side. Unless they share a unit, each is scaled by its sd."""
        means, sds = self._means[:, self._chosen], self._sds[:, self._chosen]
        names = [self._names[j] for j in self._chosen]
        units = [self._units.get(name) for name in names]
        positions, scale_label = np.arange(len(names)), with_unit("value", units[0])
        is_scaled = len(set(units)) > 1 or not units[0]
        if is_scaled:
            centre = self._weights @ means
            spread = np.sqrt(self._weights @ (sds**2 + (means - centre) ** 2))
            means, sds = (means - centre) / spread, sds / spread
            scale_label = "sds from the mean of all components"
        self._draw_bands(ax, positions, means, sds, self._is_named)
        (ax.xaxis if self._is_named else ax.yaxis).set_label_text(scale_label, parse_math=False)
        if not self._is_named:
            ax.set_xlabel("feature, by position")
            return
        style = {"size": "small", "parse_math": False}
        ax.set_yticks(positions, list(map(with_unit, names, units)), **style)
        ax.set_ylim(len(names) - 0.5, -0.5)
        ax.grid(axis="y", color="0.92")
        if is_scaled:
            right = ax.secondary_yaxis("right")
            scales = list(map(mean_and_sd, centre, spread))
            right.set_yticks(positions, scales, color="0.4", **style)
            right.set_ylabel("mean ± sd of all components", color="0.4", size="small")

    def _draw_bands(self, ax: Any, x: Array, means: Array, sds: Array, is_upright: bool) -> None:
        """Draw each mean ± sd against ``x``, which is the vertical axis if ``is_upright``."""
        shading = min(0.25, 0.4 / math.sqrt(len(means))) * (0.4 + 0.6 * self._palette.boldness)
        fill, order = (ax.fill_betweenx, -1) if is_upright else (ax.fill_between, 1)
        scale = min(1, 4 / math.sqrt(len(means)))
        for k, (mean, sd) in enumerate(zip(means, sds, strict=True)):
            fill(x, mean - sd, mean + sd, color=colour_of(k), alpha=shading[k], linewidth=0)
            ax.plot(*(x, mean)[::order], **self._palette.line_style(k, scale))
            at = int((k + 0.5) / len(means) * len(x))  # so that the indices do not overlap
            self._palette.write_index(ax, k, *(x[at], mean[at])[::order])
        ax.margins(0.02)
