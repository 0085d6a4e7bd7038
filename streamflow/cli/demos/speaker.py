"""Music plays through a poor loudspeaker, which is moved half-way. It is learned and corrected as it plays."""

import sys
import time
from dataclasses import replace
from pathlib import Path

from streamflow.cli.running.streaming import RunOptions, run_graph
from streamflow.errors import missing_extra
from streamflow.graphs.correction import correct_graph
from streamflow.io.audio.writer import write_audio
from streamflow.lti import synthetic
from streamflow.runtime.run import Run
from streamflow.views.page import plotly_script

_RATE, _SECONDS = 44100, 20


def _in_real_time(run: Run) -> None:
    summary = run.summary()
    time.sleep(max(0, summary["seconds"] - summary["elapsed_s"]))


def run(folder: Path, options: RunOptions) -> None:
    song, first, second = (folder / name for name in ("music.wav", "speaker.wav", "speaker_moved.wav"))
    write_audio(song, synthetic.music(_SECONDS, _RATE)[:, None], _RATE)
    write_audio(first, synthetic.loudspeaker(_RATE)[:, None], _RATE)
    write_audio(second, synthetic.loudspeaker(_RATE, moved=True)[:, None], _RATE)
    speaker = {"path": first, "change_to": second, "change_at_s": _SECONDS / 2, "snr_db": 50}
    inverse = {"lookahead_ms": 50, "max_boost_db": 15, "band_hz": (50, 16000)}
    graph = correct_graph(song, speaker, inverse, heard=folder / "after.wav", out=folder / "speaker.npz")
    graph.add("uncorrected", "channel", in_="program", **speaker)
    graph.add("before", "file_out", in_="uncorrected", path=folder / "before.wav")
    if not options.print_graph:
        print(f"{__doc__}\nThe first run compiles the kernels, which takes a while.", file=sys.stderr)
    if options.report is None and plotly_script():
        options = replace(options, report=folder / "report.html")
    watched = options.monitor or options.monitor_at is not None
    if run_graph(graph, options, observer=_in_real_time if watched else None):
        lines = [
            "With files of your own: streamflow correct song.wav --channel speaker.wav --heard out.wav",
            f"Listen to {song}, {folder / 'before.wav'} and {folder / 'after.wav'}.",
            f"Open the report in a browser: {options.report}" if options.report else missing_extra("A report", "plot"),
        ]
        print(*lines, sep="\n", file=sys.stderr)
