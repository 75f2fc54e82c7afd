"""The public plots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from streamgmm.core.exceptions import InputError
from streamgmm.estimator import GaussianMixture
from streamgmm.grouped import GroupedMixture
from streamgmm.mixture import Mixture
from streamgmm.mixture.classes import gaussians_of, samples_for
from streamgmm.plot.group_panels import draw_groups
from streamgmm.plot.maps import LabelMap
from streamgmm.plot.palette import Palette
from streamgmm.plot.scene import Scene, fitted_mixture
from streamgmm.plot.score_panel import draw_scores


def mixture(
    model: GaussianMixture | Mixture,
    X: Any = None,
    sample_weight: Any = None,
    *,
    features: Sequence[str | int] | None = None,
    ax: Any = None,
) -> Figure:
    """Draw the mixture over its weighted data: a histogram, ellipses or a corner plot.

    More than eight features, or features along a dimension such as depth, are drawn as profiles:
    each component's mean ± sd.

    Parameters
    ----------
    model : GaussianMixture or Mixture
        A model that was just fitted, or a stream, has a sample of its own data.
    X : array, table, path or samples, optional
        Data to draw instead. It is read once, for a sample.
    sample_weight : array or str, optional
        How much each row counts, or the name of the column or variable that says so.
    features : sequence of str or int, optional
        Which to draw. By default, all.
    ax : matplotlib.axes.Axes, optional
        Where to draw, if the picture has only one panel. By default, in a new figure.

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
    scene = Scene(model, X, sample_weight, features)
    return scene.draw(_new_figure(scene.size)) if ax is None else scene.draw_on(ax)  # type: ignore[no-any-return]


def labels(model: GaussianMixture | Mixture, X: Any, *, ax: Any = None) -> Figure:
    """Draw a map of the most probable component of each cell of a grid.

    Parameters
    ----------
    model : GaussianMixture or Mixture
        The components have the colours that :func:`mixture` gives them.
    X : xarray object, path or samples
        A grid. If it has more than two dimensions, the first step of the others is drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.

    Examples
    --------
    >>> import xarray as xr
    >>> from streamgmm import GaussianMixture, plot
    >>> field = xr.DataArray([[1.0, 2, 3], [21, 22, 23]], dims=("lat", "lon"), name="t")
    >>> plot.labels(GaussianMixture(2).fit(field), field).axes[0].get_xlabel()
    'lon'
    """
    fitted = fitted_mixture(model)
    missing = "drop" if isinstance(model, Mixture) else model.missing
    picture = LabelMap(gaussians_of(fitted), samples_for(fitted, X), missing)
    palette = Palette(gaussians_of(fitted))
    if ax is not None:
        palette.add_axes_legend(ax, picture.draw_on(ax))
        return ax.get_figure()  # type: ignore[no-any-return]
    figure = _new_figure((7.5 + palette.legend_width, 5.0))
    palette.add_figure_legend(figure, picture.draw_on(figure.subplots()))
    return figure


def groups(model: GroupedMixture, *, features: Sequence[str | int] | None = None) -> Figure:
    """Draw maps of each component's weight, mean and sd, or a panel each for the first groups.

    Parameters
    ----------
    model : GroupedMixture
        It is drawn as maps if its keys are two dimensions of a grid.
    features : sequence of str or int, optional
        Which to draw: one for maps, or up to two for panels. By default, the first ones.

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
    if not isinstance(model, GroupedMixture):
        raise TypeError("plot.groups draws a GroupedMixture. For one model, use plot.mixture.")
    return draw_groups(model, features, _new_figure)


def convergence(model: GaussianMixture, *, ax: Any = None) -> Figure:
    """Draw the mean log-likelihood after each pass.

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
        raise InputError("This model has no passes to show: it did not come from fit.")
    ax = ax or _new_figure((5.5, 3.8)).subplots()
    numbers = [each.number for each in events]
    ax.plot(numbers, [each.log_likelihood for each in events], "o-", markersize=4)
    ax.set(xlabel="pass", ylabel="mean log-likelihood", title="Convergence")
    ax.set_xlim(0.5, numbers[-1] + 0.5)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax.get_figure()  # type: ignore[no-any-return]


def scores(model: GaussianMixture, *, ax: Any = None) -> Figure:
    """Draw each model's BIC minus that of the chosen one. Lower is better.

    If the ICL made the choice, the ICL is drawn instead.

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
        raise InputError("This model has no scores by K. Fit with n_components='auto' or a range.")
    ax = ax or _new_figure((6.0, 5.0)).subplots()
    draw_scores(ax, model.scores_)
    return ax.get_figure()  # type: ignore[no-any-return]


def _new_figure(size: tuple[float, float]) -> Figure:
    from matplotlib import pyplot  # not at the top, as the command must not start a window system

    return pyplot.figure(figsize=size, layout="constrained")
