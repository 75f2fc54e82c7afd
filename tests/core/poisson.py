"""A component family of independent Poisson counts. docs/development.md shows this file."""

from dataclasses import replace

import numpy as np
from scipy.stats import poisson

from streamgmm.core.model.family import Components, Family


class Poissons(Components):
    """The rates are the ``means``, and also the diagonal ``covariances``."""

    def log_density(self, X):
        return np.array([poisson.logpmf(X, rates).sum(axis=1) for rates in self.means])

    def statistics(self, X, masses):
        return masses @ X

    def maximize(self, statistics, mass, m_step):
        rates = np.maximum(statistics / mass[:, None], 1e-10)
        return replace(self, means=rates, covariances=rates)

    @staticmethod
    def n_parameters(family, k, d):
        return k * d

    def sample(self, component, n, rng):
        return rng.poisson(self.means[component], (n, self.n_features))


FAMILIES = [Family("poisson", "VVI", Poissons)]
