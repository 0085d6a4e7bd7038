"""The forward recursion over a stretch of frames with one layout, and what the backward sweep needs of it."""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.simd import aligned_zeros
from streamflow.kernels.smoothing import filter_forward, sweep_backward
from streamflow.stages.trajectories.layout import Layout, Structure
from streamflow.stages.trajectories.limits import STRETCH_FRAMES
from streamflow.storable import storable

_STEADY_TOLERANCE = 1e-10  # the change over a stretch, of the gains against their size and of the covariance


@storable(
    "moving_stretch",
    "start stop structure layout readouts models model_indices outputs innovations variances "
    "mean root time_varying carry",
    gains="stationary_gains",
)
class Stretch:
    """Up to `STRETCH_FRAMES` frames whose models share a structure.

    `mean` and `root` are the state's estimate and the square root of its covariance, after the last of those frames.
    """

    def __init__(self, start: int, structure: Structure, layout: Layout, readout: Array) -> None:
        self.start = self.stop = start
        self.structure, self.layout, self.places = structure, layout, layout.places(structure)
        self.readouts, self.models = np.zeros((4, len(readout), layout.width)), 0
        self.model_indices, self.outputs = np.zeros(STRETCH_FRAMES, np.int32), np.zeros((STRETCH_FRAMES, len(readout)))
        self.innovations, self.variances = np.zeros_like(self.outputs), np.ones(len(readout))
        self.mean = self.root = self.gains = np.zeros(0)
        self.time_varying = True
        self.carry: Array | None = None
        """From the z of the stretch before to this one's, if their layouts differ."""
        self.use(readout)

    @property
    def stationary_gains(self) -> Array:
        """None of those that vary: they are most of the memory, and `repeat` finds them again."""
        return np.zeros(0) if self.time_varying else self.gains

    @stationary_gains.setter
    def stationary_gains(self, values: Array) -> None:
        self.gains = values

    def rebuild(self) -> None:
        self.places = self.layout.places(self.structure)

    def use(self, readout: Array) -> None:
        """Read the next frames through these rows, one for each output."""
        if self.models == len(self.readouts):
            self.readouts = np.concatenate([self.readouts, np.zeros_like(self.readouts)])
        self.readouts[self.models][:, self.places] = readout
        self.models += 1

    def begin(self, before: "Stretch | None", steady: bool = False) -> None:
        """Take up the state in which another ended. If `steady`, its last Kalman gains serve throughout."""
        layout, self.time_varying, self.carry = self.layout, not steady, None
        self.mean = aligned_zeros(2, layout.width)
        if before is not None and steady:
            self.mean[0], self.root = before.mean[0], before.root
            self.gains, self.variances = before.gains[-1:].copy(), before.variances
            return
        self.root = aligned_zeros(layout.size + layout.inputs, layout.width)
        self.gains, self.variances = aligned_zeros(*self.outputs.shape, layout.width), np.ones_like(self.variances)
        if before is not None and before.layout.key == layout.key:
            self.mean[0], self.root[:] = before.mean[0], before.root
            return
        self.carry, fresh = layout.handover(before.layout if before else None, self.start)
        columns = fresh.T
        if before is not None:
            self.mean[0, : layout.size] = self.carry @ before.mean[0, : before.layout.size]
            columns = np.vstack([columns, before.root[:, : before.layout.size] @ self.carry.T])
        self.root[: layout.size, : layout.size] = np.linalg.qr(columns).R

    def extend(self, outputs: Array) -> None:
        span = slice(self.stop - self.start, self.stop - self.start + len(outputs))
        self.outputs[span], self.model_indices[span] = outputs, self.models - 1
        self.stop += len(outputs)
        self._filter(span)

    def _filter(self, span: slice) -> None:
        layout, gains = self.layout, self.gains[span] if self.time_varying else self.gains
        given = self.readouts, self.model_indices[span], self.outputs[span], layout.delay - self.start - span.start
        state = self.mean, self.root, gains, self.variances
        filter_forward(layout.update, layout.inputs, *given, *state, self.time_varying, self.innovations[span])

    def close(self) -> None:
        """Give back the room for frames and models that never came."""
        frames, self.readouts = self.stop - self.start, self.readouts[: self.models].copy()
        if frames < STRETCH_FRAMES:
            for name in ("model_indices", "outputs", "innovations", "gains"):
                setattr(self, name, getattr(self, name)[:frames].copy())

    def forget_gains(self) -> None:
        """They are most of the memory, and `repeat` finds them again."""
        if self.time_varying:
            self.gains = np.zeros(0)

    def widen(self, layout: Layout) -> None:
        """Change to a layout that holds more. `repeat` must follow."""
        readouts, places = np.zeros((*self.readouts.shape[:2], layout.width)), layout.places(self.structure)
        readouts[:, :, places] = self.readouts[:, :, self.places]
        self.layout, self.places, self.readouts = layout, places, readouts

    def repeat(self, before: "Stretch | None") -> None:
        self.begin(before)
        self._filter(slice(0, self.stop - self.start))

    def has_settled(self, before: "Stretch") -> bool:
        """Whether the recursion has reached the stationary solution of this stretch's one model."""
        if not self.time_varying:
            return True
        if self.models > 1 or self.stop - self.start < STRETCH_FRAMES or self.layout.key != before.layout.key:
            return False
        if self.start < self.layout.delay or np.abs(self.gains[-1] - self.gains[0]).max() > (
            _STEADY_TOLERANCE * np.abs(self.gains[0]).max()
        ):
            return False
        return bool(np.abs(self.root.T @ self.root - before.root.T @ before.root).max() <= _STEADY_TOLERANCE)

    def sweep(self, adjoint: Array, frame: int) -> Array:
        """Carry the adjoint back to `frame`. Returns the inputs that were fresh from there on."""
        span = slice(frame - self.start, self.stop - self.start)
        gains, estimates = (
            self.gains[span] if self.time_varying else self.gains,
            np.empty((self.stop - frame, self.layout.inputs)),
        )
        given = self.readouts, self.model_indices[span], gains, self.time_varying, self.innovations[span]
        sweep_backward(self.layout.transposed, *given, adjoint, estimates)
        return estimates
