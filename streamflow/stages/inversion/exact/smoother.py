"""The least-squares input of a channel whose model may change at any frame, given its output so far.

The forward recursion is the outer-inner factorization of `[T, noise]` in square-root form: Dewilde and van der Veen,
"Inner-outer factorization and the inversion of locally finite systems of equations". It applies the outer factor's
inverse as it goes. The backward sweep applies the adjoint of the inner factor, which is anticausal, so no step
inverts a zero, on whichever side of the circle it lies.

Every model acts on all the input so far. So when one comes with another structure, its states are added to the
stretches that they remember, and the recursion over those is repeated.
"""

import numpy as np

from streamflow.arrays import Array
from streamflow.stages.inversion.exact.stretch import Stretch
from streamflow.stages.trajectories.layout import Layout, Structure, extent
from streamflow.stages.trajectories.limits import (
    KEPT_GAINS_BYTES,
    MAX_BASES,
    MAX_JOINT_STATES,
    MAX_WARM_UP_FRAMES,
    STRETCH_FRAMES,
)
from streamflow.storable import storable

_MAX_STRETCHES = 256  # kept for warm-ups, which bounds the memory: every change of structure ends one


@storable(
    "moving_smoother",
    "position origin structure readout last_readout stretches needed_from last_observed "
    "first_with_gains still_frames approximate_handovers",
)
class Smoother:
    """Minimises `|outputs - T u|^2 + |u|^2` over the frames from `start` on."""

    def __init__(self, start: int, structure: Structure, readout: Array) -> None:
        self.position = self.origin = start
        self.structure, self.readout, self.last_readout = structure, readout, readout
        self.stretches: list[Stretch] = []
        self.needed_from = 0
        """No input before this frame will be asked for again."""
        self.last_observed = -1
        """The latest frame of input that any output has depended on."""
        self.first_with_gains = 0
        """The stretches before this one have given up their gains."""
        self.still_frames = self.approximate_handovers = 0

    def rebuild(self) -> None:
        """Find the gains again. A first stretch whose predecessor is gone lies before every later sweep."""
        stretches = self.stretches
        for k in range(self.first_with_gains, len(stretches)):
            if not stretches[k].gains.size and (k or stretches[k].start == self.origin):
                stretches[k].repeat(stretches[k - 1] if k else None)

    def use(self, structure: Structure, readout: Array) -> None:
        """From the next frame on, the outputs are `readout` times what the structure reads."""
        self.structure, self.readout = structure, readout

    def feed(self, outputs: Array) -> None:
        while len(outputs):
            stretch = self._open_stretch()
            frames = min(len(outputs), stretch.start + STRETCH_FRAMES - self.position)
            stretch.extend(outputs[:frames])
            self.position, outputs = self.position + frames, outputs[frames:]
            self.last_observed = max(self.last_observed, self.position - 1 - self.structure.delay)
            self.still_frames += 0 if stretch.time_varying else frames

    def _open_stretch(self) -> Stretch:
        stretches, former, self.last_readout = self.stretches, self.last_readout, self.readout
        last = stretches[-1] if stretches else None
        alike = last is not None and last.structure.key == self.structure.key
        changed = not alike or (former is not self.readout and former.tobytes() != self.readout.tobytes())
        if last is not None:
            if alike and last.stop - last.start < STRETCH_FRAMES and (last.time_varying or not changed):
                if changed:
                    last.use(self.readout)
                return last
            last.close()
            if not alike:
                self._warm_up()
        layout = self._next_layout(last)
        steady = last is not None and not changed and last.layout.key == layout.key and len(stretches) > 1
        stretch = Stretch(self.position, self.structure, layout, self.readout)
        stretch.begin(last, steady and stretches[-1].has_settled(stretches[-2]))
        stretches.append(stretch)
        self._discard_old()
        return stretch

    def _next_layout(self, last: Stretch | None) -> Layout:
        """After the delay has grown, the inputs that were observed once stay in z until they are observed again."""
        structure = self.structure
        delay = (
            min(structure.delay, self.position - 1 - self.last_observed) if self.last_observed >= 0 else structure.delay
        )
        if extent([structure], delay)[1] > MAX_JOINT_STATES:
            delay = structure.delay
        if last is not None and last.layout.delay == delay and list(last.layout.banks) == [structure.key]:
            return last.layout
        return Layout([structure], delay)

    def _warm_up(self) -> None:
        """Carry the new structure's states through the frames that they remember, or as far back as there is room."""
        structure, stretches = self.structure, self.stretches
        oldest_input, first = max(0, self.position - structure.delay - structure.memory), len(stretches)
        widened: dict[str, Layout] = {}
        reached = False
        for k in range(len(stretches) - 1, -1 if stretches[0].start == self.origin else 0, -1):
            layout = stretches[k].layout
            if structure.key not in layout.banks:
                joint, delay = [*_needed(stretches[k], structure), structure], min(layout.delay, structure.delay)
                if (
                    extent(joint, delay)[1] > MAX_JOINT_STATES
                    or sum(len(each.a) > 0 for each in joint) > MAX_BASES
                    or stretches[k].stop < self.position - MAX_WARM_UP_FRAMES
                ):
                    break
                name = layout.key + stretches[k].structure.key
                layout = widened[name] = widened.get(name) or Layout(joint, delay)
                stretches[k].widen(layout)
                first = k
            if reached := stretches[k].start - layout.delay <= oldest_input:
                break
        self.approximate_handovers += not reached
        for k in range(first, len(stretches)):
            stretches[k].repeat(stretches[k - 1] if k else None)
        self.first_with_gains = min(self.first_with_gains, first)

    def _discard_old(self) -> None:
        """Drop the stretches that neither a sweep nor a warm-up can reach, and the gains that are too many."""
        stretches = self.stretches
        while len(stretches) > 3 and stretches[1].stop < self.needed_from:
            if stretches[1].stop >= self.position - MAX_WARM_UP_FRAMES and len(stretches) <= _MAX_STRETCHES:
                break
            del stretches[0]
            self.first_with_gains = max(0, self.first_with_gains - 1)
        kept_from = max(self.needed_from, self.position - KEPT_GAINS_BYTES // stretches[-1].readouts[0].nbytes)
        while self.first_with_gains < len(stretches) - 2 and stretches[self.first_with_gains].stop <= kept_from:
            stretches[self.first_with_gains].forget_gains()
            self.first_with_gains += 1

    def inputs(self, first: int, stop: int) -> Array:
        """The estimates of these frames from all that has been fed. Earlier frames cannot be asked for afterwards."""
        stretches, self.needed_from = self.stretches, stop
        out, top = np.zeros((stop - first, self.structure.b.shape[1])), stop

        def write(frame: int, estimates: Array) -> int:
            """Where the delay grew, a frame was fresh twice. The later estimate is the one that was observed."""
            low, high = max(frame, first), min(frame + len(estimates), top)
            if low < high:
                out[low - first : high - first] = estimates[low - frame : high - frame]
            return min(top, frame)

        adjoint = np.zeros((2, stretches[-1].layout.width if stretches else 0))
        for k in range(len(stretches) - 1, -1, -1):
            stretch, before = stretches[k], stretches[k - 1] if k else None
            layout = stretch.layout
            frame = max(stretch.start, first + layout.delay)
            if frame < stretch.stop:
                if not stretch.gains.size:
                    stretch.repeat(before)
                top = write(frame - layout.delay, stretch.sweep(adjoint, frame))
                if k < self.first_with_gains:
                    stretch.forget_gains()
            if frame > stretch.start or top <= first:
                break
            if stretch.carry is not None:
                fresh = layout.line if before is None else min(layout.line, before.layout.delay - layout.delay + 1)
                if fresh > 1:
                    line = adjoint[0, : fresh * layout.inputs].reshape(fresh, -1)
                    top = write(stretch.start - layout.delay - fresh + 1, line[::-1])
                if before is not None:
                    adjoint, later = np.zeros((2, before.layout.width)), adjoint
                    adjoint[0, : before.layout.size] = later[0, : layout.size] @ stretch.carry
        return out


def _needed(stretch: Stretch, coming: Structure) -> list[Structure]:
    """A stretch's structures, less any other's FIR that the coming one spans: their list must not grow without end."""
    return [
        each
        for each in stretch.layout.structures
        if len(each.a) or each.key == stretch.structure.key or each.delay + each.taps > coming.delay + coming.taps
    ]
