"""What the command and the plots need of an estimator, beyond its public face."""

from __future__ import annotations

import os
from typing import Any

from streamgmm.estimator.gaussian_mixture import GaussianMixture, load
from streamgmm.estimator.state import State, stream_from
from streamgmm.inputs.selection import listing
from streamgmm.online.learning import RowScores
from streamgmm.sources.base import Batch, StreamSource

_MOST_POSITIONS = 64  # sources that one state remembers its place in


def state_of(model: GaussianMixture) -> State:
    return model._fitted_state


def fit_showing_progress(model: GaussianMixture, X: Any, console: Any) -> GaussianMixture:
    """``fit`` with progress on a rich ``console``."""
    return model._fit(X, None, console)


class StateFile:
    """A model that a stream keeps current in a file, with how to read its sources and from where.

    ``arguments``, ``reading`` and ``fields`` override those that the file has.
    """

    def __init__(
        self, path: str, arguments: dict[str, Any], reading: dict[str, Any], fields: dict[str, Any]
    ) -> None:
        self._path = path
        saved: dict[str, Any] = {}
        if os.path.exists(path):
            self.model = load(path).set_params(**arguments)
            state = self.model._fitted_state
            stream_from(state, self.model._arguments, state.n_features)  # refuses another K now
            saved = state.source or {}
        elif "n_components" in arguments:
            self.model = GaussianMixture(**arguments)
        else:
            raise ValueError(f"There is no state at {path} yet. Give -k to start one.")
        self.positions: list[dict[str, Any]] = saved.get("positions", [])
        self.n_skipped: int = saved.get("n_skipped", 0)
        self.reading: dict[str, Any] = saved.get("reading", {}) | reading
        self.fields: dict[str, Any] = saved.get("fields", {}) | fields

    @property
    def is_empty(self) -> bool:
        return self.model._state is None

    @property
    def features(self) -> tuple[str, ...] | None:
        return None if self.is_empty else self.model._fitted_state.features

    @property
    def gaps_allowed(self) -> bool:
        return self.model.missing == "marginalize"

    def learn(self, batch: Batch, source: StreamSource, scored: bool) -> RowScores | None:
        features = source.features
        if source.units:
            self.reading.setdefault("units", dict(source.units))
        if self.features and features and features != self.features:
            raise ValueError(
                f"The state is of {listing(self.features)}, "
                f"but the source gives {listing(features)}."
            )
        scores = self.model._learn(batch.locations, batch.weights, scored)
        self.model._state = self.model._fitted_state._replace(features=self.features or features)
        return scores

    def save(self, position: dict[str, Any] | None, n_skipped: int) -> None:
        if self.is_empty:
            return
        if position:
            others = [each for each in self.positions if each["source"] != position["source"]]
            self.positions = [*others, position][-_MOST_POSITIONS:]
        source = {
            "positions": self.positions,
            "n_skipped": n_skipped,
            "reading": self.reading,
            "fields": self.fields,
        }
        self.model._state = self.model._fitted_state._replace(source=source)
        self.model.save(self._path)
