import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.text import Text

from streamgmm import GaussianMixture, GroupedMixture, Mixture, open_samples, plot
from tests.helpers import every_kind, problem, random_mixture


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
    sizes, excess = plot.scores(model).axes[0].lines[0].get_data()
    assert sizes[np.argmin(excess)] == model.n_components_


def legend_of(figure):
    return {
        text.get_text(): handle
        for legend in figure.legends
        for text, handle in zip(legend.texts, legend.legend_handles, strict=True)
    }


def assert_nothing_is_clipped(figure):
    figure.draw_without_rendering()
    drawn, page = figure.get_tightbbox(), figure.bbox_inches
    assert (drawn.min >= page.min - 0.01).all()
    assert (drawn.max <= page.max + 0.01).all()


@pytest.mark.parametrize(("k", "d"), [(3, 1), (50, 2), (3, 3), (50, 30)])
def test_the_legend_tells_every_component_apart_and_boldness_follows_weight(k, d):
    mixture = random_mixture(np.random.default_rng(0), k, d)
    figure = plot.mixture(mixture, mixture.sample(200, 0))
    entries = legend_of(figure)
    lines = [next(h for text, h in entries.items() if text.startswith(f"{i}: ")) for i in range(k)]
    assert len({to_hex(line.get_color()) for line in lines}) == k
    widths = [line.get_linewidth() for line in lines]
    np.testing.assert_array_equal(np.argsort(widths), mixture.weights.argsort())
    assert {1: "whole mixture", 30: "± 1 sd"}.get(d, "ellipse at 2 sd") in entries
    assert_nothing_is_clipped(figure)


def test_many_features_are_profiles_in_their_own_sds():
    mixture = Mixture([0.5, 0.5], [np.full(30, -3.0), np.full(30, 3.0)], [16, 16], "spherical")
    ax = plot.mixture(mixture).axes[0]
    assert len(ax.get_yticklabels()) == 30
    np.testing.assert_allclose(ax.lines[1].get_xdata(), 3 / 5)
    assert np.ptp(ax.collections[1].get_paths()[0].vertices[:, 0]) == pytest.approx(2 * 4 / 5)


@pytest.fixture
def ocean():
    depth, warm = [0.0, 10, 50, 200], np.arange(12 * 20).reshape(12, 20) % 20 > 6
    values = np.random.default_rng(0).normal(20 * warm[..., None], 1, (2, 12, 20, 4))
    values[:, 0, 0] = np.nan
    coordinates = {
        "time": np.array(["2020-01-01", "2020-02-01"], "M8[ns]"),
        "lon": ("lon", np.arange(12.0), {"units": "degrees_east"}),
        "lat": np.arange(20.0),
        "depth": ("depth", depth, {"units": "m"}),
    }
    field = xr.DataArray(values, coordinates, list(coordinates), "temp", {"units": "K"})
    samples = open_samples(field, sample_dims=["time", "lon", "lat"])
    return GaussianMixture(2, missing="drop").fit(samples), field, warm


def test_depth_runs_downward_with_its_units(ocean):
    (ax,) = plot.mixture(model := ocean[0]).axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("temp (K)", "depth (m)")
    assert ax.yaxis_inverted()
    np.testing.assert_array_equal(ax.lines[1].get_data(), [model.means_[1], [0, 10, 50, 200]])
    assert plot.mixture(model, features=[0]).axes[0].get_ylabel() == "density (per K)"


def test_labels_are_a_map_in_the_colours_of_the_legend(ocean):
    model, field, warm = ocean
    figure = plot.labels(model, field)
    (ax,), entries = figure.axes, legend_of(figure)
    assert (ax.get_xlabel(), ax.get_title()) == ("lon (degrees_east)", "Labels at time 2020-01-01")
    mesh = ax.collections[0]
    assert mesh.get_array().mask.sum() == 1
    np.testing.assert_array_equal(mesh.get_array().filled(0), warm.T)
    assert to_hex(mesh.to_rgba(1)) == to_hex(entries["1: 65%"].get_color())
    with pytest.raises(ValueError, match="two named dimensions"):
        plot.labels(Mixture([1], [0], [1]), np.zeros((5, 1)))


@pytest.mark.parametrize("sizes", [2, range(1, 4)])
def test_the_scores_of_many_types_are_all_within_the_panel(sizes):
    model = GaussianMixture(sizes, covariance_type="all", random_state=0).fit(problem(n=100)[0])
    figure = plot.scores(model)
    low, high = figure.axes[0].get_ylim()
    drawn = np.concatenate([line.get_ydata() for line in figure.axes[0].lines])
    assert len(drawn) == len(model.scores_)
    assert low < drawn.min() <= drawn.max() < high
    assert_nothing_is_clipped(figure)


def test_the_command_chooses_features_and_maps_a_grid(cli, ocean, tmp_path):
    ocean[1].to_netcdf("d.nc")
    fit = "fit", "d.nc", "-k", 2, "--sample-dims", "time,lon,lat", "--missing", "drop"
    cli(*fit, "--plot", "a.svg", "--plot-features", "salt").assert_mistake("'salt'")
    cli(*fit, "--plot-features", "temp").assert_mistake("--plot")
    assert cli(*fit, "-o", "m.json", "--plot", "a.svg").status == 0
    assert cli("show", "m.json", "--plot", "b.svg", "--plot-features", "0,3").status == 0
    assert cli("predict", "m.json", "d.nc", "-o", "l.nc", "--plot", "c.svg").status == 0
    fitted, shown, predicted = ((tmp_path / f"{name}.svg").read_text() for name in "abc")
    assert all("Labels at time" in each and "depth (m)" in each for each in (fitted, predicted))
    assert "temp[depth=200] (K)" in shown


def test_rows_that_the_model_does_not_explain_are_in_view():
    X, _, truth = problem()
    X[::2, 1] += 100
    assert plot.mixture(truth, X).axes[0].get_ylim()[1] > np.quantile(X[:, 1], 0.99)


def test_one_name_is_one_feature_and_a_path_is_no_model():
    mixture = Mixture([1], [[0, 0]], [np.eye(2)], features=["x1", "x12"])
    assert plot.mixture(mixture, features="x12").axes[0].get_xlabel() == "x12"
    with pytest.raises(TypeError, match=r"streamgmm\.load"):
        plot.mixture("model.json")


@pytest.mark.parametrize(
    ("features", "shown"), [("wind", ["wind"]), (["rain:wind"], ["rain", "wind"]), ([0], ["heat"])]
)
def test_groups_take_features_as_one_mixture_does(features, shown):
    frame = pd.DataFrame(problem(n=200, d=3)[0], columns=["heat", "rain", "wind"])
    model = GroupedMixture(GaussianMixture(), "site").fit(frame.assign(site=["a", "b"] * 100))
    written = {each.get_text() for each in plot.groups(model, features=features).findobj(Text)}
    assert sorted(written & set(frame)) == shown
