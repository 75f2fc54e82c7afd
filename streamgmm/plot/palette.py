"""The colour and line of each component, and the legend that explains them."""

from __future__ import annotations

import colorsys
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from streamgmm.core.model.gaussians import Gaussians

_HUES = [colormaps["tab10"](i)[:3] for i in range(10) if i != 7]  # grey is for the data
_GOLDEN = (math.sqrt(5) - 1) / 2  # steps of this size keep any number of hues apart
# The most components in a figure's legend and in an axes' legend, and the rows in a legend column.
_MOST_LISTED, _MOST_LISTED_FOR_AX, _LEGEND_ROWS = 60, 9, 22
BACKGROUND_COLOUR = 0.35, 0.35, 0.35


def colour_of(k: int) -> Any:
    """Return the colour of component ``k``."""
    if k < len(_HUES):
        return _HUES[k]
    return colorsys.hls_to_rgb(k * _GOLDEN % 1, (0.27, 0.42, 0.56)[k % 3], 0.7)


def legend_entry(label: str, **style: Any) -> Line2D:
    """Return an entry for a legend. With no ``style``, it shows only its text."""
    return Line2D([], [], label=label, **(style or {"linestyle": "none"}))


class Palette:
    """Styles the components: the index sets the colour, and more weight makes a bolder line."""

    def __init__(self, mixture: Gaussians) -> None:
        self._weights, self._background = mixture.weights, mixture.background
        self.boldness = np.sqrt(mixture.weights / mixture.weights.max())

    def line_style(self, k: int, scale: float = 1.0) -> dict[str, Any]:
        """Return matplotlib's options for component ``k``. ``scale`` multiplies the line width."""
        bold = self.boldness[k]
        width = scale * (0.7 + 1.7 * bold)
        return {"color": colour_of(k), "linewidth": width, "alpha": 0.55 + 0.45 * bold}

    def write_index(self, ax: Any, k: int, x: float, y: float) -> None:
        """Write the number ``k`` at (x, y), because many colours are hard to distinguish."""
        ax.text(
            x,
            y,
            str(k),
            color=colour_of(k),
            size=6.5 + 3.5 * self.boldness[k],
            ha="center",
            va="center",
            weight="bold",
            path_effects=[withStroke(linewidth=2.5, foreground="white")],
            clip_on=True,
        )

    @property
    def legend_width(self) -> float:
        """The width in inches of the legend that ``add_figure_legend`` adds."""
        return 0.6 + 1.1 * math.ceil(min(len(self._weights), _MOST_LISTED) / _LEGEND_ROWS)

    def add_figure_legend(self, figure: Any, others: Sequence[Any]) -> None:
        """List the components at the right of a figure, and the entries in ``others`` below it."""
        entries = self._entries(_MOST_LISTED)
        style = {"fontsize": "small", "frameon": False, "columnspacing": 1.0}
        figure.legend(
            handles=entries,
            title="component: weight",
            title_fontsize="small",
            loc="outside right center",
            ncols=math.ceil((len(entries) - 1) / _LEGEND_ROWS) or 1,
            handlelength=1.3,
            **style,
        )
        if others:
            figure.legend(handles=others, loc="outside lower center", ncols=len(others), **style)

    def add_axes_legend(self, ax: Any, others: Sequence[Any]) -> None:
        """Add a legend to the user's own axes. It goes beside them if the layout will make room."""
        beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
        ax.legend(
            handles=[*self._entries(_MOST_LISTED_FOR_AX), *others],
            title="component: weight",
            title_fontsize="x-small",
            fontsize="x-small",
            **(beside if ax.figure.get_constrained_layout() else {}),
        )

    def _entries(self, most: int) -> list[Line2D]:
        """Return legend entries for up to ``most`` components, by weight, and the background."""
        heaviest = np.sort(np.argsort(-self._weights, kind="stable")[:most])
        labels = {k: f"{k}: {_percent(self._weights[k])}" for k in heaviest}
        entries = [legend_entry(label, **self.line_style(k)) for k, label in labels.items()]
        if n_left := len(self._weights) - len(heaviest):
            entries.append(legend_entry(f"{n_left:,} more"))
        if self._background:
            label = f"background: {_percent(self._background.weight)}"
            entries.append(legend_entry(label, color=BACKGROUND_COLOUR, linestyle=":"))
        return entries


def _percent(weight: float) -> str:
    if weight < 1e-5:
        return "0%"
    return f"{weight:.0%}" if weight >= 0.095 else f"{100 * weight:.2g}%"
