"""How far a fit of many groups has got, and its checkpoint."""

from __future__ import annotations

import time
from typing import Any

from streamgmm.batch.fit import FitState
from streamgmm.core.data.validation import Tally
from streamgmm.grouped.maps import Maps
from streamgmm.grouped.outcomes import Group
from streamgmm.grouped.records import GROUP, KEY
from streamgmm.inputs.columns.keys import Key, identity
from streamgmm.storage import schema
from streamgmm.storage.checkpoint import Checkpoint
from streamgmm.storage.codec import ARRAY, Codec, mapping, optional, sequence
from streamgmm.storage.document import decoded

_WORK_FOR_EACH_SAVE = 20  # times as long as the save before took
_ENTRIES = {
    "tally": optional(schema.TALLY),
    "groups": sequence(GROUP),
    "running_keys": sequence(KEY),
    "running": sequence(schema.FIT_STATE),
    "tiles": mapping(mapping(ARRAY)),
}
PROGRESS = Codec(
    lambda values: {name: codec.encode(values[name]) for name, codec in _ENTRIES.items()},
    lambda saved, _: {name: decoded(saved, name, codec) for name, codec in _ENTRIES.items()},
)


class Progress:
    """The ``groups`` or ``tiles`` that are finished, and the fits that are ``running``."""

    def __init__(self, checkpoint: Checkpoint | None = None) -> None:
        saved: dict[str, Any] = (checkpoint and checkpoint.state) or {}
        self.tally: Tally | None = saved.get("tally")
        self.groups: dict[Key, Group] = {identity(g.key): g for g in saved.get("groups", ())}
        self.running: dict[Key, FitState] = dict(
            zip(saved.get("running_keys", ()), saved.get("running", ()), strict=True)
        )
        self.tiles: dict[str, Maps] = saved.get("tiles", {})
        self._checkpoint, self._due = checkpoint, 0.0
        self.is_saved = checkpoint is not None

    def save(self) -> None:
        if self._checkpoint is None:
            return
        began = time.monotonic()
        self._checkpoint.save(
            {
                "tally": self.tally,
                "groups": self.groups.values(),
                "running_keys": self.running,
                "running": self.running.values(),
                "tiles": self.tiles,
            }
        )
        self._due = time.monotonic() + _WORK_FOR_EACH_SAVE * (time.monotonic() - began)

    def save_now_and_then(self) -> None:
        if time.monotonic() >= self._due:
            self.save()
