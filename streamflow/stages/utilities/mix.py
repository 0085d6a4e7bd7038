"""Node `mix`."""

from dataclasses import replace

from pydantic import Field

from streamflow.arrays import Array
from streamflow.stages.contract import Format, ParamError, Params, Signals, Stage


class MixParams(Params):
    in_: Signals = Field(alias="in", min_length=1)
    """A list of the nodes to add. They have equally many channels, but a mono one goes to all."""
    weights: list[float] | None = None
    """A factor for each, by default 1; use -1 to subtract."""


class Mix(Stage[MixParams]):
    """Adds signals, aligned for their latencies. It lasts as long as the longest."""

    Params = MixParams

    def plan(self, inputs: list[Format]) -> Format:
        self._weights = self.params.weights or [1.0] * len(inputs)
        if len(self._weights) != len(inputs):
            raise ParamError("weights", f"{len(self._weights)} weight(s) for {len(inputs)} input(s)", "Give one each.")
        widest = max(inputs, key=lambda given: given.channels)
        for name, given in zip(self.params.in_, inputs, strict=True):
            if given.channels not in (1, widest.channels):
                message = f"'{name}' has {given.channels} channels but another input has {widest.channels}"
                raise ParamError("in", message, "Match them with a select node.")
        lengths = [given.frames for given in inputs]
        return replace(widest, frames=None if None in lengths else max(filter(None, lengths), default=0))

    def process(self, *blocks: Array) -> Array:
        total = self._weights[0] * blocks[0]
        for weight, block in zip(self._weights[1:], blocks[1:], strict=True):
            total = total + weight * block
        return total
