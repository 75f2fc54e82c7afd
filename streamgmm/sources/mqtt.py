"""Stream an MQTT 5 topic at QoS 1. A message is acknowledged only once it is on disk.

A broker queues a limited number of messages for a client, and unacknowledged ones count against
that limit. So messages are written to a journal, a few at a time, and do not wait for a save.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import queue
import socket
import ssl
import threading
import time
from typing import Any, NamedTuple

from streamgmm.core.exceptions import InputError
from streamgmm.inputs.text.records import Fields
from streamgmm.sources.base import NOTHING, POLL_SECONDS, Batch, Request
from streamgmm.sources.brokers import MQTT_ENVIRONMENT, MqttAddress, mqtt_library
from streamgmm.sources.journal import Journal
from streamgmm.sources.messages import Message, MessageSource, text_of
from streamgmm.sources.sequences import Sequences

_WINDOW = 65_535  # This many messages may be unacknowledged. The default of 20 loses bursts.
_QUEUE, _QUEUE_BYTES = 5_000, 2**26  # If the inbox reaches either limit, reading pauses.
# The journal is written after this many messages or seconds, because each write costs whole disk
# pages. Both numbers are within the limits that brokers have by default.
_MOST_UNACKNOWLEDGED, _ACKNOWLEDGE_SECONDS = 16, 15.0
_SESSION_SECONDS = 7 * 24 * 3600  # The broker keeps messages for an absent client this long.
_FIRST_CONTACT_SECONDS = 5  # A broker that this state has never reached must answer this soon.
_SHORT_SECONDS = 5  # If two connections in a row end this soon, another client has our id.
# These are reason codes of MQTT 5: server unavailable, server busy, connection rate exceeded.
_TEMPORARY_REFUSALS = 0x88, 0x89, 0x9F
_SESSION_TAKEN_OVER = 0x8E


class _Packet(NamedTuple):
    """One MQTT message as it arrived, with what is needed to acknowledge it."""

    connection: int  # how many connections had ended when it arrived
    mid: int  # the packet id, which the broker reuses
    qos: int
    is_resent: bool
    content: tuple[str, str]  # the topic and the payload


class MqttSource(MessageSource):
    """Reads an MQTT topic, with three threads.

    The thread of paho, the MQTT library, fills the inbox and calls the ``_on_…`` methods. A second
    thread moves messages from the inbox to the journal. The caller's thread polls the journal.
    """

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._url, self._address = request.address, MqttAddress.of(request.address)
        if not request.state_path:
            raise InputError("MQTT needs --state, for the session and the journal.")
        self._state_path = os.path.realpath(request.state_path)
        saved = next((each for each in request.positions if each["source"] == self._url), {})
        self._client_id = self._session_name(saved)
        self._sequences = request.sequence and Sequences(request.sequence, saved, self.reporter.say)
        self.id_name = "sequence" if request.sequence else "topic"
        self._n_held = 0  # messages that wait until the features are known
        self._inbox: queue.SimpleQueue[_Packet] = queue.SimpleQueue()
        self._bytes_in = self._bytes_out = 0  # Only one thread writes each of these.
        self._connection, self._lock = 0, threading.RLock()
        self._unacknowledged: dict[int, _Packet] = {}  # by packet id, across connections
        self._acknowledged: list[_Packet] = []  # the latest ones, which may still come again
        self._due: list[_Packet] = []  # These are acknowledged once they are on disk.
        self._closing = self._has_warned_of_qos = False
        self._error: Exception | None = None  # Another thread sets this, and ``poll`` raises it.
        self._has_ever_connected = self._client_id == saved.get("client_id")
        self._began = self._connected_at = self._written_at = time.monotonic()
        self._n_short_connections = 0
        self._journal = Journal(self._state_path, self._url, saved.get("count", 0))
        if not os.path.exists(self._state_path) and self._journal.waiting(0):
            self.reporter.say("The last run stopped before it saved. Give the flags that it had.")
        try:
            self._client = self._connect(is_known=bool(saved))
        except (InputError, OSError, ImportError):
            self._journal.close()
            raise
        self._journal_thread = threading.Thread(target=self._run_journal_thread, daemon=True)
        self._journal_thread.start()

    def _session_name(self, saved: dict[str, Any]) -> str:
        """Return the client id, by which the broker knows this session.

        A state file that was moved keeps its id. A copy gets a new one, because two clients with
        the same id take each other's messages.
        """
        place = f"{socket.gethostname()} {self._state_path} {self._url}"
        fresh = f"streamgmm{hashlib.sha256(place.encode()).hexdigest()[:14]}"
        name, home = saved.get("client_id", fresh), saved.get("home")
        if name == fresh or home == self._state_path:
            return str(name)
        with contextlib.suppress(OSError), open(home or "", "rb") as original:
            if any(name.encode() in line for line in original):
                self.reporter.say(
                    f"This state is a copy of {home}, which keeps their MQTT session. "
                    "The copy starts its own, with the messages from now on."
                )
                return fresh
        self.reporter.say(
            "This state has moved, and goes on with its MQTT session. If it is a copy and the "
            "original is still in use, the two take each other's messages."
        )
        return str(name)

    def _connect(self, is_known: bool) -> Any:
        """Connect and return the client. A broker that ``is_known`` from before is tried again."""
        paho, client = mqtt_library(), self._address.client(self._client_id)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_subscribe, client.on_message = self._on_subscribe, self._on_message
        properties = paho.Properties(paho.PacketTypes.CONNECT)
        properties.SessionExpiryInterval, properties.ReceiveMaximum = _SESSION_SECONDS, _WINDOW
        try:
            client.connect(*self._address[:2], clean_start=False, properties=properties)
        except OSError as error:
            problem = f"Cannot reach the broker at {self._address.broker} ({error})."
            if not is_known or isinstance(error, ssl.SSLError):
                raise OSError(problem) from None
            self.reporter.say(f"{problem} Trying again.")
            client.connect_async(*self._address[:2], clean_start=False, properties=properties)
        client.loop_start()
        return client

    def _on_connect(self, client: Any, _data: Any, flags: Any, reason: Any, *_: Any) -> None:
        """Subscribe to the topic, or record the error if the broker refuses the connection."""
        if reason.is_failure:
            if reason.value not in _TEMPORARY_REFUSALS:
                self._error = InputError(
                    f"The broker refused the connection: {reason}. Credentials come from "
                    f"{MQTT_ENVIRONMENT}USERNAME and {MQTT_ENVIRONMENT}PASSWORD."
                )
            return
        if self._has_ever_connected and not flags.session_present:
            self.reporter.say(
                "The broker has forgotten this session. Messages sent meanwhile are lost."
            )
        self._has_ever_connected, self._connected_at = True, time.monotonic()
        # Retained messages would come again with every subscription.
        options = mqtt_library().SubscribeOptions
        wanted = options(qos=1, retainHandling=options.RETAIN_DO_NOT_SEND)
        client.subscribe(self._address.topic, options=wanted)

    def _on_subscribe(self, _client: Any, _data: Any, _mid: int, reasons: Any, *_: Any) -> None:
        """Report the broker's answer to the subscription."""
        topic, reason = self._address.topic, reasons[0]
        if reason.is_failure:
            self._error = InputError(f"The broker refused the subscription to {topic!r}: {reason}.")
            return
        if reason.value == 0:
            self._warn_of_qos(f"The broker grants only QoS 0 on {topic!r}", "Raise its max_qos")
        self.reporter.inform(f"Subscribed to {topic!r} at {self._address.broker}.")

    def _warn_of_qos(self, cause: str, remedy: str) -> None:
        """Warn, once only, that messages at QoS 0 are lost while this program is not running."""
        if not self._has_warned_of_qos:
            self._has_warned_of_qos = True
            self.reporter.say(f"{cause}, so messages are lost while this is down. {remedy}.")

    def _on_disconnect(self, _client: Any, _data: Any, _flags: Any, reason: Any, *_: Any) -> None:
        """Warn of a lost connection. Repeated quick losses suggest another client with our id."""
        with self._lock:  # Packets of the old connection cannot be acknowledged on the next.
            self._connection += 1
        if not self._has_ever_connected or self._closing or self._error:
            return
        is_short = time.monotonic() < self._connected_at + _SHORT_SECONDS
        self._n_short_connections = self._n_short_connections + 1 if is_short else 0
        if reason.value == _SESSION_TAKEN_OVER or self._n_short_connections > 1:
            self.reporter.sparingly(
                f"Lost the broker again and again. Is a copy of this state running? Then both have "
                f"the session {self._client_id}, and take each other's messages. Stop one."
            )
        else:
            self.reporter.sparingly("Lost the broker. Reconnecting.")

    def _on_message(self, _client: Any, _data: Any, message: Any) -> None:
        """Put a message in the inbox. Wait while the inbox is full, which slows the broker."""
        content = message.topic, text_of(message.payload)
        while self._bytes_in - self._bytes_out > _QUEUE_BYTES or self._inbox.qsize() >= _QUEUE:
            if self._closing:
                return
            time.sleep(0.002)
        if not message.qos:
            self._warn_of_qos(f"{message.topic!r} is published at QoS 0", "Publish at QoS 1")
        self._bytes_in += len(content[1])
        self._inbox.put(_Packet(self._connection, message.mid, message.qos, message.dup, content))

    def _run_journal_thread(self) -> None:
        """Move packets from the inbox to the journal and acknowledge them, until ``close``."""
        try:
            while not self._closing:
                if self._journal.has_room(POLL_SECONDS):
                    self._add_to_journal(self._take_from_inbox())
                is_late = time.monotonic() > self._written_at + _ACKNOWLEDGE_SECONDS
                if is_late or len(self._due) >= _MOST_UNACKNOWLEDGED:
                    self._acknowledge()
        except OSError as error:
            self._error = error

    def _take_from_inbox(self) -> list[_Packet]:
        try:
            packets = [self._inbox.get(timeout=POLL_SECONDS)]
        except queue.Empty:
            return []
        time.sleep(0.003)  # This lets a burst gather, for one write to disk.
        packets += [self._inbox.get() for _ in range(self._inbox.qsize())]
        self._bytes_out += sum(len(each.content[1]) for each in packets)
        return packets

    def _add_to_journal(self, packets: list[_Packet]) -> None:
        """Add the packets, except those that the broker sent again after a lost connection."""
        with self._lock:
            new = []
            for each in packets:
                known = self._unacknowledged.get(each.mid)
                if not (each.is_resent and known and known.content == each.content):
                    new.append(each.content)
                if each.qos:
                    self._unacknowledged[each.mid] = each
                    self._due.append(each)
            self._journal.add(new)
            if not all(each.qos for each in packets):  # Messages at QoS 0 will not come again.
                self._journal.write(sync=False)

    def _acknowledge(self) -> None:
        """Write the journal, and then acknowledge the packets that are due."""
        with self._lock:
            if self._due:
                self._journal.write()
                for each in self._acknowledged:  # By now the broker has heard of these.
                    if self._unacknowledged.get(each.mid) is each:
                        del self._unacknowledged[each.mid]
            current = [each for each in self._due if each.connection == self._connection]
            for each in current:
                self._client.ack(each.mid, each.qos)
            self._acknowledged = current or self._acknowledged
            self._due, self._written_at = [], time.monotonic()

    def poll(self) -> Batch | None:
        if self._error:
            raise self._error
        if not self._has_ever_connected and time.monotonic() > self._began + _FIRST_CONTACT_SECONDS:
            raise OSError(
                f"No MQTT 5 broker answers at {self._address.broker}. Does it need mqtts://?"
            )
        entries = self._journal.waiting(POLL_SECONDS, self._n_held)
        messages = [Message(topic, text, {"topic": topic}) for _, topic, text in entries]
        batch = self._batch_of(messages)
        self._n_held = len(entries) if batch is None else 0
        self._journal.take(len(entries) - self._n_held)
        self.needs_saving = self._journal.is_large
        return batch or NOTHING

    def _id_of(self, message: Message, fields: Fields) -> Any:
        """Return a message's sequence number, or its topic if it has none. A repeat gives None."""
        if not self._sequences:
            return message.id
        number = self._sequences.number_in(fields)
        if why := self._sequences.why_repeated(message.id, number, message.payload):
            self.reporter.sparingly(f"Ignored a repeat on {message.id!r}: {why}.")
            return None
        return number

    def _describe(self, message: Message) -> str:
        return f"a message on {message.id!r}"

    def position(self) -> dict[str, Any]:
        self._acknowledge()  # Otherwise the broker would send again what the state holds.
        return {
            "source": self._url,
            "client_id": self._client_id,
            "home": self._state_path,
            "count": self._journal.taken,
            **(self._sequences.saved() if self._sequences else {}),
        }

    def saved(self) -> None:
        self._journal.forget_taken()
        super().saved()

    def close(self) -> None:
        self._closing = True
        self._journal_thread.join()
        self._client.disconnect()
        self._client.loop_stop()
        self._journal.close()
