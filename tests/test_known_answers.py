"""The paper's set-ups, and public files with published answers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

from streamgmm import GaussianMixture, Mixture, open_samples
from streamgmm.baselines import gebru_step
from tests.helpers import assert_same, parameters, public_file

GRID = np.linspace(-10, 10, 2001)[:, None]
SET_UPS = pytest.mark.parametrize(
    "truth",
    [
        Mixture([0.3, 0.7], [-2, 2], [[[0.25]], [[1.0]]]),
        Mixture([0.4, 0.6], [-0.75, 1], [[[0.36]], [[1.21]]]),
    ],
    ids=["separated", "overlapping"],
)


def distance(a, b):
    return max(np.abs(x - y).max() for x, y in zip(parameters(a), parameters(b), strict=True))


@SET_UPS
@pytest.mark.parametrize(
    ("algorithm", "tol", "within"),
    [("auto", 1e-6, 1e-2), ("auto", 1e-12, 1e-4), ("em", 1e-14, 1e-4)],
)
def test_the_papers_set_ups_are_recovered(truth, algorithm, tol, within):
    model = GaussianMixture(2, tol=tol, algorithm=algorithm, max_iter=5000, random_state=0)
    assert distance(model.fit(GRID, sample_weight=np.exp(truth.logpdf(GRID))), truth) < within
    assert model.converged_


@SET_UPS
def test_the_baseline_misses_them_and_fails_the_split_sample_check(truth):
    alpha, estimate = np.exp(truth.logpdf(GRID)), truth
    halves = np.vstack([GRID, GRID]), np.r_[alpha, alpha] / 2
    assert distance(gebru_step(truth, GRID, alpha), gebru_step(truth, *halves)) > 1e-2
    assert_same(truth.statistics(GRID, alpha).maximize(), truth.statistics(*halves).maximize())
    for _ in range(100):
        estimate = gebru_step(estimate, GRID, alpha)
    assert distance(estimate, truth) > 0.1


@SET_UPS
def test_the_baseline_is_plain_em_at_unit_weights(truth):
    X = truth.sample(200, 0)
    assert_same(gebru_step(truth, X, np.ones(200)), truth.statistics(X).maximize())


@pytest.mark.parametrize(
    ("kind", "expected"), [("full", -1130.264), ("tied", -1140.187), ("diag", -1147.806)]
)
def test_old_faithful(cli, kind, expected):
    result = cli(
        "fit", public_file("faithful_geyser.csv"), "-k", 2, "--covariance-type", kind, "--json"
    )
    assert result.json["log_likelihood"] * 272 == pytest.approx(expected, abs=1e-3)
    assert "'kind'" in result.err


def test_old_faithful_waiting_times_and_their_counts():
    waiting = pd.read_csv(public_file("faithful_geyser.csv")).waiting.to_numpy()
    values, counts = np.unique(waiting, return_counts=True)
    for X, weights in (waiting, None), (values, counts):
        model = GaussianMixture(2, covariance_type="tied").fit(X[:, None], sample_weight=weights)
        assert model.lower_bound_ * 272 == pytest.approx(-1034.002, abs=1e-3)
        np.testing.assert_allclose(model.weights_, [0.36085, 0.63915], atol=1e-5)
        np.testing.assert_allclose(
            [*model.means_.ravel(), model.covariances_.item() ** 0.5],
            [54.6136, 80.0903, 5.8691],
            atol=1e-4,
        )


def test_pearsons_crabs(cli):
    path = public_file("mixdist_pearson.txt")
    cli("fit", path, "--weights", "freq", "-k", 2).assert_mistake("Inf", "line 30")
    ratio, counts = np.loadtxt(path, skiprows=1).T
    model = GaussianMixture(2, random_state=0).fit(
        np.minimum(ratio, 0.6955)[:, None], sample_weight=counts
    )
    assert model.lower_bound_ * 1000 > 2567.578


def sds(result):
    return np.sqrt(np.diag(result["covariances"][0]))


def test_nested_fit(cli):
    result = cli(
        "fit",
        public_file("nestedfit_points.txt"),
        "--weights",
        "weight",
        "--columns",
        "2,3,4,5",
        "-k",
        1,
        "--json",
    ).json
    np.testing.assert_allclose(
        result["means"][0], [0.114981029, 454.589401, 297.427047, 25.9348122], rtol=1e-8
    )
    np.testing.assert_allclose(
        sds(result), [0.011982825, 1.71933795, 18.3914239, 1.45983374], rtol=1e-7
    )


def test_ultranest(cli):
    result = cli(
        "fit",
        public_file("ultranest_weighted_post.txt"),
        "--weights",
        "weight",
        "--columns",
        "a,b,c,d",
        "-k",
        1,
        "--json",
    ).json
    np.testing.assert_allclose(sds(result), [1e-1, 2.154e-3, 4.642e-5, 1e-6], rtol=0.1)


def test_des_chain_warns_of_its_constant_column(cli):
    result = cli("fit", public_file("DES_shear.1.txt"), "--weights", "weight", "-k", 2, "--json")
    assert "Constant columns, which say nothing about the components: 'omk'" in result.err
    assert result.json["converged"]
    np.linalg.cholesky(result.json["covariances"])


@pytest.mark.parametrize("seed", range(10))
def test_no_component_collapses_onto_a_city(seed):
    cities = open_samples(public_file("us_cities_2014.csv"), ["lat", "lon"], "pop")
    model = GaussianMixture(8, random_state=seed).fit(cities)
    np.testing.assert_allclose(model.mixture_.mean(), [37.31247, -95.14005], atol=1e-5)
    assert np.linalg.eigvalsh(model.covariances_).min() > 0.02**2


@pytest.mark.parametrize("seed", range(10))
def test_sparks_crossing_ellipses(seed):
    model = GaussianMixture(2, random_state=seed).fit(public_file("spark_gmm_data.txt"))
    assert model.lower_bound_ * model.n_rows_ > -6403.4


def franti_set(name):
    """Return the path of the rows, and the centres of their labelled clusters."""
    path = public_file(f"sipu_{name}.data.gz")
    X, labels = np.loadtxt(path), np.loadtxt(public_file(f"sipu_{name}.labels0.gz"))
    return path, np.array([X[labels == each].mean(axis=0) for each in np.unique(labels)])


def n_found(model, centres):
    return len(set(cdist(model.means_, centres).argmin(axis=1)))


@pytest.mark.parametrize(
    ("name", "expected"), [("s1", -25.9996), ("a3", -21.1945), ("unbalance", -20.5088)]
)
def test_every_cluster_is_found_on_every_seed(name, expected):
    path, centres = franti_set(name)
    for seed in range(10):
        model = GaussianMixture(len(centres), random_state=seed).fit(path)
        assert n_found(model, centres) == len(centres)
        assert model.lower_bound_ > expected - 0.002


def test_on_s2_one_cluster_gives_way_to_a_fit_that_is_more_likely_than_the_labelled_one():
    """A second component for a dense core gains more than one for the last cluster."""
    path, centres = franti_set("s2")
    labelled = GaussianMixture(15, means_init=centres).fit(path)
    assert n_found(labelled, centres) == 15
    assert labelled.lower_bound_ > -26.3951
    for seed in range(10):
        model = GaussianMixture(15, random_state=seed).fit(path)
        assert n_found(model, centres) == 14
        assert model.lower_bound_ > labelled.lower_bound_ + 0.002


@pytest.mark.parametrize(("name", "expected"), [("s1", 15), ("unbalance", 8)])
@pytest.mark.parametrize("seed", range(3))
def test_auto_counts_the_clusters(cli, name, expected, seed):
    result = cli(
        "fit", public_file(f"sipu_{name}.data.gz"), "-k", "auto", "--seed", seed, "--json"
    ).json
    assert len(result["weights"]) == expected
    assert [row["n_components"] for row in result["scores"] if row["chosen_by"]] == [expected]
    assert min(result["scores"], key=lambda row: row["bic"])["n_components"] >= expected


def test_occupancy_has_row_names_under_no_heading(cli):
    path = public_file("occupancy_datatraining.txt")
    result, frame = cli("fit", path, "-k", 1, "--json").json, pd.read_csv(path).drop(columns="date")
    assert result["features"] == list(frame)
    np.testing.assert_allclose(result["means"][0], frame.mean())


def test_air_quality_uses_every_row_that_has_a_value(cli):
    path = public_file("AirQualityUCI.csv")
    frame = pd.read_csv(path, sep=";", decimal=",", na_values=[-200]).iloc[:, 2:15]
    dropped, kept = (
        cli("fit", path, "--na-values", -200, "--missing", each, "-k", 1, "--json").json
        for each in ("drop", "marginalize")
    )
    assert (dropped["n_rows"], len(dropped["features"]), dropped["total_weight"]) == (9357, 13, 827)
    np.testing.assert_allclose(dropped["means"][0], frame.dropna().mean())
    assert kept["total_weight"] == frame.notna().any(axis=1).sum()


@pytest.mark.filterwarnings("ignore:variable .* has non-conforming")
def test_era_interim_equals_xarrays_weighted_moments(cli):
    path = public_file("eraint_uvz.nc")
    result = cli("fit", path, "--weights", "cos(latitude)", "-k", 1, "--json").json
    data = xr.load_dataset(path)
    weighted = data.astype(float).weighted(np.cos(np.deg2rad(data.latitude.astype(float))))
    np.testing.assert_allclose(
        result["means"][0], weighted.mean()[result["features"]].to_array(), rtol=1e-10
    )
    np.testing.assert_allclose(
        sds(result), weighted.std()[result["features"]].to_array(), rtol=1e-10
    )


@pytest.mark.parametrize("output", ["labels.nc", "labels.zarr"])
def test_ostia_labels_come_back_on_the_grid_with_land_masked(cli, output):
    path = public_file("ostia_monthly.nc")
    assert cli("fit", path, "-k", 3, "--missing", "drop", "-o", "model.json").status == 0
    assert cli("predict", "model.json", path, "-o", output).status == 0
    labels, temperature = xr.load_dataset(output).label, xr.load_dataset(path).surface_temperature
    xr.testing.assert_equal(
        labels.isnull().reset_coords(drop=True), temperature.isnull().reset_coords(drop=True)
    )
    assert temperature.where(labels == 0).mean() < temperature.where(labels == 2).mean()


def test_the_machine_temperature_file_fits_and_streams(cli):
    path = public_file("nab_machine_temperature.csv")
    mean = pd.read_csv(path).value.mean()
    for command in ["fit"], ["stream", "--state", "state.json"]:
        assert cli(*command, path, "-k", 1, "--json").json["means"] == [
            [pytest.approx(mean, rel=1e-12)]
        ]
