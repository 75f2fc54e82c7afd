import os
import shutil

import numpy as np
import pytest
from scipy.special import logsumexp

from streamgmm import Mixture
from tests import oracle
from tests.helpers import ROOT, assert_same, every_kind, parameters, problem, run_python


@every_kind
@pytest.mark.parametrize("spread", [0.3, 8.0], ids=["dense", "sparse"])
@pytest.mark.parametrize(
    ("n", "d"), [(31, 1), (257, 2), (1025, 3), (900, 4), (2000, 7), (3000, 13), (4000, 34)]
)
def test_one_step_matches_the_oracle(kind, spread, n, d):
    X, w, start = problem(n, n, 2 if d < 4 else 11, d, kind, spread)
    assert_same(
        start.statistics(X, w).maximize(), oracle.em_step(X, w, *parameters(start), kind), 1e-11
    )
    np.testing.assert_allclose(
        start.logpdf(X), oracle.e_step(X, *parameters(start), kind)[1], rtol=1e-12
    )


@every_kind
def test_missing_values_match_the_oracle(kind):
    X, w, start = problem(n=400, d=5, kind=kind, spread=1.0)
    X[np.random.default_rng(1).random(X.shape) < 0.3] = np.nan
    some = ~np.isnan(X).all(axis=1)
    stepped = start.statistics(X, w, missing="marginalize").maximize()
    assert_same(stepped, oracle.em_step(X[some], w[some], *parameters(start), kind), 1e-11)
    expected = oracle.e_step(X[some], *parameters(start), kind)[1]
    np.testing.assert_allclose(start.logpdf(X, missing="marginalize")[some], expected, rtol=1e-12)


def test_exp_and_log_are_good_to_a_few_ulp():
    x = np.linspace(0, 340, 20_001)
    mixture = Mixture([0.5, 0.5], [-1.0, 1.0], [1.0, 1.0])
    near = x[x < 1]
    scores = np.log(0.5) - 0.5 * np.log(2 * np.pi) - 0.5 * (near[:, None] - [-1, 1]) ** 2
    np.testing.assert_allclose(mixture.logpdf(near), logsumexp(scores, axis=1), rtol=1e-15)
    x = np.round(x * 64) / 64  # so that the scores are exact
    small = mixture._predict(x, "probability", "raise")[:, 0]
    np.testing.assert_allclose(small, 1 / (1 + np.exp(2 * x)), rtol=2e-11)


def test_a_start_far_from_the_data_loses_no_digits():
    X = np.random.default_rng(0).normal(size=(5000, 2))
    stepped = Mixture([1.0], [[1e7, -1e7]], [np.eye(2)]).statistics(X).maximize()
    np.testing.assert_allclose(stepped.covariances[0], np.cov(X.T, bias=True), atol=1e-9)


CHECK = """
import streamgmm
from tests import oracle
from tests.helpers import assert_same, parameters, problem
for spread in 0.3, 8.0:
    X, w, start = problem(0, 3000, 9, 14, "full", spread)
    expected = oracle.em_step(X, w, *parameters(start), "full")
    assert_same(start.statistics(X, w).maximize(), expected, 1e-11)
print(streamgmm.__file__)
"""


def test_narrow_vectors_compile_once_and_agree(tmp_path):
    environment = os.environ | {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    assert "Compiling" in run_python(CHECK, env=environment, cwd=ROOT).stderr
    assert "Compiling" not in run_python(CHECK, env=environment, cwd=ROOT).stderr


def test_an_install_with_nowhere_to_cache_still_works(tmp_path):
    copy = shutil.copytree(
        ROOT / "streamgmm", tmp_path / "streamgmm", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [copy, *filter(os.path.isdir, copy.rglob("*"))]:
        (folder / "__pycache__").touch()  # a file in the way stops even root
    nowhere = str(copy / "py.typed" / "cache")
    environment = os.environ | {
        "HOME": nowhere,
        "XDG_CACHE_HOME": nowhere,
        "NUMBA_CACHE_DIR": nowhere,
        "PYTHONPATH": str(ROOT),
    }
    assert str(copy) in run_python(CHECK, env=environment, cwd=tmp_path).stdout
    assert not list(tmp_path.rglob("*.nbi"))
