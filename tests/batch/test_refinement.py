"""The corrected step, on samples small enough to mislead it."""

from dataclasses import replace

import numpy as np
import pytest

from streamgmm import GaussianMixture
from streamgmm.batch import fit
from streamgmm.batch.candidate import Candidate
from streamgmm.batch.refine import Refiner
from streamgmm.batch.subsamples import Subsamples
from streamgmm.batch.survey import Survey, SurveyJob
from streamgmm.core.data.rows import Rows
from streamgmm.core.data.validation import Tally
from streamgmm.core.estep.sweeps import e_step, mean_log_likelihood
from streamgmm.core.model.gaussians import FULL
from streamgmm.estimator.arguments import batch_settings
from streamgmm.mixture.classes import gaussians_of, mixture_of
from streamgmm.search.objective import SampleObjective
from tests import oracle
from tests.helpers import assert_same, every_kind, floor_of, parameters, problem, starting_at


def likelihood(model, X, w, kind="full"):
    return np.average(oracle.e_step(X, *parameters(model), kind)[1], weights=w)


@pytest.fixture
def refining():
    """A refiner on a tenth of the rows, all of the rows, and a candidate after its first pass."""
    X, w, truth = problem(n=20_000, spread=1.0)
    rows, settings = Rows(X, w), batch_settings(GaussianMixture(3).get_params(), 2, None)
    survey = Survey.of(SurveyJob(2000, 0)(rows, lambda: np.arange(len(X))))
    objective = SampleObjective(survey.rows, FULL, floor_of(X), partial=True)
    refiner = Refiner(objective, Subsamples(survey, Tally(n_used=len(X)), 0, None), settings)
    start = gaussians_of(truth)
    return refiner, rows, refiner.advance(Candidate(start), e_step(rows, start))


def test_a_corrected_step_gains_more_than_a_plain_one_and_about_what_it_predicts(refining):
    _, rows, candidate = refining
    gain = mean_log_likelihood(rows, candidate.trial) - candidate.log_likelihood
    assert not candidate.step.plain
    assert gain > 1.2 * (mean_log_likelihood(rows, candidate.stepped) - candidate.log_likelihood)
    assert gain == pytest.approx(candidate.step.expected_gain, rel=0.3)


def test_a_trial_that_loses_is_rejected_and_the_damping_rises(refining):
    refiner, rows, candidate = refining
    worse = gaussians_of(problem(seed=1)[2])
    after = refiner.advance(replace(candidate, trial=worse), e_step(rows, worse))
    assert (after.best, after.log_likelihood) == (candidate.best, candidate.log_likelihood)
    assert not after.diagnostics.accepted
    assert after.step.damping > candidate.step.damping


def test_it_ends_at_a_fixed_point_of_all_rows_and_not_of_the_sample(refining):
    refiner, rows, candidate = refining
    while candidate.trial:
        candidate = refiner.advance(candidate, e_step(rows, candidate.trial))
    best = mixture_of(candidate.best, None)
    assert_same(best, oracle.em_step(rows.locations, rows.weights, *parameters(best), "full"), 1e-3)
    assert np.abs(refiner.polish(candidate.best).means - best.means).max() > 1e-2


@every_kind
def test_the_returned_models_likelihood_never_falls_though_trials_do(monkeypatch, kind):
    monkeypatch.setattr(fit, "sample_size", lambda *_: 25)
    n_rejected = 0
    for seed in range(4):
        X, w, _ = problem(seed, 2000, kind=kind, spread=1.0)
        start = starting_at(problem(seed + 1, kind=kind, spread=1.0)[2])
        scores = []
        for steps in range(10):
            model = GaussianMixture(**start, max_iter=steps, random_state=seed, sample_memory=0)
            scores.append(likelihood(model.fit(X, sample_weight=w), X, w, kind))
        assert np.diff(scores).min() > -1e-12
        n_rejected += sum(not event.accepted for event in model.history_)
    assert n_rejected
