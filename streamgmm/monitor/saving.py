"""Turns a monitor's state into a document, and back. docs/model-file.md describes the format."""

from __future__ import annotations

from typing import Any

from streamgmm.core.exceptions import InputError
from streamgmm.estimator.gaussian_mixture import with_arguments
from streamgmm.grouped.records import KEY
from streamgmm.inputs.columns.keys import identity
from streamgmm.monitor.baseline import Baseline
from streamgmm.monitor.sensor import SensorState
from streamgmm.monitor.settings import MonitorSettings
from streamgmm.monitor.state import MonitorState
from streamgmm.monitor.warm_up import SensorRows
from streamgmm.online.stream import Stream
from streamgmm.storage import document, header, schema
from streamgmm.storage.codec import (
    ARRAY,
    DICT,
    FLOAT,
    INT,
    TEXT,
    Codec,
    Field,
    optional,
    record,
    sequence,
)
from streamgmm.storage.migrations import Document


def _decode_stream(saved: Any, where: str) -> Stream:
    """Rebuild and check a baseline's saved stream. ``where`` names the entry, for errors."""
    snapshot = schema.SNAPSHOT.decode(saved, where)
    snapshot.check()
    return Stream.of(snapshot)


_BASELINE = record(
    Baseline,
    columns=ARRAY,
    differenced=ARRAY,
    steps=ARRAY,
    stream=Codec(lambda stream: schema.SNAPSHOT.encode(stream.snapshot()), _decode_stream),
    table=ARRAY,
    counters=ARRAY,
    n_pending=INT,
    origin=FLOAT,
)


def _decode_baseline(saved: Any, where: str) -> Any:
    """Decode a baseline. Older files lack "origin", so take it from the stream's clock."""
    return _BASELINE.decode({"origin": saved["stream"]["clock"]["origin"]} | saved, where)


_ROWS = record(SensorRows, locations=ARRAY, weights=ARRAY, elapsed=ARRAY)
_SENSOR = record(
    SensorState,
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
    held=Field(_ROWS, "recent"),
    wider=_ROWS,
    normal=Field(optional(Codec(_BASELINE.encode, _decode_baseline)), "baseline"),
)


def to_document(state: MonitorState) -> Document:
    """Return the document to save. Its sensors are an iterator, so they are encoded one by one."""
    return header.build(
        document.MONITOR,
        by=state.settings.by,
        features=state.features,
        n_features=state.n_features,
        settings=state.settings.own,
        arguments=state.settings.model,
        max_groups=state.settings.max_groups,
        n_rows=state.n_rows,
        source=state.source,
        sensors=map(_SENSOR.encode, state.sensors.values()),
    )


def from_document(entries: Document) -> MonitorState:
    """Rebuild a monitor's state from a saved document. Refuse arrays of the wrong shapes."""
    own, arguments, *grouping = header.read(entries, "settings", "arguments", "by", "max_groups")
    sensors = document.decoded(entries, "sensors", sequence(_SENSOR))
    state = MonitorState(
        MonitorSettings(own, with_arguments(arguments)._arguments, *grouping),
        {identity(each.key): each for each in sensors},
        *header.read(entries, "features", "n_features", "source", "n_rows"),
    )
    for sensor in sensors:
        for rows in sensor.recent, sensor.wider:
            if not len(rows.locations) == len(rows.elapsed) == len(rows):
                raise InputError("the rows that a sensor holds do not fit together")
        if sensor.baseline:
            sensor.baseline.check(len(state.names), state.settings.window)
    return state
