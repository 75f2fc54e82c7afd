"""The accelerated iteration on rows in memory."""

import numpy as np
import pytest
from hypothesis import given

from streamgmm.core.data.rows import Rows
from streamgmm.core.estep.sweeps import Blocks, e_step, mean_log_likelihood
from streamgmm.core.model.gaussians import FULL, Gaussians
from streamgmm.core.mstep.maximize import MStep
from streamgmm.core.optimize.solver import Solver
from streamgmm.mixture.classes import gaussians_of, mixture_of
from tests import oracle
from tests.helpers import assert_same, every_kind, floor_of, parameters, problem, seeds


def overlapping(kind, seed=0, ridge=None):
    X, w, truth = problem(seed, 3000, k=3, d=3, kind=kind, spread=0.7)
    start = gaussians_of(truth)
    return Rows(X, w), MStep(start.family, floor_of(X, ridge)), start


@every_kind
def test_it_gets_further_than_three_times_as_many_plain_steps(kind):
    rows, m_step, plain = overlapping(kind)
    solution = Solver(rows, m_step).solve(plain, 1e-14, 30)
    for _ in range(3 * solution.steps):
        plain = m_step(e_step(rows, plain), plain)
    assert solution.objective > mean_log_likelihood(rows, plain)
    assert solution.objective == pytest.approx(
        mean_log_likelihood(rows, solution.mixture), abs=1e-14
    )


@every_kind
@pytest.mark.parametrize("ridge", [None, 0.05])
def test_it_ends_at_a_fixed_point_of_the_oracle(kind, ridge):
    rows, m_step, start = overlapping(kind, ridge=ridge)
    solution = Solver(rows, m_step).solve(start, 1e-16, 500)
    end = mixture_of(solution.mixture, None)
    weights, means, covariances = oracle.em_step(
        rows.locations, rows.weights, *parameters(end), kind
    )
    covariances += (ridge or 0) * (np.eye(3) if kind in ("full", "tied") else 1)
    assert solution.settled
    assert_same(end, (weights, means, covariances), 1e-8)


@every_kind
@given(seeds)
def test_more_steps_never_lower_the_objective(kind, seed):
    rows, m_step, _ = overlapping(kind, seed)
    solver, start = Solver(rows, m_step), overlapping(kind, seed + 1)[2]
    objectives = [solver.solve(start, 1e-9, steps).objective for steps in range(1, 25)]
    assert np.diff(objectives).min() >= 0
    assert objectives[-1] > objectives[0]


@every_kind
def test_the_course_depends_neither_on_who_drives_it_nor_on_rounding(kind):
    rows, m_step, start = overlapping(kind)
    elsewhere = Blocks.of(rows.take(slice(None, None, -1)), 1)
    ends = [Solver(each, m_step).solve(start, 1e-8, 60) for each in (rows, elsewhere)]
    assert ends[0].steps == ends[1].steps
    assert_same(*(mixture_of(end.mixture, None) for end in ends), 1e-10)


@every_kind
def test_a_correction_counts_as_rows_with_its_statistics(kind):
    rows, m_step, start = overlapping(kind)
    more, less = overlapping(kind, 1)[2], start
    terms = [(0.5, more), (-0.01, less)]
    solution = Solver(rows, m_step, terms).solve(start, 1e-16, 500)
    end = solution.mixture
    linear = sum(factor * end.q(each) for factor, each in terms)
    assert solution.objective == pytest.approx(mean_log_likelihood(rows, end) + linear, abs=1e-12)
    own = e_step(rows, end) * (1 / rows.total)
    total = own + m_step.implied_moments(more, 0.5)
    restored = m_step.implied_moments(end, 1.49) + m_step.implied_moments(less, 0.01)
    assert_same(*(mixture_of(m_step(each, end), None) for each in (total, restored)), 1e-7)


def test_a_correction_that_leaves_no_mixture_ends_the_solve():
    X = np.random.default_rng(0).normal(size=(99, 2))
    near, far = (Gaussians.unit(FULL, np.array([[x, 0.0]])) for x in (0, 5))
    solver = Solver(Rows(X), MStep(FULL, floor_of(X)), [(0.5, near), (-0.5, far)])
    solution = solver.solve(near, 1e-6, 50)
    assert (solution.steps, solution.settled) == (1, False)
