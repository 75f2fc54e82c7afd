"""A problem for each feature, alone and with the others."""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest

from streamgmm import Mixture, open_samples
from streamgmm.core.model.gaussians import MCLUST_TYPES
from tests import helpers
from tests.science import oracle

FIXED = {"weights": [2], "means": [0], "covariances": [1]}
FEATURES = {
    "sds": {"errors": "sds"},
    "covariances": {"errors": "covariances"},
    "sds and gaps, diag": {"errors": "sds", "gaps": True, "code": "VVI"},
    "covariances and gaps, diag": {"errors": "covariances", "gaps": True, "code": "VVI"},
    "labels": {"labels": True},
    "background": {"background": True},
    "prior": {"prior": 20},
    "fixed": {"fixed": FIXED},
    "fixed, tied": {"fixed": {"means": [0, 2]}, "code": "EEE"},
    "all at once": {
        "errors": "covariances",
        "gaps": True,
        "labels": True,
        "background": True,
        "prior": 20,
        "fixed": FIXED,
    },
    "gaps and background, VEE": {"gaps": True, "background": True, "code": "VEE"},
    **{code: {"code": code} for code in MCLUST_TYPES if code not in ("VVV", "EEE", "VVI", "VII")},
}
every_feature = pytest.mark.parametrize("feature", FEATURES.values(), ids=FEATURES)
N_EFFECTIVE = 100


def matrices(model):
    return getattr(model, "mixture_", model).to_xarray().covariances.values


def mixture_of(weights, means, covariances, code):
    compact = covariances.diagonal(axis1=1, axis2=2) if code[2] == "I" else covariances
    compact = compact[:, 0] if code[1] == "I" else compact[0] if code == "EEE" else compact
    return Mixture(weights, means, compact, code)


@dataclass(frozen=True)
class Case:
    X: np.ndarray
    w: np.ndarray
    start: Mixture
    errors: np.ndarray = None
    labels: np.ndarray = None
    arguments: dict = field(default_factory=dict)

    @classmethod
    def of(cls, seed, d, n=150, errors=None, gaps=False, labels=False, code="VVV", **arguments):
        X, w, truth = helpers.problem(seed, n, 3, d)
        rng, shapes = np.random.default_rng(seed), truth.covariances
        shapes = oracle.in_family(shapes, truth.weights, code, rounds=1)
        roots = rng.normal(size=(n, d, d)) * 0.4
        sizes = {"sds": np.abs(roots[:, 0]), "covariances": roots @ roots.swapaxes(1, 2)}
        known = np.where(rng.random(n) < 0.3, truth.predict(X), -1) if labels else None
        if arguments.get("background"):
            X[::20] = rng.uniform(-12, 12, X[::20].shape)
        X[:, 1:][gaps & (rng.random((n, d - 1)) < 0.2)] = np.nan
        start = mixture_of(truth.weights, truth.means, shapes, code)
        arguments |= {"missing": "marginalize", "n_effective": N_EFFECTIVE, "resolution": 0}
        return cls(X, w, start, sizes.get(errors), known, arguments)

    @property
    def S(self):
        errors = np.zeros(self.X.shape) if self.errors is None else self.errors
        return errors if errors.ndim == 3 else errors[:, :, None] ** 2 * np.eye(self.X.shape[1])

    def take(self, index, w=None):
        rows = {
            n: v[index] for n in ("X", "errors", "labels") if (v := getattr(self, n)) is not None
        }
        return replace(self, w=self.w[index] if w is None else w, **rows)

    def samples(self, lengths=None):
        X, w, errors, labels = (
            each if each is None or lengths is None else helpers.in_pieces(each, lengths)
            for each in (self.X, self.w, self.errors, self.labels)
        )
        return open_samples(X, weights=w, errors=errors, labels=labels)

    def em(self, lengths=None, steps=3):
        return helpers.em(self.start, self.samples(lengths), steps=steps, **self.arguments)

    def background(self, model):
        widths = np.nanmax(self.X, axis=0) - np.nanmin(self.X, axis=0)
        return (model.background_weight_, widths) if self.arguments.get("background") else None
