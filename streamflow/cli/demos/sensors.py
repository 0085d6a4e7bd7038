"""Three thermometers report over MQTT. Each gets its own model, and a door left open raises an alarm."""

import contextlib
import json
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamflow.arrays import Array
from streamflow.cli.running import RunOptions, run_graph
from streamflow.io.mqtt.broker import HOST, embedded_broker
from streamflow.runtime.graph import Graph

_MINUTES, _DOOR_OPENS = 300, 240
_ROOMS = {"freezer": (-18.0, 1.5, 35), "cellar": (11.0, 0.4, 90), "office": (21.0, 0.8, 50)}  # mean, swing, period


def _temperatures() -> dict[str, Array]:
    """Each room swings with its thermostat. The freezer's door costs a degree, less than that swing."""
    rng, minutes = np.random.default_rng(0), np.arange(_MINUTES)
    rooms = {
        room: mean + swing * np.sin(2 * np.pi * minutes / period) + 0.03 * rng.standard_normal(_MINUTES)
        for room, (mean, swing, period) in _ROOMS.items()
    }
    rooms["freezer"][_DOOR_OPENS:] += np.exp(-minutes[: _MINUTES - _DOOR_OPENS] / 20)
    return rooms


@contextlib.contextmanager
def _thermometers(port: int) -> Iterator[None]:
    """Each sends its next reading once the last has been answered, so that five hours pass in seconds.

    The first is retained: it waits at the broker for the graph to subscribe.
    """
    import paho.mqtt.client as paho

    rooms, ready = _temperatures(), threading.Event()
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)

    def send(room: str, minute: int) -> None:
        if minute < _MINUTES:
            clock = f"2024-05-01T{8 + minute // 60:02d}:{minute % 60:02d}:00"
            payload = {"Time": clock, "seq": minute, "DS18B20": {"Temperature": round(rooms[room][minute], 2)}}
            client.publish(f"tele/{room}/SENSOR", json.dumps(payload), qos=1, retain=not minute)

    def answered(_client: object, _data: object, message: paho.MQTTMessage) -> None:
        send(message.topic.split("/")[2], json.loads(message.payload)["seq"] + 1)

    client.on_message, client.on_subscribe = answered, lambda *_: ready.set()
    client.connect(HOST, port)
    client.subscribe("scores/#", 1)
    client.loop_start()
    try:
        ready.wait(10)
        for room in rooms:
            send(room, 0)
        yield
    finally:
        client.disconnect()
        client.loop_stop()


def run(folder: Path, options: RunOptions) -> None:
    with embedded_broker() as port, _thermometers(port):
        broker, graph = f"mqtt://{HOST}:{port}", Graph(folder=folder)
        topics, rows = f"{broker}/tele/+/SENSOR", _MINUTES * len(_ROOMS)
        graph.add("sensors", "mqtt_in", url=topics, columns=["temperature"], max_rows=rows, idle_s=30)
        graph.add("predict", "predictor", in_="sensors")
        graph.add("answers", "mqtt_out", in_="predict", url=broker + "/scores/{topic}")
        graph.add("log", "table_out", in_="predict", path="sensors.csv")
        if not options.print_graph:
            print(f"Following {', '.join(_ROOMS)} on {topics}.", file=sys.stderr)
            print(f"The freezer's door will open at {8 + _DOOR_OPENS // 60}:00.", file=sys.stderr)
        if run_graph(graph, options):
            own = "streamflow predict 'mqtt://HOST/tele/+/SENSOR' --outputs temperature -o sensors.csv"
            print(f"With a broker of your own: {own}", file=sys.stderr)
