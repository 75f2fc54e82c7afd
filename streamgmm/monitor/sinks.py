"""Sends alarms to files and brokers. A sink holds each event until it is known to have arrived."""

from __future__ import annotations

import contextlib
import json
import os
import sys
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Any

from streamgmm.core.exceptions import InputError
from streamgmm.io import system
from streamgmm.io.files import appending, naming
from streamgmm.io.remote import is_url
from streamgmm.monitor.verdicts import Event
from streamgmm.sources.brokers import KafkaAddress, MqttAddress, mqtt_library

_MAX_UNCONFIRMED = 1000
_RETRY_SECONDS = 10.0  # how long to wait after the broker refuses an event

Say = Callable[[str], None]  # prints a warning


class AlarmSink(ABC):
    """A place that events are sent to. They stay in ``waiting`` until ``send`` takes them."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.waiting: deque[Event] = deque()

    @property
    def undelivered(self) -> list[Event]:
        """The events that are not yet known to have arrived."""
        return list(self.waiting)

    @abstractmethod
    def send(self) -> None:
        """Send as many of the waiting events as can be sent without blocking."""

    def sync(self) -> None:  # noqa: B027
        """Make sure that the delivered events would survive a power cut. Each save calls this."""

    @abstractmethod
    def close(self) -> None: ...


class _FileSink(AlarmSink):
    """Appends events as JSON Lines to a file, or to standard output if the address is "-"."""

    def __init__(self, address: str) -> None:
        super().__init__(address)
        self._file, self._is_synced = sys.stdout if address == "-" else appending(address), True

    def send(self) -> None:
        if self.waiting:
            with naming("standard output" if self.address == "-" else self.address):
                self._file.write("".join(json.dumps(each) + "\n" for each in self.waiting))
                self._file.flush()
            self.waiting.clear()
            self._is_synced = False

    def sync(self) -> None:
        if not self._is_synced:
            with contextlib.suppress(OSError):  # A pipe or a terminal cannot be synced.
                system.sync(self._file)
            self._is_synced = True

    def close(self) -> None:
        if self.address != "-":
            with contextlib.suppress(OSError):  # ``send`` has already reported a failed write.
                self._file.close()


class _TopicSink(AlarmSink):
    """Sends events to a broker's topic.

    An event stays in ``_in_flight`` until the broker answers. The client retries by itself, and
    adds each answer to ``_receipts``, as the event's token and the error or None.
    """

    def __init__(self, address: str, say: Say) -> None:
        super().__init__(address)
        self._say, self._refused_at = say, -_RETRY_SECONDS
        self._in_flight: dict[Any, Event] = {}
        self._receipts: deque[tuple[Any, str | None]] = deque()

    @property
    def undelivered(self) -> list[Event]:
        return [*self._in_flight.values(), *self.waiting]

    @abstractmethod
    def _publish(self, event: Event) -> Any:
        """Hand an event to the client, and return the token that its receipt will have."""

    def _warn(self, problem: object) -> None:
        self._say(f"Cannot send alarms to {self.address} ({problem}). They wait.")

    def send(self) -> None:
        """Read the broker's answers, queue refused events again, and publish the waiting ones."""
        while self._receipts:
            token, refusal = self._receipts.popleft()
            if (event := self._in_flight.pop(token, None)) and refusal:
                self._warn(refusal)
                self.waiting.append(event)
                self._refused_at = time.monotonic()
        is_free = time.monotonic() > self._refused_at + _RETRY_SECONDS
        while is_free and self.waiting and len(self._in_flight) < _MAX_UNCONFIRMED:
            self._in_flight[self._publish(self.waiting[0])] = self.waiting[0]
            self.waiting.popleft()


