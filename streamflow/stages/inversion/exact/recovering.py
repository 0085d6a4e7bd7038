"""Runs the exact inverse on a stream: from models to the smoother's terms, and from its sweeps to frames out."""

import itertools

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.channel import ChannelModel
from streamflow.stages.buffers.blocks import zero_non_finite
from streamflow.stages.inversion.exact.pacing import paced
from streamflow.stages.inversion.exact.smoother import Smoother
from streamflow.stages.trajectories.terms import Terms
from streamflow.storable import storable

_SWEEPS = 8  # over each frame, so it gets at least seven eighths of the look-ahead


@storable("exact_inverse", "terms latency structure readout offset noise smoother ready")
class ExactInverse:
    """Gives the input `latency` frames late, from frame `start` on. Sweeps fall on frames that the models fix.

    A sample that is not finite counts as not heard.
    """

    def __init__(self, terms: Terms, first: ChannelModel, start: int, latency: int) -> None:
        self.terms, self.latency = terms, latency
        self.structure, self.readout, self.offset, self.noise = terms.of(first)
        self.smoother = Smoother(start, self.structure, self.readout)
        self.ready = np.zeros((0, first.inputs))
        """The estimates that come out next."""

    def use(self, model: ChannelModel) -> None:
        self.structure, self.readout, self.offset, self.noise = self.terms.of(model)
        self.smoother.use(self.structure, self.readout)

    def process(self, block: Array) -> Array:
        clean, missing = zero_non_finite(block)
        scaled = (clean - self.offset) / self.noise
        if not missing:
            return self._inverted(scaled)
        heard, parts = clean == block, []
        cuts = [0, *(1 + np.flatnonzero(np.any(heard[1:] != heard[:-1], axis=1))), len(block)]
        for start, stop in itertools.pairwise(cuts):
            self.smoother.use(self.structure, self.readout * heard[start, :, None])
            parts.append(self._inverted(scaled[start:stop]))
        self.smoother.use(self.structure, self.readout)
        return np.concatenate(parts)

    def _inverted(self, block: Array) -> Array:
        out, self.ready = paced(self.smoother, block, self.latency, self.ready, self._sweep)
        return out

    def _sweep(self, first: int) -> Array:
        hop = max(1, abs(self.latency - self.smoother.structure.delay) // _SWEEPS)
        return self._estimates(first, first + hop)

    def _estimates(self, first: int, stop: int) -> Array:
        return self.smoother.inputs(first, stop) * self.terms.units + self.terms.offset

    def flush(self) -> Array:
        """The last `latency` frames. Nothing is assumed of what the channel would have given next."""
        stop = self.smoother.position
        first = min(stop, max(self.smoother.origin, stop - self.latency + len(self.ready)))
        known = np.concatenate([self.ready, self._estimates(first, stop)])[: self.latency]
        return np.pad(known, ((self.latency - len(known), 0), (0, 0)))
