"""The exact inverse as a node runs it: the plain signal until there is a model, and fades between the two."""

from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.errors import InputError
from streamflow.lti.bands import plain_routing
from streamflow.lti.channel import ChannelModel
from streamflow.lti.systems import Fir
from streamflow.lti.trajectory import Trajectory
from streamflow.stages.buffers.blocks import crossfade, zero_non_finite
from streamflow.stages.buffers.delay_line import DelayLine
from streamflow.stages.inversion.exact.recovering import ExactInverse
from streamflow.stages.trajectories.terms import Terms
from streamflow.storable import storable


@storable(
    "switched_inverse",
    "latency fade snr_db line routing exact position swaps failures failure faded bypassed inverting",
)
class SwitchedInverse:
    def __init__(self, inputs: int, outputs: int, latency: int, fade: int, snr_db: float | None) -> None:
        self.latency, self.fade, self.snr_db = latency, max(1, fade), snr_db
        self.line, self.routing = DelayLine(latency, outputs), plain_routing(inputs, outputs)
        self.exact: ExactInverse | None = None
        self.position = self.swaps = self.failures = 0
        self.failure: str | None = None
        self.faded = 0
        """From 0 for the plain signal to `fade` for the inverse."""
        self.bypassed = self.inverting = False
        unit = ChannelModel(Fir([1.0]))
        ExactInverse(Terms(unit, None), unit, 0, 0).process(np.zeros((1, 1)))  # loads the kernels

    def begin(self, model: ChannelModel, reference: ChannelModel) -> None:
        """The first model is also run over the frames that have come in and not yet gone out."""
        held = min(self.latency, self.position)
        self.exact = ExactInverse(Terms(reference, self.snr_db), model, self.position - held, self.latency)
        self.exact.process(np.roll(self.line.ring, -self.line.oldest, axis=0)[self.latency - held :])
        self.inverting = True

    def offer(self, model: ChannelModel) -> None:
        """Use this model from the next frame on. One that cannot be used is counted, and the one before it stays."""
        try:
            if self.latency < model.delay:
                raise InputError(f"the look-ahead must cover the model's delay of {model.delay} frames")
            if self.exact is None:
                self.begin(model, model)
            else:
                self.exact.use(model)
        except InputError as error:
            self.failures, self.failure = self.failures + 1, str(error)
        else:
            self.inverting, self.swaps = True, self.swaps + 1

    def withdraw(self) -> None:
        """Fade to the plain signal until another model is offered."""
        self.inverting = False

    def bypass(self, bypassed: bool) -> None:
        self.bypassed = bypassed

    def process(self, block: Array, trajectory: Trajectory | None = None) -> Array:
        """Recovery has no use for the `trajectory`: the models that it needs have all been offered."""
        return self._mixed(self.line.process(block), self.exact.process(block) if self.exact else None)

    def flush(self, trajectory: Trajectory | None = None) -> Array:
        return self._mixed(self.line.process(np.zeros_like(self.line.ring)), self.exact.flush() if self.exact else None)

    def summary(self) -> dict[str, Any]:
        counts = {
            key: getattr(self.exact.smoother, key) if self.exact else 0
            for key in ("still_frames", "approximate_handovers")
        }
        return {"method": "exact", **counts}

    def _mixed(self, delayed: Array, inverted: Array | None) -> Array:
        wanted, frames, fade = self.inverting and not self.bypassed, len(delayed), self.fade
        if not self.position:
            self.faded = fade * wanted
        faded, self.position = self.faded, self.position + frames
        self.faded = min(fade, faded + frames) if wanted else max(0, faded - frames)
        if inverted is not None and wanted and faded == fade:
            return inverted
        plain = zero_non_finite(delayed)[0] @ self.routing.T
        if inverted is None:
            return plain
        return crossfade(plain, inverted, faded, fade) if wanted else crossfade(inverted, plain, fade - faded, fade)
