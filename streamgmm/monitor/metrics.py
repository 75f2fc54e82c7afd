"""Serves a monitor's metrics to Prometheus."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from streamgmm.core.exceptions import InputError
from streamgmm.io import remote
from streamgmm.monitor.events import key_text
from streamgmm.monitor.sensor import STATES
from streamgmm.monitor.state import MonitorState

MetricValues = tuple[MonitorState, int, int, int]  # the arguments of ``_collect``


def _collect(state: MonitorState, skipped: int, unsaved: int, undelivered: int) -> Iterator[Any]:
    """Yield the metrics. A state never changes, so the server's thread needs no lock for this."""
    from prometheus_client.core import CounterMetricFamily as Counter
    from prometheus_client.core import GaugeMetricFamily as Gauge

    rows = Counter("streamgmm_rows", "Rows that a sensor has sent.", labels=["key"])
    alarms = Counter("streamgmm_alarms", "Episodes that have started.", labels=["key"])
    states = Gauge("streamgmm_state", "1 for the state a sensor is in.", labels=["key", "state"])
    for sensor in state.sensors.values():
        key = key_text(sensor.key)
        rows.add_metric([key], sensor.n_rows)
        alarms.add_metric([key], sensor.n_alarms)
        for name in STATES:
            states.add_metric([key, name], name == sensor.state)
    yield from (rows, alarms, states)
    yield Counter("streamgmm_skipped", "Messages that could not be used.", skipped)
    yield Gauge("streamgmm_unsaved_rows", "Rows since the last save.", unsaved)
    yield Gauge("streamgmm_undelivered_events", "Events that are not yet delivered.", undelivered)


class _Collector(NamedTuple):
    """Wraps a function as the object with a ``collect`` method that Prometheus expects."""

    collect: Callable[[], Iterator[Any]]


@contextlib.contextmanager
def serving(address: str, values: Callable[[], MetricValues]) -> Iterator[str]:
    """Serve metrics at HOST:PORT or PORT, and yield the URL. Each request calls ``values``."""
    prometheus = remote.require("prometheus_client", "--metrics", "metrics")
    host, _, port = address.rpartition(":")
    if not (port.isdecimal() and int(port) < 2**16):
        raise InputError(f"--metrics takes PORT or HOST:PORT, not {address!r}.")
    host, registry = host or "127.0.0.1", prometheus.CollectorRegistry()
    registry.register(_Collector(lambda: _collect(*values())))
    try:
        server, _ = prometheus.start_http_server(int(port), host.strip("[]"), registry)
    except OSError as error:
        raise OSError(f"Cannot serve metrics at {host}:{port}: {error.strerror}.") from None
    except UnicodeError:
        raise InputError(f"--metrics has {host!r}, which is not the name of a host.") from None
    try:
        yield f"http://{host}:{server.server_port}/metrics"
    finally:
        server.shutdown()
        server.server_close()
