"""A correction for a listening area as it runs: a short convolution, then biquads for each loudspeaker."""

import copy
from dataclasses import dataclass

import numpy as np

from streamflow.arrays import Array
from streamflow.lti.room.biquads import MAX_BIQUADS, PASS
from streamflow.stages.filters.convolver import Convolver, PartitionedFilter
from streamflow.stages.filters.recursive.cascades import BiquadRunner
from streamflow.storable import storable


@storable("cascaded_filter")
@dataclass(frozen=True)
class CascadedFilter:
    prefilter: PartitionedFilter
    sections: tuple[Array, ...] = ()
    """For each output of the prefilter, or none at all."""


def _runner(sos: Array) -> BiquadRunner:
    """Always of the same length, so that one kernel serves every design."""
    return BiquadRunner(np.vstack([sos, np.repeat(PASS, MAX_BIQUADS - len(sos), axis=0)]), 1)


@storable("cascaded_runner", "convolver cascades")
class CascadedRunner:
    """`capacity` is the longest prefilter that `with_filter` may be given later."""

    def __init__(self, first: CascadedFilter, capacity: int) -> None:
        self.convolver = Convolver(first.prefilter, capacity)
        self.cascades = [_runner(sos) for sos in first.sections]
        _runner(PASS).process(np.zeros((1, 1)))  # loads the kernel

    def with_filter(self, new: CascadedFilter) -> "CascadedRunner":
        """The biquads start at rest. What they lack is the ringing of earlier sound, which the fade-in covers."""
        other = copy.copy(self)
        other.convolver = self.convolver.with_filter(new.prefilter)
        other.cascades = [_runner(sos) for sos in new.sections]
        return other

    def process(self, block: Array) -> Array:
        out = self.convolver.process(block)
        for k, cascade in enumerate(self.cascades):
            out[:, k : k + 1] = cascade.process(out[:, k : k + 1])
        return out
