"""Draws the scores of the models that a fit compared."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.ticker import EngFormatter, MaxNLocator

from streamgmm.batch.model_selection import ModelScore
from streamgmm.plot.palette import legend_entry

# These differ from the components' colours, which may be in the same figure.
_COLOURS = "#332288", "#44aa99", "#aa4499", "#999933", "#88ccee", "#882255", "#555555"
_LINEAR_WITHIN = 10  # the axis is linear this close to the chosen score, and logarithmic beyond
_LEGEND_COLUMNS = 4


def draw_scores(ax: Any, scores: Sequence[ModelScore]) -> None:
    """Draw each model's BIC or ICL by its number of components, or else by covariance type."""
    chosen = next(row for row in scores if row.chosen_by)
    criterion = "icl" if chosen.chosen_by == "icl" else "bic"
    types = list(dict.fromkeys(row.covariance_type for row in scores))
    has_sizes = len({row.n_components for row in scores}) > 1

    def point(row: ModelScore) -> tuple[float, float]:
        """Return a model's x and y. The y is its score minus that of the chosen model."""
        across = row.n_components if has_sizes else types.index(row.covariance_type)
        return across, getattr(row, criterion) - getattr(chosen, criterion)

    entries = []
    for i, name in enumerate(types):
        rows = [row for row in scores if row.covariance_type == name]
        colour, dashes = _COLOURS[i % len(_COLOURS)], "-" if i < len(_COLOURS) else "--"
        width = 2 if name == chosen.covariance_type else 1
        points = zip(*map(point, rows), strict=True)
        entries += ax.plot(*points, color=colour, linewidth=width, linestyle=dashes, label=name)
        for row in rows:
            face, marker = colour if row.on_all_data else "white", "X" if row.too_few_rows else "o"
            ax.scatter(*point(row), 14, marker=marker, facecolors=face, edgecolors=colour, zorder=3)
    ax.scatter(*point(chosen), 130, facecolors="none", edgecolors="black", zorder=4)
    if not has_sizes or len(types) == 1:  # the axis or the title names the types
        entries = []
    entries += _marker_entries(scores)
    ax.legend(
        handles=entries,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=4 if has_sizes else 5,  # below the labels, in font sizes
        ncols=min(_LEGEND_COLUMNS, math.ceil(len(entries) / 2) + 1),
        fontsize="small",
        frameon=False,
        columnspacing=1.0,
    )
    ax.set_yscale("symlog", linthresh=_LINEAR_WITHIN)
    excess = [point(row)[1] for row in scores]
    ax.set_ylim(2 * min(excess) - _LINEAR_WITHIN / 3, 2 * max(*excess, _LINEAR_WITHIN))
    ax.yaxis.set_major_formatter(EngFormatter(sep=""))
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    if has_sizes:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        ax.set_xticks(range(len(types)), types, size="small", rotation=90 * (len(types) > 6))
    ax.set(
        xlabel="components" if has_sizes else "covariance type",
        ylabel=f"{criterion.upper()} less that of the choice",
        title=f"{chosen.n_components} {chosen.covariance_type}, chosen by {chosen.chosen_by}",
    )


def _marker_entries(scores: Sequence[ModelScore]) -> list[Any]:
    """Return the legend's entries for the kinds of marker that are in the picture."""
    hollow = {"linestyle": "none", "marker": "o", "color": "0.2", "markerfacecolor": "white"}
    marks = [legend_entry("chosen", markersize=10, **hollow)]
    if not all(row.on_all_data for row in scores):
        marks.append(legend_entry("estimated", markersize=4, **hollow))
    if any(row.too_few_rows for row in scores):
        marks.append(legend_entry("too few rows", linestyle="none", marker="X", color="0.2"))
    return marks
