"""Fitted attributes that are assigned, or changed in place, as scikit-learn's can be.

Like scikit-learn's, they are independent arrays: people reorder them one after another, so
setting one must not change the next. They become a new state when the model is next used.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from streamgmm.core.exceptions import InputError
from streamgmm.core.model.family import Components
from streamgmm.core.model.gaussians import FULL, Gaussians, moment_matched
from streamgmm.core.model.registry import FAMILIES
from streamgmm.estimator.state import BatchState, State, given
from streamgmm.mixture import conversion

PARAMETERS: dict[str, Callable[[Gaussians], Any]] = {
    "weights_": lambda mixture: mixture.weights,
    "means_": lambda mixture: mixture.means,
    "covariances_": lambda mixture: mixture.family.compact(mixture.covariances),
    "precisions_": conversion.precisions,
    "precisions_cholesky_": conversion.precisions_cholesky,
}
# Other attributes that people copy from one model to another, and the summary's names for them.
_SUMMARY_FIELDS = {
    "n_iter_": "n_iter",
    "lower_bound_": "log_likelihood",
    "lower_bounds_": "lower_bounds",
}


class Edits:
    """Tracks the fitted attributes that the user has read from one ``state``, or has assigned."""

    def __init__(self, state: State | None) -> None:
        self.state = state
        self.values: dict[str, Any] = {}
        self._originals: dict[str, Any] = {}  # These are compared with ``values`` to find changes.

    def hand_out(self, name: str, mixture: Components) -> Any:
        """Return a copy of a parameter, and remember it, as the user may change it in place."""
        original = self._originals.setdefault(name, PARAMETERS[name](moment_matched(mixture)))
        return self.values.setdefault(name, original.copy())

    def assign(self, name: str, value: Any) -> None:
        self._originals.pop(name, None)
        self.values[name] = np.require(value, float, ["W", "E"]) if name in PARAMETERS else value

    def changes(self) -> dict[str, Any]:
        """Return the attributes that were assigned or changed in place."""
        return {
            name: value
            for name, value in list(self.values.items())
            if name not in self._originals or not np.array_equal(value, self._originals[name])
        }

    def applied(self, covariance_type: Any) -> BatchState:
        """Return a new state that includes the user's changes.

        It is always a batch result, because a stream's statistics would not match the new values.
        """
        changes, old = self.changes(), self.state and self.state.mixture
        attributes = {name: changes[name] for name in PARAMETERS if name in changes}
        family = old.family if old else FULL
        if set(conversion.SHAPES) & set(attributes):
            family = FAMILIES.get(str(covariance_type), family)
        elif old:
            attributes["covariances_"] = old.family.compact(old.covariances)
        if old:
            attributes = {"weights_": old.weights, "means_": old.means} | attributes
        mixture = conversion.from_attributes(attributes, family, old.background if old else None)
        state = given(mixture, None)
        if old and self.state and old.n_features == mixture.n_features:
            summary = replace(self.state.summary, collapsed=[], starved=[])
            summary = replace(summary, resolution=self.state.resolution.tolist())
            state = BatchState(mixture, summary, self.state.features, self.state.source)
        return _with_other_edits(state, changes)

    def settle_on(self, state: BatchState) -> None:
        """Switch to the edited ``state``. Keep tracking the user's arrays that still match it."""
        current = {
            name: PARAMETERS[name](moment_matched(state.mixture))
            for name in self.values
            if name in PARAMETERS
        }
        self.values = {
            name: self.values[name]
            for name, values in current.items()
            if values.shape == self.values[name].shape
            and np.allclose(values, self.values[name], rtol=1e-6, atol=1e-12 * np.abs(values).max())
        }
        self._originals = {name: values.copy() for name, values in self.values.items()}
        self.state = state


def _with_other_edits(state: BatchState, changes: dict[str, Any]) -> BatchState:
    """Apply the edits to attributes such as ``n_iter_``, which are not the mixture's arrays."""
    summary_changes = {
        field: changes[name] for name, field in _SUMMARY_FIELDS.items() if name in changes
    }
    if "converged_" in changes:
        summary_changes["stopped_short"] = (
            None if changes["converged_"] else "converged_ was set to False"
        )
    names = changes.get("feature_names_in_", state.features)
    features = None if names is None else tuple(map(str, names))
    for count in changes.get("n_features_in_"), features and len(features):
        if count not in (None, state.n_features):
            raise InputError(f"means_ has {state.n_features} features, but {count} were assigned.")
    return state._replace(summary=replace(state.summary, **summary_changes), features=features)
