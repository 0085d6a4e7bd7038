"""Which recording devices feed which playing ones, and the refusal of a loop that could howl."""

from collections.abc import Iterator, Mapping
from typing import Any

from streamflow.runtime.plan import PlannedNode
from streamflow.runtime.validation import Finding
from streamflow.stages.sources_and_sinks.devices.playback import PlaybackStage
from streamflow.stages.sources_and_sinks.devices.stage import DeviceStage


def device_paths(nodes: Mapping[str, PlannedNode]) -> Iterator[tuple[str, DeviceStage[Any], str, PlaybackStage[Any]]]:
    """The name and stage of a recording device, and those of a playing device that its signal reaches."""
    upstream: dict[str, set[str]] = {}
    for name, node in nodes.items():  # in running order
        upstream[name] = set(node.inputs).union(*(upstream[source] for source in node.inputs))
        if isinstance(node.stage, PlaybackStage):
            for source in sorted(upstream[name]):
                if isinstance(recorder := nodes[source].stage, DeviceStage):
                    yield source, recorder, name, node.stage


def feedback_findings(nodes: Mapping[str, PlannedNode]) -> Iterator[Finding]:
    """Once the nodes are prepared, their devices are known as the sinks and sources that they really are."""
    refused = set()
    for source, recorder, name, speaker in device_paths(nodes):
        if name not in refused and not speaker.params.allow_feedback and _may_hear(recorder, speaker):
            refused.add(name)
            message = f"this plays what '{source}' records, which can howl if its microphone hears the loudspeaker"
            advice = "If that is meant, turn the volume down and set allow_feedback: true (--allow-feedback)."
            if _is_monitor_of(recorder, speaker):
                message = f"'{source}' records what this very output plays, so the sound would go round and can howl"
                advice = "To correct all that the computer plays, use --system."
            yield ("nodes", name, "allow_feedback"), message, advice


def _is_monitor_of(recorder: DeviceStage[Any], speaker: DeviceStage[Any]) -> bool:
    if not hasattr(recorder, "stream") or not hasattr(speaker, "stream"):
        return False
    source, sink = recorder.stream.input, speaker.stream.output
    return bool(source and sink and source.monitor_of and source.monitor_of == sink.endpoint)


def _may_hear(recorder: DeviceStage[Any], speaker: DeviceStage[Any]) -> bool:
    """A programme comes from another sink's monitor, or from a named input that is not the player's own."""
    if recorder.whole_system:
        return False
    if recorder.plays or recorder.params.device is None:
        return True
    is_prepared = hasattr(recorder, "stream") and hasattr(speaker, "stream")
    source = recorder.stream.input if is_prepared else None
    if source and source.monitor_of:
        return _is_monitor_of(recorder, speaker)
    if source and source.endpoint:
        microphone = speaker.stream.input
        if not source.is_endpoint or (microphone and microphone.endpoint == source.endpoint):
            return True
    recording = (recorder.input_name or "").lower()
    if not is_prepared and "monitor" in recording:
        return False  # only the server can tell whose
    others = [speaker.output_name, *([speaker.input_name] if speaker.records else [])]
    return any(other is not None and (other.lower() in recording or recording in other.lower()) for other in others)
