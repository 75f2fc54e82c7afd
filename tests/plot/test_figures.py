import numpy as np
import pytest
from matplotlib import pyplot

from streamgmm import GaussianMixture, plot
from tests.helpers import every_kind, problem


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_the_histogram_is_weighted_and_lies_under_the_density():
    x = np.linspace(-8, 8, 200_001)[:, None]
    model = GaussianMixture().fit(x, sample_weight=np.exp(-0.5 * (x[:, 0] - 1) ** 2))
    (ax,) = plot.mixture(model).axes
    heights, edges, _ = ax.patches[0].get_data()
    np.testing.assert_allclose(
        heights, np.interp((edges[1:] + edges[:-1]) / 2, *ax.lines[-1].get_data()), atol=0.02
    )


@every_kind
def test_ellipses_lie_at_one_and_two_sds(kind):
    X, w, _ = problem(d=3, kind=kind)
    model = GaussianMixture(3, covariance_type=kind).fit(X, sample_weight=w)
    view = model.mixture_.marginal([2, 0]).to_xarray().isel(component=0)
    for sds, patch in enumerate(plot.mixture(model, features=[2, 0]).axes[0].patches[:2], start=1):
        offsets = patch.get_xy() - view.means.to_numpy()
        np.testing.assert_allclose(
            (offsets @ np.linalg.inv(view.covariances.to_numpy()) * offsets).sum(axis=1), sds**2
        )


def test_a_corner_plot_draws_data_from_a_fit_a_stream_or_x():
    X, _, truth = problem(n=1000, d=4)
    for arguments, has_data in [
        ([GaussianMixture(3).fit(X)], True),
        ([GaussianMixture(3).partial_fit(X)], True),
        ([truth, X], True),
        ([truth], False),
    ]:
        axes = plot.mixture(*arguments).axes
        assert (len(axes), bool(axes[1].collections)) == (10, has_data)


def test_convergence_and_scores_show_the_models_own_figures():
    model = GaussianMixture(range(1, 6), algorithm="em", random_state=0).fit(problem(n=2000)[0])
    assert plot.convergence(model).axes[0].lines[0].get_ydata()[-1] == model.lower_bound_
    sizes, excess = plot.scores(model).axes[0].lines[-2].get_data()
    assert sizes[np.argmin(excess)] == model.n_components_
