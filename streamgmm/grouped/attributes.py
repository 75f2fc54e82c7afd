"""Checks the arguments of a ``GroupedMixture``, and gets its fitted attributes from its state."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from rich.console import Console
from sklearn.exceptions import NotFittedError

from streamgmm.core.arrays import Array
from streamgmm.core.exceptions import InputError
from streamgmm.estimator.arguments import check_gaussian
from streamgmm.estimator.attributes import Locked
from streamgmm.estimator.gaussian_mixture import GaussianMixture
from streamgmm.estimator.state import StreamState
from streamgmm.grouped.fitting import GroupedState, compute_cells
from streamgmm.grouped.grid_fit import GridFit
from streamgmm.grouped.models import CellModels, Models
from streamgmm.grouped.outcomes import UnknownKeyError
from streamgmm.inputs.columns.keys import Key, identity
from streamgmm.inputs.samples import Samples, as_samples
from streamgmm.mixture.text import printable
from streamgmm.online.stream import Stream


class GroupedAttributes(Locked):
    """The base class of ``GroupedMixture`` that has its checked arguments and its attributes."""

    estimator: GaussianMixture
    by: Any
    max_groups: int
    _state: GroupedState | None = None

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    @property
    def _arguments(self) -> dict[str, Any]:
        """The arguments of the inner ``estimator``, which must have Gaussian components."""
        if not isinstance(self.estimator, GaussianMixture):
            name = f"{type(self.estimator).__module__}.{type(self.estimator).__name__}"
            raise TypeError(
                f"estimator must be such as streamgmm.GaussianMixture(2), and is a {name}."
            )
        check_gaussian(arguments := self.estimator._arguments, "A model for each group")
        return arguments

    @property
    def _console(self) -> Console | None:
        """Where progress is shown, or None if the estimator is not verbose."""
        return Console() if self._arguments["verbose"] else None

    @property
    def _by(self) -> tuple[str | int, ...]:
        """The argument ``by``, checked, as a tuple of names or positions."""
        by = list(self.by) if isinstance(self.by, list | tuple) else [self.by]
        are_names = all(isinstance(key, str | Integral) for key in by)
        if not (by and are_names and len(set(by)) == len(by)):
            raise InputError(
                "by must name one column or dimension, or list several, each once. "
                "To group by an array of keys, make it a column."
            )
        if any(re.fullmatch(r"-\d+", str(key)) for key in by):
            raise InputError("A position in by counts from 0, and cannot be negative.")
        return tuple(str(key) if isinstance(key, str) else int(key) for key in by)

    @property
    def _max_groups(self) -> int:
        if not isinstance(self.max_groups, Integral) or self.max_groups < 1:
            raise InputError(f"max_groups must be a positive integer, not {self.max_groups!r}.")
        return self.max_groups

    @property
    def _fitted_state(self) -> GroupedState:
        if (state := self._state) is None:
            raise NotFittedError("This GroupedMixture is not fitted yet. Call fit or partial_fit.")
        return state

    @property
    def _models(self) -> Models:
        """The models of all groups. Reading this fits a lazy grid."""
        return self._computed(self._console)

    def _computed(self, console: Any) -> Models:
        """Return the models. A lazy grid is fitted now, with progress on the rich ``console``."""
        if isinstance(models := self._fitted_state.models, Models):
            return models
        with self._writer_lock:
            if isinstance(models := self._fitted_state.models, GridFit):
                models = compute_cells(models, self._arguments, console)
                self._state = self._fitted_state._replace(models=models)
            return models

    def _samples(self, X: Any, sample_weight: Any = None, times: Any = None) -> Samples:
        """Open ``X``, with its columns matched to those that were fitted."""
        state = self._fitted_state
        if self._by != state.by:
            raise InputError(f"by was {list(state.by)} when these models were fitted. Fit afresh.")
        samples = as_samples(
            X, sample_weight, state.features, state.n_features, state.reading, state.by, times
        )
        if isinstance(models := self._models, CellModels):
            models.grid.check_matches(samples)
        return samples

    @property
    def models_(self) -> Mapping[Key, GaussianMixture]:
        """A copy of each key's current model. Changing a copy does not change the group."""
        return _Estimators(self._models, self._fitted_state, self._arguments)

    @property
    def failures_(self) -> dict[Key, str]:
        """For each key that has no model, the reason."""
        return {key: failure.reason for key, failure in self._models.failures()}

    @property
    def n_features_in_(self) -> int:
        """The number of features."""
        return self._fitted_state.n_features

    @property
    def feature_names_in_(self) -> Array:
        """The names of the features; absent if they had none."""
        if (features := self._fitted_state.features) is None:
            raise AttributeError("The models' features have no names.")
        return np.array(features, object)

    @property
    def n_rows_(self) -> int:
        """The number of rows that were read, over all groups."""
        return self._fitted_state.n_rows

    @property
    def n_passes_(self) -> int:
        """The number of times that ``fit`` read the input."""
        return self._fitted_state.n_passes


class _Estimators(Mapping[Key, GaussianMixture]):
    """The value of ``models_``. It makes an estimator for a key when that key is looked up."""

    def __init__(self, models: Models, state: GroupedState, arguments: dict[str, Any]) -> None:
        self._models, self._state = models, state
        self._arguments: dict[str, Any] = arguments | {"checkpoint": None}

    def __getitem__(self, key: Any) -> GaussianMixture:
        group = self._models.find(key)
        if group is None or group.state is None or group.failure:
            reason = group.failure.reason if group and group.failure else "It was in no row."
            raise UnknownKeyError(f"There is no model for the key {key!r}. {reason}")
        state = group.state._replace(features=self._state.features, source=self._state.source)
        if isinstance(state, StreamState):  # two streams must not share a buffer
            state = state._replace(stream=Stream.of(state.stream.snapshot()), checked=())
        estimator = GaussianMixture(**self._arguments)
        estimator._state = state
        return estimator

    def __iter__(self) -> Iterator[Key]:
        failed = {identity(key) for key, _ in self._models.failures()}
        return (key for key in self._models.keys() if identity(key) not in failed)  # noqa: SIM118

    def __len__(self) -> int:
        return len(self._models) - sum(1 for _ in self._models.failures())

    def __repr__(self) -> str:
        by = printable(", ".join(self._state.key_names))
        return f"<The models of {len(self._models):,} groups, by {by}>"
