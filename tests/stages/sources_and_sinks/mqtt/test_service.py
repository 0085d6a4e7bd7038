"""What takes a full broker: sessions, MQTT 5, rights, client certificates and WebSockets. Always on mosquitto."""

import contextlib
import json
import shutil
from pathlib import Path

import pytest
from brokers import Broker, data_rows, new_topic, receive, run_with, subscribed, wait_for

from streamflow import Graph, RunError, StreamflowWarning
from streamflow.io.mqtt.address import parse_address
from streamflow.io.mqtt.attempt import Access
from streamflow.io.mqtt.broker import HOST, free_port
from streamflow.io.mqtt.publisher import Publisher

pytestmark = pytest.mark.filterwarnings("ignore::streamflow.StreamflowWarning")


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Broker(tmp_path_factory.mktemp("mosquitto"), settings=[]) as running:
        yield running


def logging(folder, url, checkpoint=None, **keys):
    graph = Graph(folder=folder)
    graph.add("log", "table_out", in_=graph.add("in", "mqtt_in", url=url, **keys), path="log.csv")
    graph.set("checkpoint", checkpoint)
    graph.set("checkpoint_every_s", 3600)  # so that a crash is always followed by a replay
    return graph


def logged(folder):
    return [float(row[-1]) for row in data_rows(folder / "log.csv")]


def crash():
    raise KeyboardInterrupt


@pytest.mark.parametrize("protocol_before", [3, 5])
def test_a_message_is_learned_once_whatever_subscriptions_the_session_holds(broker, tmp_path, protocol_before):
    base = new_topic()
    for pattern in ("#", "+"):
        run_with(
            logging(tmp_path, broker.url(f"{base}/{pattern}"), client_id=base, protocol=protocol_before),
            (subscribed, None),
        )
    broker.publish([(f"{base}/t", 1)] * 2)
    send = lambda: broker.publish([(f"{base}/t", value) for value in (2, 2, 2, 3)])  # noqa: E731
    graph = logging(tmp_path, broker.url(f"{base}/t"), client_id=base)
    run_with(graph, (subscribed, send), (lambda _: 3 in logged(tmp_path), None))
    assert logged(tmp_path) == [1, 1, 2, 2, 2, 3]


def test_qos_0_is_remarked_on_once(broker, tmp_path):
    topic = new_topic()
    send = lambda: broker.publish([(topic, k) for k in range(7)], qos=0)  # noqa: E731
    with pytest.warns(StreamflowWarning) as caught:
        run_with(logging(tmp_path, broker.url(topic)), (subscribed, send), (lambda f: f["rows"] == 7, None))
    assert sum("QoS 0" in str(warning.message) for warning in caught) == 1


def test_two_runs_from_a_copied_checkpoint_are_told_so(broker, tmp_path):
    url = broker.url(new_topic())
    run_with(logging(tmp_path, url, "state.npz"), (subscribed, None))
    shutil.copy(tmp_path / "state.npz", tmp_path / "copy.npz")
    with logging(tmp_path, url, "copy.npz").start(), pytest.warns(StreamflowWarning, match="same client id"):
        run_with(logging(tmp_path, url, "state.npz"), (lambda f: f["evictions"] > 1, None))


def test_a_replay_does_not_publish_again_what_had_been_delivered(broker, tmp_path):
    topic, answers = new_topic(), new_topic()
    graph = logging(tmp_path, broker.url(topic), "state.npz")
    graph.add("send", "mqtt_out", in_="in", url=broker.url(answers))
    with broker.client(answers) as client:
        with graph.start() as run, contextlib.suppress(KeyboardInterrupt):
            steps = [lambda: broker.publish([(topic, k) for k in range(5)])]

            def observe(run):
                nodes = run.summary()["nodes"]
                if steps and subscribed(nodes["in"]):
                    steps.pop()()
                if nodes["send"]["published"] == 5:
                    crash()

            run.observe(observe)
            run.complete()
        broker.publish([(topic, 5)])
        result = run_with(graph, (lambda f: f["rows"] == 6, None))
        wait_for(lambda: b'"seq":5' in client.received[-1].payload)
    assert result.summary["nodes"]["in"]["replayed"] == 5
    assert [json.loads(message.payload)["seq"] for message in client.received] == logged(tmp_path) == list(range(6))


def test_a_join_that_gave_up_on_a_topic_replays_alike(broker, tmp_path):
    base = new_topic()
    graph = logging(tmp_path, broker.url(base), "state.npz", columns=["a", "b"], topics=["x", "y"], rate=10)
    graph.add("out", "array_out", in_="in")
    with pytest.raises(KeyboardInterrupt):
        run_with(graph, (subscribed, lambda: broker.publish([(f"{base}/x", "3")])), (lambda f: f["rows"], crash))
    with graph.start() as run:
        assert run.progress()[0] == 1
    assert len(data_rows(tmp_path / "log.csv")) == 1


