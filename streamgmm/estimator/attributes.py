"""The estimator's fitted attributes. Each is computed from its current state."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from streamgmm.batch.fit import PassEvent
from streamgmm.batch.model_selection import ModelScore
from streamgmm.batch.summary import Summary
from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.estimator.edits import Edits
from streamgmm.estimator.state import BatchState, State, StreamState, reading_in
from streamgmm.mixture.classes import Mixture, mixture_of

_NO_MODEL = "The stream has had fewer distinct rows than components, so there is no model yet."


def _assignable(getter: Callable[[Any], Any]) -> Any:
    """Make a property that users may assign, as in scikit-learn.

    It returns the assigned value until the model is next used, which puts the value in the state.
    """
    name = getter.__name__

    def get(self: FittedAttributes) -> Any:
        edits = self._edits
        if edits is not None and edits.state is self._state and name in edits.values:
            return edits.values[name]
        return getter(self)

    def assign(self: FittedAttributes, value: Any) -> None:
        with self._writer_lock:
            self._edits_of(self._state).assign(name, value)

    return property(get, assign, doc=getter.__doc__)


class Locked:
    """Gives a model a lock, so that only one thread at a time changes its state."""

    @property
    def _writer_lock(self) -> threading.RLock:
        """The lock that a writer holds from reading the state to replacing it."""
        attributes: dict[str, threading.RLock] = self.__dict__
        return attributes.get("_writing") or attributes.setdefault("_writing", threading.RLock())


class FittedAttributes(Locked):
    """The fitted attributes. Each reads ``_state`` once, so other threads cannot disturb it."""

    n_effective: Any
    covariance_type: Any
    _state: State | None = None
    _edits: Edits | None = None

    def __sklearn_is_fitted__(self) -> bool:
        try:
            state = self._current_state() if self._state is None else self._state
        except NotFittedError:
            return False
        return state is not None and state.mixture is not None

    def _edits_of(self, state: State | None) -> Edits:
        """Return the user's edits of this state. Edits of an earlier state are dropped."""
        if (edits := self._edits) is None or edits.state is not state:
            edits = self._edits = Edits(state)
        return edits

    def _current_state(self) -> State | None:
        """Return the state, after any assigned attributes have been made part of it."""
        state, edits = self._state, self._edits
        if edits is None or edits.state is not state or not edits.changes():
            return state
        with self._writer_lock:
            if edits.state is self._state and edits.changes():
                try:
                    self._state = edited = edits.applied(self.covariance_type)
                except ValueError as error:
                    raise (NotFittedError if state is None else InputError)(str(error)) from None
                edits.settle_on(edited)
            return self._state

    @property
    def _fitted_state(self) -> State:
        """The state with the user's edits applied. With no state, it raises ``NotFittedError``."""
        if (state := self._current_state()) is None:
            check_is_fitted(self)  # This raises scikit-learn's own error,
            return self._fitted_state  # unless another thread has just fitted the model.
        return state

    @property
    def _unedited_state(self) -> State:
        """The state to read attributes from. Edits may be half done, so they are not applied."""
        state = self._state
        return self._fitted_state if state is None else state

    def _parameter(self, name: str) -> Array:
        """Return an array such as ``means_``. Changes that the user makes in it will be noticed."""
        state = self._unedited_state
        if (mixture := state.mixture) is None:
            raise NotFittedError(_NO_MODEL)
        values: Array = self._edits_of(state).hand_out(name, mixture)
        return values

    @property
    def _summary(self) -> Summary:
        return self._summary_of(self._unedited_state)

    def _summary_of(self, state: State) -> Summary:
        """Return the state's summary. For a stream, the argument ``n_effective`` is put into it."""
        if isinstance(state, StreamState) and self.n_effective:
            return replace(state.summary, n_effective=self.n_effective)
        return state.summary

    @property
    def mixture_(self) -> Mixture:
        """The fitted model, immutable."""
        state = self._fitted_state
        if (components := state.mixture) is None:
            raise NotFittedError(_NO_MODEL)
        return mixture_of(components, state.features, reading_in(state))

    @_assignable
    def weights_(self) -> Array:
        """The mixing weights, of shape (n_components,)."""
        return self._parameter("weights_")

    @_assignable
    def means_(self) -> Array:
        """The means, of shape (n_components, n_features)."""
        return self._parameter("means_")

    @_assignable
    def covariances_(self) -> Array:
        """The covariances, in scikit-learn's shape for the covariance type."""
        return self._parameter("covariances_")

    @_assignable
    def precisions_(self) -> Array:
        """The inverses of the covariances."""
        return self._parameter("precisions_")

    @_assignable
    def precisions_cholesky_(self) -> Array:
        """Upper triangular U with U Uᵀ equal to the precision."""
        return self._parameter("precisions_cholesky_")

    @property
    def background_weight_(self) -> float:
        """The mixing weight of the background; 0 without one."""
        return self.mixture_.background_weight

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
        return self._unedited_state.resolution

    @_assignable
    def n_features_in_(self) -> int:
        """The number of features."""
        return self._unedited_state.n_features

    @_assignable
    def feature_names_in_(self) -> Array:
        """The names of the features; absent if they had none."""
        if (features := self._unedited_state.features) is None:
            raise AttributeError("The model's features have no names.")
        return np.array(features, object)

    @_assignable
    def converged_(self) -> bool:
        """Whether ``fit`` met ``tol``. It is always False for a stream, which never ends."""
        state = self._unedited_state
        return isinstance(state, BatchState) and state.summary.stopped_short is None

    @_assignable
    def n_iter_(self) -> int:
        """The iterations on all of the data; for a stream, its M-steps."""
        return self._summary.n_iter

    @property
    def n_passes_(self) -> int:
        """The full reads of the data by ``fit``."""
        return len(self._summary.history)

    @_assignable
    def lower_bound_(self) -> float:
        """This model's weighted mean log-likelihood; for a stream, the mean as rows arrived."""
        return self._summary.log_likelihood

    @_assignable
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
        """The sample size n that BIC uses."""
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
