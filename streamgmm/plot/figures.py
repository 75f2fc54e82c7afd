"""The public plots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from streamgmm.estimator import GaussianMixture
from streamgmm.grouped import GroupedMixture
from streamgmm.mixture import Mixture
from streamgmm.plot.group_scene import GroupScene
from streamgmm.plot.scene import Scene


def mixture(
    model: GaussianMixture | Mixture,
    X: Any = None,
    sample_weight: Any = None,
    *,
    features: Sequence[str | int] | None = None,
    ax: Any = None,
) -> Figure:
    """The mixture over its weighted data: a histogram, ellipses or a corner plot.

    Parameters
    ----------
    model : GaussianMixture or Mixture
        A model that was just fitted, or a stream, has a sample of its own data.
    X : array, table, path or samples, optional
        Data to draw instead. It is read once, for a sample.
    sample_weight : array or str, optional
        How much each row counts, or the name of the column or variable that says so.
    features : sequence of str or int, optional
        Which to draw. By default, the first eight.
    ax : matplotlib.axes.Axes, optional
        Where to draw one or two features. By default, in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.

    Examples
    --------
    >>> from streamgmm import GaussianMixture, Mixture, plot
    >>> X = Mixture([0.5, 0.5], [0, 10], [1, 1]).sample(200, rng=0)
    >>> plot.mixture(GaussianMixture(2).fit(X)).axes[0].get_ylabel()
    'density'
    """
    if isinstance(model, GroupedMixture):
        raise TypeError("Draw one of its models_, or use plot.groups.")
    scene = Scene(model, X, sample_weight, features)
    if ax is None:
        return scene.draw(_new_figure(scene.size))
    if len(scene.chosen) > 2:
        raise ValueError(
            "A corner plot needs a figure of its own. Choose one or two features to use ax."
        )
    scene.draw_on(ax)
    return ax.get_figure()  # type: ignore[no-any-return]


def groups(model: GroupedMixture, *, features: Sequence[str | int] | None = None) -> Figure:
    """Maps of each component's weight, mean and sd; or else the first groups, side by side.

    Parameters
    ----------
    model : GroupedMixture
        It is drawn as maps if it is by two dimensions of a grid.
    features : sequence of str or int, optional
        Which to draw: one on maps, and else one or two. By default, the first.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.

    Examples
    --------
    >>> from streamgmm import GaussianMixture, GroupedMixture, plot
    >>> rows = {"sensor": list("aaabbb"), "t": [19, 20, 21, 79, 80, 81]}
    >>> g = GroupedMixture(GaussianMixture(), by="sensor").fit(rows)
    >>> [ax.get_title() for ax in plot.groups(g).axes]
    ['a', 'b']
    """
    scene = GroupScene(model, features)
    return scene.draw(_new_figure(scene.size))  # type: ignore[no-any-return]


def convergence(model: GaussianMixture, *, ax: Any = None) -> Figure:
    """The mean log-likelihood after each pass.

    Parameters
    ----------
    model : GaussianMixture
        A model from ``fit``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.

    Examples
    --------
    >>> from streamgmm import GaussianMixture, Mixture, plot
    >>> X = Mixture([0.5, 0.5], [0, 10], [1, 1]).sample(200, rng=0)
    >>> plot.convergence(GaussianMixture(2).fit(X)).axes[0].get_xlabel()
    'pass'
    """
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
    """How far each model's BIC is above the best, or its ICL if that chose. Lower is better.

    Parameters
    ----------
    model : GaussianMixture
        A model that was fitted with a choice of ``n_components`` or ``covariance_type``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.

    Examples
    --------
    >>> from streamgmm import GaussianMixture, Mixture, plot
    >>> X = Mixture([0.5, 0.5], [0, 10], [1, 1]).sample(200, rng=0)
    >>> plot.scores(GaussianMixture(range(1, 5)).fit(X)).axes[0].get_xlabel()
    'components'
    """
    if not model.scores_:
        raise ValueError("This model has no scores by K. Fit with n_components='auto' or a range.")
    ax = ax or _new_figure((5.5, 3.8)).subplots()
    chosen = next(row for row in model.scores_ if row.chosen_by)
    figure = "icl" if chosen.chosen_by == "icl" else "bic"
    best = min(getattr(row, figure) for row in model.scores_)
    for i, kind in enumerate(dict.fromkeys(row.covariance_type for row in model.scores_)):
        rows = [row for row in model.scores_ if row.covariance_type == kind]
        sizes = [row.n_components for row in rows]
        excess = [getattr(row, figure) - best for row in rows]
        ax.plot(sizes, excess, color=f"C{i}", linewidth=1, label=kind)
        faces = [f"C{i}" if row.on_all_data else "white" for row in rows]
        ax.scatter(sizes, excess, 16, facecolors=faces, edgecolors=f"C{i}", zorder=3)
    if not all(row.on_all_data for row in model.scores_):
        ax.scatter([], [], 16, facecolors="white", edgecolors="0.4", label="estimated")
    choice = f"{chosen.n_components} {chosen.covariance_type}, chosen by {chosen.chosen_by}"
    ax.axvline(chosen.n_components, color="black", linestyle=":", linewidth=1, label=choice)
    ax.set_yscale("symlog", linthresh=10)
    ax.set_ylim(bottom=-1)
    ax.set(xlabel="components", ylabel=f"{figure.upper()} above the best", title="Scores")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(fontsize="small")
    return ax.get_figure()  # type: ignore[no-any-return]


def _new_figure(size: tuple[float, float]) -> Figure:
    from matplotlib import pyplot  # only here: the command must not start a window system

    return pyplot.figure(figsize=size, layout="constrained")
