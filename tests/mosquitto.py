"""A real broker on loopback."""

import contextlib
import os
import shutil
import socket
import subprocess

import paho.mqtt.client as paho
import pytest

from tests.helpers import free_port, wait_for


class Broker:
    def __init__(self, folder, *settings):
        self._program = shutil.which(
            "mosquitto", path=os.environ["PATH"] + ":/usr/sbin:/usr/local/sbin"
        )
        if not self._program:
            (pytest.fail if os.environ.get("CI") else pytest.skip)("for want of Mosquitto")
        self.port, self._config = free_port(), folder / "mosquitto.conf"
        lines = [
            f"listener {self.port} 127.0.0.1",
            "persistence true",
            f"persistence_location {folder}/",
        ]
        lines += ["user root"] * (os.geteuid() == 0) + list(settings or ["allow_anonymous true"])
        self._config.write_text("\n".join(lines) + "\n")

    def __enter__(self):
        self._process = subprocess.Popen(
            [self._program, "-c", self._config], stderr=subprocess.DEVNULL
        )
        wait_for(self._listens, 20)
        return self

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def __exit__(self, *_):
        self._process.terminate()
        self._process.wait()

    def restart(self):
        self.__exit__()
        self.__enter__()

    @contextlib.contextmanager
    def _client(self, configure=lambda client: None):
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        configure(client)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        wait_for(client.is_connected, 20)
        yield client
        client.disconnect()
        client.loop_stop()

    def publish(self, topic, payloads, configure=lambda client: None, retain=False):
        self.publish_each([(topic, each) for each in payloads], configure, retain)

    def publish_each(self, messages, configure=lambda client: None, retain=False):
        with self._client(configure) as client:
            for receipt in [client.publish(*each, 1, retain) for each in messages]:
                receipt.wait_for_publish(60)

    @contextlib.contextmanager
    def listening(self, topic):
        """Gives a list that the topic's payloads are added to."""
        payloads, granted = [], []
        with self._client() as client:
            client.on_message = lambda *given: payloads.append(given[-1].payload)
            client.on_subscribe = lambda *_: granted.append(True)
            client.subscribe(topic, 1)
            wait_for(lambda: granted, 20)
            yield payloads
