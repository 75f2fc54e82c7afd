"""The paper's four equations in plain NumPy, sharing no code with the package."""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_normal


def as_matrices(covariances, kind, k, d):
    covariances = np.asarray(covariances, float)
    if kind == "tied":
        return np.array([covariances] * k)
    if kind == "full":
        return covariances
    return np.array([np.eye(d) * each for each in covariances])


def apply_floor(matrices, weights, kind):
    diagonals = np.array([np.diag(each) for each in matrices])
    tied = np.einsum("k,kab->ab", weights, matrices)
    return {"full": matrices, "tied": tied, "diag": diagonals, "spherical": diagonals.mean(1)}[kind]


def e_step(X, weights, means, covariances, kind):
    """Responsibilities and log-densities, over the values that each row has."""
    matrices = as_matrices(covariances, kind, *means.shape)
    scores = np.empty((len(X), len(weights)))
    for seen in np.unique(~np.isnan(X), axis=0):
        rows = (np.isnan(X) != seen).all(axis=1)
        for k, matrix in enumerate(matrices):
            normal = multivariate_normal(means[k, seen], matrix[np.ix_(seen, seen)])
            scores[rows, k] = np.log(weights[k]) + normal.logpdf(X[np.ix_(rows, seen)])
    log_density = logsumexp(scores, axis=1)
    return np.exp(scores - log_density[:, None]), log_density


def em_step(X, alpha, weights, means, covariances, kind):
    eta, _ = e_step(X, weights, means, covariances, kind)
    mass = eta * alpha[:, None]
    new_means, scatters = [], []
    for k, matrix in enumerate(as_matrices(covariances, kind, *means.shape)):
        completed, uncertainty = _completed(X, mass[:, k], means[k], matrix)
        new_means.append(mass[:, k] @ completed / mass[:, k].sum())
        offsets = completed - new_means[-1]
        scatters.append(((offsets.T * mass[:, k]) @ offsets + uncertainty) / mass[:, k].sum())
    new_weights = mass.sum(axis=0) / mass.sum()
    return new_weights, np.array(new_means), apply_floor(np.array(scatters), new_weights, kind)


def _completed(X, mass, mean, matrix):
    """Conditional means in the gaps, and the weighted sum of the conditional covariances."""
    completed, uncertainty = X.copy(), np.zeros_like(matrix)
    for i in np.flatnonzero(np.isnan(X).any(axis=1)):
        gap = np.isnan(X[i])
        slope = matrix[np.ix_(gap, ~gap)] @ np.linalg.inv(matrix[np.ix_(~gap, ~gap)])
        completed[i, gap] = mean[gap] + slope @ (X[i, ~gap] - mean[~gap])
        left = matrix[np.ix_(gap, gap)] - slope @ matrix[np.ix_(~gap, gap)]
        uncertainty[np.ix_(gap, gap)] += mass[i] * left
    return completed, uncertainty
