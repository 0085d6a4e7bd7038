"""The graph behind `streamflow correct --device`."""

import contextlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamflow.errors import InputError
from streamflow.graphs.correction import add_outputs, judged_by, mixed_down, with_places, with_probe
from streamflow.graphs.labels import label
from streamflow.io.audio_reader import AudioReader
from streamflow.io.devices.catalogue import Catalogue, Device
from streamflow.io.devices.host import Host
from streamflow.io.model_file import load_model
from streamflow.runtime.graph import Graph
from streamflow.stages.contract import MAX_CHANNELS

LIVE_BLOCK = 256
_FILE_BUFFER_MS, _INPUT_BUFFER_MS = 250, 50  # a file does not mind latency

Side = tuple[Device, bool, int]  # a device, whether it plays, and the channels to open


@dataclass(frozen=True)
class Rig:
    """The devices as the user named them. Channels are lists such as "1,2"."""

    device: str
    speakers: str | None = None
    microphones: str | None = None
    microphone_device: str | None = None
    from_device: str | None = None
    from_channels: str | None = None
    buffer_ms: float | None = None
    gain_db: float = 0
    retry: bool = False
    allow_feedback: bool = False


def _numbers(text: str | None, flag: str) -> list[int] | None:
    if text is None:
        return None
    words = text.replace(",", " ").split()
    if not words or not all(word.isdecimal() and len(word) < 9 and 1 <= int(word) <= MAX_CHANNELS for word in words):
        raise InputError(f"{flag} {text}: give channel numbers from 1, such as 1,2")
    return [int(word) for word in words]


def _first(count: int) -> list[int]:
    return list(range(1, count + 1))


def _common_rate(catalogue: Catalogue, sides: list[Side], wanted: float) -> float:
    """`wanted` if all take it, else another that they share."""
    offers = [catalogue.rates(*side, wanted) for side in sides]
    for rate in dict.fromkeys([wanted, *(rate for offer in offers for rate in offer)]):
        if all(
            rate in offer or rate in catalogue.rates(*side, rate) for side, offer in zip(sides, offers, strict=True)
        ):
            return rate
    for side, offer in zip(sides, offers, strict=True):
        catalogue.check(*side, offer[0] if offer else wanted)
    rates = "; ".join(f"'{side[0].name}' runs at {offer[0]:g} Hz" for side, offer in zip(sides, offers, strict=True))
    raise InputError(f"the devices have no rate in common: {rates}")


@dataclass(frozen=True)
class _Wiring:
    rate: float
    speakers: list[int]
    microphones: list[int]
    program: list[int]
    """The programme's channels, in its file or on its device."""


def _wiring(rig: Rig, song: AudioReader | None, model_rate: float | None) -> _Wiring:
    speakers, microphones = _numbers(rig.speakers, "--speakers"), _numbers(rig.microphones, "--microphones") or [1]
    program, sides = _numbers(rig.from_channels, "--from-channels"), []
    with contextlib.closing(Host()) as host:
        catalogue = Catalogue(host)
        player = catalogue.find(rig.device, True)
        listener = catalogue.find(rig.microphone_device or rig.device, False, player)
        if song:
            program = _first(song.channels)
        else:
            source = catalogue.find(rig.from_device, False)
            program = program or _first(min(2, source.inputs))
            sides.append((source, False, max(program)))
        speakers = speakers or _first(min(max(len(program), 2), player.outputs))
        sides += [(player, True, max(speakers)), (listener, False, max(microphones))]
        rate = _common_rate(catalogue, sides, model_rate or (song.rate if song else player.rate))
    if len(program) != len(speakers) and 1 not in (len(program), len(speakers)):
        advice = "Name a loudspeaker for each with --speakers, or a single one to play their mix"
        raise InputError(f"the programme has {len(program)} channels, for {len(speakers)} loudspeakers. {advice}")
    return _Wiring(rate, speakers, microphones, program)


def live_graph(
    program: Path | None,
    rig: Rig,
    inverse: dict[str, Any],
    *,
    drive: Path | None = None,
    heard: Path | None = None,
    out: Path | None = None,
    start_from: Path | None = None,
    probe_db: float | None = None,
    walk: bool = False,
) -> Graph:
    """A mono programme drives all loudspeakers as one, since nothing in it could tell them apart."""
    song = AudioReader(program) if program else None
    wiring = _wiring(rig, song, load_model(start_from).rate if start_from else None)
    graph, on_fault = Graph(LIVE_BLOCK), "retry" if rig.retry else None
    if song:
        source = graph.add("program", "file_in", path=program, rate=None if wiring.rate == song.rate else wiring.rate)
    else:
        keys: dict[str, Any] = {"device": rig.from_device, "channels": wiring.program, "rate": wiring.rate}
        source = graph.add("program", "audio_in", **keys, on_fault=on_fault)
    signals = min(len(wiring.program), len(wiring.speakers))
    if signals < len(wiring.program):
        source = mixed_down(graph, source, len(wiring.program))
    source = with_probe(graph, source, wiring.rate, signals, probe_db)
    graph.add("volume", "gain", in_=source, gain_db=rig.gain_db)
    graph.add("inverse", "inverse_filter", in_="volume", model="guard", crosstalk="keep", **inverse)
    graph.add(
        "room",
        "audio_duplex",
        in_="inverse",
        device=rig.device,
        channels=wiring.speakers,
        microphones=wiring.microphones,
        microphone_device=rig.microphone_device,
        buffer_ms=(_FILE_BUFFER_MS if song else _INPUT_BUFFER_MS) if rig.buffer_ms is None else rig.buffer_ms,
        on_fault=on_fault,
        allow_feedback=rig.allow_feedback or None,
    )
    graph.add("learn", "tib_identifier", input="inverse", output="room", start_from=start_from)
    models, judged = with_places(graph, "room", walk, start_from, inverse), judged_by(inverse)
    graph.add("guard", "correction_guard", program="volume", drive="inverse", heard="room", model=models, **judged)
    if signals == len(wiring.microphones) == 1:
        graph.add("result", "error_meter", in_="room", reference="volume", model="learn", **judged)
    add_outputs(graph, "room", drive, heard, out)
    label(graph, {"room.channels": "--speakers", "room.microphones": "--microphones", "room.buffer_ms": "--buffer-ms"})
    label(
        graph, {"room.allow_feedback": "--from", "program.channels": "--from-channels", "volume.gain_db": "--gain-db"}
    )
    return graph
