"""Starts, and when they are enough."""

import numpy as np
import pytest
from sklearn.cluster import KMeans

from streamgmm import GaussianMixture
from streamgmm.search import kmeans
from streamgmm.search.optimum import Search
from tests.helpers import problem


def test_lloyds_steps_give_scikit_learns_labels():
    X, w, _ = problem(n=1003, k=5, d=3, spread=1.5)
    seeds = kmeans.spread_out(X.T.copy(), w, 5, np.random.default_rng(0))
    expected = KMeans(5, init=X[seeds], n_init=1, tol=0).fit(X, sample_weight=w).labels_
    assert len(set(seeds)) == 5
    assert (kmeans.lloyd(X.T.copy(), w, seeds, 300) == expected).mean() > 0.99


@pytest.mark.parametrize(
    ("true_size", "n", "is_easy"),
    [(3, 3000, True), (5, 3000, False), (3, 60, False)],
    ids=["plain clusters", "too few components", "too few rows"],
)
def test_only_an_easy_fit_stops_when_its_starts_agree(monkeypatch, true_size, n, is_easy):
    repairs, repair = [], Search.repair
    monkeypatch.setattr(Search, "repair", lambda *each: repairs.append(1) or repair(*each))
    GaussianMixture(3, random_state=0).fit(problem(1, n, k=true_size, spread=10.0)[0])
    assert bool(repairs) != is_easy


@pytest.mark.parametrize("faint", [1e-305, 1e-310, 1e-320])
def test_more_components_than_rows_of_any_weight_are_still_a_fit(faint):
    X, _, _ = problem(n=20_000, d=3)
    model = GaussianMixture(4, random_state=0).fit(X, sample_weight=np.r_[1, 1, [faint] * 19_998])
    np.testing.assert_allclose(model.mixture_.mean(), X[:2].mean(axis=0))
