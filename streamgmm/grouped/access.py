"""What the command and the plots need of a ``GroupedMixture``, beyond its public face."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.auxiliary import Auxiliary
from streamgmm.core.exceptions import InputError
from streamgmm.estimator.access import StateFile
from streamgmm.estimator.state import stream_from
from streamgmm.grouped.estimator import GroupedMixture, load_grouped
from streamgmm.inputs.columns.keys import Key
from streamgmm.inputs.source import Block
from streamgmm.sources.base import Batch


class GroupedStateFile(StateFile):
    """``grouping`` holds ``by`` and ``max_groups``, where they are given."""

    def __init__(
        self, path: str, arguments: dict[str, Any], grouping: dict[str, Any], *others: Any
    ) -> None:
        self._grouping = grouping
        super().__init__(path, arguments, *others)

    def _new(self, arguments: dict[str, Any]) -> Any:
        return GroupedMixture(super()._new(arguments), **self._grouping)

    def _loaded(self, arguments: dict[str, Any]) -> Any:
        model = load_grouped(self.path).set_params(**self._grouping)
        model.estimator.set_params(**arguments)
        state = model._fitted_state
        if model._by != state.by:
            raise InputError(f"{self.path} is by {', '.join(state.key_names)}. That cannot change.")
        first = next((each.state for each in model._models.groups() if each.state), None)
        stream_from(first, model._arguments, state.n_features)  # refuses another K now
        return model

    @property
    def by(self) -> tuple[str | int, ...]:
        return tuple(self.model._by)

    def refusals(self, batch: Batch) -> dict[str, Array]:
        models = None if self.is_empty else self.model._models
        is_known = models.find if models else lambda _: None
        return refused_keys(batch, len(models or ()), is_known, self.model._max_groups)

    def _learned(
        self, batch: Batch, auxiliary: Auxiliary, features: tuple[str, ...] | None, scored: bool
    ) -> Any:
        block = Block(batch.locations, batch.weights, keys=batch.keys, times=batch.times)
        streams = self.model._streams(block.locations.shape[1] - auxiliary.width)
        scores = streams.learn(
            block, (self.model._arguments["missing"], False, 0.0, auxiliary), scored
        )
        self.model._adopt(streams)
        self.model._state = self.model._state._replace(features=features)
        return scores


def refused_keys(
    batch: Batch, n_known: int, is_known: Callable[[Key], object], most: int
) -> dict[str, Array]:
    """A full state goes on with the keys that it has."""
    assert batch.keys is not None
    codes, keys = batch.keys.distinct()
    refusals = {"its key is missing": codes < 0}
    if n_known + len(keys) > most:
        extra = [i for i, key in enumerate(keys) if not is_known(key)][max(most - n_known, 0) :]
        refusals[f"its key is new, and --max-groups is {most:,}"] = np.isin(codes, extra)
    return refusals
