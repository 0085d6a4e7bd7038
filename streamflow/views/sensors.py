"""Probes of the nodes that follow sensors: what was measured, what was predicted, and the alarms."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.io.timing.stream_names import StreamFollower
from streamflow.io.timing.timestamps import follow, timestamps_of
from streamflow.lti.sensors.alarms import Alarms
from streamflow.runtime.node import Node
from streamflow.views.probes import MAX_MARKS, Probe, copy_of_input
from streamflow.views.series import Series

MAX_CHARTS = 16
_LONGEST_STAMP = 64


class Track:
    """One stream. Each output has three columns: measured, predicted, and the score if there is a threshold."""

    def __init__(self, names: Sequence[str], threshold: float | None = None, rows_before: int = 0) -> None:
        self._names, self._threshold, self._before = names, threshold, rows_before
        self._series, self._detector = Series(3 * len(names)), Alarms(threshold or np.inf)
        self._alarms: list[deque[tuple[Any, ...]]] = [deque(maxlen=MAX_MARKS) for _ in names]
        self._first = self._last = ""

    def add(self, rows: Array, stamps: Sequence[str] = ()) -> None:
        """`rows` is (rows, outputs, 3)."""
        for index in self._detector.check(rows[..., 2]):
            worst = int(np.nanargmax(rows[index, :, 2]))
            row, stamp = self._before + self._series.rows + index + 1, stamps[index][:_LONGEST_STAMP]
            self._alarms[worst].append((row, stamp, *rows[index, worst].tolist()))
        self._series.add(rows.reshape(len(rows), 3 * len(self._names)))
        if stamps:
            self._first, self._last = self._first or stamps[0][:_LONGEST_STAMP], stamps[-1][:_LONGEST_STAMP]

    def view(self, node: str, topic: str = "", note: str = "") -> list[dict[str, Any]]:
        whole = self._series.view()
        shared = {"kind": "sensor", "node": node, "topic": topic, "note": note, "threshold": self._threshold}
        shared |= {"start": self._before + 1, "step": 1, "first": self._first, "last": self._last}
        return [
            shared | {"column": name, "alarms": list(self._alarms[k]), "series": _columns(whole, 3 * k)}
            for k, name in enumerate(self._names)
        ]


def _columns(view: dict[str, Any], first: int) -> dict[str, Any]:
    return {key: value[first : first + 3] if isinstance(value, list) else value for key, value in view.items()}


def _output_names(node: Node) -> tuple[str, ...]:
    given = node.planned.input_formats[0]
    return (given.names or tuple(str(k + 1) for k in range(given.channels)))[node.stage.params.inputs :]


class Prediction(Probe):
    """Of a `predictor`. Under a wildcard it follows the first topics to report, as many as there are charts for."""

    def __init__(self, node: Node) -> None:
        given = node.planned.input_formats[0]
        self._names, self._threshold = _output_names(node), node.stage.params.alarm_score
        self._times = follow(timestamps_of(given.extras, given.rate), given.latency)
        self._topics = StreamFollower(given.extras, self._times) if given.interleaved else None
        self._before = {key[1:]: alarms.rows for key, (_, alarms) in node.stage.streams.items()}  # type: ignore[attr-defined]
        self._tracks: dict[str, Track] = {}
        self._left_out = False

    def see(self, block: Array) -> None:
        picked = block.reshape(len(block), len(self._names), -1)[..., [0, 1, 3]]
        if self._topics:
            for topic, _, rows, stamps in self._topics.groups(picked):
                self._add(topic, stamps, picked[rows])
        else:
            self._add("", *self._times.rows(picked))

    def _add(self, topic: str, stamps: list[str], rows: Array) -> None:
        if topic not in self._tracks:
            if len(self._tracks) * len(self._names) >= MAX_CHARTS:
                self._left_out = True
                return
            self._tracks[topic] = Track(self._names, self._threshold, self._before.get(topic, 0))
        self._tracks[topic].add(rows, stamps)

    def view(self) -> list[dict[str, Any]]:
        note = f"Only the first {len(self._tracks)} topics are drawn." if self._left_out else ""
        return [chart for topic, track in self._tracks.items() for chart in track.view(self.node.name, topic, note)]


def _unscored(measured: Array, predicted: Array) -> Array:
    return np.stack([measured, predicted, np.full_like(measured, np.nan)], axis=2)


class Simulation(Probe):
    """Of a `sensor_identifier`."""

    def __init__(self, node: Node) -> None:
        self._names, self._inputs = _output_names(node), node.stage.params.inputs
        self._track = Track(self._names, rows_before=node.position)

    def attach(self, node: Node, nodes: dict[str, Node]) -> None:
        super().attach(node, nodes)
        self._given = copy_of_input(node, 0, nodes)

    def see(self, block: Array) -> None:
        measured = self._given.take(len(block))[:, self._inputs :]
        self._track.add(_unscored(measured, measured - block))

    def view(self) -> list[dict[str, Any]]:
        node = self.node
        if node.stage.params.interim or node.model is None:
            return self._track.view(node.name, note="Simulated from the inputs, by the model of the rows before.")
        from streamflow.lti.sensors.running import RunningModel

        inputs, measured = np.hsplit(node.stage.stretch, [self._inputs])  # type: ignore[attr-defined]
        lead, predicted, track = max(1, len(inputs) // 10), np.full_like(measured, np.nan), Track(self._names)
        predicted[lead:] = RunningModel(node.model, inputs[:lead], measured[:lead]).simulate(inputs[lead:])
        track.add(_unscored(measured, predicted))
        note = "Simulated from the inputs, on the rows that the model was fitted to. The first tenth sets its state."
        return track.view(node.name, note=note)
