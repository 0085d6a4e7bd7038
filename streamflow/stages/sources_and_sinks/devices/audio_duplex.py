"""Node `audio_duplex`."""

from pydantic import Field

from streamflow.arrays import Array
from streamflow.io.devices import rings
from streamflow.io.devices.stream import DeviceLost
from streamflow.stages.contract import Format
from streamflow.stages.sources_and_sinks.devices.playback import PlaybackParams, PlaybackStage
from streamflow.stages.sources_and_sinks.devices.stage import Channels, check_distinct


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
    On a sound server, a change of either device's volume is divided out, so that the channel stays the same.
    """

    Params = AudioDuplexParams
    records = True
    tunable = (*PlaybackStage.tunable, "silence_is_fault")
    _first_gain = _gain = 0
    _route = rings.Route.IN_PLACE

    def plan(self, inputs: list[Format]) -> Format:
        params, given = self.params, inputs[0]
        self.plan_playback(given)
        check_distinct("microphones", params.microphones)
        self.inputs, self.input_name = tuple(params.microphones), params.microphone_device or params.device
        self.latency = self.buffer
        return Format(given.rate, len(self.inputs), None if given.frames is None else given.frames + self.latency)

    def heard(self, frames: int, expects_sound: bool) -> Array:
        route, gain = self.stream.counters[rings.INPUT_ROUTE], self.stream.counters[rings.PATH_GAIN]
        if route == rings.Route.GONE != self._route:
            if self.params.silence_is_fault:
                raise DeviceLost(f"'{self.input_name}' has gone from the sound server")
            self.warn(f"'{self.input_name}' has gone. Playing goes on, and learning will when it is back")
        has_changed = self._first_gain and (route, gain) != (self._route, self._gain)
        if route or not gain or has_changed:
            self.doubt(self.position, self.position + frames + round(2 * self.stream.latency_s * self.rate))
        self._route, self._gain, self._first_gain = rings.Route(route), gain, self._first_gain or gain
        block = self.inspected(self.captured(self.position, frames), expects_sound and bool(gain) and not route)
        return block * (self._first_gain / gain) if gain not in (0, self._first_gain) else block

    def went_silent(self) -> None:
        if self.params.silence_is_fault:
            raise DeviceLost(f"'{self.input_name}' went silent: it is muted or unplugged")
        super().went_silent()
