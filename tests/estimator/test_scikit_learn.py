"""The scikit-learn face."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.mixture import GaussianMixture as Sklearn
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import streamgmm
from streamgmm import GaussianMixture
from tests.helpers import assert_same, every_kind, problem, run_python, starting_at


@parametrize_with_checks(
    [
        GaussianMixture(),
        GaussianMixture(2, algorithm="em"),
        GaussianMixture(2, missing="marginalize"),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_it_takes_every_argument_and_has_every_attribute_of_scikit_learns():
    X = problem()[0]
    ours, theirs = GaussianMixture(2).fit(X), Sklearn(2).fit(X)
    assert set(theirs.get_params()) <= set(ours.get_params())
    assert [
        name for name in dir(theirs) if not name.startswith("_") and not hasattr(ours, name)
    ] == []


def test_it_works_in_a_pipeline_and_a_grid_search():
    X, w, _ = problem(n=900, spread=8.0)
    pipeline = make_pipeline(StandardScaler(), GaussianMixture(random_state=0))
    search = GridSearchCV(pipeline, {"gaussianmixture__n_components": [1, 2, 3]}, cv=3)
    search.fit(X, gaussianmixture__sample_weight=w)
    assert search.best_params_ == {"gaussianmixture__n_components": 3}
    assert search.best_estimator_[-1].total_weight_ == pytest.approx(w.sum())


@every_kind
def test_conversion_keeps_every_prediction(kind):
    X = problem(d=3)[0]
    theirs = Sklearn(3, covariance_type=kind, random_state=0).fit(X)
    ours = GaussianMixture.from_sklearn(theirs)
    for other in ours, ours.to_sklearn(), pickle.loads(pickle.dumps(ours)):
        for method in "predict", "predict_proba", "score_samples", "score", "bic", "aic":
            np.testing.assert_allclose(
                getattr(other, method)(X), getattr(theirs, method)(X), rtol=1e-10, atol=1e-13
            )


def test_plain_em_stops_where_scikit_learns_does():
    X, _, start = problem(spread=1.0)
    arguments = starting_at(start) | {"tol": 1e-4, "reg_covar": 1e-6}
    ours, theirs = GaussianMixture(**arguments, algorithm="em").fit(X), Sklearn(**arguments).fit(X)
    assert (ours.n_iter_, ours.n_passes_) == (theirs.n_iter_, theirs.n_iter_ + 1)
    assert_same(ours, (theirs.weights_, theirs.means_, theirs.covariances_))


def test_bic_counts_whole_weights_and_takes_kishs_size_of_others():
    X, w, _ = problem()
    counts = np.arange(300) % 4
    model = GaussianMixture(2).fit(X, sample_weight=w)
    assert model.bic(X, counts) == pytest.approx(model.bic(X.repeat(counts, axis=0)))
    assert model.n_effective_ == pytest.approx(w.sum() ** 2 / (w @ w))
    model.set_params(n_effective=50)
    assert model.bic(X, w) == pytest.approx(-100 * model.lower_bound_ + 11 * np.log(50))


def test_samples_follow_the_model():
    model = GaussianMixture(3, random_state=0).fit(problem()[0])
    X, labels = model.sample(50_000)
    np.testing.assert_allclose(np.bincount(labels) / len(X), model.weights_, atol=0.01)
    np.testing.assert_allclose(np.cov(X[labels == 1].T), model.covariances_[1], atol=0.06)


@pytest.mark.parametrize(
    "arguments",
    [
        {"n_components": 0},
        {"n_components": 2.5},
        {"n_components": range(0)},
        {"covariance_type": "round"},
        {"covariance_type": []},
        {"covariance_type": ["full", "round"]},
        {"criterion": "aic"},
        {"resolution": -1},
        {"resolution": "fine"},
        {"resolution": [1, 2, 3]},
        {"tol": -1},
        {"reg_covar": "big"},
        {"max_iter": -1},
        {"n_init": 0},
        {"init_params": "guess"},
        {"algorithm": "newton"},
        {"missing": "skip"},
        {"n_effective": 0},
        {"half_life": -1},
        {"update_every": 0},
        {"callback": 3},
        {"checkpoint": 3},
        {"weights_init": [0.5]},
        {"means_init": [[0.0]]},
        {"precisions_init": [[[1, 2], [2, 1]]]},
    ],
    ids=str,
)
def test_a_bad_argument_is_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        GaussianMixture(**arguments).fit(problem()[0])


def test_an_unfitted_model_says_so(tmp_path):
    with pytest.raises(NotFittedError):
        clone(GaussianMixture().fit(problem()[0])).save(tmp_path / "model.json")


def test_verbose_shows_passes(capsys):
    GaussianMixture(2, verbose=1).fit(problem()[0])
    assert "pass 2 (refine)" in capsys.readouterr().out


def test_the_public_surface_is_small_and_light_to_import():
    assert set(dir(streamgmm)) == {
        "GaussianMixture",
        "GroupedMixture",
        "Mixture",
        "Monitor",
        "Statistics",
        "load",
        "open_samples",
        "plot",
        "baselines",
        "__version__",
    }
    loaded = run_python("import sys, streamgmm.cli.main; print(*sys.modules)").stdout.split()
    assert not {"numpy", "dask", "sklearn", "numba", "rich"} & set(loaded)
