"""What people do with a scikit-learn model."""

import copy
import pickle
import subprocess
import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.inspection import DecisionBoundaryDisplay
from sklearn.mixture import GaussianMixture as Sklearn

from streamgmm import GaussianMixture, Mixture, load
from streamgmm.core.exceptions import InputError
from tests.helpers import ROOT, assert_same, em, every_kind, problem

X, W, START = problem()
ORDER = [2, 0, 1]
SHAPES = ["covariances_", "precisions_", "precisions_cholesky_"]
PARAMETERS = ["weights_", "means_", *SHAPES]


def fitted(kind="full"):
    return GaussianMixture(3, covariance_type=kind, random_state=0).fit(X)


@pytest.mark.parametrize("kind", ["full", "diag", "spherical"])
@pytest.mark.parametrize("shapes", [SHAPES, SHAPES[::-1], *([each] for each in SHAPES)], ids=str)
@pytest.mark.parametrize("in_place", [False, True])
def test_components_are_reordered_one_attribute_after_another(kind, shapes, in_place):
    model = fitted(kind)
    before, expected = model.predict_proba(X), model.mixture_.reorder(ORDER)
    for name in "weights_", *shapes, "means_":
        if in_place:
            getattr(model, name)[:] = getattr(model, name)[ORDER]
        else:
            setattr(model, name, getattr(model, name)[ORDER])
        assert (model.n_features_in_, model.converged_) == (2, True)  # a look settles nothing
    np.testing.assert_allclose(model.predict_proba(X), before[:, ORDER], atol=1e-12)
    np.testing.assert_array_equal(expected.predict(X), model.predict(X))
    np.testing.assert_allclose(expected.predict_proba(X), before[:, ORDER], atol=1e-12)
    np.testing.assert_allclose(model.precisions_, expected.to_sklearn().precisions_)
    assert model.n_rows_ == len(X)


@every_kind
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("library", [GaussianMixture, Sklearn])
def test_a_new_estimator_is_built_from_parameters(tmp_path, kind, shape, library):
    original, model = fitted(kind), library(3, covariance_type=kind)
    for name in shape, "means_", "weights_":
        setattr(model, name, getattr(original, name))
    model = GaussianMixture.from_sklearn(model) if library is Sklearn else model
    model.save(tmp_path / "model.json")
    for each in model, load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)):
        assert_same(each, original)
        assert each.bic(X) == pytest.approx(original.bic(X))
        assert np.isfinite(each.partial_fit(X).lower_bound_)


def test_every_fitted_attribute_can_be_copied_and_a_lower_root_will_do():
    theirs, model = Sklearn(3).fit(pd.DataFrame(X, columns=["a", "b"])), GaussianMixture(3)
    for name in (name for name in vars(theirs) if name.endswith("_")):
        setattr(model, name, getattr(theirs, name))
    model.precisions_cholesky_ = np.linalg.cholesky(theirs.precisions_)
    assert model.score(pd.DataFrame(X[:, ::-1], columns=["b", "a"])) == pytest.approx(
        theirs.score(X)
    )
    assert (model.n_iter_, model.lower_bound_) == (theirs.n_iter_, theirs.lower_bound_)


def test_an_array_stays_live_until_the_next_fit_and_a_mixture_never_changes():
    model = fitted()
    means, mixture = model.means_, model.mixture_
    for shift in 1, 2:
        means += 1
        assert model.score(X + shift) == pytest.approx(mixture.logpdf(X).mean())
    twin = copy.deepcopy(model)
    twin.means_[0] = 99
    np.testing.assert_array_equal(model.mixture_.means, means)
    assert twin.mixture_.means[0, 0] == 99
    model.fit(X)
    means += 1
    assert model.mixture_ == mixture


def test_an_array_that_was_saved_restores_the_model():
    model = fitted()
    saved, score = model.precisions_cholesky_, model.score(X)
    model.covariances_ = model.covariances_ * 4
    assert model.score(X) < score
    model.precisions_cholesky_ = saved
    assert model.score(X) == pytest.approx(score)


@pytest.mark.parametrize("learn", ["partial_fit", "fit"])
def test_learning_goes_on_from_what_was_assigned(learn):
    model = getattr(GaussianMixture(3, warm_start=True), learn)(X)
    expected = model.means_[ORDER]
    for name in PARAMETERS:
        setattr(model, name, getattr(model, name)[ORDER])
    np.testing.assert_allclose(getattr(model, learn)(X).means_, expected, atol=0.05)


def test_a_component_is_dropped_and_what_is_half_done_is_named_and_kept():
    model = fitted()
    model.weights_, model.means_ = model.weights_[:2], model.means_[:2]
    with pytest.raises(ValueError, match=r"covariances_ must have the shape \(2, 2, 2\)"):
        model.predict(X)
    model = pickle.loads(pickle.dumps(model))
    model.covariances_ = model.covariances_[:2]
    with pytest.warns(UserWarning, match="scaled to sum to 1"):
        assert model.predict_proba(X).shape == (len(X), 2)
    new = GaussianMixture()
    new.means_ = [[0.0, 0.0]]
    with pytest.raises(NotFittedError, match="no weights_ or covariances_"):
        new.predict(X)
    assert new.fit(X).means_[0] == pytest.approx(X.mean(axis=0))


