"""The pictures that the command saves. They start no window system."""

from __future__ import annotations

from collections.abc import Sequence

from matplotlib.figure import Figure

from streamgmm.access import state_of
from streamgmm.estimator import GaussianMixture
from streamgmm.grouped import GroupedMixture
from streamgmm.inputs.samples import Samples
from streamgmm.mixture import Mixture
from streamgmm.mixture.classes import gaussians_of
from streamgmm.plot.figures import convergence, scores
from streamgmm.plot.group_panels import draw_groups
from streamgmm.plot.maps import LabelMap, has_map
from streamgmm.plot.marginals import ellipse
from streamgmm.plot.palette import legend_entry
from streamgmm.plot.scene import Scene

_PANEL_WIDTH, _PANEL_HEIGHT = 5.5, 3.6  # inches


def overview(
    model: GaussianMixture | GroupedMixture,
    features: Sequence[str] | None,
    samples: Samples | None = None,
) -> Figure:
    """Draw the picture for ``--plot``. If the ``samples`` are a grid, add a map of their labels."""
    if isinstance(model, GroupedMixture):
        return draw_groups(model, features, _bare_figure)
    has_rows = state_of(model).sample is not None
    scene = Scene(model, None if has_rows else samples, None, features)
    is_mapped = samples is not None and has_map(samples)
    panels = [scores] if model.scores_ else []
    if len(model.history_) > 2:
        panels.append(convergence)
    n_panels = is_mapped + len(panels)
    width, height = scene.size
    if not n_panels:
        return scene.draw(_bare_figure(scene.size))
    figure = _bare_figure((width + _PANEL_WIDTH, max(height, _PANEL_HEIGHT * n_panels)))
    main, side = figure.subfigures(1, 2, squeeze=False, width_ratios=[width, _PANEL_WIDTH])[0]
    axes, entries = list(side.subplots(n_panels, squeeze=False).flat), []
    if samples is not None and is_mapped:
        label_map = LabelMap(gaussians_of(model.mixture_), samples, model.missing)
        entries = label_map.draw_on(axes.pop(0))
    for panel, ax in zip(panels, axes, strict=True):
        panel(model, ax=ax)
    scene.draw(main, *entries)
    return figure


def beside_truth(model: GaussianMixture, truth: Mixture) -> Figure:
    """Draw the demo's picture: a fit, and the true components as dotted ellipses."""
    scene, dots = Scene(model), {"color": "black", "linestyle": (0, (1, 3)), "linewidth": 1.5}
    figure = _bare_figure(scene.size)
    (ax,) = scene.draw(figure, legend_entry("truth at 2 sd", **dots)).axes
    for mean, covariance in zip(truth.means, truth.covariances, strict=True):
        ax.add_patch(ellipse(mean, covariance, 2, **dots))
    ax.set_title(f"A fit of {model.n_rows_:,} weighted rows")
    return figure


def _bare_figure(size: tuple[float, float]) -> Figure:
    """Return a figure without pyplot, which could start a window system."""
    return Figure(figsize=size, layout="constrained")
