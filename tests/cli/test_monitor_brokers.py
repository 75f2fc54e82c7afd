"""``streamgmm monitor`` over MQTT and Kafka."""

import json
import random
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamgmm import GaussianMixture, GroupedMixture, Monitor, load
from tests import kafka, mosquitto
from tests.helpers import free_port, rows_saved, wait_for

RNG = np.random.default_rng(0)
STEP, SENSOR = np.divmod(np.arange(100 * 100), 100)
FRAME = pd.DataFrame(RNG.normal(size=(len(STEP), 2)).round(3), columns=["a", "b"])
FRAME = FRAME.assign(sensor=[f"s{i}" for i in SENSOR], n=STEP)
FRAME.loc[(40 + SENSOR // 2 <= STEP) & (43 + SENSOR // 2 > STEP), "a"] += 30
MESSAGES = [(row["sensor"], json.dumps(row)) for row in FRAME.to_dict("records")]
FLAGS = (
    *("--columns", "a,b", "--by", "sensor", "--warm-up", 30, "--silent-after", "never"),
    *("--state", "state.json", "--save-every", 700, "--save-interval", 0.3),
)


def assert_kills_change_nothing(start, publish, delivered):
    chance, unbroken = (
        random.Random(0),
        Monitor(GroupedMixture(GaussianMixture(), "sensor"), warm_up=30),
    )
    wanted = {each["id"] for each in unbroken.update(FRAME.drop(columns="n")).events}
    assert len(wanted) > 150
    for first in range(0, len(MESSAGES), 1000):
        process = start()
        publish(MESSAGES[first : first + 800])
        time.sleep(chance.uniform(0, 0.6))
        process.kill()
        process.join()
        publish(MESSAGES[first + 800 : first + 1000])
    assert rows_saved("state.json") > 0
    process = start()
    wait_for(lambda: rows_saved("state.json") >= len(MESSAGES))
    process.terminate()
    process.join()
    wait_for(lambda: {json.loads(each)["id"] for each in delivered()} >= wanted)
    assert {json.loads(each)["id"] for each in delivered()} == wanted
    for key, sensor in load("state.json").sensors_.items():
        assert sensor.n_rows == 100
        assert sensor.mixture.means.tolist() == unbroken.sensors_[key].mixture.means.tolist()


@pytest.mark.slow
def test_kills_over_mqtt_lose_no_message_and_no_alarm(subscribe, tmp_path):
    settings = "allow_anonymous true", "max_queued_messages 20000"
    with mosquitto.Broker(tmp_path, *settings) as broker, broker.listening("alarms") as alarms:
        url = f"mqtt://127.0.0.1:{broker.port}"
        flags = *FLAGS, "--sequence", "n", "--alarms", f"{url}/alarms"
        assert_kills_change_nothing(
            lambda: subscribe(f"{url}/plant/#", *flags, command="monitor"),
            lambda messages: broker.publish_each([(f"plant/{k}", text) for k, text in messages]),
            lambda: list(alarms),
        )


@pytest.mark.slow
def test_kills_over_kafka_lose_no_message_and_no_alarm(subscribe):
    with kafka.Broker() as broker:
        url = f"kafka://127.0.0.1:{broker.port}"
        broker.publish("plant", [])
        assert_kills_change_nothing(
            lambda: subscribe(f"{url}/plant", *FLAGS, "--alarms", f"{url}/out", command="monitor"),
            lambda messages: broker.publish("plant", messages),
            lambda: broker.read("out"),
        )
    (position,) = json.loads(Path("state.json").read_text())["source"]["positions"]
    assert (len(position["offsets"]), sum(position["offsets"].values())) == (4, len(MESSAGES))


def test_alarms_wait_in_the_state_while_their_broker_is_down(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("streamgmm.cli.monitor._FINISH_SECONDS", 1)
    FRAME[SENSOR == 0].to_csv("d.csv", index=False)
    broker = mosquitto.Broker(tmp_path)
    arguments = "monitor", "d.csv", "--alarms", f"mqtt://127.0.0.1:{broker.port}/alarms"
    cli(*arguments, *FLAGS[:6]).assert_mistake("2 events have not reached")
    assert "They are in the state" in cli(*arguments, *FLAGS).err
    monkeypatch.setattr("streamgmm.cli.monitor._FINISH_SECONDS", 30)
    with broker, broker.listening("alarms") as alarms:
        assert "not reached" not in cli(*arguments, *FLAGS).err
        wait_for(lambda: len(alarms) == 2)
    assert [json.loads(each)["event"] for each in alarms] == ["start", "end"]


def test_devices_that_send_different_keys_are_each_watched(subscribe, tmp_path):
    def messages(rows):
        for a, b in rows:
            yield "home/hall", json.dumps({"temp": a, "damp": b, "error": None})
            yield "home/meter", json.dumps({"name": "mains", "state": f"{b:.3f}"})
            yield "home/roof", json.dumps({"Temp": b, "wind": a})

    rows = RNG.normal(size=(60, 2)).tolist()
    flags = "--by", "topic", "--warm-up", 40, "--state", "state.json", "--save-interval", 0.1
    with mosquitto.Broker(tmp_path) as broker:
        for part, count in (rows[:20], 60), ([*rows[20:], [0, 50]], 183):
            url = f"mqtt://127.0.0.1:{broker.port}/home/#"
            process = subscribe(url, *flags, command="monitor")
            broker.publish_each(list(messages(part)))
            wait_for(lambda: rows_saved("state.json") == count)  # noqa: B023
            process.terminate()
            process.join()
    sensors = load("state.json").sensors_.values()
    assert [each.mixture.features for each in sensors] == [
        ("temp", "damp"),
        ("state",),
        ("temp", "wind"),
    ]
    assert [each.alarm["cause"][0]["feature"] for each in sensors] == ["damp", "state", "temp"]


def test_a_stream_pools_devices_over_the_columns_that_are_named(subscribe, tmp_path):
    flags = "-k", 1, "--columns", "a,b", "--missing", "marginalize", "--covariance-type", "diag"
    with mosquitto.Broker(tmp_path) as broker:
        url = f"mqtt://127.0.0.1:{broker.port}/#"
        subscribe(url, *flags, "--state", "state.json", "--save-interval", 0.1)
        broker.publish_each([(key, json.dumps({key: i})) for i in range(5) for key in "ab"])
        wait_for(lambda: rows_saved("state.json") == 10)
    np.testing.assert_allclose(load("state.json").means_, [[2, 2]])


def test_a_stream_from_kafka_by_the_messages_key_and_time(subscribe):
    flags = "-k", 1, "--by", "key", "--time", "timestamp", "--half-life", "1w"
    with kafka.Broker() as broker:
        broker.publish("t", [("x", "1"), ("y", "5"), ("x", "{"), ("x", None), ("x", "3")])
        url = f"kafka://127.0.0.1:{broker.port}/t"
        subscribe(url, *flags, "--state", "state.json", "--save-interval", 0.1)
        wait_for(lambda: rows_saved("state.json") == 3)
    assert load("state.json").models_["x"].means_.item() == pytest.approx(2, abs=1e-4)


def test_offsets_that_kafka_no_longer_has_are_reported(subscribe):
    flags = "-k", 1, "--state", "state.json", "--save-interval", 0.1
    with kafka.Broker() as broker:
        url = f"kafka://127.0.0.1:{broker.port}/t"
        broker.publish("t", [("x", "1"), ("x", "2")])
        process = subscribe(url, *flags)
        wait_for(lambda: rows_saved("state.json") == 2)
        process.terminate()
        process.join()
        broker.publish("t", [("x", "3" + " " * 500_000)] * 20)  # it keeps a few megabytes
        subscribe(url, *flags)
        wait_for(lambda: rows_saved("state.json") > 2)
    assert "no longer has offset 2" in Path("log").read_text()


def test_kafka_is_set_up_from_the_environment_and_no_secret_is_shown(cli, monkeypatch):
    monkeypatch.setattr("streamgmm.sources.kafka._ANSWER_SECONDS", 1)
    cli("monitor", f"kafka://127.0.0.1:{free_port()}/t").assert_mistake("Cannot reach", "refused")
    settings = {"MECHANISM": "PLAIN", "USERNAME": "plant", "PASSWORD": "dummy-password"}
    for name, value in settings.items():
        monkeypatch.setenv(f"STREAMGMM_KAFKA_SASL_{name}", value)
    with kafka.Broker() as broker:
        for protocol, words in ("SASL_PLAINTEXT", "SASL"), ("SSL", "ssl://"), ("X", "Invalid"):
            monkeypatch.setenv("STREAMGMM_KAFKA_SECURITY_PROTOCOL", protocol)
            result = cli("monitor", f"kafka://127.0.0.1:{broker.port}/t")
            result.assert_mistake(words, "STREAMGMM_KAFKA_")
            assert "dummy-password" not in result.err


def test_alarms_are_not_sent_where_they_would_be_read(cli, tmp_path):
    with mosquitto.Broker(tmp_path) as broker:
        url = f"mqtt://127.0.0.1:{broker.port}"
        result = cli("monitor", f"{url}/#", "--state", "s", "--alarms", f"{url}/alarms")
    result.assert_mistake("would be read as rows")
