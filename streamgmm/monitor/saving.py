"""A monitor as a document. docs/model-file.md describes it."""

from __future__ import annotations

import os
from typing import Any

from streamgmm.core.exceptions import InputError
from streamgmm.estimator.gaussian_mixture import with_arguments
from streamgmm.grouped.records import KEY
from streamgmm.inputs.columns.keys import identity
from streamgmm.io.files import PathLike
from streamgmm.monitor.normal import Normal
from streamgmm.monitor.settings import Settings
from streamgmm.monitor.state import MonitorState
from streamgmm.monitor.warm_up import Held
from streamgmm.monitor.watch import Watch
from streamgmm.online.stream import Stream
from streamgmm.storage import document, model, schema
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
)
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
    normal=optional(_NORMAL),
)


def to_document(settings: Settings, state: MonitorState) -> Document:
    """Its sensors are an iterator, so that they are encoded one at a time."""
    entries = {
        "by": list(settings.by),
        "features": schema.FEATURES.encode(state.features),
        "n_features": state.n_features,
        "settings": model.encoded_arguments(settings.own),
        "arguments": model.encoded_arguments(settings.model),
        "max_groups": settings.max_groups,
        "n_rows": state.n_rows,
        "source": state.source,
        "sensors": map(_WATCH.encode, state.watches.values()),
    }
    return document.wrap(document.MONITOR, entries)


def from_document(entries: Document) -> tuple[Settings, MonitorState]:
    settings = Settings(
        decoded(entries, "settings", DICT),
        with_arguments(model.decoded_arguments(entries), "it")._arguments,
        decoded(entries, "by", sequence(KEY, tuple)),
        decoded(entries, "max_groups", INT),
    )
    state = MonitorState(
        {identity(each.key): each for each in decoded(entries, "sensors", sequence(_WATCH))},
        decoded(entries, "features", schema.FEATURES),
        decoded(entries, "n_features", optional(INT)),
        decoded(entries, "source", optional(DICT)),
        decoded(entries, "n_rows", INT),
    )
    for watch in state.watches.values():
        if not all(len(h.locations) == len(h.elapsed) == len(h) for h in (watch.held, watch.wider)):
            raise InputError("the rows that a sensor holds do not fit together")
        if watch.normal:
            watch.normal.check(len(state.names), settings.window)
    return settings, state


def holds_monitor(path: PathLike) -> bool:
    path = os.path.expanduser(path)
    return os.path.isfile(path) and document.model_format(path) == document.MONITOR
