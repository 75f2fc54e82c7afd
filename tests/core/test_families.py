"""A new component family is one file and one line, and then it works as Gaussians do."""

import pickle

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from scipy.special import logsumexp
from scipy.stats import poisson

from streamgmm import GaussianMixture, GroupedMixture, Mixture, Monitor, load, open_samples
from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.base import Outputs
from streamgmm.core.estep.complete import CompleteEStep
from streamgmm.core.estep.general import GeneralEStep
from streamgmm.core.exceptions import InputError
from streamgmm.core.model.family import Family
from streamgmm.core.model.registry import FAMILIES
from streamgmm.core.mstep.constraints import Constraints
from streamgmm.core.mstep.maximize import MStep
from streamgmm.mixture.classes import components_of, mixture_of
from tests.core import poisson as toy
from tests.helpers import ROOT, assert_same, em, every_kind, floor_of, problem, seeds

WEIGHTS = np.array([0.5, 0.3, 0.2])
RATES = np.array([[1.0, 9, 30, 4, 12], [6, 2, 20, 9, 15], [14, 12, 25, 1, 6]])


@pytest.fixture(autouse=True, scope="module")
def registered():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(FAMILIES, "poisson", *toy.FAMILIES)
        yield


def counts(n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(RATES[rng.choice(3, n, p=WEIGHTS)]).astype(float)


def poissons(k=3, **arguments):
    return GaussianMixture(k, covariance_type="poisson", random_state=0, **arguments)


def scores(model, X):
    return np.log(model.weights_) + poisson.logpmf(X[:, None], model.means_).sum(axis=2)


def assert_near_the_truth(model, tol):
    np.testing.assert_allclose(model.weights_, WEIGHTS, atol=tol)
    np.testing.assert_allclose(model.means_, RATES, rtol=tol)


def test_a_batch_fit_on_dask_ends_at_a_fixed_point_of_em_on_all_rows():
    X = counts(100_000)
    alpha = np.random.default_rng(1).lognormal(size=len(X))
    model = poissons(tol=1e-10).fit(da.from_array(X, chunks=(30_000, 5)), sample_weight=alpha)
    assert model.converged_
    assert model.n_passes_ > 2
    assert_near_the_truth(model, 0.02)
    log_density = logsumexp(scores(model, X), axis=1)
    masses = np.exp(scores(model, X) - log_density[:, None]) * alpha[:, None]
    np.testing.assert_allclose(model.means_, masses.T @ X / masses.sum(axis=0)[:, None], rtol=1e-6)
    assert model.lower_bound_ == pytest.approx(np.average(log_density, weights=alpha), abs=1e-10)


def test_a_stream_learns_it_and_does_not_depend_on_the_calls():
    X, whole, in_calls = counts(20_000), poissons(half_life=5000), poissons(half_life=5000)
    for batch in np.array_split(X, 37):
        in_calls.partial_fit(batch)
    assert_near_the_truth(in_calls, 0.06)
    assert_same(in_calls, whole.partial_fit(X))


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@given(seeds)
def test_a_weight_of_two_equals_two_copies(method, seed):
    X, copies = counts(300, seed), np.random.default_rng(seed).integers(0, 4, 300)
    weighted = getattr(poissons(), method)(X, sample_weight=copies)
    assert_same(getattr(poissons(), method)(X.repeat(copies, axis=0)), weighted)


def test_it_predicts_samples_and_is_counted_by_its_own_parameters():
    X = counts(2000)
    model = poissons(range(1, 6)).fit(X)
    assert model.n_components_ == 3
    assert (model.predict(X) == scores(model, X).argmax(axis=1)).all()
    assert model.bic(X) == pytest.approx(-4000 * model.score(X) + 17 * np.log(2000))
    drawn = model.mixture_.marginal([0, 2]).sample(5000, 0)
    assert (drawn == drawn.round()).all()
    np.testing.assert_allclose(drawn.mean(axis=0), X[:, [0, 2]].mean(axis=0), rtol=0.05)
    assert "3 'poisson' in 5 features" in repr(model.mixture_)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_it_is_saved_and_pickled_as_itself(method, tmp_path):
    model, X = getattr(poissons(), method)(counts(1000)), counts(500, 1)
    model.save(tmp_path / "model.json")
    copies = [load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))]
    for each in [*copies, model] if method == "partial_fit" else []:
        each.partial_fit(X)
    for each in copies:
        assert each.mixture_ == model.mixture_
        np.testing.assert_allclose(each.score_samples(X), logsumexp(scores(model, X), axis=1))


