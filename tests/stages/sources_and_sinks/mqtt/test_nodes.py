"""`mqtt_in` and `mqtt_out` in this process, against a real broker."""

import json
import struct
import warnings

import numpy as np
import pytest
from brokers import MOSQUITTO, Broker, data_rows, new_topic, receive, run_with, subscribed, wait_for
from helpers import cli

from streamflow import Graph, InputError, RunError, StreamflowWarning

pytestmark = [pytest.mark.broker, pytest.mark.filterwarnings("ignore::streamflow.StreamflowWarning")]
nan = np.nan


def reading(url, **keys):
    graph = Graph()
    graph.add("out", "array_out", in_=graph.add("in", "mqtt_in", url=url, **keys))
    return graph


def test_every_payload_form_is_read_and_the_rest_counted(broker):
    topic, block = new_topic(), struct.pack("<4sQHcx2h", b"SFB1", 0, 1, b"h", 6, 7)
    payloads = ["1.5", "???", {"AM2301": {"Temperature": 2}}, b"\xff\xfe", [3, 4, 5], "9" * 200, block, "ON"]
    graph = reading(broker.url(topic), columns=["temperature"], max_payload_bytes=100)
    with pytest.warns(StreamflowWarning) as caught:
        result = receive(broker, graph, [(topic, payload) for payload in payloads])
    assert result.outputs["out"].ravel().tolist() == [1.5, 2, 3, 4, 5, 6, 7, 1]
    assert [result.summary["nodes"]["in"][key] for key in ("malformed", "oversized")] == [2, 1]
    assert f"{topic}: skipped a message: the payload has '???' where a number belongs" in str(caught[0].message)


def test_a_slow_sensor_is_answered_message_by_message(broker):
    topic, answers = new_topic(), new_topic()
    graph = reading(broker.url(topic))
    graph.add("send", "mqtt_out", in_="in", url=broker.url(answers))
    with broker.client(answers) as client:

        def step(k):
            return lambda f: subscribed(f) and len(client.received) == k, lambda: client.publish(topic, k + 0.5, 1)

        run_with(graph, *map(step, range(3)), (lambda _: len(client.received) == 3, None))
    sent = [json.loads(message.payload) for message in client.received]
    assert [(entry["seq"], entry["value"]) for entry in sent] == [(0, 0.5), (1, 1.5), (2, 2.5)]
    assert all(entry["time"].endswith("Z") for entry in sent)


def test_a_sequence_gap_is_reported_and_filled_and_a_repeat_is_dropped(broker):
    topic = new_topic()
    messages = [(topic, {"seq": k, "value": k}) for k in (0, 1, 1, 4, 5)]
    with pytest.warns(StreamflowWarning, match="2 message.s. are missing before number 4"):
        result = receive(broker, reading(broker.url(topic)), messages)
    np.testing.assert_array_equal(result.outputs["out"].ravel(), [0, 1, nan, nan, 4, 5])
    assert [result.summary["nodes"]["in"][key] for key in ("lost", "repeated")] == [2, 1]


def test_a_gap_in_the_payloads_times_is_filled_but_not_written(broker, tmp_path):
    topic, times = new_topic(), [f"2024-05-01T10:{minute:02d}:00" for minute in (0, 1, 3)]
    graph = reading(broker.url(topic), rate=1 / 60)
    graph.add("log", "table_out", in_="in", path=tmp_path / "log.csv")
    result = receive(broker, graph, [(topic, {"Time": text, "value": 1}) for text in times])
    np.testing.assert_array_equal(result.outputs["out"].ravel(), [1, 1, nan, 1])
    assert data_rows(tmp_path / "log.csv") == [[text, "1.0"] for text in times]


def test_a_retained_message_is_learned_once_across_restarts(broker, tmp_path):
    topic = new_topic()
    broker.publish([(topic, "7")], retain=True)
    graph = reading(broker.url(topic))
    graph.set("checkpoint", tmp_path / "state.npz")
    assert run_with(graph, (lambda f: f["rows"], None)).outputs["out"].tolist() == [[7]]
    again = run_with(
        graph, (lambda f: f["repeated"], lambda: broker.publish([(topic, "7")])), (lambda f: f["rows"] > 1, None)
    )
    assert again.outputs["out"].tolist() == [[7]]
    graph.set("in.url", broker.url("other"))
    with pytest.raises(InputError, match=f"the checkpoint is for {topic}, not other"):
        graph.run()


def test_topics_are_joined_by_the_times_in_their_payloads(broker):
    base = new_topic()
    heat = [(f"{base}/heat", {"ts": 100 + t, "heat": k}) for k, t in enumerate([0, 10.5, 19, 30])]
    room = [(f"{base}/room", {"ts": 100 + t, "room": 20 + k}) for k, t in enumerate([1, 22, 29])]
    graph = reading(broker.url(base + "/{column}?rate=0.1&time=ts"), columns=["heat", "room"])
    out = receive(broker, graph, heat + room).outputs["out"]
    np.testing.assert_array_equal(out, [[0, 20], [1, nan], [2, 21], [3, 22]])


