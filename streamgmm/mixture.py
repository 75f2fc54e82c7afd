"""``Mixture`` and ``Statistics``: the public faces of the core's parameters and moments.

They sit above the engine because their methods accept every kind of input.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from streamgmm import _text
from streamgmm.core import conditioning
from streamgmm.core.arrays import Array, in_user_units, matrices_of
from streamgmm.core.covariance import covariance_type_named
from streamgmm.core.floor import Floor
from streamgmm.core.gaussians import Gaussians
from streamgmm.core.moments import Moments
from streamgmm.core.screening import Tally
from streamgmm.core.validation import (
    checked_array,
    checked_gaussians,
    checked_policy,
    checked_ridge,
)
from streamgmm.engine import jobs
from streamgmm.engine.blas import single_threaded_blas
from streamgmm.engine.predictions import Predictions
from streamgmm.inputs.samples import Samples, as_samples
from streamgmm.inputs.selection import Column, find

if TYPE_CHECKING:
    import xarray
    from sklearn.mixture import GaussianMixture as SklearnMixture

__all__ = ["Mixture", "Statistics"]


def _frozen(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


class Mixture:
    """An immutable Gaussian mixture.

    Parameters
    ----------
    weights : array of shape (n_components,)
        The mixing weights, summing to one.
    means : array of shape (n_components, n_features)
    covariances : array
        In scikit-learn's shape for the covariance type.
    covariance_type : {"full", "tied", "diag", "spherical"}, optional
        By default, the one that the shape of ``covariances`` fits.
    features : names, optional
        Tables are then matched by these names.
    """

    __slots__ = ("_features", "_gaussians")

    def __init__(
        self,
        weights: ArrayLike,
        means: ArrayLike,
        covariances: ArrayLike,
        covariance_type: str | None = None,
        features: Sequence[str] | None = None,
    ) -> None:
        kind = None if covariance_type is None else covariance_type_named(covariance_type)
        self._gaussians = checked_gaussians(weights, means, covariances, kind)
        self._features = None if features is None else tuple(map(str, features))
        if self._features is not None and len(self._features) != self.n_features:
            raise ValueError(
                f"There are {len(self._features)} names for {self.n_features} features."
            )

    @classmethod
    def _of(cls, gaussians: Gaussians, features: tuple[str, ...] | None) -> Mixture:
        mixture = cls.__new__(cls)
        mixture._gaussians, mixture._features = gaussians, features
        return mixture

    @property
    def weights(self) -> Array:
        """The mixing weights, of shape (n_components,)."""
        return _frozen(self._gaussians.weights)

    @property
    def means(self) -> Array:
        """The means, of shape (n_components, n_features)."""
        return _frozen(self._gaussians.means)

    @property
    def covariances(self) -> Array:
        """The covariances, in scikit-learn's shape for the covariance type."""
        return _frozen(self._gaussians.kind.compact(self._gaussians.covariances))

    @property
    def covariance_type(self) -> str:
        """One of "full", "tied", "diag" and "spherical"."""
        return self._gaussians.kind.name

    @property
    def features(self) -> tuple[str, ...] | None:
        """The names of the features, if they have any."""
        return self._features

    @property
    def n_components(self) -> int:
        """The number of components."""
        return len(self._gaussians)

    @property
    def n_features(self) -> int:
        """The number of features."""
        return self._gaussians.n_features

    def mean(self) -> Array:
        """The mean of the whole mixture, of shape (n_features,)."""
        return self._gaussians.overall()[0]

    def covariance(self) -> Array:
        """The covariance of the whole mixture, of shape (n_features, n_features)."""
        return self._gaussians.overall()[1]

    def logpdf(self, X: Any, *, missing: str = "raise") -> Any:
        """The log-density of each row: lazy for lazy input, labelled for labelled input."""
        return self._predict(X, "log_density", missing)

    def statistics(
        self, X: Any, sample_weight: Any = None, *, missing: str = "raise"
    ) -> Statistics:
        """The E-step: the weighted sufficient statistics of ``X`` under this
        mixture, in one pass.
        """
        samples = self._samples(X, sample_weight)
        moments, tally = jobs.moments(samples, self._gaussians, checked_policy(missing))
        return Statistics._of(
            Mixture._of(self._gaussians, self._features or samples.features), moments, tally
        )

    def sample(self, n: int, rng: np.random.Generator | int | None = None) -> Array:
        """Draw ``n`` independent rows."""
        if n < 0:
            raise ValueError(f"The number of samples must not be negative, but is {n}.")
        generator = np.random.default_rng(rng)
        counts = generator.multinomial(n, self.weights / self.weights.sum())
        return generator.permutation(self._gaussians.draw(counts, generator))

    def marginal(self, features: str | int | Sequence[str | int]) -> Mixture:
        """The distribution of these features, given by name or index."""
        indices = self._indices(
            [features] if isinstance(features, str | int | np.integer) else features
        )
        return Mixture._of(conditioning.marginal(self._gaussians, indices), self._names(indices))

    def condition(self, given: Mapping[Any, float]) -> Mixture:
        """The distribution of the other features, given values for these by name or index."""
        if not given:
            return self
        indices = self._indices(list(given))
        if len(indices) == self.n_features:
            raise ValueError("Every feature is given, so none is left to have a distribution.")
        values = checked_array(list(given.values()), "The given values", indices.shape)
        others = np.setdiff1d(np.arange(self.n_features), indices)
        return Mixture._of(
            conditioning.conditional(self._gaussians, indices, values), self._names(others)
        )

    def to_xarray(self) -> xarray.Dataset:
        """The parameters by component and feature, with covariances as full matrices."""
        import xarray

        features = list(self._features or range(self.n_features))
        variables = {
            "weights": ("component", self.weights),
            "means": (("component", "feature"), self.means),
            "covariances": (
                ("component", "feature", "feature_2"),
                _frozen(matrices_of(self._gaussians.covariances)),
            ),
        }
        coordinates = {
            "component": np.arange(self.n_components),
            "feature": features,
            "feature_2": features,
        }
        return xarray.Dataset(variables, coordinates, {"covariance_type": self.covariance_type})

    def to_sklearn(self) -> SklearnMixture:
        """A fitted ``sklearn.mixture.GaussianMixture`` with these parameters."""
        from sklearn.mixture import GaussianMixture

        model = GaussianMixture(self.n_components, covariance_type=self.covariance_type)
        model.weights_, model.means_, model.covariances_ = (
            self.weights.copy(),
            self.means.copy(),
            self.covariances.copy(),
        )
        model.precisions_, model.precisions_cholesky_ = (
            self._precisions(),
            self._precisions_cholesky(),
        )
        model.n_features_in_, model.converged_, model.n_iter_ = self.n_features, True, 0
        model.lower_bound_, model.lower_bounds_ = -np.inf, []
        if self._features:
            model.feature_names_in_ = np.array(self._features, object)
        return model

    @classmethod
    def from_sklearn(cls, model: SklearnMixture) -> Mixture:
        """The parameters of a fitted ``sklearn.mixture.GaussianMixture``."""
        from sklearn.utils.validation import check_is_fitted

        check_is_fitted(model)
        names = getattr(model, "feature_names_in_", None)
        return cls(model.weights_, model.means_, model.covariances_, model.covariance_type, names)

    def _precisions_cholesky(self) -> Array:
        kind, factors = self._gaussians.kind, self._gaussians.factors
        return kind.compact(factors if kind.diagonal else factors.transpose(0, 2, 1)).copy()

    def _precisions(self) -> Array:
        upper = self._precisions_cholesky()
        return upper**2 if self._gaussians.kind.diagonal else upper @ upper.swapaxes(-1, -2)

    def _samples(self, X: Any, sample_weight: Any = None) -> Samples:
        return as_samples(X, sample_weight, self._features, self.n_features)

    def _predict(self, X: Any, output: str, missing: str) -> Any:
        return Predictions(
            self._samples(X), self._gaussians, [output], checked_policy(missing)
        ).result()

    def _indices(self, keys: Sequence[str | int]) -> Array:
        offer = [Column(name) for name in self._features or map(str, range(self.n_features))]
        indices = [find(offer, key, "The mixture")[0] for key in keys]
        if not indices or len(set(indices)) < len(indices):
            raise ValueError("Give at least one feature, and each only once.")
        return np.array(indices)

    def _names(self, indices: Array) -> tuple[str, ...] | None:
        return self._features and tuple(self._features[j] for j in indices)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mixture):
            return NotImplemented
        return self._features == other._features and self._has_parameters_of(other)

    def _has_parameters_of(self, other: Mixture) -> bool:
        pairs = (
            (self.weights, other.weights),
            (self.means, other.means),
            (self.covariances, other.covariances),
        )
        return self.covariance_type == other.covariance_type and all(
            np.array_equal(a, b) for a, b in pairs
        )

    def __hash__(self) -> int:
        return hash((self.covariance_type, self.weights.tobytes()))

    def __repr__(self) -> str:
        return _text.as_text(self._gaussians, self._features)

    def _repr_html_(self) -> str:
        return _text.as_html(self._gaussians, self._features)


