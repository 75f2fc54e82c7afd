"""The estimator's fitted attributes. They are read off its state, which a stream keeps changing."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError

from streamgmm.batch.contest import Score
from streamgmm.batch.fit import PassEvent
from streamgmm.batch.summary import Summary
from streamgmm.core.arrays import Array
from streamgmm.core.gaussians import Gaussians
from streamgmm.mixture import Mixture
from streamgmm.online.stream import Stream


class FittedAttributes:
    """The state is a batch result, a stream, or neither; a stream takes precedence."""

    n_effective: Any
    _result: tuple[Gaussians, Summary] | None = None
    _stream: Stream | None = None
    _features: tuple[str, ...] | None = None

    def __sklearn_is_fitted__(self) -> bool:
        return self._state()[0] is not None if self._stream or self._result else False

    def _state(self) -> tuple[Gaussians | None, Summary]:
        if self._stream is not None:
            memory, tally = self._stream.view()
            score = memory.moments.mean_log_likelihood if memory.moments else float("nan")
            size = self.n_effective or (tally.effective_size if tally.n_used else 0.0)
            return memory.mixture, Summary(tally, score, size, self._stream.n_ticks)
        if self._result is None:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet. Call fit or partial_fit first."
            )
        return self._result

    @property
    def _summary(self) -> Summary:
        return self._state()[1]

    @property
    def mixture_(self) -> Mixture:
        """The fitted model, immutable."""
        gaussians = self._state()[0]
        if gaussians is None:
            raise NotFittedError(
                "The stream has had fewer distinct rows than components, so there is no model yet."
            )
        return Mixture._of(gaussians, self._features)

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
        return self.mixture_._precisions()

    @property
    def precisions_cholesky_(self) -> Array:
        """Upper triangular U with U Uᵀ equal to the precision."""
        return self.mixture_._precisions_cholesky()

    @property
    def n_components_(self) -> int:
        """The number of components, as chosen."""
        return self.mixture_.n_components

    @property
    def n_features_in_(self) -> int:
        """The number of features."""
        return self._stream.rules.n_features if self._stream else self.mixture_.n_features

    @property
    def feature_names_in_(self) -> Array:
        """The names of the features; absent if they had none."""
        if self._features is None:
            raise AttributeError("The model's features have no names.")
        return np.array(self._features, object)

    @property
    def converged_(self) -> bool:
        """Whether ``fit`` met ``tol``. A stream never ends, so it is False there."""
        return self._summary.stopped_short is None and self._stream is None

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
        """This model's weighted mean log-likelihood; for a stream, the running mean
        as rows arrived.
        """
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
    def scores_(self) -> list[Score]:
        """The BIC of each number of components that was tried; empty if there was no choice."""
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
