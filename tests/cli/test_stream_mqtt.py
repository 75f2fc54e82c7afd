"""``streamgmm stream`` against Mosquitto with its default limits."""

import json
import random
import shutil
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


def assert_learned_exactly(n):
    wait_for(lambda: rows_saved("state.json") >= n)
    saved, whole = load("state.json"), GaussianMixture(3).partial_fit(X[:n], sample_weight=W[:n])
    assert (saved.n_rows_, saved.total_weight_) == (n, whole.total_weight_)
    np.testing.assert_array_equal(saved.covariances_, whole.covariances_)


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_a_lost_connection_repeats_nothing_even_without_a_sequence(subscribe, tmp_path):
    flags = "-k", 1, "--columns", "a", "--state", "state.json", "--scores", "scores"
    with Broker(tmp_path) as broker:
        process = subscribe(f"mqtt://127.0.0.1:{broker.port}/t", *flags, "--save-interval", 1000)
        broker.publish("t", MESSAGES[:5])
        wait_for(lambda: Path("scores").read_text().count("\n") == 5)
        broker.restart()
        broker.publish("t", MESSAGES[5:7])
        wait_for(lambda: Path("scores").read_text().count("\n") >= 7)
        process.terminate()
        process.join()
    assert load("state.json").means_.item() == pytest.approx(X[:7, 0].mean())


def test_a_counter_that_restarts_is_reported_and_learning_goes_on(subscribe, tmp_path):
    again = [json.dumps(json.loads(each) | {"n": i}) for i, each in enumerate(MESSAGES[300:400])]
    with Broker(tmp_path) as broker:
        subscribe(f"mqtt://127.0.0.1:{broker.port}/t", *FLAGS, "--save-interval", 0.2)
        broker.publish("t", [*MESSAGES[:300], *MESSAGES[:300], *again, *MESSAGES[290:300], *again])
        broker.publish("t", [json.dumps(json.loads(MESSAGES[400]) | {"n": 100})])
        assert_learned_exactly(401)
    assert Path("log").read_text().count("has restarted, from 299 to 0") == 1


def test_a_copied_state_leaves_the_original_its_messages(subscribe, tmp_path):
    with Broker(tmp_path) as broker:
        url = f"mqtt://127.0.0.1:{broker.port}/t"
        original = subscribe(url, *FLAGS, "--save-interval", 0.1)
        broker.publish("t", MESSAGES[:100])
        assert_learned_exactly(100)
        shutil.copy("state.json", "copy.json")
        subscribe(url, "--state", "copy.json", "--save-interval", 0.1)
        broker.publish("t", MESSAGES[100:200])
        assert_learned_exactly(200)
        wait_for(lambda: rows_saved("copy.json") == 200)
        assert "is a copy of" in Path("log").read_text()

        original.terminate()
        original.join()
        broker.publish("t", MESSAGES[200:300])
        Path("state.json").rename("moved.json")
        subscribe(url, "--state", "moved.json", "--save-interval", 0.1)
        wait_for(lambda: rows_saved("moved.json") == 300)
        assert "has moved" in Path("log").read_text()

        elsewhere = Path("moved.json").read_text().replace("moved.json", "on-another-machine")
        Path("rival.json").write_text(elsewhere)
        subscribe(url, "--state", "rival.json")
        wait_for(lambda: "Is a copy of this state running?" in Path("log").read_text())


def test_a_subscription_at_qos_0_is_named(subscribe, tmp_path):
    with Broker(tmp_path, "allow_anonymous true", "max_qos 0") as broker:
        subscribe(f"mqtt://127.0.0.1:{broker.port}/t", *FLAGS)
    assert "grants only QoS 0" in Path("log").read_text()
