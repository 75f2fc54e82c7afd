"""One EM step with errors, gaps, labels and every restraint, row by row in plain NumPy."""

import numpy as np
from scipy.special import logsumexp


def posteriors(X, S, weights, means, covariances, labels=None, background=None):
    """Responsibilities, log-densities, and each component's posterior of each row.

    A ``background`` is its weight and its widths, and has the last responsibility.
    """
    (n, d), k = X.shape, len(weights)
    scores = np.full((n, k + bool(background)), -np.inf)
    centres, spreads = np.empty((n, k, d)), np.empty((n, k, d, d))
    for i, m in np.ndindex(n, k):
        seen = ~np.isnan(X[i])
        total, offset = (covariances[m] + S[i])[np.ix_(seen, seen)], (X[i] - means[m])[seen]
        gain = covariances[m][:, seen] @ np.linalg.inv(total)
        centres[i, m] = means[m] + gain @ offset
        spreads[i, m] = covariances[m] - gain @ covariances[m][seen]
        distance = offset @ np.linalg.solve(total, offset) + np.linalg.slogdet(2 * np.pi * total)[1]
        scores[i, m] = np.log(weights[m]) - distance / 2
    if background:
        scores[:, k] = np.log(background[0]) - ~np.isnan(X) @ np.log(background[1])
    if labels is not None:
        scores[(labels[:, None] >= 0) & (labels[:, None] != np.arange(scores.shape[1]))] = -np.inf
    log_density = logsumexp(scores, axis=1)
    return np.exp(scores - log_density[:, None]), log_density, centres, spreads


def step(X, S, alpha, start, code, labels=None, background=None, strength=0, fixed=None):
    """``start`` and the result have full matrices. ``strength`` is the prior's rows over n."""
    eta, _, centres, spreads = posteriors(X, S, *start, labels, background)
    k, fixed = len(start[0]), fixed or {}
    shares = alpha @ eta / alpha.sum()
    mass = (eta * alpha[:, None] / (alpha @ eta))[:, :k]
    means = np.einsum("nk,nkd->kd", mass, centres)
    means[fixed.get("means", [])] = start[1][fixed.get("means", [])]
    offsets = centres - means
    own = np.einsum("nk,nkab->kab", mass, spreads + offsets[..., None] * offsets[..., None, :])
    w = shares[:k, None, None]
    own = (w * own + strength * (w * own).sum(axis=0) / w.sum()) / (w + strength)
    covariances = in_family(own, shares[:k] / w.sum(), code)
    covariances[fixed.get("covariances", [])] = start[2][fixed.get("covariances", [])]
    held = np.isin(np.arange(len(shares)), fixed.get("weights", []))
    shares[~held] *= (1 - start[0][held[:k]].sum()) / shares[~held].sum()
    shares[held] = start[0][held[:k]]
    return shares[:k], means, covariances


def in_family(own, w, code, rounds=20_000):
    """Celeux and Govaert's M-steps. Common axes are found by Browne and McNicholas' majorising."""
    if code[2] == "V":
        values, axes = np.linalg.eigh(own)
        return axes * _variances(values, w, code)[:, None] @ axes.swapaxes(1, 2)
    if code == "VEE":
        volumes = np.ones((len(w), 1, 1))
        for _ in range(min(rounds, 500)):
            shape = np.tensordot(w, own / volumes, 1)
            volumes = np.einsum("ab,kba->k", np.linalg.inv(shape), own)[:, None, None] / len(shape)
        return volumes * shape
    axes = np.linalg.eigh(np.tensordot(w, own, 1))[1] if code[2] == "E" else np.eye(own.shape[1])
    tops = np.linalg.eigvalsh(own)[:, -1]
    for _ in range(rounds):
        variances = _variances((axes.T @ own @ axes).diagonal(axis1=1, axis2=2), w, code)
        pull = w[:, None, None] * (tops[:, None, None] * axes - own @ axes) / variances[:, None]
        u, _, v = np.linalg.svd(pull.sum(axis=0))
        if code[2] == "I" or len(axes) == 1 or np.abs(u @ v - axes).max() < 1e-13:
            break
        axes = u @ v
    return axes * variances[:, None] @ axes.T


def _variances(values, w, code):
    if code[1] == "I":
        values = values.mean(axis=1, keepdims=True) * np.ones(values.shape)
    if code[:2] in ("EE", "EI"):
        return w @ values * np.ones(values.shape)
    if code[:2] in ("VV", "VI"):
        return values
    volumes = np.exp(np.log(values).mean(axis=1, keepdims=True))
    if code[:2] == "VE":
        for _ in range(100):
            shape = w @ (values / volumes)
            volumes = (values / shape).mean(axis=1, keepdims=True)
        return volumes * shape
    return values / volumes * (w @ volumes)
