"""Music plays through a poor loudspeaker, which is moved half-way. It is learned and corrected as it plays."""

import sys
from pathlib import Path

from streamflow.cli.correct_graph import correct_graph
from streamflow.cli.running import RunOptions, run_graph
from streamflow.io.audio_writer import write_audio
from streamflow.lti import synthetic

_RATE, _SECONDS = 44100, 20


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
    if run_graph(graph, options):
        print(f"Listen to {song}, {folder / 'before.wav'} and {folder / 'after.wav'}.", file=sys.stderr)
        print(
            "With files of your own: streamflow correct song.wav --channel speaker.wav --heard out.wav", file=sys.stderr
        )