def test_what_was_acknowledged_beyond_the_last_row_is_kept_by_the_checkpoint_alone(broker, tmp_path):
    topic = new_topic()
    graph = logging(tmp_path, broker.url(topic), "state.npz", max_rows=3)
    run_with(graph, (subscribed, lambda: broker.publish([(topic, k) for k in range(20)])))
    assert not (tmp_path / "state.npz.journal").exists()
    graph.set("in.max_rows", 20)
    run_with(graph)
    assert logged(tmp_path) == list(range(20))


def test_a_checkpoint_from_before_journals_goes_on(broker, tmp_path):
    """It has read seq 0 to 2 on plant/t, and holds three results that no broker had taken."""
    shutil.copytree(Path(__file__).parent / "stored", tmp_path, dirs_exist_ok=True)
    graph = logging(tmp_path, broker.url("plant/t"), "relay-1.npz")
    graph.add("send", "mqtt_out", in_="in", url=broker.url("copies"))
    with broker.client("copies") as client:
        result = receive(broker, graph, [("plant/t", {"seq": k, "value": k}) for k in (2, 3, 4)], total=6)
        wait_for(lambda: len(client.received) >= 5)
    assert result.summary["nodes"]["in"]["repeated"] == 1
    assert [json.loads(message.payload)["value"] for message in client.received] == logged(tmp_path) == list(range(5))


@pytest.mark.parametrize(
    ("setting", "reason"), [("acl_file acl", "Not authorized"), ("retain_available false", "Retain not supported")]
)
def test_a_refused_publish_fails_the_run_with_the_reason(tmp_path, setting, reason):
    (tmp_path / "acl").write_text("topic read #\n")
    with Broker(tmp_path, settings=[setting]) as strict:
        graph = Graph()
        graph.add("send", "mqtt_out", in_=graph.add("x", "array_in", rate=1), url=strict.url("scores"), retain=True)
        with pytest.raises(RunError, match=f"refused a message for scores .{reason}"):
            graph.run({"x": [1.0]})


def test_a_client_certificate_that_is_missing_or_not_trusted_is_a_failure(tmp_path, monkeypatch):
    monkeypatch.setenv("STREAMFLOW_MQTT_USER", "plant")
    monkeypatch.setenv("STREAMFLOW_MQTT_PASSWORD", "word")
    (tmp_path / "other").mkdir()
    Broker(tmp_path / "other", ("a", "b")).make_certificate()
    with Broker(tmp_path, ("plant", "word"), ["cafile cert.pem", "require_certificate true"]) as strict:

        def attempt(**keys):
            return run_with(logging(tmp_path, strict.url("a"), ca_file="cert.pem", **keys), (subscribed, None))

        with pytest.raises(RunError, match=r"refused the client certificate.*certificate required"):
            attempt()
        with pytest.raises(RunError, match=r"refused the client certificate.*unknown CA"):
            attempt(cert_file="other/cert.pem", key_file="other/key.pem")
        assert attempt(cert_file="cert.pem", key_file="key.pem").summary["nodes"]["in"]["connections"] == 1


def test_messages_travel_over_websockets_both_ways(tmp_path):
    port = free_port()
    settings = [f"listener {port} {HOST}", "protocol websockets", "socket_domain ipv4"]
    with Broker(tmp_path, settings=settings) as broker, broker.client("out") as client:
        graph = logging(tmp_path, f"ws://{HOST}:{port}/in", "state.npz")
        graph.add("send", "mqtt_out", in_="in", url=f"ws://{HOST}:{port}/out", payload="number")
        receive(broker, graph, [("in", " " * 700 * k + str(k)) for k in range(8)])
        wait_for(lambda: len(client.received) >= 8)
    assert [float(message.payload) for message in client.received] == logged(tmp_path) == list(range(8))


def test_an_availability_topic_says_whether_the_publisher_is_there(broker):
    topic, access = new_topic(), Access(parse_address(broker.url("a"))[0])
    with broker.client(topic) as client:
        publisher = Publisher(access, topic, qos=1, retain=False, max_queue=1, drop=False, availability=topic)
        wait_for(lambda: publisher.connected)
        broker.forget(topic)  # which cuts it off
        wait_for(lambda: publisher.connections == 2)
        publisher.close()
        wait_for(lambda: len(client.received) == 4)
    assert [message.payload for message in client.received] == [b"online", b"offline"] * 2
