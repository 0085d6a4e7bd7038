"""1,000 topics at 2,000 messages a second, with a checkpoint, behind a window of 20 messages. Needs mosquitto.

Not every mosquitto keeps to its window, so a relay enforces it, with the broker's usual queue of 1,000 behind it.
Checkpoints are taken every ten seconds, far more often than by default, since that is when the run is busiest.
"""

import json
import multiprocessing
import socket
import struct
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Row, require
from mqtt_rig import Mosquitto, Window, relay

from streamflow import Graph
from streamflow.io.mqtt.broker import HOST
from streamflow.runtime.run import Run

TOPICS, RATE, SECONDS = 1000, 2000, 40
WINDOW, BROKER_QUEUE = 20, 1000
_BURSTS_A_SECOND = 200


def publish_steadily(port: int, subscribed: "multiprocessing.synchronize.Event") -> None:
    """The packets are made beforehand, so that the devices take next to nothing of the processor."""
    count = RATE * SECONDS
    values = np.random.default_rng(0).normal(20, 0.1, count).round(3)
    packets = []
    for k, value in enumerate(values.tolist()):
        topic, payload = f"tele/{k % TOPICS}".encode(), json.dumps({"seq": k // TOPICS, "x": value}).encode()
        body = struct.pack(">H", len(topic)) + topic + struct.pack(">H", k % 65535 + 1) + payload
        packets.append(bytes([0x32, len(body)]) + body)  # PUBLISH, at QoS 1
    with socket.create_connection((HOST, port)) as line:
        line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        line.sendall(b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00")  # CONNECT: 3.1.1, clean, no keep-alive, no id
        line.recv(4)
        subscribed.wait()
        began, burst = time.monotonic(), RATE // _BURSTS_A_SECOND
        for start in range(0, count, burst):
            time.sleep(max(0.0, began + start / RATE - time.monotonic()))
            line.sendall(b"".join(packets[start : start + burst]))
            line.recv(4 * burst, socket.MSG_WAITALL)  # their acknowledgements


def under_load(folder: Path, broker_port: int) -> tuple[dict, Window]:
    processes = multiprocessing.get_context("spawn")
    (ours, theirs), subscribed = processes.Pipe(), processes.Event()
    helpers = [
        processes.Process(target=relay, args=(broker_port, Window(WINDOW, BROKER_QUEUE), theirs), daemon=True),
        processes.Process(target=publish_steadily, args=(broker_port, subscribed), daemon=True),
    ]
    for helper in helpers:
        helper.start()
    graph = Graph(folder=folder)
    url = f"mqtt://{HOST}:{ours.recv()}/tele/+"
    graph.add("in", "mqtt_in", url=url, columns=["x"], max_rows=RATE * SECONDS, idle_s=10, gaps="ignore")
    graph.add("log", "table_out", in_=graph.add("predict", "predictor", in_="in"), path="log.csv")
    graph.set("checkpoint", "state.npz")
    graph.set("checkpoint_every_s", 10)

    def start_devices(run: Run) -> None:
        if not subscribed.is_set() and run.summary()["nodes"]["in"]["connections"]:
            subscribed.set()

    with graph.start() as run:
        run.observe(start_devices)
        summary = run.complete().summary
    window = ours.recv()
    for helper in helpers:
        helper.join()
    return summary, window


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        with Mosquitto(Path(name), "max_queued_messages 0") as broker:
            began = time.process_time()
            summary, window = under_load(Path(name), broker.port)
            busy = (time.process_time() - began) / SECONDS
        logged = Counter(line.split(",")[1] for line in (Path(name) / "log.csv").read_text().splitlines()[1:])
    require(window.most_in_flight == WINDOW, "the window was never full")
    require(max(logged.values()) <= RATE * SECONDS // TOPICS, "a message was learned twice")
    kept = 100 * logged.total() / (RATE * SECONDS)
    load = f"{TOPICS:,} topics at {RATE:,} messages a second for {SECONDS} s, behind a window of {WINDOW}"
    detail = {"checkpoints": summary["checkpoint"]["written"], "most_queued": summary["nodes"]["in"]["most_queued"]}
    yield Row(f"messages logged, of {load}", kept, "%", must=100, detail=detail)
    yield Row(f"the longest that the broker's queue of {BROKER_QUEUE:,} became", window.most_queued, "")
    yield Row("share of one core that the run took, start-up included", 100 * busy, "%")
