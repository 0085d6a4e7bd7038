"""Node `array_out`."""

import numpy as np

from streamflow.arrays import Array
from streamflow.stages.contract import FilterParams, Format, Stage


class ArrayOutParams(FilterParams):
    align: bool = False
    """Drop the leading frames that the graph's latency added, so the signal lines up with the sources."""


class ArrayOut(Stage[ArrayOutParams]):
    """A signal for Python: it is returned by `run.push`, or in `result.outputs`."""

    Params = ArrayOutParams
    state_names = ("skip",)

    def plan(self, inputs: list[Format]) -> None:
        self._blocks = [np.zeros((0, inputs[0].channels))]
        self.skip = inputs[0].latency if self.params.align else 0

    def process(self, *blocks: Array) -> None:
        self._blocks.append(blocks[0][self.skip :])
        self.skip = max(0, self.skip - len(blocks[0]))

    def take(self) -> Array:
        out = np.concatenate(self._blocks)
        del self._blocks[1:]
        return out
