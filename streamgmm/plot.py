"""Pictures of a fit. The data in them is the survey's bounded sample, so any size will do.

Each function returns a matplotlib ``Figure``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from streamgmm._scene import Scene, ellipse
from streamgmm.estimator import GaussianMixture
from streamgmm.mixture import Mixture

__all__ = ["convergence", "mixture", "scores"]


def mixture(
    model: GaussianMixture | Mixture,
    X: Any = None,
    sample_weight: Any = None,
    *,
    features: Sequence[str | int] | None = None,
    ax: Any = None,
) -> Figure:
    """The mixture over its weighted data: a histogram, ellipses or a corner plot.

    A model that was just fitted, or a stream, has its own sample. Otherwise ``X`` is read
    once for one. ``features`` picks which to draw (by default the first eight), and ``ax``
    takes a plot of one or two.
    """
    scene = Scene(model, X, sample_weight, features)
    if ax is None:
        return scene.draw(_new_figure(scene.size))
    if len(scene.chosen) > 2:
        raise ValueError(
            "A corner plot needs a figure of its own. Choose one or two features to use ax."
        )
    scene.draw_on(ax)
    return ax.get_figure()  # type: ignore[no-any-return]


def convergence(model: GaussianMixture, *, ax: Any = None) -> Figure:
    """The mean log-likelihood after each pass."""
    events = [event for event in model.history_ if event.log_likelihood is not None]
    if not events:
        raise ValueError("This model has no passes to show: it did not come from fit.")
    ax = ax or _new_figure((5.5, 3.8)).subplots()
    ax.plot(
        [each.number for each in events],
        [each.log_likelihood for each in events],
        "o-",
        markersize=4,
    )
    ax.set(
        xlabel="pass",
        ylabel="mean log-likelihood",
        title="Convergence",
        xlim=(0.5, events[-1].number + 0.5),
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax.get_figure()  # type: ignore[no-any-return]


def scores(model: GaussianMixture, *, ax: Any = None) -> Figure:
    """How far the BIC of each number of components is above the best. Lower is better."""
    if not model.scores_:
        raise ValueError("This model has no scores by K. Fit with n_components='auto' or a range.")
    ax = ax or _new_figure((5.5, 3.8)).subplots()
    best = min(each.bic for each in model.scores_ if each.on_all_data)
    for on_all_data, style, label in (
        (False, "o", "estimated on the sample"),
        (True, "o-", "on all rows"),
    ):
        if rows := [each for each in model.scores_ if each.on_all_data == on_all_data]:
            colour = "C0" if on_all_data else "0.6"
            ax.plot(
                [each.n_components for each in rows],
                [each.bic - best for each in rows],
                style,
                color=colour,
                label=label,
                markersize=4,
            )
    ax.axvline(model.n_components_, color="C3", linewidth=1, label=f"chosen: {model.n_components_}")
    ax.set_yscale("symlog", linthresh=10)
    ax.set_ylim(bottom=-1)
    ax.set(xlabel="components", ylabel="BIC above the best", title="Scores")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(fontsize="small")
    return ax.get_figure()  # type: ignore[no-any-return]


def _new_figure(size: tuple[float, float]) -> Figure:
    from matplotlib import pyplot  # only here: the command must not start a window system

    return pyplot.figure(figsize=size, layout="constrained")


def _overview(model: GaussianMixture) -> Figure:
    """The picture that ``--plot`` saves."""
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


def _beside_truth(model: GaussianMixture, truth: Mixture) -> Figure:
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
