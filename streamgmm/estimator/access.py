"""What the command and the plots need of an estimator, beyond its public face."""

from __future__ import annotations

import os
from typing import Any

from streamgmm.core.arrays import Array
from streamgmm.estimator.gaussian_mixture import GaussianMixture, load_estimator
from streamgmm.estimator.state import State, stream_from
from streamgmm.inputs.selection import listing
from streamgmm.online.learning import RowScores
from streamgmm.sources.base import Batch, StreamSource

_MOST_POSITIONS = 64  # sources that one state remembers its place in


def state_of(model: GaussianMixture) -> State:
    return model._fitted_state


def fit_showing_progress(model: Any, X: Any, console: Any) -> None:
    """``fit`` with progress on a rich ``console``."""
    model._fit(X, None, console)


class StateFile:
    """A model that a stream keeps current in a file, with how to read its sources and from where.

    ``arguments``, ``reading`` and ``fields`` override those that the file has.
    """

    def __init__(
        self, path: str, arguments: dict[str, Any], reading: dict[str, Any], fields: dict[str, Any]
    ) -> None:
        self._path = path
        if not (os.path.exists(path) or "n_components" in arguments):
            raise ValueError(f"There is no state at {path} yet. Give -k to start one.")
        self.model: Any = self._loaded(arguments) if os.path.exists(path) else self._new(arguments)
        saved = (not self.is_empty and self.model._fitted_state.source) or {}
        self.positions: list[dict[str, Any]] = saved.get("positions", [])
        self.n_skipped: int = saved.get("n_skipped", 0)
        self.reading: dict[str, Any] = saved.get("reading", {}) | reading
        self.fields: dict[str, Any] = saved.get("fields", {}) | fields

    def _new(self, arguments: dict[str, Any]) -> Any:
        return GaussianMixture(**arguments)

    def _loaded(self, arguments: dict[str, Any]) -> Any:
        model = load_estimator(self._path).set_params(**arguments)
        state = model._fitted_state
        stream_from(state, model._arguments, state.n_features)  # refuses another K now
        return model

    @property
    def by(self) -> tuple[str | int, ...]:
        return ()

    @property
    def is_empty(self) -> bool:
        return self.model._state is None

    @property
    def features(self) -> tuple[str, ...] | None:
        return None if self.is_empty else self.model._fitted_state.features

    @property
    def gaps_allowed(self) -> bool:
        return bool(self.model._arguments["missing"] == "marginalize")

    def refusals(self, batch: Batch) -> dict[str, Array]:
        return {}

    def learn(self, batch: Batch, source: StreamSource, scored: bool) -> RowScores | None:
        features = source.features
        if source.units:
            self.reading.setdefault("units", dict(source.units))
        if self.features and features and features != self.features:
            raise ValueError(
                f"The state is of {listing(self.features)}, "
                f"but the source gives {listing(features)}."
            )
        scores = self._learned(batch, scored)
        self.model._state = self.model._fitted_state._replace(features=self.features or features)
        return scores

    def _learned(self, batch: Batch, scored: bool) -> RowScores | None:
        scores: RowScores | None = self.model._learn(batch.locations, batch.weights, batch.times, scored)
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
