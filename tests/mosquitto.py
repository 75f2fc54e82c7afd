"""A real broker on loopback."""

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
            (pytest.fail if os.environ.get("CI") else pytest.skip)("Mosquitto is not installed")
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

    def publish(self, topic, payloads, configure=lambda client: None, retain=False):
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        configure(client)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        wait_for(client.is_connected, 20)
        for receipt in [client.publish(topic, payload, 1, retain) for payload in payloads]:
            receipt.wait_for_publish(60)
        client.disconnect()
        client.loop_stop()
