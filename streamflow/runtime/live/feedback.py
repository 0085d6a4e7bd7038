"""Finds microphones whose signal reaches a loudspeaker that they may hear."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from streamflow.runtime.validation import Finding
from streamflow.stages.devices.playback import PlaybackStage
from streamflow.stages.devices.stage import DeviceStage

if TYPE_CHECKING:
    from streamflow.runtime.planner import PlannedNode


def feedback_findings(nodes: "Mapping[str, PlannedNode]") -> Iterator[Finding]:
    """`nodes` are in running order. Once they are prepared, their devices are known by their full names."""
    upstream: dict[str, set[str]] = {}
    for name, node in nodes.items():
        upstream[name] = set(node.inputs).union(*(upstream[source] for source in node.inputs))
        speaker = node.stage
        if not isinstance(speaker, PlaybackStage) or speaker.params.allow_feedback:
            continue
        for source in sorted(upstream[name]):
            microphone = nodes[source].stage
            if isinstance(microphone, DeviceStage) and _may_hear(microphone, speaker):
                message = f"this plays what '{source}' records, which can howl if its microphone hears the loudspeaker"
                advice = "If that is meant, turn the volume down and set allow_feedback: true (--allow-feedback)."
                yield ("nodes", name, "allow_feedback"), message, advice
                break


def _may_hear(microphone: DeviceStage[Any], speaker: DeviceStage[Any]) -> bool:
    """Only an `audio_in` on a device that is named, and is another one, is taken to carry a programme."""
    if microphone.plays or microphone.params.device is None:
        return True
    recording = (microphone.input_name or "").lower()
    others = [speaker.output_name, *([speaker.input_name] if speaker.records else [])]
    return any(other is not None and (other.lower() in recording or recording in other.lower()) for other in others)