def test_a_uniform_background_takes_its_outliers():
    outliers = np.random.default_rng(0).integers(60, 200, (100, 5))
    model = poissons(background=True).fit(np.vstack([counts(1900), outliers]))
    assert model.background_weight_ == pytest.approx(0.05, abs=0.005)
    assert (model.predict(outliers) == -1).all()


@pytest.mark.parametrize(
    "action",
    [
        lambda X: poissons(prior=5).fit(X),
        lambda X: poissons(missing="marginalize").fit(np.where(X == 1, np.nan, X)),
        lambda X: poissons().fit(open_samples(X, errors=np.ones(X.shape))),
        lambda X: poissons().fit(X).tail_probability(X),
        lambda X: poissons().fit(X).mixture_.condition({0: 1}),
        lambda X: poissons().fit(X).to_sklearn(),
        lambda X: poissons().fit(X).partial_fit(X),
        lambda X: GroupedMixture(poissons(), by=0).fit(X),
        lambda X: Monitor(poissons()).update(X),
        lambda X: Mixture(WEIGHTS, RATES, RATES, "poisson"),
        lambda X: setattr(model := poissons().fit(X), "means_", RATES) or model.score(X),
        lambda X: poissons().fit(X).mixture_.statistics(X).means,
        lambda X: poissons().fit(X).mixture_.statistics(X).scatter,
        # A stream must refuse these before they wait in its buffer.
        lambda X: poissons(missing="marginalize").partial_fit(np.where(X == 1, np.nan, X)[:20]),
        lambda X: poissons().partial_fit(open_samples(X[:20], errors=np.ones((20, 5)))),
    ],
)
def test_what_needs_gaussians_is_refused_by_name(action):
    with pytest.raises(InputError, match="not supported for 'poisson' components"):
        action(counts(300))


@pytest.mark.parametrize("algorithm", ["auto", "em"])
@pytest.mark.parametrize("value", [-1, 0.5])
def test_a_fit_refuses_a_row_that_no_component_can_give(algorithm, value):
    X = counts(300)
    X[7, 2] = value
    with pytest.raises(InputError, match="impossible for 'poisson' components"):
        poissons(algorithm=algorithm).fit(X)


def test_its_statistics_pickle_add_and_give_the_next_step():
    X = counts(1000)
    mixture = poissons(background=True).fit(X[:300]).mixture_
    halves = [pickle.loads(pickle.dumps(mixture.statistics(half))) for half in np.split(X, 2)]
    eta, stepped = mixture.predict_proba(X), sum(halves).maximize()
    np.testing.assert_allclose(stepped.weights, eta.mean(axis=0))
    np.testing.assert_allclose(stepped.means, eta.T @ X / eta.sum(axis=0)[:, None])
    assert stepped.background_weight == pytest.approx(1 - eta.sum() / len(X), abs=1e-12)


def test_a_family_that_shares_a_shape_never_takes_the_name_of_a_gaussian_one():
    family = Family("shared", "VEI", toy.Poissons)
    assert toy.Poissons(family, WEIGHTS, RATES, RATES).marginal([0, 1]).family.name == "shared"


@every_kind
@pytest.mark.parametrize("background", [False, True])
def test_the_gaussian_and_the_uniform_family_agree_with_their_kernels(kind, background):
    X, w, start = problem(n=500, d=3, kind=kind)
    mixture = components_of(em(start, X, w, 1, background=background).mixture_)
    general, compiled = (
        each.prepare(Rows(X, w), mixture).sweep(Outputs(True, True, True, True))
        for each in (GeneralEStep, CompleteEStep)
    )
    for own, expected in zip(general[1:], compiled[1:], strict=True):
        np.testing.assert_allclose(own, expected, atol=1e-12)
    m_step = MStep(mixture.family, floor_of(X), False, Constraints(background=mixture.background))
    stepped = [m_step(each.statistics, mixture) for each in (general, compiled)]
    assert_same(*(mixture_of(each, None) for each in stepped), 1e-12)
    np.testing.assert_allclose(stepped[0].all_weights, stepped[1].all_weights)


def test_the_guide_shows_this_family():
    source = (ROOT / "tests" / "core" / "poisson.py").read_text()
    assert source[source.index("from dataclasses") :] in (ROOT / "docs/development.md").read_text()
