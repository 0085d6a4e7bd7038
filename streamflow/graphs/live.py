"""The graph behind `streamflow correct --device` and `--system`."""

from pathlib import Path
from typing import Any

from streamflow.graphs.correction import add_outputs, judged_by, mixed_down, with_places, with_probe
from streamflow.graphs.labels import label
from streamflow.graphs.wiring import Rig, Wiring, wire
from streamflow.io.audio.reader import AudioReader
from streamflow.io.models.model_file import load_model
from streamflow.runtime.graph import Graph

_BLOCK = 256
_SYSTEM_BLOCK = 512  # a sound server's usual period; the run lasts all day, and waking up is most of its cost
_FILE_BUFFER_MS, _INPUT_BUFFER_MS, _SYSTEM_BUFFER_MS = 250, 50, 22  # a file does not mind latency; a film does


def live_graph(
    program: list[Path],
    rig: Rig,
    inverse: dict[str, Any],
    *,
    rate: float | None = None,
    drive: Path | None = None,
    heard: Path | None = None,
    out: Path | None = None,
    start_from: Path | None = None,
    probe_db: float | None = None,
    walk: bool = False,
) -> Graph:
    """A mono programme drives all loudspeakers as one, unless a saved model tells them apart."""
    songs, saved = [AudioReader(path) for path in program], load_model(start_from) if start_from else None
    usual_rate = (saved and saved.rate) or (songs[0].rate if songs else None)
    wiring = wire(rig, max((song.channels for song in songs), default=None), rate, usual_rate)
    usual_buffer_ms = _FILE_BUFFER_MS if songs else _SYSTEM_BUFFER_MS if rig.system else _INPUT_BUFFER_MS
    buffer_ms = usual_buffer_ms if rig.buffer_ms is None else rig.buffer_ms
    graph = Graph(_SYSTEM_BLOCK if rig.system and buffer_ms >= _SYSTEM_BUFFER_MS else _BLOCK)
    on_fault = "retry" if rig.retry or rig.system else None
    source = _add_programme(graph, songs, rig, wiring, on_fault)
    signals = min(len(wiring.program), len(wiring.speakers))
    if signals < len(wiring.program):
        source = mixed_down(graph, source, len(wiring.program))
    elif saved and signals == 1 < saved.inputs == len(wiring.speakers):
        signals, source = saved.inputs, graph.add("spread", "select", in_=source, channels=[1] * saved.inputs)
    source = with_probe(graph, source, wiring.rate, signals, probe_db)
    graph.add("volume", "gain", in_=source, gain_db=rig.gain_db)
    models = "saved" if rig.no_microphone else "guard"
    graph.add("inverse", "inverse_filter", in_="volume", model=models, crosstalk="keep", **inverse)
    player: dict[str, Any] = {
        "in_": "inverse",
        "device": wiring.player,
        "channels": wiring.speakers,
        "buffer_ms": buffer_ms,
        "on_fault": on_fault,
        "allow_feedback": rig.allow_feedback or None,
        "plain_while_preparing": not (rig.system or drive or heard) or None,  # those files hold the whole programme
    }
    if rig.no_microphone:
        graph.add("room", "audio_out", **player)
        graph.add("saved", "model_in", path=start_from, trajectory=False)
    else:
        graph.add("room", "audio_duplex", **player, microphones=wiring.microphones, microphone_device=wiring.listener)
        graph.add("learn", "tib_identifier", input="inverse", output="room", start_from=start_from)
        models, judged = with_places(graph, "room", walk, start_from, inverse), judged_by(inverse)
        graph.add("guard", "correction_guard", program="volume", drive="inverse", heard="room", model=models, **judged)
        if signals == len(wiring.microphones) == 1:
            graph.add("result", "error_meter", in_="room", reference="volume", model="learn", **judged)
    add_outputs(graph, "room", drive, heard, out)
    label(graph, {"room.channels": "--speakers", "room.microphones": "--microphones", "room.buffer_ms": "--buffer-ms"})
    label(graph, {"room.allow_feedback": "--from", "program.channels": "--from-channels"})
    label(graph, {"volume.gain_db": "--gain-db", "saved.path": "--model", "program.rate": "--rate"})
    if rig.no_microphone:
        label(graph, {"inverse.in": "--model", "inverse.model": "--model"})
    return graph


def _add_programme(graph: Graph, songs: list[AudioReader], rig: Rig, wiring: Wiring, on_fault: str | None) -> str:
    if songs:
        path = songs[0].path if len(songs) == 1 else [song.path for song in songs]
        return graph.add("program", "file_in", path=path, rate=None if wiring.rate == songs[0].rate else wiring.rate)
    keys: dict[str, Any] = {"rate": wiring.rate, "on_fault": on_fault}
    if rig.system:
        return graph.add("program", "system_in", device=wiring.player, channels=len(wiring.program), **keys)
    return graph.add("program", "audio_in", device=rig.from_device, channels=wiring.program, **keys)
