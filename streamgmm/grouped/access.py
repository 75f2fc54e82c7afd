"""What the command and the plots need of a ``GroupedMixture``, beyond its public face."""

from __future__ import annotations

from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.estimator.access import StateFile
from streamgmm.estimator.gaussian_mixture import GaussianMixture
from streamgmm.estimator.state import stream_from
from streamgmm.grouped.estimator import GroupedMixture, load_grouped
from streamgmm.grouped.models import Models
from streamgmm.grouped.predictions import GroupPredictor
from streamgmm.grouped.state import GroupedState
from streamgmm.inputs.samples import Samples
from streamgmm.inputs.source import Block
from streamgmm.online.learning import RowScores
from streamgmm.sources.base import Batch


def grouped_state_of(model: GroupedMixture) -> GroupedState:
    return model._fitted_state


def models_of(model: GroupedMixture, console: Any = None) -> Models:
    """A lazy grid is fitted now, with progress on a rich ``console``."""
    return model._computed(console)


def matched(model: GroupedMixture, samples: Samples) -> Samples:
    return model._samples(samples)


def predictor_of(
    model: GroupedMixture, outputs: tuple[str, ...], missing: str | None
) -> GroupPredictor:
    return model._predictor(outputs, missing)


class GroupedStateFile(StateFile):
    """``grouping`` holds ``by`` and ``max_groups``, where they are given."""

    def __init__(self, path: str, grouping: dict[str, Any], *others: Any) -> None:
        self._grouping = grouping
        super().__init__(path, *others)

    def _new(self, arguments: dict[str, Any]) -> Any:
        return GroupedMixture(GaussianMixture(**arguments), **self._grouping)

    def _loaded(self, arguments: dict[str, Any]) -> Any:
        model = load_grouped(self._path).set_params(**self._grouping)
        model.estimator.set_params(**arguments)
        state = model._fitted_state
        if model._by != state.by:
            raise ValueError(
                f"{self._path} is by {', '.join(state.key_names)}. That cannot change."
            )
        first = next((each.state for each in model._models.groups() if each.state), None)
        stream_from(first, model._arguments, state.n_features)  # refuses another K now
        return model

    @property
    def by(self) -> tuple[str | int, ...]:
        return tuple(self.model._by)

    def refusals(self, batch: Batch) -> dict[str, Array]:
        """A full state goes on with the keys that it has."""
        assert batch.keys is not None
        (codes, keys), most = batch.keys.distinct(), self.model._max_groups
        models = None if self.is_empty else self.model._models
        refusals = {"its key is missing": codes < 0}
        if len(models or ()) + len(keys) > most:
            new = [i for i, key in enumerate(keys) if not (models and models.find(key))]
            extra = new[max(most - len(models or ()), 0) :]
            refusals[f"its key is new, and --max-groups is {most:,}"] = np.isin(codes, extra)
        return refusals

    def _learned(self, batch: Batch, scored: bool) -> RowScores | None:
        block = Block(batch.locations, batch.weights, keys=batch.keys, times=batch.times)
        streams = self.model._streams(block.locations.shape[1])
        scores: RowScores | None = streams.learn(block, (self.model._arguments["missing"],), scored)
        self.model._adopt(streams)
        return scores
