"""Break an MQTT service at random moments, then check that nothing was lost or learned twice. Needs mosquitto.

`python benchmarks/soak_mqtt.py [--faults 200] [--seed 0]` takes some minutes, and exits 1 if the logs differ in any
digit from those of an unbroken run. Half of the topics number their messages; the others repeat a few values, with
no number and no time.
"""

import argparse
import contextlib
import csv
import gzip
import json
import multiprocessing
import os
import random
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

import numpy as np
import paho.mqtt.client as paho
from harness import require
from mqtt_rig import Mosquitto

from streamflow import Graph
from streamflow.cli import main as streamflow_main
from streamflow.io.mqtt.broker import HOST

NUMBERED, PLAIN = [f"plant/n{k}" for k in range(5)], [f"plant/p{k}" for k in range(5)]
ROUND_S = 0.05
MEAN_PAUSE_S = 1.5
PATIENCE_S = 120


class Devices(threading.Thread):
    """Each sends a reading at QoS 1, and the next when the broker has confirmed it."""

    def __init__(self, port: int, seed: int) -> None:
        super().__init__(daemon=True)
        self.sent: dict[str, list[float]] = {topic: [] for topic in NUMBERED + PLAIN}
        self.plain_at_rest = threading.Lock()
        """Held while the broker restarts: a device's own resending can be recognised only by a number."""
        self.stopping = False
        self._random = random.Random(seed)
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, "devices")
        self.client.reconnect_delay_set(1, 1)
        self.client.connect(HOST, port)
        self.client.loop_start()

    def run(self) -> None:
        while not self.stopping:
            self._send({t: {"seq": len(self.sent[t]), "x": self._random.gauss(20, 1)} for t in NUMBERED})
            with self.plain_at_rest:
                self._send({topic: {"x": self._random.choice([20.0, 20.5, 21.0])} for topic in PLAIN})
            time.sleep(ROUND_S)

    def _send(self, payloads: dict[str, dict[str, float]]) -> None:
        confirmations = threading.Semaphore(0)
        self.client.on_publish = lambda *_: confirmations.release()
        for topic, payload in payloads.items():
            self.client.publish(topic, json.dumps(payload), 1)  # paho keeps it through an outage
            self.sent[topic].append(payload["x"])
        for _ in payloads:
            confirmations.acquire()


def serve(folder: Path, every_s: float | None) -> None:
    os.chdir(folder)
    with open("said.txt", "a") as said:
        os.dup2(said.fileno(), 1)
        os.dup2(said.fileno(), 2)
    streamflow_main(["run", "graph.yaml", *(["--set", f"checkpoint_every_s={every_s}"] if every_s else [])])


