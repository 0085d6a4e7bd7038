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
from brokers import MOSQUITTO, Broker, data_rows, new_topic, product, wait_for
from scipy.signal import lfilter

from streamflow import Graph

pytestmark = [pytest.mark.broker, pytest.mark.filterwarnings("ignore::streamflow.StreamflowWarning")]

# Loads the libraries once, then forks the command for each line of input: twenty cold starts would take a minute.
LAUNCHER = """
import os, sys, numpy
import streamflow.runtime.graph, streamflow.stages.mqtt.intake, streamflow.stages.predictor, streamflow.stages.table_out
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


def assert_as_replayed(path, values):
    graph = Graph()
    graph.add("predict", "predictor", in_=graph.add("in", "array_in", rate=1))
    graph.add("out", "array_out", in_="predict")
    live = [[float(cell or "nan") for cell in row[1:]] for row in data_rows(path)]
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
    assert_as_replayed(live, values)


def test_twenty_kills_lose_nothing_and_learn_nothing_twice(broker, tmp_path, rng):
    """mosquitto is sent each message once. The embedded broker loses some, so there the sensor sends them again."""
    from streamflow.io.checkpoint_file import read_checkpoint

    topic, values, live, state = new_topic(), readings(21 * 40), tmp_path / "live.csv", tmp_path / "state.npz"
    words = [sys.executable, "-c", LAUNCHER, "run", predicting(tmp_path, broker.url(topic)), "--checkpoint", state]
    unsafe = []
    with (
        subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1) as launcher,
        broker.client() as client,
        contextlib.ExitStack() as cleanup,
    ):
        for life in range(21):
            safe = read_checkpoint(state)[0]["state"]["in"]["position"] if life else 0
            unsafe.append(40 * life - safe)
            launcher.stdin.write("\n")
            process = psutil.Process(int(launcher.stdout.readline()))
            cleanup.callback(lambda process=process: process.is_running() and process.kill())
            messages = numbered(topic, values, 40 * life, 40 * life + 40)
            if not life or not MOSQUITTO:
                messages = numbered(topic, values, safe, 40 * life + 40)
                before = state.stat().st_mtime_ns if life else 0
                wait_for(lambda before=before: state.exists() and state.stat().st_mtime_ns != before)
                send_until_read(
                    broker, messages[0], lambda s=safe: read_checkpoint(state)[0]["state"]["in"]["position"] > s
                )
            elif life % 4:  # the other times it is killed as it starts
                wait_for(lambda life=life: len(data_rows(live)) >= 40 * life)
            for message in messages:
                client.publish(*message, 1)
            if life == 20:
                wait_for(lambda: len(data_rows(live)) >= len(values))
            time.sleep(rng.exponential(0.015))
            os.kill(process.pid, signal.SIGKILL if life < 20 else signal.SIGTERM)
            assert int(launcher.stdout.readline()) == (-signal.SIGKILL if life < 20 else 0)
            client.publish("flush", b"", 1).wait_for_publish(30)
            if not MOSQUITTO:  # else the few that it did keep would come first, with a gap before them
                broker.forget(read_checkpoint(state)[0]["state"]["in"]["stage"]["session"])
    assert any(unsafe), "no kill fell between a message and its checkpoint"
    assert_as_replayed(live, values)
    assert not list(tmp_path.glob(".*.part"))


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
