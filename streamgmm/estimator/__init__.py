"""The interface of scikit-learn: arguments, fitted attributes and progress."""

from streamgmm.estimator.gaussian_mixture import GaussianMixture

__all__ = ["GaussianMixture"]
