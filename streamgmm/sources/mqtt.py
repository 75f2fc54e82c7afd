"""MQTT 5, at QoS 1 in a lasting session. A message is acknowledged only once it is on disk.

A broker queues only so much for a client that is away, and counts what is unacknowledged
against that. So messages go to a journal at once, and do not wait for the next save.
"""

from __future__ import annotations

import hashlib
import os
import queue
import re
import socket
import ssl
import threading
import time
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import pyarrow as pa

from streamgmm.inputs import remote
from streamgmm.inputs.text.json_lines import as_text
from streamgmm.inputs.text.records import JsonRecords, decoded
from streamgmm.sources.base import (
    POLL_SECONDS,
    Batch,
    Request,
    StreamSource,
    batch_of,
)
from streamgmm.sources.journal import Journal

_MAX_PAYLOAD = 2**20  # bytes
_WINDOW = 65_535  # messages in flight; with the default of 20, a broker drops bursts
_QUEUE, _QUEUE_BYTES = 5_000, 2**26  # when either is reached, the socket is not read
_OVERSIZED = "\0"  # stands in for such a payload
_SESSION_SECONDS = 7 * 24 * 3600
_FIRST_CONTACT_SECONDS = 5  # for a broker that this state has never reached
_MOST_TOPICS = 100_000  # whose sequence numbers are kept; the least recent go first
_ENVIRONMENT = "STREAMGMM_MQTT_"


class _Message(NamedTuple):
    connection: int
    mid: int
    qos: int
    topic: str
    payload: str


class MqttSource(StreamSource):
    """A new state's session is named after its path; a saved state keeps its own."""

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        url, state, sequence = request.address, request.state_path, request.sequence
        self._paho = remote.require("paho.mqtt.client", "Reading MQTT", "mqtt")
        self._url, (self._host, self._port, self._topic) = url, _parse_url(url)
        saved = next((each for each in request.positions if each["source"] == url), {})
        fresh = hashlib.sha256(
            f"{socket.gethostname()} {os.path.realpath(state)} {url}".encode()
        ).hexdigest()
        self._client_id = saved.get("client_id", f"streamgmm{fresh[:14]}")
        self._seen: dict[str, int] = dict(saved.get("sequences", {}))
        self._sequence, self.id_name = sequence, "sequence" if sequence else "topic"
        self._records = JsonRecords(self.selection, self.reporter.say, sequence)
        self._inbox: queue.SimpleQueue[_Message] = queue.SimpleQueue()
        self._bytes_in = self._bytes_out = 0  # each is written by one thread
        self._connection, self._lock = 0, threading.Lock()
        self._closing, self._fault, self._answered = False, "", bool(saved)
        self._began = time.monotonic()
        self._journal = Journal(
            Path(os.path.realpath(state) + ".journal"), url, saved.get("count", 0)
        )
        try:
            self._client = self._connect(is_known=bool(saved))
        except OSError:
            self._journal.close()
            raise
        self._keeper = threading.Thread(target=self._keep_journal, daemon=True)
        self._keeper.start()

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
                self._fault = (
                    f"The broker refused the connection: {reason}. Credentials come from "
                    f"{_ENVIRONMENT}USERNAME and {_ENVIRONMENT}PASSWORD."
                )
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
            self._fault = f"The broker refused the subscription to {self._topic!r}: {reasons[0]}."
        else:
            self.reporter.inform(f"Subscribed to {self._topic!r} at {self._host}:{self._port}.")

    def _on_disconnect(self, *_: Any) -> None:
        with self._lock:  # packet ids of the old connection mean nothing on the next
            self._connection += 1
        if self._answered and not (self._closing or self._fault):
            self.reporter.sparingly("Lost the broker. Reconnecting.")

    def _on_message(self, _client: Any, _data: Any, message: Any) -> None:
        payload = (
            message.payload.decode("utf-8-sig", "replace")
            if len(message.payload) <= _MAX_PAYLOAD
            else _OVERSIZED
        )
        while self._bytes_in - self._bytes_out > _QUEUE_BYTES or self._inbox.qsize() >= _QUEUE:
            if self._closing:
                return
            time.sleep(0.002)
        self._bytes_in += len(payload)
        self._inbox.put(
            _Message(self._connection, message.mid, message.qos, message.topic, payload)
        )

    def _sequence_in(self, fields: dict[str, Any]) -> int | None:
        if self._sequence is None:
            return None
        value = fields.get(self._sequence)
        if not (type(value) is int or (type(value) is float and value.is_integer())):
            raise ValueError(f"its sequence field {self._sequence!r} is not a whole number")
        return int(value)

    def poll(self) -> Batch | None:
        if self._fault:
            raise ValueError(self._fault)
        if not self._answered and time.monotonic() > self._began + _FIRST_CONTACT_SECONDS:
            raise OSError(
                f"No MQTT 5 broker answers at {self._host}:{self._port}. Does it need mqtts://?"
            )
        rows, ids, keys = [], [], []
        for _, topic, payload in self._journal.take(POLL_SECONDS):
            self.has_unsaved = True
            try:
                fields = _fields(payload)
                sequence = self._sequence_in(fields)
                if sequence is None or self._is_new(topic, sequence):
                    rows.append(self._records.values(fields))
                    ids.append(topic if sequence is None else sequence)
                    keys.append([_key_in(fields, topic, name) for name in self.selection.by])
            except ValueError as error:
                self.reporter.skip(f"a message on {topic!r}", str(error))
        self.features, self.needs_saving = self._records.features, self._journal.is_large
        texts = [pa.array(each, pa.string()) for each in zip(*keys, strict=True)]
        return batch_of(rows, ids, self.selection.weight_column is not None, texts)

    def _keep_journal(self) -> None:
        """On a thread of its own, so that acknowledgements do not wait while the model learns."""
        while not self._closing:
            if not self._journal.has_room(POLL_SECONDS):
                continue
            try:
                messages = [self._inbox.get(timeout=POLL_SECONDS)]
            except queue.Empty:
                continue
            time.sleep(0.003)  # lets a burst gather, for one write to disk
            messages += [self._inbox.get() for _ in range(self._inbox.qsize())]
            self._bytes_out += sum(len(each.payload) for each in messages)
            try:
                self._journal.append([(each.topic, each.payload) for each in messages])
            except OSError as error:
                self._fault = f"Cannot write the journal beside the state: {error}"
                return
            with self._lock:
                for each in messages:
                    if each.qos and each.connection == self._connection:
                        self._client.ack(each.mid, each.qos)

    def _is_new(self, topic: str, sequence: int) -> bool:
        last = self._seen.pop(topic, sequence - 1)
        self._seen[topic] = max(last, sequence)
        if len(self._seen) > _MOST_TOPICS:
            del self._seen[next(iter(self._seen))]
        if sequence <= last:
            self.reporter.sparingly(
                f"Ignored a repeat on {topic!r}: sequence number {sequence} is not after {last}."
            )
        return sequence > last

    def position(self) -> dict[str, Any]:
        return {
            "source": self._url,
            "client_id": self._client_id,
            "count": self._journal.taken,
            "sequences": self._seen,
        }

    def saved(self) -> None:
        self._journal.forget_taken()
        self.has_unsaved = self.needs_saving = False

    def close(self) -> None:
        self._closing = True
        self._keeper.join()
        self._client.disconnect()
        self._client.loop_stop()
        self._journal.close()


