import pytest
from helpers import cli
from hypothesis import given, settings
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from streamflow import ConfigError, Graph
from streamflow.io.mqtt.address import Address, matches, parse_address


def test_an_address_has_default_ports_wildcards_and_keys():
    assert parse_address("mqtt://pi.local/a/+/#") == (Address("pi.local", 1883, False, "a/+/#"), {})
    assert parse_address("MQTTS://[::1]//a%3F b?qos=0") == (Address("::1", 8883, True, "/a? b"), {"qos": "0"})


LEVELS = st.lists(st.sampled_from(["a", "b", "", "$SYS"]), min_size=1, max_size=3).map("/".join)


@settings(max_examples=200)
@given(LEVELS, LEVELS, st.sampled_from(["", "/#"]))
def test_matching_agrees_with_paho(pattern, topic, end):
    pattern = pattern.replace("b", "+") + end
    assert matches(pattern, topic) == topic_matches_sub(pattern, topic)


@pytest.mark.parametrize(
    ("source", "sink", "message"),
    [
        ("http://localhost/a", "b", "write the address as mqtt://"),
        ("mqtt://localhost:99999/a", "b", "no usable host and port"),
        ("mqtt://localhost", "b", "there is no topic"),
        ("mqtt://localhost/a/#/b", "b", "whole level"),
        ("mqtt://localhost/$share/g/a", "b", "split the stream"),
        ("mqtt://localhost/a%00", "b", "control characters"),
        ("mqtt://localhost/a?rat=1", "b", "Did you mean 'rate'"),
        ("mqtt://localhost/a?qos=2", "b", "less than or equal to 1"),
        ("mqtt://localhost/a?ca_file=x", "b", "not for TLS"),
        ("mqtt://localhost/?columns=a,b&topics=x,y/+", "b", "without the wildcards"),
        ("mqtt://localhost/a", "b/+", "without the wildcards"),
        ("mqtt://localhost/a", "a", "feed on its own results"),
        ("mqtt://localhost/a/#", "{topic}/score", "feed on its own results"),
        ("mqtt://localhost/a", "{topic}/score", "no wildcard"),
        ("mqtt://localhost/a?columns=x,y", "b?payload=number", "cannot carry 2"),
    ],
)
def test_a_bad_address_is_refused_before_anything_connects(source, sink, message):
    graph = Graph()
    graph.add("out", "mqtt_out", in_=graph.add("in", "mqtt_in", url=source), url=f"mqtt://127.0.0.1/{sink}")
    with pytest.raises(ConfigError, match=message):
        graph.check()


def test_a_node_with_one_state_cannot_follow_a_wildcard():
    graph = Graph()
    graph.add("louder", "gain", in_=graph.add("in", "mqtt_in", url="mqtt://localhost/a/+"), gain_db=3)
    graph.check()
    graph.add("out", "array_out", in_="louder")
    with pytest.raises(ConfigError, match="carries many topics"):
        graph.check()


@pytest.mark.parametrize("url", ["u:hunter2@localhost/a", "u:hunter2/x@localhost/a", "localhost/a?password=hunter2"])
def test_a_password_in_an_address_is_refused_and_not_repeated(tmp_path, url):
    (tmp_path / "g.yaml").write_text(f"nodes:\n  in: {{type: mqtt_in, url: 'mqtt://{url}'}}\n")
    outcome = cli("run", tmp_path / "g.yaml", "--print-graph")
    assert outcome.code == 2
    assert "hunter2" not in outcome.out + outcome.err
