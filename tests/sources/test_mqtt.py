"""The MQTT source acts on a broker's reason codes, whatever their names are."""

import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from streamgmm.core.exceptions import InputError
from streamgmm.inputs.columns.selection import Selection
from streamgmm.sources.base import Reporter, Request
from streamgmm.sources.mqtt import MqttSource
from tests.helpers import wait_for
from tests.mosquitto import Broker


@pytest.fixture
def subscribed(tmp_path):
    said = []
    with Broker(tmp_path) as broker:
        url, reporter = f"mqtt://127.0.0.1:{broker.port}/t", Reporter(said.append, said.append)
        source = MqttSource(Request(url, Selection(), reporter, state_path=str(tmp_path / "s")))
        wait_for(lambda: said)
        yield source, said
        source.close()


def test_only_a_lasting_refusal_ends_the_stream(subscribed):
    source, _ = subscribed
    for name in "Server unavailable", "Server busy", "Connection rate exceeded":
        source._on_connect(None, None, None, ReasonCode(PacketTypes.CONNACK, name))
        assert not source.poll().ids
    source._on_connect(None, None, None, ReasonCode(PacketTypes.CONNACK, "Not authorized"))
    with pytest.raises(InputError, match="refused the connection: Not authorized"):
        source.poll()


@pytest.mark.parametrize(
    ("name", "words"),
    [("Session taken over", "Is a copy of this state running?"), ("Server busy", "Reconnecting")],
)
def test_a_session_that_is_taken_over_has_its_own_warning(subscribed, name, words):
    source, said = subscribed
    source._on_disconnect(None, None, None, ReasonCode(PacketTypes.DISCONNECT, name))
    assert words in said[-1]