def test_a_join_does_not_wait_for_ever_for_a_silent_topic(broker):
    base = new_topic()
    graph = reading(broker.url(base), columns=["a", "b"], topics=["x", "y"], rate=10)
    result = run_with(graph, (subscribed, lambda: broker.publish([(f"{base}/x", "3")])), (lambda f: f["rows"], None))
    np.testing.assert_array_equal(result.outputs["out"], [[3, nan]])


@pytest.mark.parametrize("protocol", [3, 5] if MOSQUITTO else [3])
def test_a_signal_travels_as_binary_blocks_to_the_bit(broker, rng, protocol):
    topic, x = new_topic(), rng.standard_normal((1000, 2))
    sender = Graph(77)
    sender.add("x", "array_in", rate=8000, channels=2)
    sender.add("send", "mqtt_out", in_="x", url=broker.url(topic), payload="binary", protocol=protocol)
    graph = reading(broker.url(topic), columns=["l", "r"], max_rows=1000, protocol=protocol)
    result = run_with(graph, (subscribed, lambda: sender.run({"x": x})))
    np.testing.assert_array_equal(result.outputs["out"], x)
    assert result.summary["nodes"]["in"]["messages"] == 4


def test_it_ends_when_the_topic_has_been_idle(broker):
    assert not run_with(reading(broker.url(new_topic() + "?idle_s=0.2"))).summary["stopped"]


@pytest.mark.parametrize("strict", [True, False])
def test_acknowledgements_wait_for_the_disk_unless_told_not_to(broker, tmp_path, monkeypatch, strict):
    from streamflow.io.mqtt.wire import Wire
    from streamflow.io.state import journal

    synced, acknowledged, ahead, acknowledge = [0], [], [], Wire.acknowledge

    def sync(_):
        segments = (tmp_path / "state.npz.journal").glob("*.log")
        synced.append(sum(len(journal.unpack_records(segment.read_bytes())[0]) for segment in segments))

    def spy(wire, packets):
        acknowledged.extend(packets)
        ahead.append(len(acknowledged) - synced[-1])
        acknowledge(wire, packets)

    monkeypatch.setattr(journal, "_sync_data", sync)
    monkeypatch.setattr(Wire, "acknowledge", spy)
    topic = new_topic()
    graph = reading(broker.url(topic + "?sync=false" * (not strict)))
    graph.set("checkpoint", tmp_path / "state.npz")
    graph.set("checkpoint_every_s", 3600)
    summary = receive(broker, graph, [(topic, k) for k in range(60)]).summary
    assert (len(acknowledged), max(ahead) > 0, summary["checkpoint"]["written"]) == (60, not strict, 2)
    assert not (tmp_path / "state.npz.journal").exists()


def test_mqtt_5_is_used_where_the_broker_has_it(broker):
    figures = run_with(reading(broker.url(new_topic())), (subscribed, None)).summary["nodes"]["in"]
    assert figures["protocol"] == (5 if MOSQUITTO else 3)


def test_what_no_broker_took_is_an_error_and_is_sent_after_a_restart(tmp_path):
    away, topic = Broker(tmp_path), new_topic()
    (tmp_path / "in.csv").write_text("a\n1\n2\n3\n")
    graph = Graph(folder=tmp_path)
    graph.add("in", "table_in", path="in.csv")
    graph.add("send", "mqtt_out", in_="in", url=away.url(topic), payload="number", patience_s=0.2)
    graph.add("copy", "table_out", in_="in", path="copy.csv")
    graph.set("checkpoint", "state.npz")
    with pytest.raises(RunError, match=r"3 message.s. did not reach the broker"):
        graph.run()
    assert len(data_rows(tmp_path / "copy.csv")) == 3
    graph.set("send.patience_s", 30)
    with away, away.client(topic) as client:
        graph.run()
        wait_for(lambda: len(client.received) >= 3)
    assert [message.payload for message in client.received] == [b"1.0", b"2.0", b"3.0"]


def test_tls_and_a_password_from_the_environment_that_is_never_shown(tmp_path, monkeypatch):
    def attempt(password, *words):
        monkeypatch.setenv("STREAMFLOW_MQTT_PASSWORD", password)
        with warnings.catch_warnings():
            outcome = cli("run", "g.yaml", "--checkpoint", "state.npz", *words)
        assert password not in outcome.out + outcome.err
        return outcome

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("STREAMFLOW_MQTT_USER", "plant")
    with Broker(tmp_path, ("plant", "s3cret-word")) as guarded:
        (tmp_path / "g.yaml").write_text(reading(guarded.url("a"), idle_s=0.1).to_yaml())
        trusted = ("--set", "in.ca_file=cert.pem")
        assert "is not trusted" in attempt("s3cret-word").err
        refused = attempt("wrong-word", *trusted)
        assert (refused.code, "STREAMFLOW_MQTT_PASSWORD" in refused.err) == (1, True)
        assert "connections 1" in attempt("s3cret-word", *trusted).out
        assert attempt("s3cret-word", *trusted, "--print-graph").code == 0
    assert b"s3cret" not in (tmp_path / "state.npz").read_bytes()
