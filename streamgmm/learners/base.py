"""The interface of a learner: a model that learns from a stream, and can be saved and restored."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Any, ClassVar, Self

import numpy as np

from streamgmm.core.arrays import Array
from streamgmm.core.data.auxiliary import Auxiliary
from streamgmm.estimator.arguments import check_times
from streamgmm.estimator.gaussian_mixture import GaussianMixture
from streamgmm.grouped.estimator import GroupedMixture
from streamgmm.inputs.columns.keys import Key, Keys
from streamgmm.inputs.source import Block
from streamgmm.storage.migrations import Document

Arguments = dict[str, Any]
Features = tuple[str, ...] | None

GROUPING = "by", "max_groups"  # These arguments belong to a ``GroupedMixture``.


class Learner(ABC):
    """Wraps a public ``model``, so that one loop can teach, save and restore any kind of model.

    The model's ``_state`` must have ``features``, ``n_features`` and ``source``. The default
    methods work for ``GaussianMixture`` and ``GroupedMixture``.
    """

    model_type: ClassVar[Any]  # The model's class, which has ``_snapshot`` and ``_restore``.
    format: ClassVar[str]  # The name of the document format of its snapshots.
    takes_empty_rows = False  # Whether it accepts a row in which every value is missing.
    takes_new_features = False  # Whether it accepts a feature that first appears in a later row.

    def __init__(self, model: Any) -> None:
        self.model = model

    @classmethod
    def start(cls, arguments: Arguments) -> Self:
        """Return a learner that has seen no rows."""
        return cls(new_estimator(arguments))

    @abstractmethod
    def update(self, block: Block, features: Features, auxiliary: Auxiliary, scored: bool) -> Any:
        """Learn all rows of the block, or none on an error. If ``scored``, return their scores."""

    def snapshot(self, source: dict[str, Any]) -> Document:
        """Return the whole state as a document. ``source`` says how far the input was read."""
        self.model._state = self.model._state._replace(source=source)
        snapshot: Document = self.model._snapshot()
        return snapshot

    @classmethod
    def restore(cls, snapshot: Document) -> Self:
        """Return a learner that goes on exactly as the one that gave the snapshot."""
        return cls(cls.model_type._restore(snapshot))

    @abstractmethod
    def set_arguments(self, arguments: Arguments, path: str) -> None:
        """Give new arguments to a learner restored from ``path``. Refuse any that cannot change."""

    def check_times(self, has_times: bool) -> None:
        """Refuse settings that need times if rows have none, or that would ignore their times."""
        check_times(self.model._arguments["half_life"], has_times)

    @property
    def allows_missing(self) -> bool:
        """Whether it can learn from a row that has missing values."""
        return bool(self.model._arguments["missing"] == "marginalize")

    @property
    def by(self) -> tuple[str | int, ...]:
        """The columns that hold each row's key."""
        return ()

    def refusals(self, keys: Keys) -> dict[str, Array]:
        """Map each reason for refusing a key to a mask of the rows that it applies to."""
        return {}

    @property
    def is_empty(self) -> bool:
        """Whether it has not yet been given any rows."""
        return self.model._state is None or self.model._state.n_features is None

    @property
    def features(self) -> Features:
        return None if self.is_empty else self.model._state.features

    @property
    def source(self) -> dict[str, Any]:
        """What the last snapshot recorded about the input."""
        return (self.model._state and self.model._state.source) or {}


def split_arguments(arguments: Arguments, names: Collection[str]) -> tuple[Arguments, Arguments]:
    """Return the arguments that have one of these names, and the others."""
    named = {name: value for name, value in arguments.items() if name in names}
    return named, {name: value for name, value in arguments.items() if name not in names}


def new_estimator(arguments: Arguments) -> GaussianMixture | GroupedMixture:
    """Return a ``GaussianMixture``, inside a ``GroupedMixture`` if the arguments have ``by``."""
    grouping, others = split_arguments(arguments, GROUPING)
    estimator = GaussianMixture(**others)
    return GroupedMixture(estimator, **grouping) if "by" in grouping else estimator


def refused_keys(
    keys: Keys, n_known: int, is_known: Callable[[Key], object], max_groups: int
) -> dict[str, Array]:
    """Map a reason to a mask of rows: those with no key, and those with a key over the limit.

    The learner already has ``n_known`` keys, and may have ``max_groups``.
    """
    codes, distinct = keys.distinct()
    refusals = {"its key is missing": codes < 0}
    if n_known + len(distinct) > max_groups:
        new = [code for code, key in enumerate(distinct) if not is_known(key)]
        excess = new[max(max_groups - n_known, 0) :]
        refusals[f"its key is new, and --max-groups is {max_groups:,}"] = np.isin(codes, excess)
    return refusals
