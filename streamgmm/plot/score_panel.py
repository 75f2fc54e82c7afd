"""The scores of the models that a fit compared."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.ticker import EngFormatter, MaxNLocator

from streamgmm.batch.model_selection import ModelScore
from streamgmm.plot.palette import note

# Not the components' colours, which may stand beside these.
_INKS = "#332288", "#44aa99", "#aa4499", "#999933", "#88ccee", "#882255", "#555555"
_LINEAR_WITHIN = 10  # of the chosen score; a larger difference is decisive
_LEGEND_COLUMNS = 4


def draw_scores(ax: Any, scores: Sequence[ModelScore]) -> None:
    """Against the number of components or, if that was given, against the covariance type."""
    chosen = next(row for row in scores if row.chosen_by)
    criterion = "icl" if chosen.chosen_by == "icl" else "bic"
    kinds = list(dict.fromkeys(row.covariance_type for row in scores))
    has_sizes = len({row.n_components for row in scores}) > 1

    def place(row: ModelScore) -> tuple[float, float]:
        across = row.n_components if has_sizes else kinds.index(row.covariance_type)
        return across, getattr(row, criterion) - getattr(chosen, criterion)

    entries = []
    for i, kind in enumerate(kinds):
        rows, ink = [row for row in scores if row.covariance_type == kind], _INKS[i % len(_INKS)]
        width, dashes = 2 if kind == chosen.covariance_type else 1, "-" if i < len(_INKS) else "--"
        points = zip(*map(place, rows), strict=True)
        entries += ax.plot(*points, color=ink, linewidth=width, linestyle=dashes, label=kind)
        for row in rows:
            face, marker = ink if row.on_all_data else "white", "X" if row.too_few_rows else "o"
            ax.scatter(*place(row), 14, marker=marker, facecolors=face, edgecolors=ink, zorder=3)
    ax.scatter(*place(chosen), 130, facecolors="none", edgecolors="black", zorder=4)
    if not has_sizes or len(kinds) == 1:  # the axis or the title names the types
        entries = []
    entries += _marks(scores)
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
    excess = [place(row)[1] for row in scores]
    ax.set_ylim(2 * min(excess) - _LINEAR_WITHIN / 3, 2 * max(*excess, _LINEAR_WITHIN))
    ax.yaxis.set_major_formatter(EngFormatter(sep=""))
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    if has_sizes:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        ax.set_xticks(range(len(kinds)), kinds, size="small", rotation=90 * (len(kinds) > 6))
    ax.set(
        xlabel="components" if has_sizes else "covariance type",
        ylabel=f"{criterion.upper()} less that of the choice",
        title=f"{chosen.n_components} {chosen.covariance_type}, chosen by {chosen.chosen_by}",
    )


def _marks(scores: Sequence[ModelScore]) -> list[Any]:
    hollow = {"linestyle": "none", "marker": "o", "color": "0.2", "markerfacecolor": "white"}
    marks = [note("chosen", markersize=10, **hollow)]
    if not all(row.on_all_data for row in scores):
        marks.append(note("estimated", markersize=4, **hollow))
    if any(row.too_few_rows for row in scores):
        marks.append(note("too few rows", linestyle="none", marker="X", color="0.2"))
    return marks
