"""Drawing a mixture over a sample of its data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LinearSegmentedColormap, PowerNorm
from matplotlib.patches import Polygon
from matplotlib.patheffects import withStroke
from scipy.stats import norm

from streamgmm.batch.survey import Survey, SurveyJob, sample_size
from streamgmm.core.arrays import Array, matrices_of, variances_of
from streamgmm.core.rows import Rows
from streamgmm.engine.passes import Reader, check_usable
from streamgmm.estimator import GaussianMixture
from streamgmm.estimator.access import state_of
from streamgmm.mixture.classes import Mixture, feature_indices, gaussians_of, labels_of, samples_for
from streamgmm.mixture.text import feature_labels

_MOST_FEATURES = 8  # in a corner plot, unless they are named
_DATA_COLOURS = LinearSegmentedColormap.from_list("data", ["white", "0.15"])
_FEW_ROWS = 10_000  # up to which rows are drawn as dots


def ellipse(mean: Array, covariance: Array, sds: float, **style: Any) -> Any:
    """A polygon: an angle and two radii lose their meaning if the axes' units differ vastly."""
    angles = np.linspace(0, 2 * np.pi, 120)
    circle = np.array([np.cos(angles), np.sin(angles)])
    return Polygon(mean + sds * (np.linalg.cholesky(covariance) @ circle).T, fill=False, **style)


def _sample_for(
    model: GaussianMixture | Mixture, fitted: Mixture, X: Any, sample_weight: Any
) -> Rows | None:
    if X is not None:
        reader = Reader(samples_for(fitted, X, sample_weight), "marginalize")
        outcome = reader.run(SurveyJob(sample_size(fitted.n_features, 1), 0))
        check_usable(outcome)
        return Survey.of(outcome.result).rows
    return None if isinstance(model, Mixture) else state_of(model).sample


