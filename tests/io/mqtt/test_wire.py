"""The bulk reader, against packets that paho writes."""

import socket

import paho.mqtt.client as paho
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamflow.io.mqtt.wire import Delivery, Wire

OTHERS = {
    "PayloadFormatIndicator": 1,
    "MessageExpiryInterval": 0x0B0B0B0B,
    "ContentType": "text/\x0b",
    "ResponseTopic": "answers",
    "CorrelationData": b"\x0b" * 200,
    "UserProperty": ("a", "b"),
}
DELIVERIES = st.builds(
    Delivery,
    st.text("a/é", min_size=1, max_size=5),
    st.binary(max_size=5) | st.just(b"x" * 20_000),
    st.just(1),
    st.booleans(),
    st.booleans(),
    st.integers(1, 65535),
    st.lists(st.integers(1, 268_435_455), max_size=2),
)


def connected(protocol):
    ours, theirs = socket.socketpair()
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5 if protocol == 5 else paho.MQTTv311)
    client._sock = ours
    ours.setblocking(False)
    return client, theirs


def written_by_paho(delivery, protocol, others):
    properties = Properties(PacketTypes.PUBLISH)
    for name in others:
        setattr(properties, name, OTHERS[name])
    for identifier in delivery.subscriptions:
        properties.SubscriptionIdentifier = identifier
    sender, far_end = connected(protocol)
    topic, payload, qos, retained, resent, packet, _ = delivery
    with far_end, sender._sock:
        sender._send_publish(
            packet, topic.encode(), payload, qos, retained, resent, paho.MQTTMessageInfo(1), properties
        )
        return far_end.recv(1 << 16)


@pytest.mark.parametrize("protocol", [3, 5])
@settings(max_examples=25)
@given(st.lists(DELIVERIES, max_size=4), st.sets(st.sampled_from(sorted(OTHERS))), st.lists(st.integers(1, 60)))
def test_messages_are_read_wherever_the_stream_is_cut(protocol, deliveries, others, cuts):
    ping_response = b"\xd0\x00"
    stream = ping_response.join(written_by_paho(one, protocol, others) for one in deliveries)
    (client, far_end), got = connected(protocol), []
    Wire(client, protocol, got.extend)
    with far_end, client._sock:
        for size in [*cuts, len(stream)]:
            far_end.sendall(stream[:size])
            stream = stream[size:]
            client.loop_read()
        client.loop_read()
    assert got == [one if protocol == 5 else one._replace(subscriptions=[]) for one in deliveries]