class _MqttSink(_TopicSink):
    def __init__(self, address: str, say: Say) -> None:
        super().__init__(address, say)
        host, port, self._topic, _ = target = MqttAddress.of(address)
        if set(self._topic) & set("#+"):
            raise InputError(f"Alarms go to one topic, and {self._topic!r} has a wildcard.")
        self._client = client = target.client("")
        client.on_connect, client.on_publish = self._on_connect, self._on_publish
        client.on_connect_fail = lambda *_: self._warn("the broker cannot be reached")
        client.connect_async(host, port)
        client.loop_start()

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, reason: Any, _more: Any) -> None:
        if reason.is_failure:
            self._warn(reason)

    def _on_publish(self, _client: Any, _data: Any, mid: int, reason: Any, _more: Any) -> None:
        self._receipts.append((mid, str(reason) if reason.is_failure else None))

    def _publish(self, event: Event) -> Any:
        return self._client.publish(self._topic, json.dumps(event), qos=1).mid

    def close(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()


class _KafkaSink(_TopicSink):
    """Sends events to Kafka. Each has its sensor's key, so that a sensor's events stay in order."""

    def __init__(self, address: str, say: Say) -> None:
        super().__init__(address, say)
        self._topic = (target := KafkaAddress.of(address)).topic
        settings = {
            "enable.idempotence": True,
            "message.timeout.ms": 0,
            "error_cb": lambda error: self._warn(error.str()),
        }
        self._producer = target.client("Producer", settings)

    def send(self) -> None:
        self._producer.poll(0)
        super().send()

    def _publish(self, event: Event) -> Any:
        token, key = object(), event["key"]
        self._producer.produce(
            self._topic,
            json.dumps(event),
            key if isinstance(key, str) else json.dumps(key),
            on_delivery=lambda error, _: self._receipts.append((token, error and error.str())),
        )
        return token

    def close(self) -> None:
        self._producer.purge()
        self._producer.flush(0)


class AlarmSinks:
    """Sends each event to every sink. ``saved`` has what earlier runs did not deliver."""

    def __init__(self, saved: dict[str, list[Event]]) -> None:
        self._left_over = dict(saved)
        self._sinks: list[AlarmSink] = []

    def add(self, sink: AlarmSink) -> None:
        """Add a sink, and queue the events that earlier runs did not deliver to its address."""
        sink.waiting += self._left_over.pop(sink.address, [])
        self._sinks.append(sink)

    def send(self, events: list[Event]) -> None:
        for sink in self._sinks:  # Queue the events everywhere first, because a send may fail.
            sink.waiting += events
        for sink in self._sinks:
            sink.send()

    def sync(self) -> None:
        for sink in self._sinks:
            sink.sync()

    def finish(self, seconds: float) -> None:
        """Wait until all events are delivered, but at most ``seconds`` for each sink."""
        for sink in self._sinks:
            until = time.monotonic() + seconds
            while sink.undelivered and time.monotonic() < until:
                sink.send()
                time.sleep(0.01)

    @property
    def undelivered(self) -> dict[str, list[Event]]:
        """The events that have not arrived, by address. This includes those of earlier runs."""
        waiting = {each.address: events for each in self._sinks if (events := each.undelivered)}
        return self._left_over | waiting


def open_sink(address: str, source: str, say: Say) -> AlarmSink:
    """Open a sink. Refuse an address from which the ``source`` would read alarms as rows."""
    if not is_url(address):
        return _FileSink(address if address == "-" else os.path.abspath(address))
    scheme = address.partition("://")[0]
    if scheme not in ("mqtt", "mqtts", "kafka"):
        raise InputError("Alarms go to -, a file, mqtt://HOST/TOPIC or kafka://HOST:PORT/TOPIC.")
    is_read = address == source
    if scheme.startswith("mqtt") and source.startswith(("mqtt://", "mqtts://")):
        to, read = MqttAddress.of(address), MqttAddress.of(source)
        is_read = to.host == read.host and mqtt_library().topic_matches_sub(read.topic, to.topic)
    if is_read:
        raise InputError(f"Alarms sent to {address} would be read as rows. Use another topic.")
    return _KafkaSink(address, say) if scheme == "kafka" else _MqttSink(address, say)
