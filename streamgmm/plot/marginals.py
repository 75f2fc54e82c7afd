"""Draws a mixture over its rows, in one or two features at a time: as histograms and ellipses."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from matplotlib.patches import Patch, Polygon, Rectangle
from scipy.stats import norm

from streamgmm.core.arrays import Array, matrices_of, variances_of
from streamgmm.core.data.rows import Rows
from streamgmm.core.model.gaussians import Gaussians
from streamgmm.plot.palette import BACKGROUND_COLOUR, Palette, legend_entry

_DATA_COLOURS = LinearSegmentedColormap.from_list("data", ["white", "0.15"])
_FEW_ROWS = 10_000  # Up to this many rows are drawn as dots, and more as shading.
_OUTLINES = (1, "-", 1.0), (2, "--", 0.55)  # each ellipse's sds, line style and boldness
_LONGEST_LINE = 18  # A corner plot's axis labels are wrapped at this many characters.
_TAIL_WEIGHT = 5e-4  # the weight that a component may have beyond each edge of a panel
_SHOWN_QUANTILES = 0.005, 0.995  # A panel covers at least this range of the data.
_LEAST_REACH = 2.3  # A panel covers this many sds around each mean, to show the outer ellipse.


def ellipse(mean: Array, covariance: Array, sds: float, **style: Any) -> Any:
    """Return the ellipse at ``sds`` standard deviations from the mean.

    It is a polygon, because matplotlib's Ellipse fails if the axes have very different scales.
    """
    angles = np.linspace(0, 2 * np.pi, 120)
    circle = np.array([np.cos(angles), np.sin(angles)])
    return Polygon(mean + sds * (np.linalg.cholesky(covariance) @ circle).T, fill=False, **style)


class MarginalPanels:
    """One panel for one or two ``chosen`` features, or else a corner plot of all their pairs.

    ``labels`` and ``units`` have the axis label and the unit of every feature of the mixture.
    """

    def __init__(
        self,
        gaussians: Gaussians,
        rows: Rows | None,
        chosen: Sequence[int],
        labels: Sequence[str],
        units: Sequence[str],
    ) -> None:
        self._gaussians, self._rows, self._chosen = gaussians, rows, chosen
        self._labels, self._units, self._palette = labels, units, Palette(gaussians)
        self.is_one_panel = len(chosen) <= 2
        side = min(1.8 * len(chosen) + 1, 14.0)
        self.size = (6.5, 5.0) if self.is_one_panel else (side, side)

    @property
    def legend_entries(self) -> list[Any]:
        entries: list[Any] = []
        if self._rows:
            label = "data, with its noise" if self._rows.is_noisy else "data"
            entries.append(Patch(color="0.75", label=label))
        if len(self._chosen) != 2:
            entries.append(legend_entry("whole mixture", color="black", linewidth=1))
        for sds, style, scale in _OUTLINES if len(self._chosen) > 1 else ():
            label = f"ellipse at {sds} sd"
            entries.append(legend_entry(label, color="0.4", linestyle=style, linewidth=2 * scale))
        return entries

    def draw(self, figure: Any) -> None:
        if self.is_one_panel:
            self.draw_on(figure.subplots())
            return
        n = len(self._chosen)
        grid = figure.add_gridspec(n, n)
        for row, j in enumerate(self._chosen):
            for column, i in enumerate(self._chosen[: row + 1]):
                ax = figure.add_subplot(grid[row, column])
                if i == j:
                    self._draw_histogram(ax, i)
                else:
                    self._draw_ellipses(ax, i, j)
                is_lowest, is_leftmost = row == n - 1, column == 0 < row
                ax.locator_params(nbins=3)
                ax.tick_params(
                    labelsize="small", labelbottom=is_lowest, labelleft=is_leftmost, left=i != j
                )
                ax.tick_params(axis="x", labelrotation=30)
                ax.ticklabel_format(useOffset=False)
                if is_lowest:
                    ax.set_xlabel(textwrap.fill(self._labels[i], _LONGEST_LINE), parse_math=False)
                if is_leftmost:
                    ax.set_ylabel(textwrap.fill(self._labels[j], _LONGEST_LINE), parse_math=False)

    def draw_on(self, ax: Any) -> None:
        """Draw the single panel: a histogram for one feature, or ellipses for two."""
        first, *second = self._chosen
        if second:
            self._draw_ellipses(ax, first, *second)
            up = self._labels[second[0]]
        else:
            self._draw_histogram(ax, first)
            up = f"density (per {unit})" if (unit := self._units[first]) else "density"
        ax.set_xlabel(self._labels[first], parse_math=False)
        ax.set_ylabel(up, parse_math=False)

    def _data(self, *features: int) -> tuple[Array, Array]:
        """Return the values and the weights of the rows that have all of these features."""
        assert self._rows is not None
        values = self._rows.locations[:, features]
        seen = ~np.isnan(values).any(axis=1)
        return values[seen], self._rows.alpha[seen]

    def _bin_edges(self, j: int, bins: int) -> Array:
        """Return edges for about ``bins`` bins that cover the mixture and data in feature ``j``.

        If the data is rounded, a bin is a whole number of rounding steps wide, to avoid stripes.
        """
        weights, means = self._gaussians.weights, self._gaussians.means[:, j]
        sds = np.sqrt(variances_of(self._gaussians.covariances)[:, j])
        reach = sds * np.maximum(norm.isf(np.minimum(_TAIL_WEIGHT / weights, 0.5)), _LEAST_REACH)
        shown = weights > 1e-9
        low, high = (means - reach)[shown].min(), (means + reach)[shown].max()
        values, alpha = self._data(j) if self._rows else (np.empty(0), np.empty(0))
        if len(values):  # rows that the model does not explain must be visible too
            ends = np.quantile(values[:, 0], _SHOWN_QUANTILES, weights=alpha, method="inverted_cdf")
            margin = 0.03 * (ends[1] - ends[0])
            low, high = min(low, ends[0] - margin), max(high, ends[1] + margin)
        values = np.unique(values)
        steps = np.diff(values[(values >= low) & (values <= high)])
        step = float(np.median(steps)) if len(steps) else 0.0
        if step > (high - low) / bins / 20 and np.mean(np.abs(steps - step) < 0.01 * step) > 0.5:
            width = step * max(round((high - low) / bins / step), 1)
            start = values[values.searchsorted(low)] - step / 2
            return np.arange(start - np.ceil((start - low) / width) * width, high + width, width)
        return np.linspace(low, high, bins + 1)

    def _draw_histogram(self, ax: Any, j: int) -> None:
        """Draw a histogram of feature ``j``, and the density of each component over it."""
        size = self._rows.effective_size if self._rows else 0
        edges, top = self._bin_edges(j, int(np.clip(1.5 * np.sqrt(size), 15, 80))), np.inf
        if self._rows:
            values, weights = self._data(j)
            masses, _ = np.histogram(values[:, 0], edges, weights=weights / weights.sum())
            heights = masses / np.diff(edges)
            ax.stairs(heights, edges, fill=True, color="0.82")
            top = 3 * heights.max() or np.inf  # a spike must not flatten the rest
        gaussians, scale = self._gaussians, 1.0 if self.is_one_panel else 0.6
        means, sds = gaussians.means[:, j], np.sqrt(variances_of(gaussians.covariances)[:, j])
        grid = np.union1d(np.linspace(edges[0], edges[-1], 600), means)
        curves = gaussians.weights * norm.pdf(grid[:, None], means, sds)
        for k, curve in enumerate(curves.T):
            ax.plot(grid, curve, **self._palette.line_style(k, scale))
            if self.is_one_panel:
                self._palette.write_index(ax, k, means[k], min(curve.max(), top) * 0.9)
        level = 0.0
        if box := gaussians.background:
            level = box.weight / box.widths[j]
            ax.axhline(level, color=BACKGROUND_COLOUR, linestyle=":")
        ax.plot(grid, curves.sum(axis=1) + level, color="black", linewidth=scale)
        ax.set(xlim=edges[[0, -1]], ylim=(0, min(ax.get_ylim()[1], top)))

    def _draw_ellipses(self, ax: Any, i: int, j: int) -> None:
        """Draw the rows in features ``i`` and ``j``, and the ellipses of each component."""
        bins, scale = (90, 1.0) if self.is_one_panel else (40, 0.6)
        across, up = self._bin_edges(i, bins), self._bin_edges(j, bins)
        if self._rows:
            points, weights = self._data(i, j)
            if len(points) > _FEW_ROWS:
                counts = np.histogram2d(*points.T, (across, up), weights=weights)[0]  # type: ignore[call-overload]
                style = {"cmap": _DATA_COLOURS, "norm": PowerNorm(0.6, 0)}
                ax.pcolormesh(across, up, counts.T, rasterized=True, **style)
            elif len(points):
                size = np.clip(150 / np.sqrt(len(points)), 3, 16) * scale
                areas = np.minimum(weights / weights.mean(), 60) * size
                ax.scatter(
                    *points.T, s=areas, color="0.5", alpha=0.5, linewidths=0, rasterized=True
                )
        pair = self._gaussians.marginal(np.array([i, j]))
        if box := pair.background:
            left, bottom = box.centre - box.widths / 2
            outline = Rectangle((left, bottom), *box.widths, fill=False, linestyle=":")
            ax.add_artist(outline).set_color(BACKGROUND_COLOUR)
        means, covariances = pair.means, matrices_of(pair.covariances)
        for k, (mean, covariance) in enumerate(zip(means, covariances, strict=True)):
            for sds, dashes, boldness in _OUTLINES:
                line = self._palette.line_style(k, scale * boldness)
                ax.add_artist(ellipse(mean, covariance, sds, linestyle=dashes, **line))
            if self.is_one_panel:
                self._palette.write_index(ax, k, *mean)
        ax.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
