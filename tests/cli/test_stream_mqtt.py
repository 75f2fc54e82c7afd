"""``streamgmm stream`` against Mosquitto with its default limits."""

import json
import random
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

from streamgmm import GaussianMixture, load
from tests.helpers import COMMAND, free_port, problem, rows_saved, wait_for
from tests.mosquitto import Broker

X, W, _ = problem(n=12_000)
MESSAGES = [
    json.dumps({"n": i, "a": a, "b": b, "w": w}) for i, (a, b, w) in enumerate(np.c_[X, W].tolist())
]
FLAGS = "-k", 3, "--weights", "w", "--sequence", "n", "--state", "state.json"


@pytest.fixture
def subscribe(cli, launch):
    def start(url, *flags):
        before = Path("log").read_text().count("Subscribed") if Path("log").exists() else 0
        process = launch("stream", url, *flags)
        wait_for(lambda: Path("log").read_text().count("Subscribed") > before)
        return process

    return start


def assert_learned_exactly(n):
    wait_for(lambda: rows_saved("state.json") >= n)
    saved, whole = load("state.json"), GaussianMixture(3).partial_fit(X[:n], sample_weight=W[:n])
    assert (saved.n_rows_, saved.total_weight_) == (n, whole.total_weight_)
    np.testing.assert_array_equal(saved.covariances_, whole.covariances_)


def test_twenty_kills_end_as_an_unbroken_run(subscribe, tmp_path):
    chance = random.Random(0)
    with Broker(tmp_path) as broker:
        arguments = (
            f"mqtt://127.0.0.1:{broker.port}/plant/#",
            *FLAGS,
            "--save-every",
            150,
            "--save-interval",
            0.3,
        )
        for start in range(0, 4000, 200):
            process = subscribe(*arguments)
            broker.publish("plant/1", MESSAGES[start : start + 150])
            time.sleep(chance.uniform(0, 0.05))
            process.kill()
            process.join()
            broker.publish(
                "plant/1", MESSAGES[start + 140 : start + 200]
            )  # while it is down, some twice
        subscribe(*arguments)
        assert_learned_exactly(4000)


def test_a_broker_restart_is_survived(subscribe, tmp_path):
    with Broker(tmp_path) as broker:
        subscribe(f"mqtt://127.0.0.1:{broker.port}/t", *FLAGS, "--save-interval", 1)
        broker.publish("t", MESSAGES[:500])
        broker.restart()
        broker.publish("t", MESSAGES[500:900])
        assert_learned_exactly(900)
    assert "Lost the broker" in Path("log").read_text()


def test_a_burst_beyond_the_brokers_queue_loses_nothing_and_junk_is_skipped(subscribe, tmp_path):
    junk = [b"\xff\xfe", "{", '{"n": "x"}', "9" * 2_000_000]
    with Broker(tmp_path) as broker:
        broker.publish("t", ['{"n": -1, "a": 0, "b": 0, "w": 1}'], retain=True)
        subscribe(f"mqtt://127.0.0.1:{broker.port}/t", *FLAGS, "--save-interval", 3)
        broker.publish("t", [*junk, *MESSAGES])
        assert_learned_exactly(len(MESSAGES))
    assert json.loads(Path("state.json").read_text())["source"]["n_skipped"] == len(junk)


def test_tls_and_a_password_from_the_environment(cli, tmp_path, monkeypatch):
    secure = Broker(tmp_path, "certfile cert.pem", "keyfile key.pem", "password_file passwords")
    request = (
        "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test "
        "-addext subjectAltName=IP:127.0.0.1"
    )
    subprocess.run(["openssl", *request.split()], check=True, capture_output=True)
    subprocess.run(
        ["mosquitto_passwd", "-b", "-c", "passwords", "plant", "dummy-password"], check=True
    )

    def sign_in(client):
        client.tls_set("cert.pem")
        client.username_pw_set("plant", "dummy-password")

    with secure as broker:
        arguments = [
            "stream",
            f"mqtts://127.0.0.1:{broker.port}/t",
            "-k",
            "1",
            "--state",
            "state.json",
            "--save-interval",
            "0.1",
        ]
        cli(*arguments).assert_mistake("certificate")
        monkeypatch.setenv("STREAMGMM_MQTT_CA_FILE", "cert.pem")
        cli(*arguments).assert_mistake("refused", "STREAMGMM_MQTT_PASSWORD")
        monkeypatch.setenv("STREAMGMM_MQTT_USERNAME", "plant")
        monkeypatch.setenv("STREAMGMM_MQTT_PASSWORD", "dummy-password")
        with subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.PIPE, text=True) as process:
            log = ""
            while "Subscribed" not in log:
                log += process.stderr.readline() or pytest.fail(log)
            broker.publish("t", ["1.5", "2.5"], sign_in)
            wait_for(lambda: rows_saved("state.json") == 2)
            process.terminate()
            log += process.stderr.read()
    assert load("state.json").means_.item() == 2
    assert "dummy-password" not in log + Path("state.json").read_text()


def test_no_broker_at_the_address(cli):
    cli("stream", f"mqtt://127.0.0.1:{free_port()}/t", *FLAGS).assert_mistake(
        "Cannot reach the broker"
    )
