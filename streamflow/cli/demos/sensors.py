"""Three thermometers report over MQTT. The freezer thaws and the cellar's sensor dies, and each gets one alarm."""

import contextlib
import json
import socket
import sys
import time
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from streamflow.arrays import Array
from streamflow.cli.running.streaming import RunOptions, run_graph
from streamflow.io.mqtt.broker import HOST, embedded_broker
from streamflow.runtime.graph import Graph

if TYPE_CHECKING:
    import paho.mqtt.client as paho

    from streamflow.runtime.run import Run

_START, _STEP = datetime(2024, 5, 1), timedelta(minutes=5)
_READINGS, _THAW, _DEATH = 480, 400, 360  # in all, and before each fault
_READINGS_A_SECOND = 80  # so that 40 hours pass in six seconds
_SILENT_AFTER_S = 1.0  # at that pace, nearly seven hours
_ROOMS = {"freezer": (-18.0, 1.0, 9.3), "cellar": (11.0, 0.2, 23.0), "office": (21.0, 0.6, 14.6)}
"""The mean, and the swing and the period in readings of each room's thermostat."""


def _temperatures() -> dict[str, Array]:
    """The freezer warms by less than a degree an hour: between two readings, far less than its usual swing."""
    rng, steps = np.random.default_rng(0), np.arange(_READINGS)
    rooms = {
        room: mean + swing * np.sin(2 * np.pi * steps / period) + 0.05 * rng.standard_normal(_READINGS)
        for room, (mean, swing, period) in _ROOMS.items()
    }
    rooms["freezer"] += 0.07 * np.maximum(0, steps - _THAW)
    rooms["cellar"] = rooms["cellar"][:_DEATH]
    return rooms


class _Thermometers:
    """They report as Tasmota's do. The run's own loop paces them, so a slow machine makes none of them late."""

    def __init__(self, client: "paho.Client") -> None:
        self._client, self._rooms = client, _temperatures()
        self._step = self._sent = 0

    def report(self, run: "Run") -> None:
        nodes = run.summary()["nodes"]
        if not nodes["sensors"]["connections"] or nodes["sensors"]["rows"] < self._sent:
            return
        if self._step >= _READINGS and nodes["watch"]["kinds"].get("silent"):
            run.stop()
            return
        time.sleep(1 / _READINGS_A_SECOND)
        clock = (_START + self._step * _STEP).isoformat()
        for room, values in self._rooms.items():
            if self._step < len(values):
                payload = {"Time": clock, "DS18B20": {"Temperature": round(values[self._step], 2)}, "TempUnit": "C"}
                self._client.publish(f"tele/{room}/SENSOR", json.dumps(payload), qos=1)
                self._sent += 1
        self._step += 1


@contextlib.contextmanager
def _connected(port: int) -> "Iterator[paho.Client]":
    import paho.mqtt.client as paho

    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.connect(HOST, port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # type: ignore[union-attr]
    client.loop_start()
    try:
        yield client
    finally:
        client.disconnect()
        client.loop_stop()


def run(folder: Path, options: RunOptions) -> None:
    with embedded_broker() as port, _connected(port) as client:
        graph, topics = Graph(folder=folder), f"mqtt://{HOST}:{port}/tele/+/SENSOR"
        graph.add("sensors", "mqtt_in", url=topics, columns=["temperature"], idle_s=30)
        graph.add("watch", "watch", in_="sensors", path="alarms.csv", silent_after=f"{_SILENT_AFTER_S:g}s")
        if not options.print_graph:
            (folder / "alarms.csv").unlink(missing_ok=True)  # a live log is continued, and this is a new story
            print(f"Watching {', '.join(_ROOMS)} on {topics}, with 40 hours in a few seconds.", file=sys.stderr)
            death, thaw = (f"{_START + step * _STEP:%H:%M}" for step in (_DEATH, _THAW))
            print(
                f"On the second day the cellar's sensor dies at {death}, and at {thaw} a thaw begins.", file=sys.stderr
            )
        if run_graph(graph, options, observer=_Thermometers(client).report):
            own = "streamflow watch 'mqtt://HOST/tele/+/SENSOR' --outputs temperature -o alarms.csv"
            print(f"The alarms are in {folder / 'alarms.csv'}. With a broker of your own: {own}", file=sys.stderr)
