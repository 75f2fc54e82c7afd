"""The learners of ``streamgmm stream``: one stream, or a stream for each key."""

from __future__ import annotations

from typing import Any

from streamgmm.core.arrays import Array
from streamgmm.core.data.auxiliary import Auxiliary
from streamgmm.core.exceptions import InputError
from streamgmm.estimator.gaussian_mixture import GaussianMixture
from streamgmm.estimator.state import stream_from
from streamgmm.grouped.estimator import GroupedMixture
from streamgmm.grouped.fitting import GroupedState
from streamgmm.grouped.streams import KeyedStreams
from streamgmm.inputs.columns.keys import Keys
from streamgmm.inputs.samples import open_samples
from streamgmm.inputs.source import Block
from streamgmm.learners.base import (
    GROUPING,
    Arguments,
    Features,
    Learner,
    refused_keys,
    split_arguments,
)
from streamgmm.storage import document


class StreamLearner(Learner):
    """Learns one ``GaussianMixture`` from all rows."""

    model_type, format = GaussianMixture, document.MODEL

    def update(self, block: Block, features: Features, auxiliary: Auxiliary, scored: bool) -> Any:
        X: Any = auxiliary.locations(block.locations)
        if auxiliary:
            X = open_samples(X, errors=auxiliary.errors(block.locations))
        scores = self.model._learn(X, block.weights, block.times, scored)
        self.model._state = self.model._state._replace(features=features)
        return scores

    def set_arguments(self, arguments: Arguments, path: str) -> None:
        state = self.model.set_params(**split_arguments(arguments, GROUPING)[1])._fitted_state
        # This is called only to refuse bad arguments, such as a new n_components, at once.
        stream_from(state, self.model._arguments, state.n_features)


class KeyedLearner(Learner):
    """Learns a ``GroupedMixture``, which has a separate stream for each key."""

    model_type, format = GroupedMixture, document.GROUPS

    def update(self, block: Block, features: Features, auxiliary: Auxiliary, scored: bool) -> Any:
        model, arguments = self.model, self.model._arguments
        n_features = block.locations.shape[1] - auxiliary.width
        state = model._state or GroupedState(self.by, features, n_features)
        streams = KeyedStreams(state, arguments, model._max_groups)
        scores = streams.learn(block, (arguments["missing"], False, 0.0, auxiliary), scored)
        model._state = streams.state._replace(features=features)
        return scores

    def set_arguments(self, arguments: Arguments, path: str) -> None:
        grouping, others = split_arguments(arguments, GROUPING)
        self.model.set_params(**grouping).estimator.set_params(**others)
        state = self.model._fitted_state
        if self.by != state.by:
            raise InputError(f"{path} is by {', '.join(state.key_names)}. That cannot change.")
        first = next((each.state for each in state.models.groups() if each.state), None)
        # This is called only to refuse bad arguments, such as a new n_components, at once.
        stream_from(first, self.model._arguments, state.n_features)

    @property
    def by(self) -> tuple[str | int, ...]:
        return tuple(self.model._by)

    def refusals(self, keys: Keys) -> dict[str, Array]:
        models = None if self.is_empty else self.model._models
        is_known = models.find if models else lambda _: None
        return refused_keys(keys, len(models or ()), is_known, self.model._max_groups)