class Soak:
    def __init__(self, folder: Path, broker: Mosquitto, seed: int) -> None:
        self.folder, self.broker, self.random = folder, broker, random.Random(seed)
        self.log, self.rotated = folder / "log.csv", list[Path]()
        self.devices = Devices(broker.port, seed)
        graph = Graph()
        graph.add("in", "mqtt_in", url=f"mqtt://{HOST}:{broker.port}/plant/+", columns=["x"])
        graph.add("log", "table_out", in_=graph.add("predict", "predictor", in_="in"), path="log.csv")
        graph.set("checkpoint", "state.npz")
        (folder / "graph.yaml").write_text(graph.to_yaml())
        (folder / "archive").mkdir()
        self._processes = multiprocessing.get_context("forkserver")  # so that the libraries are loaded only once
        self._processes.set_forkserver_preload(
            ["__main__", "numba", "scipy.linalg", "streamflow.stages.sources_and_sinks.mqtt.intake"]
        )

    def start_service(self) -> None:
        every_s = self.random.choice([None, 0.5])  # frequent checkpoints, so that kills fall within them too
        self.service = self._processes.Process(target=serve, args=(self.folder, every_s), daemon=True)
        self.service.start()

    def wait_for_new_rows(self) -> None:
        def size() -> int:
            return self.log.stat().st_size if self.log.exists() else 0

        before, deadline = size(), time.monotonic() + PATIENCE_S
        while size() == before:
            self._require_running(deadline)

    def _require_running(self, deadline: float) -> None:
        if not self.service.is_alive() or time.monotonic() > deadline:
            sys.exit(f"the service has ended or hangs:\n{(self.folder / 'said.txt').read_text()[-2000:]}")
        time.sleep(0.05)

    def _kill(self) -> None:
        self._require_running(float("inf"))
        self.service.kill()
        self.service.join()

    def kill(self) -> None:
        self._kill()
        self.start_service()

    def restart_broker(self) -> None:
        with self.devices.plain_at_rest:
            self.broker.stop()
            time.sleep(self.random.uniform(0, 0.5))
            self.broker.start()

    def rotate(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            self.rotated.append(self.log.rename(self.folder / f"log.csv.{len(self.rotated)}"))

    def kill_and_archive(self) -> None:
        """The log is compressed and then deleted or emptied while the service is down."""
        self._kill()
        if self.log.exists():
            self.rotated.append(self.folder / "archive" / f"{len(self.rotated)}.csv.gz")
            self.rotated[-1].write_bytes(gzip.compress(self.log.read_bytes(), 1))
            self.random.choice([self.log.unlink, lambda: os.truncate(self.log, 0)])()
        self.start_service()

    def logged(self) -> list[dict[str, str]]:
        rows = []
        for path in filter(Path.exists, [*self.rotated, self.log]):
            with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
                rows += csv.DictReader(file)
        return rows

    def run(self, count: int) -> Counter[str]:
        faults = self.random.choices(
            [self.kill, self.restart_broker, self.rotate, self.kill_and_archive], [4, 2, 3, 1], k=count
        )
        self.start_service()
        self.devices.client.publish("plant/ready", '{"x":0}', 1, retain=True)
        self.wait_for_new_rows()
        self.devices.start()
        for fault in faults:
            if self.random.random() < 0.7:  # else it may well fall within the start or the replay
                self.wait_for_new_rows()
            time.sleep(self.random.expovariate(1 / MEAN_PAUSE_S))
            fault()
        self.wait_for_new_rows()
        self.devices.stopping = True
        self.devices.join()
        deadline, expected = time.monotonic() + PATIENCE_S, 1 + sum(map(len, self.devices.sent.values()))
        while len(self.logged()) < expected and time.monotonic() < deadline:
            time.sleep(1)
        time.sleep(2)  # for any repeats
        os.kill(self.service.pid, signal.SIGTERM)
        self.service.join()
        require(self.service.exitcode == 0, "the service did not stop in good order")
        return Counter(fault.__name__.replace("_", " ") for fault in faults)


def unbroken(values: list[float]) -> np.ndarray:
    """The readings, and the predictions of a run without faults."""
    graph = Graph()
    graph.add("out", "array_out", in_=graph.add("predict", "predictor", in_=graph.add("in", "array_in", rate=1)))
    return graph.run({"in": values}).outputs["out"][:, :2]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    folder, began = Path(tempfile.mkdtemp(prefix="soak-")), time.monotonic()
    with Mosquitto(folder, "persistence true", f"persistence_location {folder}/", "max_queued_messages 0") as broker:
        soak = Soak(folder, broker, options.seed)
        faults = soak.run(options.faults)
    rows, lost, twice, differing = soak.logged(), 0, 0, []
    for topic, values in soak.devices.sent.items():
        got = [[float(row[name] or "nan") for name in ("x", "x_predicted")] for row in rows if row["topic"] == topic]
        sent, seen = Counter(values), Counter(value for value, _ in got)
        lost, twice = lost + (sent - seen).total(), twice + (seen - sent).total()
        if not np.array_equal(got, unbroken(values), equal_nan=True):
            differing.append(topic)
    kinds = ", ".join(f"{count} {name}" for name, count in faults.most_common())
    print(f"{options.faults} faults ({kinds}) in {time.monotonic() - began:.0f} s")
    print(f"{sum(map(len, soak.devices.sent.values())):,} messages: {lost} lost, {twice} twice")
    if differing:
        print(f"differing from an unbroken run: {', '.join(differing)}. The files are in {folder}")
        return 1
    print("every prediction equals that of an unbroken run")
    shutil.rmtree(folder)
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