def test_forms_that_disagree_are_warned_of_and_predict_as_in_scikit_learn():
    theirs = Sklearn(3, random_state=0).fit(X)
    theirs.covariances_ = theirs.covariances_ * 4
    with pytest.warns(UserWarning, match="disagree"):
        assert GaussianMixture.from_sklearn(theirs).score(X) == pytest.approx(theirs.score(X))


@pytest.mark.parametrize("order", [[0, 1], [0, 0, 1], [0.0, 1.0, 2.0], [[0, 1, 2]]])
def test_an_order_must_be_a_permutation(order):
    with pytest.raises(ValueError, match="each of 0 to 2 once"):
        START.reorder(order)


class OwnArguments(GaussianMixture):
    def __init__(self, k=2, note=""):
        super().__init__(n_components=k, random_state=0)
        self.k, self.note = k, note


class ThroughFitPredict(GaussianMixture):
    def fit(self, X, y=None):
        self.labels_ = self.fit_predict(X)
        return self


class ThroughSuper(GaussianMixture):
    def fit(self, X, y=None):
        self.labels_ = super().fit(X).predict(X)
        return self


@pytest.mark.parametrize(
    "model",
    [OwnArguments(3), ThroughFitPredict(3, random_state=0), ThroughSuper(3, random_state=0)],
    ids=lambda model: type(model).__name__,
)
def test_a_subclass_works(tmp_path, model):
    model, expected = clone(model).fit(X), fitted()
    model.save(tmp_path / "model.json")
    for each in model, pickle.loads(pickle.dumps(model)), load(tmp_path / "model.json"):
        assert_same(each, expected)
    np.testing.assert_array_equal(model.fit_predict(X), expected.predict(X))
    assert model.partial_fit(X).n_rows_ == 2 * len(X)


def test_an_overridden_step_of_em_is_not_silently_ignored():
    with pytest.warns(UserWarning, match=r"Own\._m_step is never called"):
        type("Own", (GaussianMixture,), {"_m_step": print})().fit(X)


def test_arrays_on_request_suit_indexing_and_the_boundary_display():
    frame = pd.DataFrame(X, columns=["a", "b"])
    model = GaussianMixture(3, output="array").fit(frame)
    np.testing.assert_array_equal(model.predict_proba(frame)[:, 0], model.predict_proba(X)[:, 0])
    for labelled in xr.DataArray(X), xr.DataArray(X).chunk(50):
        assert type(model.score_samples(labelled)) is np.ndarray
    assert isinstance(model.predict(da.from_array(X)), da.Array)
    display = DecisionBoundaryDisplay.from_estimator(model, frame, response_method="predict")
    pyplot.close(display.figure_)
    assert set(display.response.ravel()) == {0, 1, 2}
    with pytest.raises(ValueError, match="output must be one of"):
        model.set_params(output="numpy").predict(frame)


def test_a_warm_start_of_one_iteration_takes_one_step_at_a_time():
    model = GaussianMixture(3, warm_start=True, max_iter=1, random_state=0, init_params="random")
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        first = model.fit(X).mixture_
    assert_same(model.fit(X).fit(X), em(first, X, steps=2))
    assert model._n_parameters() == 17


# Two of scikit-learn's tests use its private methods. The third wants an error for a singular
# covariance, which we floor.
EXCUSED = "precisions_init[", "all_init_does_not_estimate", "test_regularisation"


@pytest.mark.slow
def test_scikit_learns_own_tests_pass_but_for_wording_and_known_differences(tmp_path):
    command = [sys.executable, "-m", "pytest", "-p", "tests.estimator.as_scikit_learn", "-q"]
    options = ["-c", tmp_path / "none.ini", "-p", "no:cacheprovider", "-rf", "-k", "not array_api"]
    (tmp_path / "none.ini").write_text("[pytest]\n")
    suite = ["--pyargs", "sklearn.mixture.tests.test_gaussian_mixture"]
    out = subprocess.run(
        [*command, *options, *suite], cwd=ROOT, capture_output=True, text=True
    ).stdout
    failed = [line for line in out.splitlines() if line.startswith("FAILED")]
    assert [line for line in failed if not any(each in line for each in EXCUSED)] == []
    assert failed, out  # or else our class did not stand in


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"random_state": -1}, "random_state is not valid"),
        ({"means_init": [[0], [1]], "fixed": {"means": [[0], [0, 1]]}}, "must be 'all' or list"),
    ],
)
def test_an_argument_that_numpy_refuses_is_the_users_mistake(arguments, message):
    with pytest.raises(InputError, match=message):
        GaussianMixture(2, **arguments).fit([[0], [1], [5], [6]])


def test_ragged_weights_are_the_users_mistake():
    with pytest.raises(InputError, match="weights must be an array of numbers"):
        Mixture([[1], [1, 2]], [0, 1], [1, 1])
