"""The command as a real process, with brokers that go away, kills and floods."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from brokers import Broker, data_rows, new_topic, product, wait_for
from scipy.signal import lfilter

from streamflow import Graph

pytestmark = [pytest.mark.broker, pytest.mark.filterwarnings("ignore::streamflow.StreamflowWarning")]

# Loads the libraries once, then forks the command for each line of input: so many cold starts would take a minute.
LAUNCHER = """
import os, sys, numpy
import streamflow.runtime.graph
import streamflow.stages.sources_and_sinks.mqtt.intake
import streamflow.stages.prediction.predictor
import streamflow.stages.sources_and_sinks.table_out
from streamflow.cli import main
from streamflow.lti.sensors.predictor import Predictor
Predictor(1).process(numpy.random.default_rng(0).normal(size=(200, 1)))
for _ in sys.stdin:
    if not (pid := os.fork()):
        os.dup2(2, 1)
        main(sys.argv[1:])
    print(pid, flush=True)
    print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), flush=True)
"""


def readings(count):
    return (20 + lfilter([1], [1, -1.6, 0.8], np.random.default_rng(3).standard_normal(count))).tolist()


def predicting(folder, url):
    graph = Graph()
    graph.add("predict", "predictor", in_=graph.add("in", "mqtt_in", url=url))
    graph.add("out", "table_out", in_="predict", path="live.csv")
    (folder / "graph.yaml").write_text(graph.to_yaml())
    return folder / "graph.yaml"


def assert_as_replayed(rows, values):
    graph = Graph()
    graph.add("predict", "predictor", in_=graph.add("in", "array_in", rate=1))
    graph.add("out", "array_out", in_="predict")
    live = [[float(cell or "nan") for cell in row[1:]] for row in rows]
    np.testing.assert_array_equal(live, graph.run({"in": values}).outputs["out"])


def numbered(topic, values, start, end):
    return [(topic, json.dumps({"seq": k, "value": values[k]})) for k in range(start, end)]


def send_until_read(broker, message, condition):
    """A message sent before the subscription is lost, and one sent twice is learned once."""
    with broker.client() as client:
        wait_for(lambda: client.publish(*message, 1).wait_for_publish(30) or time.sleep(0.03) or condition())


def test_it_starts_before_the_broker_and_outlives_its_restart(tmp_path):
    broker, values, live = Broker(tmp_path), readings(300), tmp_path / "live.csv"
    with product("run", predicting(tmp_path, broker.url("plant/t")), "--json") as process:
        assert "cannot reach the broker" in process.stderr.readline()
        for start in (0, 150):
            first, *rest = numbered("plant/t", values, start, start + 150)
            with broker:
                send_until_read(broker, first, lambda start=start: len(data_rows(live)) > start)
                broker.publish(rest)
                wait_for(lambda start=start: len(data_rows(live)) == start + 150)
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=30)
    assert process.returncode == 0, err
    assert "lost the broker" in err
    assert json.loads(out)["nodes"]["in"]["connections"] == 2
    assert_as_replayed(data_rows(live), values)


@pytest.mark.parametrize("with_numbers", [True, False])
def test_kills_and_rotations_lose_nothing_and_learn_nothing_twice(tmp_path, rng, with_numbers):
    """On mosquitto, since the embedded broker keeps nothing for a client that is away."""
    values, live, logs = readings(11 * 40), tmp_path / "live.csv", []
    messages = numbered("t", values, 0, len(values)) if with_numbers else [("t", repr(value)) for value in values]

    def rows():
        return [row for path in [*logs, live] for row in data_rows(path)]

    with Broker(tmp_path, settings=[]) as broker, broker.client() as client, contextlib.ExitStack() as cleanup:
        graph = predicting(tmp_path, broker.url("t"))
        words = [sys.executable, "-c", LAUNCHER, "run", graph, "--checkpoint", tmp_path / "state.npz"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        launcher = cleanup.enter_context(subprocess.Popen(words, **pipes))
        client.publish(*messages[0], 1, retain=True)
        for life in range(11):
            launcher.stdin.write("\n")
            process = psutil.Process(int(launcher.stdout.readline()))
            cleanup.callback(lambda process=process: process.is_running() and process.kill())
            if life % 4 != 3:  # the other times it is killed as it starts
                wait_for(lambda life=life: len(rows()) >= max(1, 40 * life))
            if not life:
                client.publish("t", b"", 1, retain=True)
            for message in messages[max(1, 40 * life) : 40 * life + 40]:
                client.publish(*message, 1)
            if life % 3 == 1 and live.exists():
                logs.append(live.rename(tmp_path / f"live.csv.{life}"))
            if life == 10:
                wait_for(lambda: len(rows()) >= len(values))
            time.sleep(rng.exponential(0.015))
            os.kill(process.pid, signal.SIGKILL if life < 10 else signal.SIGTERM)
            assert int(launcher.stdout.readline()) == (-signal.SIGKILL if life < 10 else 0)
    assert_as_replayed(rows(), values)
    assert not [*tmp_path.glob(".*.part"), *tmp_path.glob("*.journal")]


def test_a_log_is_continued_and_can_be_rotated_with_a_hangup(broker, tmp_path):
    topic, live = new_topic(), tmp_path / "live.csv"
    header = "time,value,value_predicted,value_innovation,value_score\n"
    live.write_text(header + "earlier,1.0,,,\n")
    first, second = numbered(topic, [2, 3], 0, 2)
    with product("predict", broker.url(topic), "-o", live) as process:
        send_until_read(broker, first, lambda: len(data_rows(live)) >= 2)
        rotated = live.rename(tmp_path / "live.csv.1")
        process.send_signal(signal.SIGHUP)
        time.sleep(0.3)
        broker.publish([second])
        wait_for(lambda: data_rows(live))
        assert process.poll() is None
    assert live.read_text().startswith(header)
    assert [[row[1] for row in data_rows(path)] for path in (rotated, live)] == [["1.0", "2.0"], ["3.0"]]


# The graph takes 100 messages a second.
SLOW_READER = """
import json, sys, time
from streamflow import Graph
graph = Graph(block_size=1)
graph.add("out", "array_out", in_=graph.add("in", "mqtt_in", url=sys.argv[1], max_queue=20, gaps="ignore", idle_s=60))
seen = []
def slowly(run):
    figures = run.summary()["nodes"]["in"]
    if figures["connections"] and not seen:
        seen.append(print(flush=True))
    time.sleep(0.01)
    if figures["rows"] + figures["dropped"] == 300:
        run.stop()
