"""Follows a run from outside, through any reloads."""

from collections.abc import Callable, Mapping
from typing import Any

from streamflow.runtime.node import Node
from streamflow.runtime.run import Run, follow_nodes, waits_for_rows
from streamflow.stages.alarms.watch import Watch as WatchStage
from streamflow.stages.identification.sensor_identifier import SensorIdentifier
from streamflow.stages.identification.tib_identifier import TibIdentifier
from streamflow.stages.prediction.predictor import PredictorStage
from streamflow.views.alarms import Alarming
from streamflow.views.probes import Level, Probe, Residual, is_audio
from streamflow.views.sensors import Prediction, Simulation
from streamflow.views.series import ModelHistory
from streamflow.views.subjects import Subject, publishers, subjects_of

_PROBES: dict[type, Callable[[Node], Probe]] = {
    TibIdentifier: Residual,
    PredictorStage: Prediction,
    SensorIdentifier: Simulation,
    WatchStage: Alarming,
}


class Watch:
    """Make it before the first block, and ask it only between blocks or after the last."""

    def __init__(self, run: Run) -> None:
        self.nodes: dict[str, Node] = {}
        self._probes: dict[str, Probe] = {}
        self._histories: dict[str, ModelHistory] = {}
        follow_nodes(run, self._attach)
        run.observe(self._note_models)

    def _attach(self, nodes: dict[str, Node]) -> None:
        kept = {name for name, node in nodes.items() if name in self.nodes and self.nodes[name].stage is node.stage}
        self.nodes, self._publishers = nodes, publishers(nodes)
        self._probes = {
            name: self._probes[name] if name in kept else _PROBES[type(node.stage)](node)
            for name, node in nodes.items()
            if type(node.stage) in _PROBES
        }
        for name, probe in self._probes.items():
            probe.attach(nodes[name], nodes)
        self._histories = {name: self._histories[name] if name in kept else ModelHistory() for name in nodes}

    def _note_models(self, _: Run) -> None:
        for node in self._publishers:
            if node.model is not None:
                self._histories[node.name].add(node.position, node.model)

    def charts(self) -> list[dict[str, Any]]:
        return [chart for probe in self._probes.values() for chart in probe.view()]

    def sensors(self) -> dict[str, list[Any]]:
        """The status of every watched sensor, by its node."""
        return {name: probe.statuses() for name, probe in self._probes.items() if isinstance(probe, Alarming)}

    def subjects(self) -> list[Subject]:
        return subjects_of(self.nodes, self._histories)


class NodeStates:
    """The rows of the table of nodes. The report and the monitor each have their own, as asking resets the levels."""

    def __init__(self, run: Run) -> None:
        follow_nodes(run, self._attach)

    def _attach(self, nodes: dict[str, Node]) -> None:
        self._nodes = nodes
        self._levels = {name: Level(node) for name, node in nodes.items() if is_audio(node.planned.format)}

    def take(self, summary: Mapping[str, Any]) -> list[dict[str, Any]]:
        """In running order. Levels are those since the last call."""
        return [
            {
                "name": name,
                "type": type(node.stage).__module__.rpartition(".")[2],
                "inputs": node.planned.inputs,
                "model_from": node.planned.model_from,
                "closes_loop": node.planned.closes_loop,
                "level": self._levels[name].take() if name in self._levels else None,
                "busy_s": None if waits_for_rows(node) else summary["nodes"][name]["busy_s"],
                "switches": _switches(node, summary["nodes"][name]),
            }
            for name, node in self._nodes.items()
        ]


def _switches(node: Node, figures: Mapping[str, Any]) -> dict[str, bool | None]:
    """The commands that have buttons, each with whether it is on, or None for one that just happens."""
    if isinstance(node.stage, TibIdentifier):
        return {"freeze": node.stage.trackers[0].frozen, "refresh_now": None}
    return {"bypass": figures.get("state") == "bypassed"} if hasattr(node.stage, "bypass") else {}
