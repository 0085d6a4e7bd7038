"""Running lattices: coefficients laid out for the kernels, with their state."""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.lattice import lattice_abreast, lattice_moving, lattice_skewed
from streamflow.kernels.simd import LANES
from streamflow.lti.forms import Lattice
from streamflow.stages.filters.recursive.lanes import aligned, in_every_lane, widened
from streamflow.storable import storable


@storable("lattice_runner", "end_tap table state", abreast="across_channels", spoilt="non_finite")
class LatticeRunner:
    """One lattice with one input and one output, on every channel."""

    structure = "lattice"
    non_finite = 0

    def __init__(self, lattice: Lattice, channels: int) -> None:
        order, self.end_tap = lattice.order, float(lattice.taps[0, 0])
        rows = np.column_stack([lattice.sines, lattice.cosines, lattice.taps[0, 1:]])[::-1]
        bundles, run = -(-channels // LANES), max(2, -(-order // LANES))
        self.across_channels = bundles * order <= channels * (run + 2)
        """Whether SIMD lanes hold channels, and not runs of sections: whichever takes fewer steps."""
        if self.across_channels:
            self.table, self.state = in_every_lane(rows), aligned(np.zeros((bundles, order + 1, LANES)))
        else:
            rows = np.vstack([np.tile([0.0, 1, 0], (LANES * run - order, 1)), rows])  # these only pass it on
            self.table = aligned(rows.reshape(LANES, run, 3).transpose(1, 2, 0))
            self.state = aligned(np.zeros((channels, run + 1, LANES)))

    def process(self, block: Array) -> Array:
        if self.across_channels:
            out = widened(block, len(self.state) * LANES)
            self.non_finite += lattice_abreast(self.table, self.end_tap, self.state, out)
            return np.ascontiguousarray(out[:, : block.shape[1]])
        out = block.copy()
        self.non_finite += lattice_skewed(self.table, self.end_tap, self.state, out)
        return out


@storable("moving_lattice_runner", "target turns taps moving state", spoilt="non_finite")
class MovingLatticeRunner:
    """Any lattice. Its angles can move at every sample: each step is a rotation still, so the state gains no energy."""

    structure = "lattice"
    non_finite = 0

    def __init__(self, lattice: Lattice, channels: int) -> None:
        self.state = np.zeros((channels // lattice.inputs, lattice.order + lattice.inputs))
        self.target = lattice
        self._arrive()

    def _arrive(self) -> None:
        target, self.moving = self.target, 0
        self.turns = np.stack([target.sines, target.cosines, 0 * target.sines, 0 * target.sines + 1], axis=-1)
        self.taps = np.stack([target.taps, 0 * target.taps])

    def glide_to(self, lattice: Lattice, frames: int) -> None:
        """Move in equal steps from the present coefficients to those of a lattice of the same size."""
        here = self.turns[..., 1] + 1j * self.turns[..., 0]
        here /= np.abs(here)  # or rounding would build up over glides that never arrive
        step = np.angle((lattice.cosines + 1j * lattice.sines) / here) / frames
        self.turns = np.stack([here.imag, here.real, np.sin(step), np.cos(step)], axis=-1)
        self.taps[1] = (lattice.taps - self.taps[0]) / frames
        self.target, self.moving = lattice, frames

    def process(self, block: Array) -> Array:
        if 0 < self.moving < len(block):
            cut = self.moving
            return np.concatenate([self.process(block[:cut]), self.process(block[cut:])])
        out = np.empty((len(block), len(self.state) * self.target.outputs))
        self.non_finite += lattice_moving(self.turns, self.taps, self.moving > 0, self.state, block.copy(), out)
        if self.moving:
            self.moving -= len(block)
            if not self.moving:
                self._arrive()
        return out