with graph.start() as run:
    run.observe(slowly)
    result = run.complete()
print(json.dumps({**result.summary["nodes"]["in"], "values": result.outputs["out"].ravel().tolist()}))
"""


@pytest.mark.parametrize("overload", ["wait", "drop"])
def test_a_publisher_ten_times_too_fast_never_overfills_the_queue(broker, overload):
    topic = new_topic()
    words = [sys.executable, "-c", SLOW_READER, broker.url(f"{topic}?overload={overload}")]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as reader:
        reader.stdout.readline()
        with broker.client() as client:
            began = time.monotonic()
            for k, message in enumerate(numbered(topic, range(300), 0, 300)):
                time.sleep(max(0, began + k / 1000 - time.monotonic()))
                client.publish(*message, 1)
            out, err = reader.communicate(timeout=90)
    figures = json.loads(out)
    assert figures["most_queued"] == 20
    if overload == "wait":
        assert (figures["values"], figures["dropped"]) == (list(range(300)), 0)
    else:
        assert figures["dropped"] == 300 - len(figures["values"]) > 0
        assert figures["values"] == sorted(set(figures["values"]))
        assert figures["values"][-1] == 299
        assert "dropped so far" in err


def test_each_topic_gets_a_process_and_all_stop_on_a_signal(broker, tmp_path):
    base, graph = new_topic(), Graph()
    graph.add("out", "table_out", in_=graph.add("in", "mqtt_in", url=broker.url(base + "/{item}")), path="{name}.csv")
    (tmp_path / "g.yaml").write_text(graph.to_yaml())
    with product("run", "g.yaml", "--each", "hall/a", "b?", "--json", cwd=tmp_path) as process:
        for k, (topic, name) in enumerate([("hall/a", "hall_a.csv"), ("b?", "b_.csv")]):
            message = numbered(f"{base}/{topic}", [k], 0, 1)[0]
            send_until_read(broker, message, lambda name=name: data_rows(tmp_path / name))
            assert [row[1] for row in data_rows(tmp_path / name)] == [f"{k}.0"]
        process.send_signal(signal.SIGTERM)
        out, err = process.communicate(timeout=60)
    assert process.returncode == 0, err
    assert [(item["status"], item["frames"]) for item in json.loads(out)["items"]] == [("stopped", 1)] * 2
