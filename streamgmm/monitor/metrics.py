"""A monitor's figures for Prometheus."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from streamgmm.core.exceptions import InputError
from streamgmm.io import remote
from streamgmm.monitor.events import key_text
from streamgmm.monitor.state import MonitorState
from streamgmm.monitor.watch import STATES

Totals = Callable[[], tuple[int, int, int]]  # skipped, unsaved and undelivered


class _Collector:
    """It runs on the server's thread. A state never changes, so it needs no lock."""

    def __init__(self, state: Callable[[], MonitorState], totals: Totals) -> None:
        self._state, self._totals = state, totals

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily as Counter
        from prometheus_client.core import GaugeMetricFamily as Gauge

        rows = Counter("streamgmm_rows", "Rows that a sensor has sent.", labels=["key"])
        alarms = Counter("streamgmm_alarms", "Episodes that have started.", labels=["key"])
        states = Gauge(
            "streamgmm_state", "1 for the state a sensor is in.", labels=["key", "state"]
        )
        for watch in self._state().watches.values():
            key = key_text(watch.key)
            rows.add_metric([key], watch.n_rows)
            alarms.add_metric([key], watch.n_alarms)
            for state in STATES:
                states.add_metric([key, state], state == watch.state)
        skipped, unsaved, undelivered = self._totals()
        yield from (rows, alarms, states)
        yield Counter("streamgmm_skipped", "Messages that could not be used.", skipped)
        yield Gauge("streamgmm_unsaved_rows", "Rows since the last save.", unsaved)
        yield Gauge("streamgmm_undelivered_events", "Events that an outlet lacks.", undelivered)


@contextlib.contextmanager
def serving(address: str, state: Callable[[], MonitorState], totals: Totals) -> Iterator[str]:
    """On PORT, which is on loopback, or on HOST:PORT. Gives the URL."""
    prometheus = remote.require("prometheus_client", "--metrics", "metrics")
    host, _, port = address.rpartition(":")
    if not (port.isdecimal() and int(port) < 2**16):
        raise InputError(f"--metrics takes PORT or HOST:PORT, not {address!r}.")
    host, registry = host or "127.0.0.1", prometheus.CollectorRegistry()
    registry.register(_Collector(state, totals))
    try:
        server, _ = prometheus.start_http_server(int(port), host.strip("[]"), registry)
    except OSError as error:
        raise OSError(f"Cannot serve metrics at {host}:{port}: {error.strerror}.") from None
    try:
        yield f"http://{host}:{server.server_port}/metrics"
    finally:
        server.shutdown()
        server.server_close()
