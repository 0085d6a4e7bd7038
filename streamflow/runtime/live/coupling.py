"""Joins each recording device to the playing devices that its signal reaches."""

from collections.abc import Mapping

from streamflow.runtime.feedback import device_paths
from streamflow.runtime.plan import PlannedNode
from streamflow.stages.sources_and_sinks.devices.loops import LoopGuard
from streamflow.stages.sources_and_sinks.devices.playback import PlaybackStage
from streamflow.stages.sources_and_sinks.devices.recording import RecordingStage
from streamflow.stages.sources_and_sinks.devices.stage import DeviceStage


def couple(nodes: Mapping[str, PlannedNode], resample: bool = True) -> None:
    """Give every path from device to device a guard against loops, and each input the clock of its first player."""
    paths = [(recorder, speaker) for _, recorder, _, speaker in device_paths(nodes)]
    devices = [node.stage for node in nodes.values() if isinstance(node.stage, DeviceStage)]
    for stage in devices:
        if isinstance(stage, PlaybackStage):
            sources = [recorder for recorder, speaker in paths if speaker is stage]
            stage.guards = {source: stage.guards.get(source) or LoopGuard(stage.rate) for source in sources}
            for guard in stage.guards.values():
                guard.echo_is_meant = stage.params.allow_feedback
    for stage in devices:
        players = [speaker for recorder, speaker in paths if recorder is stage]
        stage.listeners = [player.guards[stage].hear for player in players]
        if isinstance(stage, RecordingStage):
            stage.feeds(next(iter(players), None))
            stage.follows_clock = resample
