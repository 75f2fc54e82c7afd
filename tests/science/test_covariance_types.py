"""mclust's 14 covariance families."""

import numpy as np
import pandas as pd
import pytest

from streamgmm import GaussianMixture, GroupedMixture, load, open_samples
from tests.helpers import assert_same, problem, public_file
from tests.science.cases import Case, matrices

# mclust 6.0.0. On iris: its parameters, and where EM ends from the M-step of the true labels.
# Then its default fits of iris, thyroid and banknote with the true K.
MCLUST = {
    "VVV": (44, -180.1855, -180.186, -2238.391, -729.952),
    "EEE": (24, -256.3540, -256.355, -3028.291, -793.642),
    "VVI": (26, -306.8605, -307.181, -2303.023, -903.505),
    "VII": (17, -384.3141, -384.317, -3148.274, -1115.243),
    "VEV": (38, -186.0733, -186.074, -2445.486, -742.255),
    "EEV": (36, -214.8504, -232.199, -2496.768, -743.110),
    "EVV": (42, -205.5359, -222.795, -2363.059, -730.882),
    "VVE": (32, -215.2409, -238.043, -2614.179, -754.689),
    "VEE": (26, -237.5602, -237.561, -2545.341, -793.322),
    "EVE": (30, -234.1402, -258.115, -2410.773, -755.405),
    "VEI": (20, -339.4687, -339.472, -2671.396, -930.455),
    "EVI": (24, -340.0856, -338.789, -2474.576, -904.291),
    "EEI": (18, -361.4255, -361.429, -2981.547, -932.066),
    "EII": (15, -401.8022, -401.803, -3437.305, -1131.227),
}
every_family = pytest.mark.parametrize("code", MCLUST)


def table(name):
    rows = pd.read_csv(public_file(f"clustering/{name}.csv.gz"))
    return rows.drop(columns="label").to_numpy(), np.unique(rows.label, return_inverse=True)[1]


@every_family
def test_from_one_start_it_matches_mclust(code):
    X, labels = table("iris")
    model = GaussianMixture(3, covariance_type=code, resolution=0, tol=1e-12, warm_start=True)
    model.fit(open_samples(X, labels=labels)).set_params(algorithm="em").fit(X)
    n_parameters, likelihood = MCLUST[code][:2]
    assert (model.covariance_type_, model._n_parameters()) == (code, n_parameters)
    if code == "VVE":  # mclust's M-step stops short of the maximum; the oracle's does not
        assert 150 * model.lower_bound_ > likelihood
    else:
        assert 150 * model.lower_bound_ == pytest.approx(likelihood, abs=1e-3)


@every_family
def test_by_default_it_reaches_mclusts_likelihood(code):
    for name, theirs in zip(["iris", "thyroid", "banknote"], MCLUST[code][2:], strict=True):
        X, labels = table(name)
        model = GaussianMixture(labels.max() + 1, covariance_type=code, random_state=0).fit(X)
        assert len(X) * model.lower_bound_ > theirs - 1e-3, name


@pytest.mark.parametrize(
    ("code", "name"), [("VVV", "full"), ("EEE", "tied"), ("VVI", "diag"), ("VII", "spherical")]
)
def test_the_four_names_are_aliases(code, name):
    X = problem()[0]
    fits = (
        GaussianMixture(3, covariance_type=each, random_state=0).fit(X) for each in (code, name)
    )
    assert_same(*fits, tol=0)


@pytest.mark.parametrize("code", ["EII", "EVI", "VEE", "EEV"])
def test_all_finds_the_family_that_made_the_data(code):
    X = Case.of(1, 4, code=code).start.sample(6000, rng=0)
    model = GaussianMixture(3, covariance_type="all", random_state=0).fit(X)
    assert model.covariance_type_ == code
    assert {row.covariance_type for row in model.scores_} == set(MCLUST)


@pytest.mark.parametrize("code", ["EII", "VEI", "VEV", "EVE"])
def test_a_family_is_saved_converted_streamed_and_grouped(code, tmp_path):
    X = Case.of(0, 3, code=code).start.sample(3000, rng=0)
    model = GaussianMixture(3, covariance_type=code, random_state=0).fit(X)
    model.save(tmp_path / "m")
    assert load(tmp_path / "m").mixture_ == model.mixture_
    np.testing.assert_allclose(model.to_sklearn().score_samples(X), model.score_samples(X))
    stream = GaussianMixture(3, covariance_type=code).partial_fit(X)
    assert stream.score(X) == pytest.approx(model.score(X), abs=0.01)
    if code[0] == "E":
        assert np.ptp(np.linalg.slogdet(matrices(stream))[1]) < 1e-9
    grouped = GroupedMixture(model, 3).fit(np.c_[X, np.zeros(len(X))])
    assert_same(grouped.models_[0], model)
