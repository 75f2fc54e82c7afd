"""Stream all partitions of a Kafka topic. The offsets are saved in the state, not the broker."""

from __future__ import annotations

import time
from typing import Any

from streamgmm.core.exceptions import InputError
from streamgmm.sources.base import NOTHING, POLL_SECONDS, Batch, Request
from streamgmm.sources.brokers import KAFKA_ENVIRONMENT, KafkaAddress, kafka_library
from streamgmm.sources.messages import Message, MessageSource, text_of

_MOST_MESSAGES = 10_000  # A batch has at most this many messages.
_ANSWER_SECONDS = 5.0  # The broker has this long to list the partitions.
_CHECK_SECONDS = 30.0  # This is the time between checks for new partitions.


class KafkaSource(MessageSource):
    """Reads a Kafka topic. It resumes by the cluster's id, so the broker's address may change."""

    id_name = "offset"

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._kafka, self._url = kafka_library(), request.address
        self._address = KafkaAddress.of(self._url)
        self._positions = [each for each in request.positions if "offsets" in each]
        self._was_read_before = any(each["source"] == self._url for each in self._positions)
        self._offsets: dict[int, int] = {}  # the next offset in each partition
        self._assigned: set[int] = set()
        self._held: list[Any] = []  # messages that wait until the features are known
        self._cluster, self._checked_at, self._last_error = "", -_CHECK_SECONDS, ""
        settings = {
            "enable.auto.commit": False,
            "auto.offset.reset": "error",  # Lost messages must never go unnoticed.
            "error_cb": self._on_error,
        }
        self._consumer = self._address.client("Consumer", settings)
        try:
            self._assign_new_partitions(must_answer=not self._was_read_before)
        except (OSError, InputError):
            self.close()
            raise

    def _on_error(self, error: Any) -> None:
        """Remember the client's latest error, and warn if reading had already started."""
        if error.code() != self._kafka.KafkaError._ALL_BROKERS_DOWN:
            self._last_error = error.str()
            if self._assigned:
                self.reporter.sparingly(f"Lost a broker ({self._last_error}). Reconnecting.")

    def _assign_new_partitions(self, must_answer: bool = False) -> None:
        """Ask the broker for the topic's partitions, and start to read any that are new.

        If the broker cannot be reached, raise an error if ``must_answer``, and otherwise warn.
        """
        broker, topic = self._address
        try:
            found = self._consumer.list_topics(topic, _ANSWER_SECONDS)
        except self._kafka.KafkaException as error:
            if not self._assigned:
                self._consumer.poll(0)  # This delivers the errors that say why.
            problem = f"Cannot reach Kafka at {broker} ({self._last_error or error.args[0].str()})."
            if must_answer:
                raise OSError(
                    f"{problem} TLS and SASL are set by the variables {KAFKA_ENVIRONMENT}*."
                ) from None
            self.reporter.sparingly(f"{problem} Trying again.")
            return
        finally:
            self._checked_at = time.monotonic()
        if not self._assigned:
            if refusal := found.topics[topic].error:
                raise InputError(f"Cannot read the topic {topic!r} at {broker}: {refusal.str()}.")
            self._resume(found.cluster_id or broker)
        if new := sorted(set(found.topics[topic].partitions) - self._assigned):
            self._assigned.update(new)
            self._consumer.incremental_assign(list(map(self._next_offset, new)))
            count = len(self._assigned)
            self.reporter.inform(
                f"Subscribed to {topic!r} at {broker}: {count} partition{'s' * (count != 1)}."
            )

    def _resume(self, cluster: str) -> None:
        """Load the offsets that were saved for this cluster and topic, if there are any."""
        self._cluster = cluster
        for each in self._positions:
            if (each["cluster"], each["topic"]) == (cluster, self._address.topic):
                self._offsets = {int(number): at for number, at in each["offsets"].items()}
        if not self._offsets and self._was_read_before:
            self.reporter.say(f"{self._url} is another cluster than before. Reading all of it.")

    def _next_offset(self, partition: int) -> Any:
        """Return where to read a partition from: its saved offset, or else its beginning."""
        offset = self._offsets.get(partition, self._kafka.OFFSET_BEGINNING)
        return self._kafka.TopicPartition(self._address.topic, partition, offset)

    def poll(self) -> Batch | None:
        if not self._assigned or time.monotonic() > self._checked_at + _CHECK_SECONDS:
            self._assign_new_partitions()
        errors: list[Any] = []
        for each in self._consumer.consume(_MOST_MESSAGES, POLL_SECONDS):
            (errors if each.error() else self._held).append(each)
        batch = self._batch_of(list(map(_to_message, self._held)))
        if batch is not None:
            self._offsets |= {each.partition(): each.offset() + 1 for each in self._held}
            self._held = []
        for each in errors:
            self._recover(each)
        return batch or NOTHING

    def _recover(self, failure: Any) -> None:
        """Report an error. If an offset no longer exists, go on from the oldest one."""
        error, partition = failure.error(), failure.partition()
        if error.code() != self._kafka.KafkaError._AUTO_OFFSET_RESET:
            self.reporter.sparingly(f"Kafka reports: {error.str()}.")
            return
        self.reporter.say(
            f"Partition {partition} no longer has offset {self._offsets.pop(partition, 0):,}: "
            "messages were deleted unread, or the topic is new. Going on from its oldest."
        )
        self._consumer.incremental_unassign([self._next_offset(partition)])
        self._consumer.incremental_assign([self._next_offset(partition)])

    def position(self) -> dict[str, Any] | None:
        if not self._assigned:
            return None
        return {
            "source": self._url,
            "cluster": self._cluster,
            "topic": self._address.topic,
            "offsets": {str(number): at for number, at in sorted(self._offsets.items())},
        }

    def close(self) -> None:
        self._consumer.close()


def _to_message(record: Any) -> Message:
    has_time, milliseconds = record.timestamp()
    envelope = {
        "topic": record.topic(),
        "partition": record.partition(),
        "key": (record.key() or b"").decode(errors="backslashreplace"),
        "timestamp": milliseconds / 1000 if has_time else None,
    }
    name = f"{record.partition()}:{record.offset()}"
    return Message(name, text_of(record.value() or b""), envelope)
