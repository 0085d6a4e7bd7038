"""From what a stage asks for to the devices of its stream."""

from dataclasses import dataclass, replace

from streamflow.errors import InputError
from streamflow.io.devices import system_sink
from streamflow.io.devices.advice import without_sound_server
from streamflow.io.devices.catalogue import Catalogue, Device


@dataclass(frozen=True)
class Request:
    """Names are as the user gave them. A side with no channels is not opened."""

    rate: float
    block: int
    buffer: int
    """The frames that wait to be played or, with no outputs, that may wait to be read."""
    output: str | None
    outputs: int
    input: str | None
    inputs: int
    whole_system: bool = False
    """Record all that programs play, from a sink of our own. `input` then names the loudspeaker that it stands for."""


@dataclass(frozen=True)
class Selection:
    catalogue: Catalogue
    output: Device | None
    input: Device | None
    stands_for: Device | None = None
    """The loudspeaker, for a request of the whole system."""


def select(catalogue: Catalogue, request: Request, earlier: Selection | None = None) -> Selection:
    """With `earlier`, the same devices as then."""
    if request.whole_system:
        return _whole_system(catalogue, request, earlier)
    speaker = microphone = None
    if earlier and earlier.output:
        speaker = catalogue.again(earlier.output, True, earlier.catalogue)
    elif request.outputs:
        speaker = catalogue.find(request.output, True)
    if earlier and earlier.input:
        can_wait = speaker is not None and speaker.is_endpoint and earlier.input.is_endpoint  # playing need not
        microphone = earlier.input if can_wait else catalogue.again(earlier.input, False, earlier.catalogue)
    elif request.inputs:
        microphone = catalogue.find(request.input, False, speaker)
    for device, plays, channels in ((speaker, True, request.outputs), (microphone, False, request.inputs)):
        if device:
            catalogue.check(device, plays, channels, request.rate)
    return Selection(catalogue, speaker, microphone)


def _whole_system(catalogue: Catalogue, request: Request, earlier: Selection | None) -> Selection:
    if not catalogue.endpoints:
        raise InputError(without_sound_server())
    if earlier and earlier.stands_for:
        speaker = catalogue.again(earlier.stands_for, True, earlier.catalogue)
    else:
        speaker = catalogue.endpoint(request.input, True)
    own = {"name": f"{speaker.name} (corrected)", "endpoint": system_sink.MONITOR, "monitor_of": system_sink.SINK}
    monitor = replace(speaker, inputs=request.inputs, outputs=0, least_latency_s=0.0, **own)  # type: ignore[arg-type]
    catalogue.check(monitor, False, request.inputs, request.rate)
    return Selection(catalogue, None, monitor, speaker)
