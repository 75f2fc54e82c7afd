"""A monitor as a document. docs/model-file.md describes it."""

from __future__ import annotations

from typing import Any

from streamgmm.core.exceptions import InputError
from streamgmm.estimator.gaussian_mixture import with_arguments
from streamgmm.grouped.records import KEY
from streamgmm.inputs.columns.keys import identity
from streamgmm.monitor.normal import Normal
from streamgmm.monitor.settings import Settings
from streamgmm.monitor.state import MonitorState
from streamgmm.monitor.warm_up import Held
from streamgmm.monitor.watch import Watch
from streamgmm.online.stream import Stream
from streamgmm.storage import document, header, schema
from streamgmm.storage.codec import ARRAY, DICT, FLOAT, INT, TEXT, Codec, optional, record, sequence
from streamgmm.storage.document import decoded
from streamgmm.storage.migrations import Document


def _decode_stream(value: Any, where: str) -> Stream:
    snapshot = schema.SNAPSHOT.decode(value, where)
    snapshot.check()
    return Stream.of(snapshot)


_NORMAL = record(
    Normal,
    columns=ARRAY,
    differenced=ARRAY,
    steps=ARRAY,
    stream=Codec(lambda stream: schema.SNAPSHOT.encode(stream.snapshot()), _decode_stream),
    table=ARRAY,
    counters=ARRAY,
    n_pending=INT,
    origin=FLOAT,
)


def _decode_normal(saved: Any, where: str) -> Any:
    """A file that lacks the entry "origin" has that value in the clock of its stream."""
    return _NORMAL.decode({"origin": saved["stream"]["clock"]["origin"]} | saved, where)


_HELD = record(Held, locations=ARRAY, weights=ARRAY, elapsed=ARRAY)
_WATCH = record(
    Watch,
    key=optional(KEY),
    n_rows=INT,
    n_alarms=INT,
    episode=optional(DICT),
    silence=optional(DICT),
    last_time=FLOAT,
    abnormal_row=INT,
    abnormal_time=FLOAT,
    clock=schema.CLOCK,
    reported=sequence(TEXT, tuple),
    held=_HELD,
    wider=_HELD,
    normal=optional(Codec(_NORMAL.encode, _decode_normal)),
)


def to_document(settings: Settings, state: MonitorState) -> Document:
    """Return the document. Its sensors are an iterator, so that they are encoded one at a time."""
    return header.build(
        document.MONITOR,
        by=settings.by,
        features=state.features,
        n_features=state.n_features,
        settings=settings.own,
        arguments=settings.model,
        max_groups=settings.max_groups,
        n_rows=state.n_rows,
        source=state.source,
        sensors=map(_WATCH.encode, state.watches.values()),
    )


def from_document(entries: Document) -> tuple[Settings, MonitorState]:
    own, arguments, *grouping = header.read(entries, "settings", "arguments", "by", "max_groups")
    settings = Settings(own, with_arguments(arguments)._arguments, *grouping)
    state = MonitorState(
        {identity(each.key): each for each in decoded(entries, "sensors", sequence(_WATCH))},
        *header.read(entries, "features", "n_features", "source", "n_rows"),
    )
    for watch in state.watches.values():
        if not all(len(h.locations) == len(h.elapsed) == len(h) for h in (watch.held, watch.wider)):
            raise InputError("the rows that a sensor holds do not fit together")
        if watch.normal:
            watch.normal.check(len(state.names), settings.window)
    return settings, state
