"""Node `audio_out`."""

from streamflow.stages.contract import Format
from streamflow.stages.sources_and_sinks.devices.playback import PlaybackParams, PlaybackStage


class AudioOut(PlaybackStage[PlaybackParams]):
    """Plays a signal on an audio device. It fades in, stays under a ceiling, and is silent where it is not finite."""

    Params = PlaybackParams

    def plan(self, inputs: list[Format]) -> None:
        self.plan_playback(inputs[0])
