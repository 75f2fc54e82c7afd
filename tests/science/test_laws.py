"""Each feature matches the oracle and obeys the laws."""

from dataclasses import replace
from unittest import mock

import dask
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from streamgmm import GaussianMixture
from streamgmm.access import state_of
from streamgmm.core.model.gaussians import MCLUST_TYPES
from tests.helpers import assert_same, draw_lengths, seeds, starting_at
from tests.science import oracle
from tests.science.cases import FEATURES, N_EFFECTIVE, Case, every_feature, matrices, mixture_of

pytestmark = pytest.mark.filterwarnings("ignore:The fit did not converge")
features = st.integers(1, 5)
some = settings(max_examples=settings().max_examples // 3)


def parts(model):
    return model.weights_, model.means_, matrices(model)


@every_feature
@some
@given(seeds, features)
def test_a_step_and_the_scores_match_the_oracle(feature, seed, d):
    case = Case.of(seed, d, **feature)
    before, after = case.em(steps=0), case.em(steps=1)
    known = case.labels, case.background(before)
    rest = feature.get("prior", 0) / N_EFFECTIVE, feature.get("fixed")
    code = case.start.covariance_type
    assert_same(
        parts(after), oracle.step(case.X, case.S, case.w, parts(before), code, *known, *rest), 1e-7
    )
    eta, log_density, *_ = oracle.posteriors(case.X, case.S, *parts(before), *known)
    np.testing.assert_allclose(before.score_samples(case.samples()), log_density, atol=1e-10)
    np.testing.assert_allclose(before.predict_proba(case.samples()), eta[:, :3], atol=1e-10)
    assert (before.predict(case.samples()) % 4 == eta.argmax(axis=1)).all()
    assert after.weights_.sum() + after.background_weight_ == pytest.approx(1, abs=1e-12)


@every_feature
@some
@given(seeds, features, st.integers(-300, 300), st.data())
def test_copies_zeros_scale_order_and_chunks_change_nothing(feature, seed, d, power, data):
    case, rng = Case.of(seed, d, **feature), np.random.default_rng(seed)
    n, share = len(case.w), rng.random(len(case.w))
    weights = np.r_[case.w * share, case.w * (1 - share), np.zeros(n)] * 10.0**power
    copies = case.take(np.tile(np.arange(n), 3), weights)
    for junk in copies.X, copies.errors, copies.labels:
        if junk is not None:
            junk[2 * n :] = -1e6
    copies, lengths = copies.take(rng.permutation(3 * n)), draw_lengths(data, 3 * n)
    threaded = copies.em(lengths)
    assert_same(threaded, case.em(), 1e-8)
    with dask.config.set(scheduler="sync"):
        assert copies.em(lengths).mixture_ == threaded.mixture_


@every_feature
@some
@given(seeds, features)
def test_shifting_and_rescaling_columns_carries_over(feature, seed, d):
    case, rng = Case.of(seed, d, **feature), np.random.default_rng(seed)
    code = case.start.covariance_type
    has_units = code in ("EII", "VII", "EVE", "VVE", "EEV", "VEV")
    scale = 10 ** rng.uniform(-6, 6, 1 if has_units else d) * np.ones(d)
    shift, squares = scale * rng.uniform(-100, 100, d), np.outer(scale, scale)
    start = case.start.weights, case.start.means * scale + shift, matrices(case.start) * squares
    errors = case.errors
    errors = errors if errors is None else errors * (scale if errors.ndim == 2 else squares)
    moved = replace(case, X=case.X * scale + shift, errors=errors, start=mixture_of(*start, code))
    weights, means, covariances = parts(moved.em())
    assert_same((weights, (means - shift) / scale, covariances / squares), parts(case.em()), 1e-7)


@pytest.mark.parametrize("name", [name for name in FEATURES if "prior" not in FEATURES[name]])
@pytest.mark.parametrize("algorithm", ["em", "auto"])
@some
@given(seeds, features)
def test_the_likelihood_never_falls(name, algorithm, seed, d):
    """The sample is small, so "auto" must correct it. The floor can undo a family's M-step."""
    case = Case.of(seed, d, n=300, **FEATURES[name])
    start = Case.of(seed + 1, d, **FEATURES[name]).start
    model = GaussianMixture(**starting_at(start), **case.arguments, algorithm=algorithm)
    with mock.patch("streamgmm.batch.fit.sample_size", return_value=100):
        model.set_params(max_iter=12, random_state=0).fit(case.samples())
    assume(
        not (
            MCLUST_TYPES[model.covariance_type].partly_shared and state_of(model).summary.collapsed
        )
    )
    gains = np.diff([*model.lower_bounds_, model.lower_bound_])
    assert (gains > -1e-6).all()  # a component on arithmetic's floor has 7 digits
    assert model.lower_bound_ == pytest.approx(model.score(case.samples()))


@every_feature
def test_few_passes_end_at_a_fixed_point_of_em(feature):
    case = Case.of(0, 3, n=20_000, **feature)
    model = GaussianMixture(**starting_at(case.start), **case.arguments, tol=1e-10, random_state=0)
    with mock.patch("streamgmm.batch.fit.sample_size", return_value=2000):
        found = parts(model.fit(case.samples()))
        assert model.converged_
        assert model.n_passes_ < 15
        model.set_params(warm_start=True, algorithm="em", max_iter=1).fit(case.samples())
    assert_same(parts(model), found, 1e-4)
