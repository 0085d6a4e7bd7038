"""A graph before it is checked: its plain values, and where each was written."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from streamflow.errors import InputError, Problem, suggest
from streamflow.runtime import yaml_text
from streamflow.runtime.yaml_text import Lines, Where


@dataclass
class Description:
    document: dict[str, Any]
    folder: Path
    source: str = ""
    lines: Lines = field(default_factory=dict)
    file: Path | None = None
    overridden: set[Where] = field(default_factory=set)
    labels: dict[Where, str] = field(default_factory=dict)
    """What to call a value that a command wrote for the user: the flag that it came from."""

    @property
    def nodes(self) -> dict[str, Any]:
        """The nodes, or those that have the right shape."""
        nodes = self.document.get("nodes")
        if not isinstance(nodes, dict):
            return {}
        well_formed = {name: node for name, node in nodes.items() if isinstance(node, dict)}
        return nodes if len(well_formed) == len(nodes) else well_formed

    def override(self, key: str, value: Any) -> None:
        """Change `node.key`, or a key of the graph itself. None removes a node's key."""
        name, _, parameter = key.rpartition(".")
        document, nodes = self.document, self.nodes
        if not name:
            document[key] = value
        elif name in nodes:
            nodes[name] = nodes[name] | {parameter: value}  # a new mapping: an alias may share the old one
            if value is None:
                del nodes[name][parameter]
        else:
            raise InputError(f"cannot set {key}: there is no node '{name}'. {suggest(name, nodes)}")
        self.overridden.add(("nodes", name, parameter) if name else (key,))

    def to_yaml(self) -> str:
        for name, node in self.nodes.items():
            if isinstance(node.get("type"), type):
                raise InputError(f"node '{name}' is given as a class: name it by an entry point to write it as YAML")
        return yaml_text.dump(self.document)

    def line(self, where: Where) -> int:
        """The line of a value, or of the nearest one around it; 0 if it was not read from text."""
        return next((self.lines[where[:k]] for k in range(len(where), -1, -1) if where[:k] in self.lines), 0)

    def problem(self, where: Where, message: str, suggestion: str = "") -> Problem:
        if where[:3] in self.labels:
            return Problem(message, self.labels[where[:3]], suggestion)
        name = ".".join(map(str, where[1:3] if where[:1] == ("nodes",) and len(where) > 1 else where[:2]))
        if where[:3] in self.overridden:
            return Problem(message, f"set {name}", suggestion)
        line = self.line(where)
        return Problem(message, ": ".join(filter(None, [f"{self.source}:{line}" if line else "", name])), suggestion)


class Described(Protocol):
    """A `Graph`, as far as a run needs to know it."""

    description: Description
