"""The compiled arithmetic on parameters, against NumPy's."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from streamgmm.core.arrays import matrices_of
from streamgmm.core.model.gaussians import DIAG, FULL, Gaussians
from streamgmm.mixture.classes import gaussians_of
from tests.helpers import every_kind, random_mixture


@every_kind
@pytest.mark.parametrize("d", [1, 2, 7, 70])
def test_factors_and_peaks(kind, d):
    mixture = gaussians_of(random_mixture(np.random.default_rng(d), 3, d, kind))
    matrices = matrices_of(mixture.covariances)
    expected = np.linalg.inv(np.linalg.cholesky(matrices))
    np.testing.assert_allclose(matrices_of(mixture.factors), expected, atol=1e-13)
    heights = [multivariate_normal(cov=each).logpdf(np.zeros(d)) for each in matrices]
    np.testing.assert_allclose(mixture.log_peaks, np.log(mixture.weights) + heights, rtol=1e-13)


@pytest.mark.parametrize(
    "covariance",
    [[[1, 1], [1, 1]], [[1, 2], [2, 1]], [[1, np.nan], [np.nan, 1]], [1, 0], [1, -1], [1, np.inf]],
)
def test_what_is_not_positive_definite_is_refused(covariance):
    kind = FULL if np.ndim(covariance) == 2 else DIAG
    with pytest.raises(np.linalg.LinAlgError):
        Gaussians(kind, np.ones(1), np.zeros((1, 2)), np.array([covariance], float))
