"""What the command and the plots need of an estimator, beyond its public face."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from streamgmm.core.arrays import Array
from streamgmm.core.data.auxiliary import Auxiliary
from streamgmm.core.exceptions import InputError
from streamgmm.estimator.arguments import check_times
from streamgmm.estimator.gaussian_mixture import GaussianMixture, load_estimator
from streamgmm.estimator.state import stream_from
from streamgmm.inputs.columns.selection import Selection, listing
from streamgmm.inputs.samples import open_samples
from streamgmm.sources.base import Batch, StreamSource
from streamgmm.storage import document

_MOST_POSITIONS = 64  # sources that one state remembers its place in


class StateFile:
    """A model that a stream keeps current in a file, with how to read its sources and from where.

    ``arguments``, ``reading`` and ``fields`` override those that the file has.
    """

    takes_empty_rows = False

    def __init__(
        self, path: str, arguments: dict[str, Any], reading: dict[str, Any], fields: dict[str, Any]
    ) -> None:
        self.path = path
        self.model: Any = self._loaded(arguments) if os.path.exists(path) else self._new(arguments)
        saved = (not self.is_empty and self.model._state.source) or {}
        self._undo: dict[str, Any] | None = saved.get("undo")
        self.positions: list[dict[str, Any]] = saved.get("positions", [])
        self.n_skipped: int = saved.get("n_skipped", 0)
        self.reading: dict[str, Any] = saved.get("reading", {}) | reading
        self.fields: dict[str, Any] = saved.get("fields", {}) | fields

    def _new(self, arguments: dict[str, Any]) -> Any:
        if "n_components" not in arguments:
            raise InputError(f"There is no state at {self.path} yet. Give -k to start one.")
        return GaussianMixture(**arguments)

    def _loaded(self, arguments: dict[str, Any]) -> Any:
        model = load_estimator(self.path).set_params(**arguments)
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
        return None if self.is_empty else self.model._state.features

    @property
    def allows_missing(self) -> bool:
        return bool(self.model._arguments["missing"] == "marginalize")

    def selection(self, asked: Selection) -> Selection:
        """What to ask of a source."""
        return asked.for_model(self.features, self.reading)

    def check_times(self) -> None:
        """Refuse settings that need a time, or that would ignore one."""
        check_times(self.model._arguments["half_life"], "time" in self.fields)

    def refusals(self, batch: Batch) -> dict[str, Array]:
        return {}

    def learn(self, batch: Batch, source: StreamSource, scored: bool) -> Any:
        known, features = self.features, source.features
        if source.units:
            self.reading.setdefault("units", dict(source.units))
        n_compared = len(known) if known and source.selection.may_grow else None
        if known and features and features[:n_compared] != known:
            raise InputError(
                f"The state is of {listing(known)}, but the source gives {listing(features)}."
            )
        return self._learned(batch, source.auxiliary_of(batch), features or known, scored)

    def _learned(
        self, batch: Batch, auxiliary: Auxiliary, features: tuple[str, ...] | None, scored: bool
    ) -> Any:
        X: Any = auxiliary.locations(batch.locations)
        if auxiliary:
            X = open_samples(X, errors=auxiliary.errors(batch.locations))
        scores = self.model._learn(X, batch.weights, batch.times, scored)
        self.model._state = self.model._state._replace(features=features)
        return scores

    def _source(self) -> dict[str, Any]:
        return {"positions": self.positions, "reading": self.reading, "fields": self.fields}

    def save(self, position: dict[str, Any] | None, n_skipped: int) -> int:
        if self.is_empty or not self.path:
            return 0
        if position:
            others = [each for each in self.positions if each["source"] != position["source"]]
            self.positions = [*others, position][-_MOST_POSITIONS:]
        source: dict[str, Any] = self._source() | {"n_skipped": n_skipped}
        mark = position["mark"] if position and position.get("mid_line") else None
        if self._undo and mark and self._undo.setdefault("mark", mark) == mark:
            source["undo"] = self._undo
        self._undo = source.get("undo")
        self.model._state = self.model._state._replace(source=source)
        self.model.save(self.path)
        return os.path.getsize(self.path)

    def prepare_undo(self) -> None:
        """The next save holds the last one too, for as long as the doubtful line is the last."""
        if os.path.exists(self.path):
            self._undo = {"file": Path(self.path).read_text("ascii")}

    def undo(self, position: dict[str, Any] | None) -> bool:
        """Put the file back to before the line that ended at this position, if that can be done."""
        if not (position and self._undo and self._undo["mark"] == position["mark"]):
            return False
        document.write(self.path, json.loads(self._undo["file"]))
        return True
