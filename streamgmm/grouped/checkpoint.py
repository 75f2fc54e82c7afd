"""The progress of a fit of many groups, as a checkpoint saves it."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

from streamgmm.batch.fit import FitState
from streamgmm.core.data.validation import Tally
from streamgmm.grouped.maps import Maps
from streamgmm.grouped.outcomes import Group
from streamgmm.grouped.records import GROUPS, KEY
from streamgmm.inputs.columns.keys import Key
from streamgmm.storage import schema
from streamgmm.storage.checkpoint import Checkpoint
from streamgmm.storage.codec import ARRAY, mapping, optional, record, sequence

_WORK_PER_SAVE = 20  # a fit works so many times as long as a save took, before it saves again


@dataclass
class GroupProgress:
    """The ``groups`` or ``tiles`` that are finished, and the fits that are still ``running``."""

    tally: Tally | None = None
    groups: dict[Key, Group] = field(default_factory=dict)
    running_keys: list[Key] = field(default_factory=list)
    running: list[FitState] = field(default_factory=list)
    tiles: dict[str, Maps] = field(default_factory=dict)
    checkpoint: Checkpoint | None = field(default=None, init=False)
    _next_save: float = field(default=0.0, init=False)

    def save(self) -> None:
        if self.checkpoint:
            began = time.monotonic()
            self.checkpoint.save(self)
            self._next_save = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - began)

    def save_if_due(self) -> None:
        if time.monotonic() >= self._next_save:
            self.save()


PROGRESS = record(
    GroupProgress,
    tally=optional(schema.TALLY),
    groups=GROUPS,
    running_keys=sequence(KEY),
    running=sequence(schema.FIT_STATE),
    tiles=mapping(mapping(ARRAY)),
)
