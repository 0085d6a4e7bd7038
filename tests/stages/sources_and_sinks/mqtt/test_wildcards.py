import csv
import json

import numpy as np
import pytest
from brokers import new_topic, receive, wait_for
from helpers import cli

from streamflow import Graph, StreamflowWarning

pytestmark = [pytest.mark.broker, pytest.mark.filterwarnings("ignore::streamflow.StreamflowWarning")]


def predicted_alone(values):
    graph = Graph()
    graph.add("out", "array_out", in_=graph.add("predict", "predictor", in_=graph.add("in", "array_in", rate=1)))
    return graph.run({"in": values}).outputs["out"]


def test_each_topic_is_predicted_as_if_it_were_alone_across_a_restart(broker, tmp_path, rng):
    base, answers = new_topic(), new_topic()
    signals = {f"{base}/{name}": level + rng.standard_normal(200) for name, level in (("a,=1", 5), ("$", 900))}
    for values in signals.values():
        values[30:40], values[170] = np.nan, 5000
    blocks = [
        (topic, {"seq": k, "value": values[10 * k : 10 * k + 10].tolist()})
        for k in range(20)
        for topic, values in signals.items()
        if k != 3
    ]
    graph = Graph(7, tmp_path)
    graph.add("predict", "predictor", in_=graph.add("in", "mqtt_in", url=broker.url(f"{base}/+"), max_topics=2))
    graph.add("log", "table_out", in_="predict", path="log.csv")
    graph.add("send", "mqtt_out", in_="predict", url=broker.url(answers + "/{topic}"))
    graph.set("checkpoint", "state.npz")
    with broker.client(f"{answers}/#") as client:
        receive(broker, graph, [(f"{base}/status", "Online"), *blocks[:20]])
        with pytest.warns(StreamflowWarning, match=f"alarm at {base}/a,=1, row 161"):
            nodes = receive(broker, graph, [(f"{base}/third", "1"), *blocks[20:]], 40).summary["nodes"]
        wait_for(lambda: len(client.received) >= 380)
    assert (nodes["in"]["over_topic_limit"], nodes["predict"]["streams"], nodes["predict"]["alarms"]) == (1, 2, 2)
    with (tmp_path / "log.csv").open() as file:
        table = list(csv.DictReader(file))
    for topic, values in signals.items():
        expected = predicted_alone(values)[~np.isnan(values), 1]
        logged = [float(row["value_predicted"] or "nan") for row in table if row["topic"] == topic]
        sent = {(e := json.loads(m.payload))["seq"]: e for m in client.received if m.topic == f"{answers}/{topic}"}
        np.testing.assert_array_equal(logged, expected)
        np.testing.assert_array_equal(np.array([sent[k]["value_predicted"] for k in range(190)], float), expected)


def test_payloads_without_the_named_field_are_no_readings_and_use_up_no_warnings(broker):
    base, graph = new_topic(), Graph()
    graph.add("out", "null_out", in_=graph.add("in", "mqtt_in", url=broker.url(f"{base}/#"), columns=["temperature"]))
    others = [("LWT", "Online"), ("POWER", "ON"), ("STATE", {"Uptime": 5}), ("rssi", "-60"), ("camera", b"\xff\xd8")]
    sensors = [("a", {"Temperature": 20}), ("hall/temperature", "21"), ("a", {"battery": 9}), ("a", '{"Temperature":')]
    with pytest.warns(StreamflowWarning) as caught:
        result = receive(broker, graph, [(f"{base}/{topic}", payload) for topic, payload in others * 3 + sensors])
    figures = result.summary["nodes"]["in"]
    assert [figures[key] for key in ("topics", "rows", "unrelated", "malformed")] == [2, 2, 16, 1]
    hint, bare, damaged = (str(warning.message) for warning in caught if warning.category is StreamflowWarning)
    assert ("only Uptime" in hint, "bare values" in bare, "not valid JSON" in damaged) == (True, True, True)


def test_one_model_file_cannot_stand_for_many_topics(tmp_path):
    outcome = cli(
        "predict", "mqtt://127.0.0.1/a/+", "-o", tmp_path / "a.csv", "--model", tmp_path / "m.npz", "--print-graph"
    )
    assert (outcome.code, "carries many topics" in outcome.err) == (2, True)
