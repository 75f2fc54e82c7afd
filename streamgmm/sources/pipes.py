"""A pipe gives its rows only once. While a save is put off, they go to a journal."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from streamgmm.inputs.columns.keys import Keys
from streamgmm.sources.base import Batch, Request
from streamgmm.sources.journal import Journal
from streamgmm.sources.lines import LineSource

_NAME = "a pipe"


class PipeSource(LineSource):
    """The rows that a crash left in the journal come first."""

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        saved = next((each for each in request.positions if each["source"] == _NAME), {})
        self._journal = Journal(request.state_path, _NAME, saved.get("count", 0))
        self._unkept: list[Batch] = []
        self._left = self._journal.waiting(0)
        if not saved:  # they were for a state that is gone
            self._journal.take(len(self._left))
            self._left = []

    def poll(self) -> Batch | None:
        if self._left:
            self._journal.take(1)
            return _decoded(self._left.pop(0)[2])
        batch = super().poll()
        if batch and batch.ids:
            self._unkept.append(batch)
        return batch

    def keep(self) -> None:
        if self._unkept:
            self._journal.add([("", _encoded(each)) for each in self._unkept])
            self._journal.write()
            self._journal.take(len(self._unkept))
            self._unkept = []

    def position(self) -> dict[str, Any]:
        return {"source": _NAME, "count": self._journal.taken}

    def saved(self) -> None:
        self._journal.forget_taken()
        self._unkept = []

    def close(self) -> None:
        super().close()
        self._journal.close()


def _encoded(batch: Batch) -> str:
    return json.dumps(batch._asdict(), default=np.ndarray.tolist, separators=(",", ":"))


def _decoded(text: str) -> Batch:
    saved = json.loads(text)
    locations, weights, times = (
        None if saved[name] is None else np.array(saved[name], float)
        for name in ("locations", "weights", "times")
    )
    keys = saved["keys"] and Keys(np.array(saved["keys"][0], np.int32), saved["keys"][1])
    assert locations is not None
    return Batch(locations, weights, saved["ids"], keys, times)