class Statistics:
    """Sufficient statistics from :meth:`Mixture.statistics`.

    They add with ``+`` or ``sum``, and pickle.
    """

    __slots__ = ("_mixture", "_moments", "_tally")
    _mixture: Mixture
    _moments: Moments
    _tally: Tally

    def __init__(self) -> None:
        raise TypeError("Statistics come from Mixture.statistics(X, sample_weight).")

    @classmethod
    def _of(cls, mixture: Mixture, moments: Moments, tally: Tally) -> Statistics:
        statistics = cls.__new__(cls)
        statistics._mixture, statistics._moments, statistics._tally = mixture, moments, tally
        return statistics

    @property
    def mass(self) -> Array:
        """Σηα for each component."""
        return self._in_user_units(self._moments.mass)

    @property
    def means(self) -> Array:
        """The mean of each component's rows, weighted by ηα."""
        return _frozen(self._moments.means)

    @property
    def scatter(self) -> Array:
        """Σηα(s - mean)(s - mean)ᵀ for each component; just its diagonal for "diag"
        and "spherical".
        """
        return self._in_user_units(self._moments.scatter)

    @property
    def n_rows(self) -> int:
        """The number of rows read."""
        return self._tally.n_rows

    @property
    def total_weight(self) -> float:
        """Σα."""
        return self._tally.in_user_units(self._tally.weight)

    @property
    def log_likelihood(self) -> float:
        """The weighted mean log-density of the rows under the mixture."""
        return self._moments.mean_log_likelihood if self._tally.n_used else float("nan")

    def maximize(self, reg_covar: float | str = "auto") -> Mixture:
        """The M-step. ``reg_covar`` is as for :class:`GaussianMixture`."""
        if not self._tally.n_used:
            raise ValueError("All sample weights are zero, so there is nothing to maximise.")
        floor = Floor.of_columns(*self._moments.column_moments(), checked_ridge(reg_covar))
        with single_threaded_blas():
            stepped = self._moments.maximize(self._mixture._gaussians, floor)
        return Mixture._of(stepped, self._mixture.features)

    def _in_user_units(self, values: Array) -> Array:
        return in_user_units(values, self._moments.exponent)

    def __add__(self, other: Statistics) -> Statistics:
        if not isinstance(other, Statistics):
            return NotImplemented
        mine, theirs = self._mixture, other._mixture
        if not mine._has_parameters_of(theirs):
            raise ValueError(
                "These statistics were computed under different mixtures, so they do not add."
            )
        if mine.features and theirs.features and mine.features != theirs.features:
            raise ValueError(
                "These statistics are of different features: "
                f"{mine.features} and {theirs.features}."
            )
        return Statistics._of(
            mine if mine.features else theirs,
            self._moments + other._moments,
            self._tally + other._tally,
        )

    def __radd__(self, other: int) -> Statistics:
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        return f"<Statistics of {self.n_rows:,} rows, total weight {self.total_weight:g}>"
