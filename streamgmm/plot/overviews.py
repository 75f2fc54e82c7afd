"""The pictures that the command saves. They start no window system."""

from __future__ import annotations

from matplotlib.figure import Figure

from streamgmm.estimator import GaussianMixture
from streamgmm.grouped import GroupedMixture
from streamgmm.mixture import Mixture
from streamgmm.plot.figures import convergence, mixture, scores
from streamgmm.plot.group_scene import GroupScene
from streamgmm.plot.scene import Scene, ellipse


def overview(model: GaussianMixture | GroupedMixture) -> Figure:
    """The picture that ``--plot`` saves."""
    if isinstance(model, GroupedMixture):
        groups = GroupScene(model, None)
        return groups.draw(Figure(figsize=groups.size, layout="constrained"))
    scene = Scene(model, None, None, None)
    panels = [
        each
        for each, shown in ((convergence, len(model.history_) > 2), (scores, model.scores_))
        if shown
    ]
    width, height = scene.size
    figure = Figure(figsize=(width + 4.5 * bool(panels), height), layout="constrained")
    if not panels:
        return scene.draw(figure)
    main, side = figure.subfigures(1, 2, squeeze=False, width_ratios=[width, 4.5])[0]
    scene.draw(main)
    for panel, ax in zip(panels, side.subplots(len(panels), squeeze=False).flat, strict=True):
        panel(model, ax=ax)
        ax.set_box_aspect(0.7)
    return figure


def beside_truth(model: GaussianMixture, truth: Mixture) -> Figure:
    """The demo's picture."""
    figure = Figure(figsize=(7.5, 5.5), layout="constrained")
    ax = figure.subplots()
    mixture(model, ax=ax)
    for mean, covariance in zip(truth.means, truth.covariances, strict=True):
        ax.add_patch(
            ellipse(mean, covariance, 2, edgecolor="black", linestyle=(0, (2, 4)), linewidth=1.5)
        )
    ax.set_title(f"{model.n_rows_:,} weighted rows (grey), the fit (colour) and the truth (dotted)")
    return figure
