"""Parse the addresses of MQTT and Kafka topics, and set up their clients."""

from __future__ import annotations

import logging
import os
import re
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from streamgmm.core.exceptions import InputError
from streamgmm.io import remote

MQTT_ENVIRONMENT, KAFKA_ENVIRONMENT = "STREAMGMM_MQTT_", "STREAMGMM_KAFKA_"

_SILENT = logging.Logger("librdkafka")  # Without this, Kafka's library prints each error too.
_SILENT.addHandler(logging.NullHandler())


class MqttAddress(NamedTuple):
    host: str
    port: int
    topic: str
    is_secure: bool

    @classmethod
    def of(cls, url: str) -> MqttAddress:
        credentials = f"{MQTT_ENVIRONMENT}USERNAME and {MQTT_ENVIRONMENT}PASSWORD"
        scheme, authority, topic = _split_url(url, credentials)
        try:
            address = urlsplit(f"//{authority}")
            host, port = address.hostname or "", address.port
            host.encode("idna")  # The socket would refuse a name that fails here.
        except ValueError as error:
            raise InputError(f"{authority!r} is not a valid host and port: {error}.") from None
        if not host or not topic:
            raise InputError(f"Give a broker and a topic, as in {scheme}://host/sensors/#.")
        levels, is_secure = unquote(topic).split("/"), scheme == "mqtts"
        if any(len(each) > 1 and set(each) & set("#+") for each in levels) or "#" in levels[:-1]:
            raise InputError(
                f"The topic {topic!r} is not valid: + stands for a whole level, and # for the last."
            )
        return cls(host, port or (8883 if is_secure else 1883), unquote(topic), is_secure)

    @property
    def broker(self) -> str:
        return f"{self.host}:{self.port}"

    def client(self, client_id: str) -> Any:
        """Return an MQTT 5 client, with the credentials and certificates from the environment."""
        paho = mqtt_library()
        client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, client_id, protocol=paho.MQTTv5, manual_ack=True
        )
        if user := os.environ.get(MQTT_ENVIRONMENT + "USERNAME"):
            client.username_pw_set(user, os.environ.get(MQTT_ENVIRONMENT + "PASSWORD"))
        if self.is_secure:
            names = (f"{MQTT_ENVIRONMENT}{name}_FILE" for name in ("CA", "CERT", "KEY"))
            client.tls_set(*map(os.environ.get, names))
        client.reconnect_delay_set(1, 30)
        return client


class KafkaAddress(NamedTuple):
    broker: str  # one broker, or several with commas between them
    topic: str

    @classmethod
    def of(cls, url: str) -> KafkaAddress:
        _, broker, topic = _split_url(url, f"{KAFKA_ENVIRONMENT}SASL_USERNAME and _SASL_PASSWORD")
        if not (broker and re.fullmatch(r"[\w.-]+", topic, re.A)):
            raise InputError("Give a broker and one topic, as in kafka://host:9092/sensors.")
        return cls(broker, topic)

    def client(self, kind: str, settings: dict[str, Any]) -> Any:
        """Return a "Consumer" or a "Producer", with more settings from the environment."""
        kafka = kafka_library()
        given = {
            name.removeprefix(KAFKA_ENVIRONMENT).lower().replace("_", "."): value
            for name, value in os.environ.items()
            if name.startswith(KAFKA_ENVIRONMENT)
        }
        defaults = {"client.id": "streamgmm", "group.id": "streamgmm"}
        own = {"bootstrap.servers": self.broker, "logger": _SILENT}
        try:
            return getattr(kafka, kind)(defaults | given | settings | own)
        except kafka.KafkaException as error:
            problem = error.args[0].str().rstrip(".")
            raise InputError(f"{problem}. See the variables {KAFKA_ENVIRONMENT}*.") from None


def mqtt_library() -> Any:
    return remote.require("paho.mqtt.client", "MQTT", "mqtt")


def kafka_library() -> Any:
    return remote.require("confluent_kafka", "Kafka", "kafka")


def _split_url(url: str, credentials: str) -> tuple[str, str, str]:
    """Return the scheme, the broker and the topic. ``urlsplit`` would cut a topic at "#".

    A URL with a password is refused. ``credentials`` names the variables to set instead.
    """
    scheme, _, rest = url.partition("://")
    authority, _, topic = rest.partition("/")
    if "@" in authority:
        raise InputError(f"Keep credentials out of the URL. Set {credentials} instead.")
    return scheme, authority, topic
