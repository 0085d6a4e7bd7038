"""A graph as the user describes it, in YAML or in Python."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from streamflow.errors import ConfigError, InputError, Problem
from streamflow.runtime import yaml_text
from streamflow.runtime.description import Description
from streamflow.runtime.planner import plan_graph
from streamflow.runtime.run import Result, Run
from streamflow.runtime.supervisor import Supervisor

if TYPE_CHECKING:
    from streamflow.stages import Stage


class Graph:
    """Named nodes and the edges between them. A graph holds no running state, so it can be run many times.

    `block_size` is the most frames a stage gets at once; it changes speed and latency, never the result.
    Relative paths are taken from `folder`.
    """

    def __init__(self, block_size: int = 1024, folder: str | os.PathLike[str] = "") -> None:
        self.description = Description({"block_size": block_size, "nodes": {}}, Path(folder))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Graph":
        """Read a YAML file. Paths in it are relative to that file."""
        file = Path(path)
        graph = cls.from_yaml(yaml_text.read_text(file), file.parent, str(file))
        graph.description.file = file
        return graph

    @classmethod
    def from_yaml(cls, text: str, folder: str | os.PathLike[str] = "", source: str = "graph") -> "Graph":
        """Read YAML text. `source` is its name in error messages."""
        document, lines = yaml_text.parse(text, source)
        if not isinstance(document, dict):
            example = "Start with 'nodes:' and give each node on an indented line, as name: {type: ...}."
            raise ConfigError([Problem("this is not a graph", f"{source}:1", example)])
        graph = cls()
        graph.description = Description(document, Path(folder), source, lines)
        return graph

    def add(self, name: str, type: "str | type[Stage[Any]]", /, **params: Any) -> str:
        """Add a node, with the keys it has in YAML (`in_` for `in`). Returns its name, to be used as an edge."""
        nodes = self.description.document.setdefault("nodes", {})
        if name in nodes:
            raise InputError(f"the graph has a node named '{name}' already")
        given = {key.removesuffix("_"): value for key, value in params.items() if value is not None}
        nodes[name] = {"type": type, **given}
        return name

    def set(self, key: str, value: Any) -> None:
        """Change `node.key`, or a key of the graph itself such as `block_size`. None removes a node's key."""
        self.description.override(key, value)

    def to_yaml(self) -> str:
        return self.description.to_yaml()

    def check(self) -> None:
        """Raise a `ConfigError` that lists everything wrong with the graph. Nothing is run or written."""
        plan_graph(self.description)

    def start(self, record: str | os.PathLike[str] | None = None) -> Run:
        """Check the graph and prepare its stages. Use the run as a context manager.

        For a graph with an audio device, `record` names a new folder that keeps what `streamflow replay` needs.
        """
        plan = plan_graph(self.description)
        if not plan.is_live and record is None:
            return Run(plan, Supervisor())
        from streamflow.runtime.live.supervisor import LiveSupervisor

        return Run(plan, LiveSupervisor(None if record is None else Path(record)))

    def run(self, inputs: Mapping[str, ArrayLike] | None = None) -> Result:
        """Run to the end. `inputs` holds the whole signal of each `array_in` node."""
        wanted = [name for name, node in self.description.nodes.items() if node.get("type") == "array_in"]
        if isinstance(inputs, Mapping | None) and (missing := [name for name in wanted if name not in (inputs or {})]):
            raise InputError(f"no signal was given for the array_in node '{missing[0]}'")
        with self.start() as run:
            return run.complete(inputs)
