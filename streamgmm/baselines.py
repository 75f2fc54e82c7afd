"""The weighted EM of Gebru et al. (2016), as Frisch & Hanebeck (2021) state it.

It is here only for comparison. It treats a sample's weight as a precision and not as a count, so it
does not recover a density from weighted samples, and splitting a sample changes its result.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from streamgmm.core.arrays import matrices_of
from streamgmm.core.exceptions import InputError
from streamgmm.core.model.checks import checked_array
from streamgmm.mixture.classes import Mixture, gaussians_of

__all__ = ["gebru_step"]


def gebru_step(mixture: Mixture, X: ArrayLike, sample_weight: ArrayLike) -> Mixture:
    """Run one E-step and M-step, with full covariances, on data in memory.

    Parameters
    ----------
    mixture : Mixture
        The parameters to start from.
    X : array of shape (n_samples, n_features)
        The locations.
    sample_weight : array of shape (n_samples,)
        Their weights, which this method reads as precisions.

    Returns
    -------
    Mixture
        The parameters after the step.

    Examples
    --------
    >>> from streamgmm import Mixture
    >>> from streamgmm.baselines import gebru_step
    >>> gebru_step(Mixture([1], [0], [1]), [[-1], [1]], [2, 2]).covariances  # EM gives 1
    array([[[2.]]])
    """
    locations, alpha = checked_array(X, "X"), checked_array(sample_weight, "sample_weight")
    if alpha.ndim != 1 or locations.shape != (len(alpha), mixture.n_features) or alpha.min() < 0:
        raise InputError(
            "Give X of shape (n_samples, n_features), and a non-negative weight for each row."
        )
    covariances = matrices_of(gaussians_of(mixture, "gebru_step").covariances)
    offsets = locations[:, None] - mixture.means
    distances = np.einsum("ika,kab,ikb->ik", offsets, np.linalg.inv(covariances), offsets)
    # N(s; μ, C/α), without the factor α^(D/2) that all components share.
    scores = (
        np.log(mixture.weights)
        - 0.5 * np.linalg.slogdet(covariances)[1]
        - 0.5 * alpha[:, None] * distances
    )
    eta = softmax(scores, axis=1)
    mass = eta * alpha[:, None]
    means = mass.T @ locations / mass.sum(axis=0)[:, None]
    offsets = locations[:, None] - means
    scatter = np.einsum("ik,ika,ikb->kab", mass, offsets, offsets)
    return Mixture(
        eta.mean(axis=0), means, scatter / eta.sum(axis=0)[:, None, None], "full", mixture.features
    )