class Scene:
    """A mixture, its sample if there is one, and the features to draw."""

    def __init__(
        self,
        model: GaussianMixture | Mixture,
        X: Any,
        sample_weight: Any,
        features: Sequence[str | int] | None,
    ) -> None:
        fitted = model if isinstance(model, Mixture) else model.mixture_
        self._gaussians = gaussians_of(fitted)
        self._rows = _sample_for(model, fitted, X, sample_weight)
        self._labels = feature_labels(labels_of(fitted), fitted.n_features)
        self.chosen = list(
            range(fitted.n_features)[:_MOST_FEATURES]
            if features is None
            else feature_indices(fitted, features)
        )
        palette = colormaps["tab10"]
        hues = [palette(i) for i in range(10) if i != 7]  # grey is for the data
        self._colours = [hues[k % len(hues)] for k in range(len(self._gaussians))]
        side = min(2.0 * len(self.chosen) + 1, 14.0)
        self.size = (side, side) if len(self.chosen) > 2 else (7.0, 5.0)
        self._is_whole = features is not None or fitted.n_features <= _MOST_FEATURES

    def draw(self, figure: Any) -> Any:
        n = len(self.chosen)
        if n <= 2:
            self.draw_on(figure.subplots())
            return figure
        grid = figure.add_gridspec(n, n)
        for row, j in enumerate(self.chosen):
            for column, i in enumerate(self.chosen[: row + 1]):
                ax = figure.add_subplot(grid[row, column])
                self._histogram(ax, i) if i == j else self._ellipses(ax, i, j, numbered=False)
                ax.locator_params(nbins=3)
                ax.tick_params(
                    labelsize="small",
                    labelbottom=row == n - 1,
                    labelleft=column == 0 < row,
                    left=i != j,
                )
                ax.tick_params(axis="x", labelrotation=30)
                ax.ticklabel_format(style="plain", useOffset=False)
                self._name(ax, i if row == n - 1 else None, j if column == 0 < row else None)
        if not self._is_whole:
            figure.suptitle(f"The first {n} of {len(self._labels)} features")
        return figure

    def draw_on(self, ax: Any) -> None:
        if len(self.chosen) == 1:
            self._histogram(ax, self.chosen[0])
            self._name(ax, self.chosen[0], None)
            ax.set_ylabel("density")
            ax.legend(fontsize="small")
        else:
            self._ellipses(ax, self.chosen[0], self.chosen[1], numbered=True)
            self._name(ax, *self.chosen)

    def _name(self, ax: Any, across: int | None, up: int | None) -> None:
        for setter, j in (ax.set_xlabel, across), (ax.set_ylabel, up):
            if j is not None:
                setter(self._labels[j], parse_math=False)

    def _data(self, *features: int) -> tuple[Array, Array]:
        assert self._rows is not None
        values = self._rows.locations[:, features]
        seen = ~np.isnan(values).any(axis=1)
        return values[seen], self._rows.alpha[seen]

    def _edges(self, j: int, bins: int) -> Array:
        """Bins over where the weight is. On a lattice, each holds a whole number of its steps."""
        weights, means = self._gaussians.weights, self._gaussians.means[:, j]
        reach = np.clip(norm.isf(np.minimum(5e-4 / weights, 0.5)), 2.3, None) * np.sqrt(
            variances_of(self._gaussians.covariances)[:, j]
        )
        shown = weights > 1e-9
        low, high = (means - reach)[shown].min(), (means + reach)[shown].max()
        values = np.unique(self._data(j)[0]) if self._rows else np.empty(0)
        steps = np.diff(values[(values >= low) & (values <= high)])
        step = float(np.median(steps)) if len(steps) else 0.0
        if step > (high - low) / bins / 20 and np.mean(np.abs(steps - step) < 0.01 * step) > 0.5:
            width = step * max(round((high - low) / bins / step), 1)
            start = values[values.searchsorted(low)] - step / 2
            return np.arange(start - np.ceil((start - low) / width) * width, high + width, width)
        return np.linspace(low, high, bins + 1)

    def _histogram(self, ax: Any, j: int) -> None:
        size = self._rows.effective_size if self._rows else 0
        edges = self._edges(j, int(np.clip(1.5 * np.sqrt(size), 15, 80)))
        if self._rows:
            values, weights = self._data(j)
            masses, _ = np.histogram(values[:, 0], edges, weights=weights / weights.sum())
            heights = masses / np.diff(edges)
            ax.stairs(heights, edges, fill=True, color="0.82", label="weighted data")
        grid, gaussians = np.linspace(edges[0], edges[-1], 600), self._gaussians
        curves = gaussians.weights * norm.pdf(
            grid[:, None], gaussians.means[:, j], np.sqrt(variances_of(gaussians.covariances)[:, j])
        )
        for curve, colour in zip(curves.T, self._colours, strict=True):
            ax.plot(grid, curve, color=colour, linewidth=1)
        level = box.weight / box.widths[j] if (box := gaussians.background) else 0.0
        ax.plot(grid, curves.sum(axis=1) + level, color="black", linewidth=1.4, label="mixture")
        ax.set_xlim(edges[0], edges[-1])
        ax.set_ylim(0, min(ax.get_ylim()[1], 3 * heights.max() or np.inf) if self._rows else None)

    def _ellipses(self, ax: Any, i: int, j: int, numbered: bool) -> None:
        across, up = self._edges(i, 90 if numbered else 40), self._edges(j, 90 if numbered else 40)
        if self._rows:
            points, weights = self._data(i, j)
            if len(points) > _FEW_ROWS:
                counts = np.histogram2d(*points.T, (across, up), weights=weights)[0]  # type: ignore[call-overload]
                ax.pcolormesh(
                    across,
                    up,
                    counts.T,
                    cmap=_DATA_COLOURS,
                    norm=PowerNorm(0.6, 0),
                    rasterized=True,
                )
            elif len(points):
                areas = np.minimum(weights / weights.mean(), 60) * (7 if numbered else 2)
                ax.scatter(
                    *points.T, s=areas, color="0.45", alpha=0.5, linewidths=0, rasterized=True
                )
        means = self._gaussians.means[:, [i, j]]
        covariances = matrices_of(self._gaussians.covariances[:, [i, j]])[
            :, :, [0, 1] if self._gaussians.kind.diagonal else [i, j]
        ]
        for k, (mean, covariance, colour) in enumerate(
            zip(means, covariances, self._colours, strict=True)
        ):
            for sds, width in (1, 1.6), (2, 1.0):
                ax.add_patch(ellipse(mean, covariance, sds, edgecolor=colour, linewidth=width))
            if numbered:
                outline = [withStroke(linewidth=2.5, foreground="white")]
                ax.text(
                    *mean,
                    str(k),
                    color=colour,
                    ha="center",
                    va="center",
                    weight="bold",
                    path_effects=outline,
                    clip_on=True,
                )
        ax.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
