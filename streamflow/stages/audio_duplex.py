"""Node `audio_duplex`."""

from pydantic import Field

from streamflow.io.devices.stream import DeviceLost
from streamflow.stages.contract import Format
from streamflow.stages.devices.playback import PlaybackParams, PlaybackStage
from streamflow.stages.devices.stage import Channels, check_distinct


class AudioDuplexParams(PlaybackParams):
    microphones: Channels = [1]  # noqa: RUF012
    """The input channels to record, from 1."""
    microphone_device: str | None = Field(None, min_length=1)
    """The device that records, if it is not the one that plays."""
    silence_is_fault: bool = False
    """Take microphones that give only zeros while sound is played as a stopped device. Otherwise it is a warning."""


class AudioDuplex(PlaybackStage[AudioDuplexParams]):
    """Plays a signal as `audio_out` does, and gives what the microphones hear meanwhile.

    The buffer is its latency, so an identifier beside it finds the delay of the device and the room alone. It learns
    nothing from the fade-in, from frames under the ceiling's limiter, or from the frames around an xrun or an underrun.
    """

    Params = AudioDuplexParams
    records = True
    tunable = (*PlaybackStage.tunable, "silence_is_fault")

    def plan(self, inputs: list[Format]) -> Format:
        params, given = self.params, inputs[0]
        self.plan_playback(given)
        check_distinct("microphones", params.microphones)
        self.inputs, self.input_name = tuple(params.microphones), params.microphone_device or params.device
        self.latency = self.buffer
        return Format(given.rate, len(self.inputs), None if given.frames is None else given.frames + self.latency)

    def went_silent(self) -> None:
        if self.params.silence_is_fault:
            raise DeviceLost(f"'{self.input_name}' went silent: it is muted or unplugged")
        super().went_silent()
