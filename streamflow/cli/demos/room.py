"""Music plays in a made-up living room, and is corrected for a seat. You hear it a head's width from the microphone."""

import sys
from dataclasses import replace
from pathlib import Path

from streamflow.cli.running.streaming import RunOptions, run_graph
from streamflow.errors import missing_extra
from streamflow.graphs.correction import correct_graph
from streamflow.io.audio.writer import write_audio
from streamflow.lti import synthetic
from streamflow.views.page import plotly_script

_RATE, _SECONDS = 44100, 20
_LISTENER_M = 0.15  # from the microphone


def run(folder: Path, options: RunOptions) -> None:
    song, microphone, listener = (folder / name for name in ("music.wav", "room.wav", "room_at_listener.wav"))
    before, after = folder / "room_before.wav", folder / "room_after.wav"
    responses = synthetic.living_room(_RATE, (0.0, _LISTENER_M))
    write_audio(song, synthetic.music(_SECONDS, _RATE)[:, None], _RATE)
    write_audio(microphone, responses[:, :1], _RATE)
    write_audio(listener, responses[:, 1:], _RATE)
    graph = correct_graph(song, {"path": microphone, "snr_db": 30}, {"area": "seat"}, out=folder / "room.npz")
    for name, source, path in (("before", "program", before), ("after", "inverse", after)):
        graph.add(name, "file_out", in_=graph.add(f"heard_{name}", "channel", in_=source, path=listener), path=path)
    graph.add("listener", "error_meter", in_="heard_after", reference="program", area="seat")
    graph.add("listener_uncorrected", "error_meter", in_="heard_before", reference="program", area="seat")
    if not options.print_graph:
        print(__doc__, file=sys.stderr)
    if options.report is None and plotly_script():
        options = replace(options, report=folder / "room_report.html")
    if run_graph(graph, options):
        lines = [
            "With files of your own: streamflow correct song.flac --channel room.wav --area seat --heard out.wav",
            f"Listen to {before} and {after}.",
            f"Open the report in a browser: {options.report}" if options.report else missing_extra("A report", "plot"),
        ]
        print(*lines, sep="\n", file=sys.stderr)
