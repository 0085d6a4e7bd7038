"""A graph before it is checked: its plain values, and where each was written."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from streamflow.errors import Problem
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
