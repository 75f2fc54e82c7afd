"""The file that holds a learner, with how to read its sources and how far each has been read."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.selection import Selection, join_names
from streamgmm.inputs.source import Block
from streamgmm.io.remote import input_errors
from streamgmm.learners.base import Arguments, Learner
from streamgmm.monitor.arrivals import ARRIVALS
from streamgmm.sources.base import Batch, StreamSource
from streamgmm.storage import codec, document
from streamgmm.storage.codec import DICT, INT, LIST, TEXT, Codec, optional, sequence
from streamgmm.storage.migrations import Document

L = TypeVar("L", bound=Learner)

_MOST_POSITIONS = 64  # A file remembers the positions of at most this many sources.


def _dict_of(*required: str, **codecs: Codec) -> Codec:
    """Return a codec that checks these entries of a dict. Only the ``required`` must be there."""

    def decode(saved: Any, where: str) -> Any:
        for key in (*required, *codecs.keys() & DICT.decode(saved, where)):
            codecs[key].decode(codec.entry(saved, key, where), f"{where}.{key}")
        return saved

    return Codec(dict, decode)


_COUNTS = dict.fromkeys(["offset", "line", "row", "count"], INT)
_DIALECT = _dict_of(names=LIST, numeric=LIST, blank=LIST)
# This checks the types of the values in the entry "source" of a snapshot.
_SOURCE = _dict_of(
    positions=sequence(_dict_of("source", source=TEXT, dialect=optional(_DIALECT), **_COUNTS)),
    reading=_dict_of(na_values=LIST, errors=LIST, sample_dims=LIST, skip_rows=INT, units=DICT),
    fields=_dict_of(weights=TEXT, time=TEXT, sequence=TEXT, errors=LIST, exclude=LIST),
    undo=_dict_of("file", "mark", file=TEXT, mark=TEXT),
    n_skipped=INT,
    arrivals=ARRIVALS,
    undelivered=codec.mapping(sequence(DICT)),
)


class StateFile(Generic[L]):
    """Restores the learner at ``path``, or starts one. If ``path`` is empty, nothing is saved.

    The ``arguments`` override those that the file has.
    """

    def __init__(self, path: str, learner_type: type[L], arguments: Arguments) -> None:

        def restore(snapshot: Document) -> L:
            optional(_SOURCE).decode(snapshot.get("source"), "source")
            return learner_type.restore(snapshot)

        self.path = path
        if os.path.exists(path):
            self.learner = document.read(path, learner_type.format, restore)
            self.learner.set_arguments(arguments, path)
        else:
            self.learner = learner_type.start(arguments)
        saved = self.learner.source
        self.positions: list[dict[str, Any]] = saved.get("positions", [])
        self.n_skipped: int = saved.get("n_skipped", 0)
        self.reading: dict[str, Any] = dict(saved.get("reading", {}))
        # This says which columns hold the weights, times and errors, and which are excluded.
        self.fields: dict[str, Any] = dict(saved.get("fields", {}))
        # Each save calls this, and adds what it returns to the entry "source".
        self.more_entries: Callable[[], dict[str, Any]] = dict
        self._undo: dict[str, Any] | None = saved.get("undo")

    def select(self, asked: Selection, fields: dict[str, Any]) -> Selection:
        """Return which columns to read, from the choices ``asked`` now and those of earlier runs.

        ``fields`` names the columns of the weights, times and errors. Later saves keep the choices.
        """
        learner = self.learner
        self.reading |= asked.reading
        self.fields |= fields
        if learner.takes_new_features:
            if asked.columns:
                self.fields["named"] = True
            if asked.exclude:
                self.fields["exclude"] = list(asked.exclude)
            exclude = tuple(self.fields.get("exclude", ()))
            asked = replace(asked, may_grow=not self.fields.get("named"), exclude=exclude)
        return replace(
            asked.for_model(learner.features, self.reading),
            weights=self.fields.get("weights"),
            times=self.fields.get("time"),
            errors=tuple(self.fields.get("errors", ())) or None,
            by=learner.by,
            may_lack=learner.allows_missing,
        )

    def update(self, batch: Batch, source: StreamSource, scored: bool) -> Any:
        """Check that the source has the learner's features, learn the batch, and return scores."""
        known, may_grow = self.learner.features, source.selection.may_grow
        features, locations = source.features or known, batch.locations
        if source.units:
            self.reading.setdefault("units", dict(source.units))
        if known and features and features[: len(known) if may_grow else None] != known:
            raise InputError(
                f"The state is of {join_names(known)}, but the source gives {join_names(features)}."
            )
        # Rows that are replayed after a restart may lack the newest features. Fill those with NaN.
        if may_grow and features and (n_absent := len(features) - locations.shape[1]) > 0:
            locations = np.pad(locations, ((0, 0), (0, n_absent)), constant_values=np.nan)
        block = Block(locations, batch.weights, keys=batch.keys, times=batch.times)
        return self.learner.update(block, features, source.auxiliary_of(batch), scored)

    def save(self, position: dict[str, Any] | None, n_skipped: int) -> int:
        """Write the learner and the position in its source atomically. Return the file's size."""
        if self.learner.is_empty or not self.path:
            return 0
        if position:
            others = [each for each in self.positions if each["source"] != position["source"]]
            self.positions = [*others, position][-_MOST_POSITIONS:]
        source = {"positions": self.positions, "reading": self.reading, "fields": self.fields}
        entries = source | self.more_entries() | {"n_skipped": n_skipped}
        # A mark is a fingerprint of the text read. The copy for ``undo`` is kept until it changes.
        mark = position["mark"] if position and position.get("mid_line") else None
        if self._undo and mark and self._undo.setdefault("mark", mark) == mark:
            entries["undo"] = self._undo
        else:
            self._undo = None
        document.write(self.path, self.learner.snapshot(entries))
        return os.path.getsize(self.path)

    def prepare_undo(self) -> None:
        """Remember the file as it is now, before a line that may be half written is learned.

        Later saves include this copy until the source moves past that line, so ``undo`` can use it.
        """
        if os.path.exists(self.path):
            self._undo = {"file": Path(self.path).read_text("ascii")}

    def undo(self, position: dict[str, Any]) -> bool:
        """Put back the file from before a half-written line was learned. Return whether it could.

        ``position`` is the place in the source at which that line ended.
        """
        if not (self._undo and self._undo["mark"] == position["mark"]):
            return False
        with input_errors(f"{self.path} is damaged: source.undo is not JSON"):
            earlier = json.loads(self._undo["file"])
        document.write(self.path, earlier)
        return True
