"""Node `audio_in`."""

from streamflow.stages.contract import Format
from streamflow.stages.sources_and_sinks.devices.recording import RecordingParams, RecordingStage
from streamflow.stages.sources_and_sinks.devices.stage import Channels, check_distinct


class AudioInParams(RecordingParams):
    channels: Channels = [1]  # noqa: RUF012
    """The input channels to record, from 1."""


class AudioIn(RecordingStage[AudioInParams]):
    """Records from an audio device. A backlog that the graph does not make up is dropped, so latency does not grow.

    If its signal reaches a playing device, it is resampled to that device's clock.
    """

    Params = AudioInParams

    def plan(self, inputs: list[Format]) -> Format:
        check_distinct("channels", self.params.channels)
        return self.plan_recording(self.params.channels)
