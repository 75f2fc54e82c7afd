"""The M-step over bins, which the search uses."""

import numpy as np
import pytest
from hypothesis import given

from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.sweeps import e_step, mean_log_likelihood
from streamgmm.core.model.gaussians import FULL, Gaussians
from streamgmm.core.mstep.maximize import MStep
from streamgmm.mixture.classes import gaussians_of
from tests.helpers import every_kind, floor_of, problem, seeds

STEPS = np.array([1.0, 2.0])


def over_bins(X, kind, steps=STEPS):
    return MStep(kind, floor_of(X).with_resolution(steps), over_bins=True)


@every_kind
def test_a_component_scores_a_row_as_the_mean_over_its_bin(kind):
    X, _, truth = problem(k=1, kind=kind)
    mixture, m_step = gaussians_of(truth), over_bins(X, gaussians_of(truth).family)
    nodes = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) * STEPS / 12**0.5  # exact for quadratics
    expected = truth.logpdf((X[:, None] + nodes).reshape(-1, 2)).mean()
    assert mean_log_likelihood(Rows(X), m_step.for_e_step(mixture)) == pytest.approx(
        expected, abs=1e-12
    )


@every_kind
@pytest.mark.parametrize("gaps", [False, True])
@given(seeds)
def test_the_objective_rises_at_every_step_and_stays_below_zero(kind, gaps, seed):
    X, w, truth = problem(seed, k=5, kind=kind, spread=1.0)
    X, mixture = (X / STEPS).round() * STEPS, gaussians_of(truth)
    m_step = over_bins(X, mixture.family)
    X[::3, 0] = np.nan if gaps else X[::3, 0]
    rows, objectives = Rows(X, w, incomplete=gaps), []
    for _ in range(30):
        moments = e_step(rows, m_step.for_e_step(mixture))
        mixture = m_step(moments, mixture)
        objectives.append(moments.mean_log_likelihood)
    assert np.diff(objectives).min() > -1e-12
    assert objectives[-1] < 0


def test_splitting_on_a_balanced_flag_gains_next_to_nothing():
    X = np.array([[0.0], [1.0]])
    rows, m_step = Rows(X), over_bins(X, FULL, np.ones(1))
    whole = Gaussians(FULL, np.ones(1), np.array([[0.5]]), np.array([[[1 / 3]]]))
    split = Gaussians(FULL, np.full(2, 0.5), X, np.full((2, 1, 1), 1 / 12))
    gain = mean_log_likelihood(rows, m_step.for_e_step(split)) - mean_log_likelihood(
        rows, m_step.for_e_step(whole)
    )
    assert gain == pytest.approx(np.log1p(np.exp(-6)))  # just the overlap of the two
