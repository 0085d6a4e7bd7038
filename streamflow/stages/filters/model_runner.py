"""Runs the latest model of a channel on a signal."""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.tib import predict_rows, run_states
from streamflow.lti.channel import ChannelModel
from streamflow.lti.systems import Fir, StateSpace
from streamflow.lti.tib.basis import TibBasis, to_tib
from streamflow.stages.buffers.history import History
from streamflow.stages.filters.convolver import Convolver, PartitionedFilter
from streamflow.storable import storable

_CHUNK_FRAMES = 512  # run at once, so that their states stay in the cache
_WARM_UP_FRAMES = 1 << 18  # kept for warming up a new model, besides its delay: over 5 s at 48 kHz


@storable("model_runner", "outputs past model convolver basis state coefficients")
class ModelRunner:
    """A new model takes over at once, with the state that it would have had. The first starts at rest."""

    def __init__(self, inputs: int, outputs: int, longest_delay: int) -> None:
        self.past, self.outputs = History(_WARM_UP_FRAMES + longest_delay, inputs, _CHUNK_FRAMES), outputs
        self.model: ChannelModel | None = None
        self.convolver: Convolver | None = None
        self.basis: TibBasis | None = None
        self.state, self.coefficients = np.zeros(0), np.zeros((0, 0))

    def use(self, model: ChannelModel) -> None:
        before, system, self.model = self.model, model.system, model
        same_input = before and before.delay == model.delay and np.array_equal(before.input_offset, model.input_offset)
        if isinstance(system, Fir):
            response, self.basis = PartitionedFilter(system.taps), None
            if same_input and self.convolver and self.convolver.response.length >= response.length:
                self.convolver = self.convolver.with_filter(response)
            else:
                self.convolver = Convolver(response)
                self._warm(model, response.length)
        elif same_input and self.basis and _on_basis(system, self.basis):
            self.coefficients = np.hstack([system.c, system.d])
        else:
            self.basis, system = to_tib(system)
            self.convolver, self.coefficients = None, np.hstack([system.c, system.d])
            self.state = np.zeros(2 * (len(self.basis.sections) + model.inputs))
            self._warm(model, len(model.taps(_WARM_UP_FRAMES)) + system.order if self.past.end else 0)

    def _warm(self, model: ChannelModel, frames: int) -> None:
        stop = self.past.end
        for start in range(max(0, stop - min(frames, _WARM_UP_FRAMES)), stop, _CHUNK_FRAMES):
            self._run(model, start, min(stop, start + _CHUNK_FRAMES))

    def _run(self, model: ChannelModel, start: int, stop: int) -> Array:
        inputs = self.past.read(start - model.delay, stop - model.delay) - model.input_offset
        inputs[: max(0, model.delay - start)] = 0
        if self.convolver is not None:
            return self.convolver.process(inputs) + model.output_offset
        rows, out = np.empty((len(inputs), self.coefficients.shape[1])), np.empty((len(inputs), self.outputs))
        run_states(self.basis.sections, self.state, inputs, rows)  # type: ignore[union-attr]
        predict_rows(rows, self.coefficients, out, 0.0, 0.0, out)
        return out + model.output_offset

    def process(self, block: Array) -> Array:
        out, done = np.zeros((len(block), self.outputs)), 0
        while done < len(block):
            start = self.past.end
            frames = min(len(block) - done, _CHUNK_FRAMES - start % _CHUNK_FRAMES)
            self.past.extend(frames)[:] = block[done : done + frames]
            if self.model is not None:
                out[done : done + frames] = self._run(self.model, start, start + frames)
            done += frames
        return out


def _on_basis(system: StateSpace, basis: TibBasis) -> bool:
    return np.array_equal(system.a, basis.a) and np.array_equal(system.b, basis.b)
