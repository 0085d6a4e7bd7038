"""Node `system_in`."""

from typing import Any

import numpy as np
from pydantic import Field

from streamflow.arrays import Array
from streamflow.io.devices import rings
from streamflow.io.devices.rings import Takeover
from streamflow.io.devices.stream import DeviceStream
from streamflow.stages.contract import Format
from streamflow.stages.sources_and_sinks.devices.recording import RecordingParams, RecordingStage

_SETTLED_S = 2.0  # PipeWire's default can change back and forth before it settles
_STATES = {
    Takeover.READY: "not the default yet",
    Takeover.ACTIVE: "default output",
    Takeover.PASSED_OVER: "not the default",
    Takeover.SPEAKER_GONE: "waiting for the loudspeaker",
}


class SystemInParams(RecordingParams):
    device: str | None = Field(None, min_length=1)
    """The loudspeaker that the graph plays on, whose volume this follows. By default the desktop's present output."""
    channels: int = Field(2, ge=1, le=32)
    """How many channels programs can play."""


class SystemIn(RecordingStage[SystemInParams]):
    """Gives all that the computer plays, on PipeWire or PulseAudio.

    It makes a sink that is the desktop's default output while the run lasts, and puts everything back afterwards.
    """

    Params = SystemInParams
    whole_system = True
    _taken_over: DeviceStream | None = None
    _state = Takeover.READY
    _makeup, _tell_at = 1.0, np.inf

    def plan(self, inputs: list[Format]) -> Format:
        return self.plan_recording(list(range(1, self.params.channels + 1)))

    def read(self, frames: int) -> Array | None:
        is_playing = self.player is None or self.aligned_with is self.player.stream.counters
        if self._taken_over is not self.stream and self.stream.position and is_playing:  # so that no sound is lost
            self._taken_over = self.stream
            self.stream.take_over()
        self._note(Takeover(self.stream.counters[rings.TAKEOVER]))
        block = super().read(frames)
        return block if block is None or not len(block) else self._made_up(block)

    def _note(self, state: Takeover) -> None:
        if state is not self._state:
            self._state = state
            self._tell_at = self.frames + _SETTLED_S * self.rate if state is Takeover.PASSED_OVER else np.inf
        if self.frames >= self._tell_at:
            self._tell_at = np.inf
            self.warn(f"another output was made the default. Choose '{self.input_name}' again for the correction")

    def _made_up(self, block: Array) -> Array:
        """Without the volume that the loudspeaker applies too."""
        before, self._makeup = self._makeup, self.stream.counters[rings.MAKEUP_GAIN] / rings.UNIT_GAIN
        if before != self._makeup:
            return np.asarray(block * np.linspace(before, self._makeup, len(block))[:, None])
        return block if before == 1 else block * before

    def flush(self) -> None:
        """Give the desktop back now: the other nodes may take seconds to finish."""
        self.stream.close()

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"state": _STATES[self._state]}
