"""A graph that has been checked: its settings, and its stages in running order with their formats."""

from dataclasses import dataclass, field
from typing import Any

from pydantic import Field

from streamflow.runtime.description import Description
from streamflow.stages.contract import Format, ModelFormat, Params, Stage, WritePath

MAX_NODES = 1000


class GraphParams(Params):
    """The keys at the top of a graph."""

    block_size: int = Field(1024, ge=1, le=1 << 24)
    """The most frames that a stage gets at once. It changes speed and latency, never the result."""
    checkpoint: WritePath | None = None
    """A file that keeps the state of the whole graph. If it exists, the run goes on from it."""
    checkpoint_every_s: float = Field(5.0, ge=0, le=86_400)
    """Seconds by the clock between checkpoints. If every source is an `mqtt_in`, the default is an hour."""
    nodes: dict[str, Any] = Field(min_length=1, max_length=MAX_NODES)
    """The nodes by name, each a mapping with a `type` and that type's keys."""


@dataclass
class PlannedNode:
    name: str
    stage: Stage[Any]
    inputs: list[str]
    model_from: str | None
    closes_loop: bool
    input_formats: list[Format] = field(default_factory=list)
    format: Format | None = None
    publishes: ModelFormat | None = None
    latency: int = 0
    """Of the inputs, once they are aligned."""


@dataclass
class Plan:
    settings: GraphParams
    nodes: dict[str, PlannedNode]
    description: Description

    @property
    def is_live(self) -> bool:
        return any(node.stage.is_live for node in self.nodes.values())
