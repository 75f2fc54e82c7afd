"""MQTT 5, at QoS 1 in a lasting session. A message is acknowledged only once it is saved.

Brokers send few unacknowledged messages unless asked, and drop what they cannot queue.
So the client asks for the largest window, and has the state saved well before it fills.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import queue
import re
import socket
import ssl
import threading
import time
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from streamgmm.inputs import remote
from streamgmm.inputs.selection import Selection
from streamgmm.online.sources.base import (
    MAX_MESSAGE,
    POLL_SECONDS,
    Batch,
    Reporter,
    StreamSource,
    batch_of,
)
from streamgmm.online.sources.records import JsonRecords, decoded

_WINDOW = 65_535
_SAVE_AFTER = 10_000  # unacknowledged messages
_QUEUE = 5_000  # parsed messages; when it is full, the socket is not read
_SESSION_SECONDS = 7 * 24 * 3600
_FIRST_CONTACT_SECONDS = 5  # for a broker that this state has never reached
_MOST_TOPICS = 100_000  # whose sequence numbers are kept; the least recent go first
_ENVIRONMENT = "STREAMGMM_MQTT_"


class _Message(NamedTuple):
    connection: int
    mid: int
    qos: int
    topic: str
    expected_again: bool  # flagged as a repeat by the broker
    sequence: int | None
    row: list[float] | str  # or why there is none


class MqttSource(StreamSource):
    """``identity`` names the session of a new state; a saved state keeps its own."""

    def __init__(
        self, url: str, selection: Selection, reporter: Reporter,
        sequence: str | None, identity: str, positions: list[dict[str, Any]],
    ) -> None:  # fmt: skip
        super().__init__(selection, reporter)
        self._paho = remote.require("paho.mqtt.client", "Reading MQTT", "mqtt")
        self._url, (self._host, self._port, self._topic) = url, _parse_url(url)
        saved = next((each for each in positions if each["source"] == url), {})
        fresh = hashlib.sha256(f"{socket.gethostname()} {identity} {url}".encode()).hexdigest()
        self._client_id = saved.get("client_id", f"streamgmm{fresh[:14]}")
        self._seen: dict[str, int] = dict(saved.get("sequences", {}))
        self._sequence, self.id_name = sequence, "sequence" if sequence else "topic"
        self._records = JsonRecords(selection, reporter.say, sequence)
        self._inbox: queue.Queue[_Message] = queue.Queue(_QUEUE)
        self._unacknowledged: list[tuple[int, int, int]] = []
        self._connection, self._lock = 0, threading.Lock()
        self._closing, self._refusal, self._answered = False, "", bool(saved)
        self._began = time.monotonic()
        self._client = self._connect(is_known=bool(saved))

    def _connect(self, is_known: bool) -> Any:
        paho = self._paho
        client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, self._client_id, protocol=paho.MQTTv5, manual_ack=True
        )
        if user := os.environ.get(_ENVIRONMENT + "USERNAME"):
            client.username_pw_set(user, os.environ.get(_ENVIRONMENT + "PASSWORD"))
        if self._url.startswith("mqtts"):
            client.tls_set(
                *(os.environ.get(f"{_ENVIRONMENT}{name}_FILE") for name in ("CA", "CERT", "KEY"))
            )
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_subscribe, client.on_message = self._on_subscribe, self._on_message
        client.reconnect_delay_set(1, 30)
        properties = paho.Properties(paho.PacketTypes.CONNECT)
        properties.SessionExpiryInterval, properties.ReceiveMaximum = _SESSION_SECONDS, _WINDOW
        try:
            client.connect(self._host, self._port, clean_start=False, properties=properties)
        except OSError as error:
            problem = f"Cannot reach the broker at {self._host}:{self._port} ({error})."
            if not is_known or isinstance(error, ssl.SSLError):
                raise OSError(problem) from None
            self.reporter.say(f"{problem} Trying again.")
            client.connect_async(self._host, self._port, clean_start=False, properties=properties)
        client.loop_start()
        return client

    def _on_connect(
        self, client: Any, _data: Any, flags: Any, reason: Any, _properties: Any
    ) -> None:
        if reason.is_failure:
            if not any(word in str(reason).lower() for word in ("unavailable", "busy", "rate")):
                self._refusal = f"The broker refused the connection: {reason}. Credentials come from {_ENVIRONMENT}USERNAME and {_ENVIRONMENT}PASSWORD."
            return
        if self._answered and not flags.session_present:
            self.reporter.say(
                "The broker has forgotten this session. Messages sent meanwhile are lost."
            )
        self._answered = True
        # Retained messages would come again with every subscription.
        options = self._paho.SubscribeOptions(
            qos=1, retainHandling=self._paho.SubscribeOptions.RETAIN_DO_NOT_SEND
        )
        client.subscribe(self._topic, options=options)

    def _on_subscribe(
        self, _client: Any, _data: Any, _mid: int, reasons: list[Any], _properties: Any
    ) -> None:
        if reasons[0].is_failure:
            self._refusal = f"The broker refused the subscription to {self._topic!r}: {reasons[0]}."
        else:
            self.reporter.inform(f"Subscribed to {self._topic!r} at {self._host}:{self._port}.")

    def _on_disconnect(self, *_: Any) -> None:
        with self._lock:  # packet ids of the old connection mean nothing on the next
            self._connection += 1
        if self._answered and not (self._closing or self._refusal):
            self.reporter.sparingly("Lost the broker. Reconnecting.")

    def _on_message(self, _client: Any, _data: Any, message: Any) -> None:
        topic, sequence = "", None
        row: list[float] | str
        try:
            topic, fields = message.topic, _fields(message.payload)
            sequence = self._sequence_in(fields)
            row = self._records.values(fields)
        except ValueError as error:
            row = str(error)
        item = _Message(
            self._connection, message.mid, message.qos, topic, message.dup, sequence, row
        )
        while not self._closing:
            with contextlib.suppress(queue.Full):
                return self._inbox.put(item, timeout=POLL_SECONDS)

    def _sequence_in(self, fields: dict[str, Any]) -> int | None:
        if self._sequence is None:
            return None
        value = fields.get(self._sequence)
        if not (type(value) is int or (type(value) is float and value.is_integer())):
            raise ValueError(f"its sequence field {self._sequence!r} is not a whole number")
        return int(value)

    def poll(self) -> Batch | None:
        if self._refusal:
            raise ValueError(self._refusal)
        if not self._answered and time.monotonic() > self._began + _FIRST_CONTACT_SECONDS:
            raise OSError(
                f"No MQTT 5 broker answers at {self._host}:{self._port}. Does it need mqtts://?"
            )
        messages = []
        with contextlib.suppress(queue.Empty):
            messages.append(self._inbox.get(timeout=POLL_SECONDS))
            time.sleep(0.005)  # lets a burst gather
            messages += [self._inbox.get_nowait() for _ in range(self._inbox.qsize())]
        rows, ids = [], []
        for message in messages:
            if message.qos:
                self._unacknowledged.append(message[:3])
            if self._is_repeat(message):
                continue
            if isinstance(message.row, str):
                self.reporter.skip(f"a message on {message.topic!r}", message.row)
            else:
                rows.append(message.row)
                ids.append(message.sequence if self._sequence else message.topic)
        self.features, self.has_unsaved = self._records.features, bool(self._unacknowledged)
        self.needs_saving = len(self._unacknowledged) >= _SAVE_AFTER
        return batch_of(rows, ids, self.selection.weight_column is not None)

    def _is_repeat(self, message: _Message) -> bool:
        if message.sequence is None:
            return False
        last = self._seen.pop(message.topic, None)
        repeat = last is not None and message.sequence <= last
        self._seen[message.topic] = last if last is not None and repeat else message.sequence
        if len(self._seen) > _MOST_TOPICS:
            del self._seen[next(iter(self._seen))]
        if repeat and not message.expected_again:
            self.reporter.skip(
                f"a message on {message.topic!r}",
                f"its sequence number {message.sequence} is not after {last}",
            )
        return repeat

    def position(self) -> dict[str, Any]:
        return {"source": self._url, "client_id": self._client_id, "sequences": self._seen}

    def saved(self) -> None:
        with self._lock:
            for connection, mid, qos in self._unacknowledged:
                if connection == self._connection:
                    self._client.ack(mid, qos)
        self._unacknowledged, self.has_unsaved, self.needs_saving = [], False, False

    def close(self) -> None:
        self._closing = True
        self._client.disconnect()
        self._client.loop_stop()


def _fields(payload: bytes) -> dict[str, Any]:
    """JSON, or bare numbers with commas, semicolons or blanks between them."""
    if len(payload) > MAX_MESSAGE:
        raise ValueError(f"it is longer than the limit of {MAX_MESSAGE:,} bytes")
    text = payload.decode("utf-8-sig", "replace").strip()
    return decoded(
        text if text.startswith(("{", "[")) else "[" + re.sub(r"\s*[,;]\s*|\s+", ",", text) + "]"
    )


def _parse_url(url: str) -> tuple[str, int, str]:
    scheme, _, rest = url.partition("://")
    authority, _, topic = rest.partition("/")  # not urlsplit's path: "#" is a wildcard here
    if "@" in authority:
        raise ValueError(
            f"Keep credentials out of the URL. Set {_ENVIRONMENT}USERNAME and {_ENVIRONMENT}PASSWORD instead."
        )
    address, levels = urlsplit(f"//{authority}"), unquote(topic).split("/")
    if not address.hostname or not topic:
        raise ValueError(f"Give a broker and a topic, as in {scheme}://host/sensors/#.")
    if any(len(level) > 1 and set(level) & set("#+") for level in levels) or "#" in levels[:-1]:
        raise ValueError(
            f"The topic {topic!r} is not valid: + stands for a whole level, and # for the last."
        )
    return address.hostname, address.port or (8883 if scheme == "mqtts" else 1883), unquote(topic)
