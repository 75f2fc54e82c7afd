"""The estimator's fitted attributes. Each is read off its current state."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError

from streamgmm.batch.fit import PassEvent
from streamgmm.batch.model_selection import ModelScore
from streamgmm.batch.summary import Summary
from streamgmm.core.arrays import Array
from streamgmm.estimator.state import BatchState, State, StreamState
from streamgmm.mixture import conversion
from streamgmm.mixture.classes import Mixture, gaussians_of, mixture_of


class FittedAttributes:
    """Each attribute reads ``_state`` once, so it is of one moment whatever other threads do."""

    n_effective: Any
    _state: State | None = None

    def __sklearn_is_fitted__(self) -> bool:
        state = self._state
        return state is not None and state.mixture is not None

    @property
    def _fitted_state(self) -> State:
        if (state := self._state) is None:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet. Call fit or partial_fit first."
            )
        return state

    @property
    def _summary(self) -> Summary:
        return self._summary_of(self._fitted_state)

    def _summary_of(self, state: State) -> Summary:
        if isinstance(state, StreamState) and self.n_effective:
            return replace(state.summary, n_effective=self.n_effective)
        return state.summary

    @property
    def mixture_(self) -> Mixture:
        """The fitted model, immutable."""
        state = self._fitted_state
        if (gaussians := state.mixture) is None:
            raise NotFittedError(
                "The stream has had fewer distinct rows than components, so there is no model yet."
            )
        return mixture_of(gaussians, state.features)

    @property
    def weights_(self) -> Array:
        """The mixing weights, of shape (n_components,)."""
        return self.mixture_.weights.copy()

    @property
    def means_(self) -> Array:
        """The means, of shape (n_components, n_features)."""
        return self.mixture_.means.copy()

    @property
    def covariances_(self) -> Array:
        """The covariances, in scikit-learn's shape for the covariance type."""
        return self.mixture_.covariances.copy()

    @property
    def precisions_(self) -> Array:
        """The inverses of the covariances."""
        return conversion.precisions(gaussians_of(self.mixture_))

    @property
    def precisions_cholesky_(self) -> Array:
        """Upper triangular U with U Uᵀ equal to the precision."""
        return conversion.precisions_cholesky(gaussians_of(self.mixture_))

    @property
    def n_components_(self) -> int:
        """The number of components, as chosen."""
        return self.mixture_.n_components

    @property
    def covariance_type_(self) -> str:
        """The covariance type, as chosen."""
        return self.mixture_.covariance_type

    @property
    def resolution_(self) -> Array:
        """Each column's recording step, as given or found; 0 for a constant column."""
        return self._fitted_state.resolution

    @property
    def n_features_in_(self) -> int:
        """The number of features."""
        return self._fitted_state.n_features

    @property
    def feature_names_in_(self) -> Array:
        """The names of the features; absent if they had none."""
        if (features := self._fitted_state.features) is None:
            raise AttributeError("The model's features have no names.")
        return np.array(features, object)

    @property
    def converged_(self) -> bool:
        """Whether ``fit`` met ``tol``. A stream never ends, so it is False there."""
        state = self._fitted_state
        return isinstance(state, BatchState) and state.summary.stopped_short is None

    @property
    def n_iter_(self) -> int:
        """The iterations on all of the data; for a stream, its M-steps."""
        return self._summary.n_iter

    @property
    def n_passes_(self) -> int:
        """The full reads of the data by ``fit``."""
        return len(self._summary.history)

    @property
    def lower_bound_(self) -> float:
        """This model's weighted mean log-likelihood; for a stream, the mean as rows arrived."""
        return self._summary.log_likelihood

    @property
    def lower_bounds_(self) -> list[float]:
        """The weighted mean log-likelihood at each iteration."""
        return list(self._summary.lower_bounds)

    @property
    def history_(self) -> list[PassEvent]:
        """One event for each pass, as ``callback`` receives them."""
        return list(self._summary.history)

    @property
    def scores_(self) -> list[ModelScore]:
        """The BIC and ICL of each model that was compared; empty if there was no choice."""
        return list(self._summary.scores)

    @property
    def n_rows_(self) -> int:
        """The rows read, including those dropped and those of zero weight."""
        return self._summary.tally.n_rows

    @property
    def total_weight_(self) -> float:
        """Σα over the rows used, with no decay."""
        tally = self._summary.tally
        return tally.in_user_units(tally.weight)

    @property
    def n_effective_(self) -> float:
        """The n of BIC."""
        return self._summary.n_effective

    @property
    def n_dropped_(self) -> int:
        """The rows dropped for missing values."""
        return self._summary.tally.n_dropped

    @property
    def dropped_weight_(self) -> float:
        """The weight of the rows dropped."""
        tally = self._summary.tally
        return tally.in_user_units(tally.dropped_weight)
