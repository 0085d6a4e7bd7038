"""Node `convolve`."""

from dataclasses import replace

import numpy as np

from streamflow.arrays import Array
from streamflow.stages.contract import Context, FilterParams, Format, ReadPath, Stage
from streamflow.stages.filters.responses import response_matrix


class ConvolveParams(FilterParams):
    path: ReadPath | list[ReadPath]
    """An audio file with one response for all channels or one for each (a mono signal goes through them all); or a
    list with one file for each input channel, whose channels are the outputs. Another rate is resampled."""
    tail: bool = False
    """Let the response ring out after the input ends."""


class Convolve(Stage[ConvolveParams]):
    """Filters by an impulse response, with no delay of its own."""

    Params = ConvolveParams
    state_names = ("convolver",)

    def plan(self, inputs: list[Format]) -> Format:
        self._taps, self.latency = response_matrix("path", self.params.path, inputs[0])
        self._tail = len(self._taps) - 1 if self.params.tail else self.latency
        return replace(inputs[0], channels=self._taps.shape[1], names=())

    def prepare(self, context: Context) -> None:
        from streamflow.stages.filters.convolver import Convolver, PartitionedFilter

        self.convolver = Convolver(PartitionedFilter(self._taps))

    def process(self, *blocks: Array) -> Array:
        return self.convolver.process(blocks[0])

    def flush(self) -> Array:
        return self.convolver.process(np.zeros((self._tail, self._taps.shape[2])))
