import json
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, read_wav, succeed

from streamflow import Graph
from streamflow.errors import InputError, StreamflowWarning
from streamflow.io.state.recording import RecordingWriter, StreamReader

GRAPH = """\
nodes:
  song:   {type: file_in, path: gone.flac}
  volume: {type: gain, in: song, invert: true}
  room:   {type: audio_duplex, in: volume, device: gone}
  heard:  {type: file_out, in: room, path: /elsewhere/heard.wav}
"""
SONG = [0.5, 0.25, 0.1, -0.125, 1.0]


def crc(*samples):
    return zlib.crc32(struct.pack(f"<{len(samples)}d", *samples))


@pytest.fixture
def version_1(tmp_path, monkeypatch):
    """Written byte by byte from the manual. Every later release must replay it, so never change it."""
    monkeypatch.chdir(tmp_path)
    folder = Path("kept")
    folder.mkdir()
    outside = {
        "song": {"stream": 0, "rate": 20, "channels": 1, "names": [], "latency": 0},
        "room": {"stream": 1, "rate": 20, "channels": 1, "names": [], "latency": 1},
    }
    events = [
        {"format": "streamflow-recording", "version": 1},
        {"event": "graph", "at": {}, "number": 0, "kept": [], "outside": outside},
        {"event": "mark", "at": {"song": 2}, "crc32": {"volume": crc(-0.5, -0.25)}},
        {
            "event": "graph",
            "at": {"song": 3},
            "number": 1,
            "kept": ["song", "volume", "room", "heard"],
            "outside": outside,
        },
        {"event": "swap", "node": "volume", "graph": 0, "job": 0, "frame": 3, "error": None},
        {"event": "command", "at": {"song": 4}, "node": "volume", "action": "mute", "values": [True]},
        {"event": "stop", "at": {"song": 5}},
        {"event": "end", "crc32": {"volume": crc(-0.5, -0.25, -0.1, -0.125, 0.0)}},
    ]
    (folder / "events.jsonl").write_text("".join(json.dumps(event) + "\n" for event in events))
    (folder / "graph-0.yaml").write_text(GRAPH)
    (folder / "graph-1.yaml").write_text(GRAPH.replace("invert: true", "invert: false"))
    song = struct.pack("<4I2f", 2, 1, 4, 0, *SONG[:2]) + struct.pack("<4I3d", 3, 1, 8, 0, *SONG[2:])
    (folder / "stream-0.bin").write_bytes(song)
    (folder / "stream-1.bin").write_bytes(struct.pack("<4I2I6f", 6, 1, 4, 1, 0, 2, 1, 2, 3, 4, 5, 6))
    return folder


def edit(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new))


def test_a_recording_of_version_1_replays(version_1):
    verdict = json.loads(succeed("replay", version_1, "--json"))["replay"]
    assert (verdict["identical"], verdict["whole"]) == (True, True)
    assert read_wav("kept/replayed/room.wav")[:, 0] == pytest.approx([-0.5, -0.25, -0.1, -0.125, 0])
    assert read_wav("kept/replayed/heard.wav")[:, 0].tolist() == [1, 2, 3, 4, 5, 6]


def test_the_writer_still_writes_version_1(version_1):
    writer = RecordingWriter(Path("new"))
    assert [writer.stream(name) for name in ("song", "room")] == [0, 1]
    writer.block("song", np.array(SONG[:2])[:, None], [])
    writer.flush()
    writer.block("song", np.array(SONG[2:])[:, None], [])
    writer.block("room", np.array([[1.0], [2], [3]]), [(0, 2)])
    writer.block("room", np.array([[4.0], [5], [6]]), [])
    writer.close(keep=True)
    for name in ("stream-0.bin", "stream-1.bin"):
        assert Path("new", name).read_bytes() == (version_1 / name).read_bytes()
    assert (version_1 / "events.jsonl").read_text().startswith(Path("new/events.jsonl").read_text())
    reader = StreamReader(Path("new"), 1)
    assert [reader.take(frames, 1)[1] for frames in (1, 3, 9)] == [[(0, 1)], [(0, 1)], []]


def test_a_signal_that_differs_is_named(version_1):
    edit(version_1 / "stream-0.bin", struct.pack("<d", 0.1), struct.pack("<d", np.nextafter(0.1, 1)))
    outcome = cli("replay", version_1)
    assert outcome.code == 1
    assert "the signal of 'volume' differs" in outcome.err


def test_a_recording_cut_anywhere_replays_to_its_last_mark_or_says_why_not(version_1):
    whole = (version_1 / "events.jsonl").read_bytes()
    first_mark = whole.index(b"\n", whole.index(b'"mark"'))
    for length in range(0, len(whole), 41):
        (version_1 / "events.jsonl").write_bytes(whole[:length])
        outcome = cli("replay", version_1)
        assert (outcome.code, "as far as this goes" in outcome.out) == (
            (0, True) if length > first_mark else (2, False)
        )


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("events.jsonl", b'"version": 1', b'"version": 2', "format version 2"),
        ("events.jsonl", b"streamflow-recording", b"other", "is not a recording"),
        ("events.jsonl", b'"mark"', b"mark", "line 3 of events.jsonl is not JSON"),
        ("events.jsonl", b'{"song": 2}', b'{"song": "two"}', "line 3 of events.jsonl"),
        ("events.jsonl", b'{"song": 4}', b'{"song": 1}', "never reach"),
        ("events.jsonl", b'{"song": 5}', b'{"song": 9}', "damaged"),
        ("events.jsonl", b'"mute"', b'"close"', "does not know the command"),
        ("events.jsonl", b'"heard"]', b'"other"]', "keeps a node that is not there"),
        ("events.jsonl", b'"room": {', b'"other": {', "not recorded"),
        ("stream-1.bin", struct.pack("<3I", 6, 1, 4), struct.pack("<3I", 1 << 31, 1, 4), "no valid chunk"),
    ],
)
def test_a_damaged_recording_is_refused(version_1, file, old, new, message):
    edit(version_1 / file, old, new)
    if message == "not recorded":
        edit(version_1 / file, b'"rate": 20', b'"rate": 8000')
    outcome = cli("replay", version_1)
    assert outcome.code == 2
    assert message in outcome.err


def test_recording_needs_a_device_and_an_empty_folder(version_1):
    graph = Graph()
    graph.add("hiss", "noise", seconds=1)
    with pytest.raises(InputError, match="only a run with an audio device"):
        graph.start(record="new")
    graph.add("speaker", "audio_out", in_="hiss")
    with pytest.raises(InputError, match="not an empty folder"):
        graph.start(record=version_1)
    assert (version_1 / "graph-0.yaml").read_text() == GRAPH


def test_a_disk_that_fails_ends_only_the_recording(tmp_path):
    writer = RecordingWriter(tmp_path)
    (tmp_path / f"stream-{writer.stream('song')}.bin").mkdir()
    writer.block("song", np.ones((4, 1)), [])
    with pytest.warns(StreamflowWarning, match="the recording ends here"):
        writer.close(keep=True)