def _key_in(fields: dict[str, Any], topic: str, name: str | int) -> str:
    return topic if name == "topic" else as_text(fields.get(str(name)))


def _fields(payload: str) -> dict[str, Any]:
    """JSON, or bare numbers with commas, semicolons or blanks between them."""
    if payload == _OVERSIZED:
        raise ValueError(f"it is longer than the limit of {_MAX_PAYLOAD:,} bytes")
    text = payload.strip()
    return decoded(
        text if text.startswith(("{", "[")) else "[" + re.sub(r"\s*[,;]\s*|\s+", ",", text) + "]"
    )


def _parse_url(url: str) -> tuple[str, int, str]:
    scheme, _, rest = url.partition("://")
    authority, _, topic = rest.partition("/")  # not urlsplit's path: "#" is a wildcard here
    if "@" in authority:
        raise ValueError(
            "Keep credentials out of the URL. "
            f"Set {_ENVIRONMENT}USERNAME and {_ENVIRONMENT}PASSWORD instead."
        )
    address, levels = urlsplit(f"//{authority}"), unquote(topic).split("/")
    if not address.hostname or not topic:
        raise ValueError(f"Give a broker and a topic, as in {scheme}://host/sensors/#.")
    if any(len(level) > 1 and set(level) & set("#+") for level in levels) or "#" in levels[:-1]:
        raise ValueError(
            f"The topic {topic!r} is not valid: + stands for a whole level, and # for the last."
        )
    return address.hostname, address.port or (8883 if scheme == "mqtts" else 1883), unquote(topic)
