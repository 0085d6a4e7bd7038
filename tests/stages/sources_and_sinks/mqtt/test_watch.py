import csv
import json
import re

import pytest
from brokers import new_topic, product, run_with, subscribed, wait_for

from streamflow import Graph
from streamflow.cli.demos import sensors
from streamflow.cli.running.streaming import RunOptions
from streamflow.io.mqtt.address import check_topic
from streamflow.stages.alarms import topics
from streamflow.stages.alarms.listening import Listening
from streamflow.stages.alarms.sensors import Sensor

pytestmark = [pytest.mark.broker, pytest.mark.filterwarnings("ignore::streamflow.StreamflowWarning")]


def table(path):
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


def latest(client):
    return {message.topic: message.payload.decode() for message in client.received}


def test_the_demo_catches_the_thaw_and_the_dead_sensor(tmp_path):
    sensors.run(tmp_path, RunOptions())
    alarms = {alarm["series"]: alarm for alarm in table(tmp_path / "alarms.csv")}
    assert {series: alarm["kind"] for series, alarm in alarms.items()} == {
        "tele/cellar/SENSOR": "silent",
        "tele/freezer/SENSOR": "shift",
    }
    assert "since 2024-05-02T05:55:00; it used to give one every 5 min" in alarms["tele/cellar/SENSOR"]["message"]
    assert float(alarms["tele/freezer/SENSOR"]["value"]) < -15


def test_silence_is_one_alarm_across_a_restart_and_ends_with_a_reading(broker, tmp_path):
    base, out = new_topic(), tmp_path / "alarms.csv"

    def graph():
        made = Graph()
        made.add("in", "mqtt_in", url=broker.url(f"{base}/+"), columns=["x", "y"])
        made.add("watch", "watch", in_="in", path=out, silent_after="0.3s", notices=True)
        made.set("checkpoint", tmp_path / "state.npz")
        return made

    def send(**readings):
        return lambda: broker.publish([(f"{base}/{name}", payload) for name, payload in readings.items()])

    first = send(both={"x": 1, "y": 2}, one={"x": 1}, unplugged={"x": None, "y": None})
    run_with(graph(), (subscribed, first), (lambda _: len(table(out)) >= 3, None))
    run_with(graph(), (subscribed, send(one={"x": 2})), (lambda _: len(table(out)) >= 5, None))
    rows = [(alarm["series"].split("/")[1], alarm["column"], alarm["kind"]) for alarm in table(out)]
    assert sorted(rows[:3]) == [("both", "x, y", "silent"), ("one", "x", "silent"), ("unplugged", "x, y", "silent")]
    assert rows[3:] == [("one", "x", "over"), ("one", "x", "silent")]


def test_a_topic_gets_alarms_only_with_retained_states_discovery_and_a_last_will(broker, tmp_path):
    source, base = f"{new_topic()}/freezer", new_topic()
    state, availability = f"{base}/state/{source}/t", f"{base}/availability"
    broker.publish([(source, {"t": -18})], retain=True)
    words = ["watch", broker.url(source), "--outputs", "t", "--above", -10, "--silent-after", "1h", "--home-assistant"]
    with (
        broker.client(f"{base}/#") as live,
        product(*words, "-o", broker.url(base), "-o", tmp_path / "a.csv") as process,
    ):
        wait_for(lambda: state in latest(live))
        assert (json.loads(latest(live)[state])["state"], latest(live)[availability]) == ("ok", "online")
        broker.publish([(source, {"t": value}) for value in (-17, -8, -7)])
        wait_for(lambda: "limit" in latest(live)[state])
        process.kill()
        wait_for(lambda: latest(live)[availability] == "offline")
        (alarm,) = (json.loads(message.payload) for message in live.received if message.topic == base)
    assert (alarm["row"], alarm["series"], alarm["kind"], alarm["value"]) == (3, source, "limit", -8)
    assert [row["message"] for row in table(tmp_path / "a.csv")] == [alarm["message"]]

    announced = topics.discovery("homeassistant", base, source, "t")[0]
    with broker.client(f"{base}/#", announced) as late:
        wait_for(lambda: latest(late).keys() >= {state, availability, announced})
    assert base not in latest(late)
    config = json.loads(latest(late)[announced])
    assert (config["state_topic"], config["availability_topic"]) == (state, availability)
    assert json.loads(latest(late)[state])["message"] == alarm["message"]


@pytest.mark.parametrize("series", ["tele/k\u00fchl/SENSOR", "a+b#\0", "{{ 1 }}", "x" * 2000, ""])
def test_any_name_gives_topics_of_its_own_that_a_broker_and_home_assistant_accept(series):
    (topic, payload), (other, _) = (
        topics.discovery("homeassistant", "alarms", series, name) for name in ("a/b", "a_b")
    )
    config = json.loads(payload)
    assert re.fullmatch(r"homeassistant/binary_sensor/([a-zA-Z0-9_-]+)/config", topic)[1] == config["unique_id"]
    assert topic != other
    check_topic(config["state_topic"], wildcards=False)
    assert config["value_template"] == "{{ 'OFF' if value_json.state == 'ok' else 'ON' }}"


def test_patience_is_learned_from_arrivals_and_a_backlog_does_not_shorten_it():
    steady, backlog = Sensor("", "x", 0, 0.0), Sensor("", "x", 0, 0.0)
    for k in range(200):
        steady.hear(300.0 * k, 300.0 * k)
        backlog.hear(0.001 * k, 300.0 * k)
    assert steady.patience_s == backlog.patience_s
    assert 3 * 300 < steady.patience_s < 4 * 300


def test_the_clock_of_silence_stands_during_a_sleep_and_a_short_outage(monkeypatch):
    clock, now = Listening(), [0.0]
    monkeypatch.setattr("streamflow.stages.alarms.listening.time", type("Time", (), {"monotonic": lambda: now[0]}))

    def after(seconds, steps, connected):
        for _ in range(steps):
            now[0] += seconds
            clock.advance(connected)
        return clock.seconds

    assert [after(0.5, 21, True), after(3600, 1, True), after(1, 600, False), after(1, 5, False)] == [10, 11, 11, 16]
