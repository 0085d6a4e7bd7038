import json
import signal
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from helpers import read_wav, succeed
from rooms import RATE, wait_until

from streamflow import Graph
from streamflow.errors import RunError, StreamflowWarning

GRAPH = """\
block_size: 256
nodes:
  hiss:   {type: noise, rate: 16000, level_db: -20}
  volume: {type: gain, in: hiss, gain_db: 0}
  room:   {type: audio_duplex, in: volume, device: room, buffer_ms: 200}
  keep:   {type: file_out, in: volume, path: sent.wav}
"""


def recorded_frames():
    lines = Path("kept/events.jsonl").read_text().split("\n")[1:-1] if Path("kept/events.jsonl").exists() else []
    return max((json.loads(line).get("at", {}).get("hiss", 0) for line in lines), default=0)


def let_it_play(seconds=0.4):
    goal = recorded_frames() + seconds * RATE
    wait_until(lambda: recorded_frames() >= goal)


def test_reloads_keep_the_stream_going_and_replay_to_the_bit(room, launch):
    file = Path("graph.yaml")
    file.write_text(GRAPH)
    process = launch("run", file, "--watch", "--record", "kept", "--json")
    let_it_play()
    hosts = {child.pid for child in psutil.Process(process.pid).children()}

    file.write_text(GRAPH.replace("gain_db: 0", "gain_db: loud"))
    wait_until(lambda: "was not reloaded" in process.errors())
    assert "graph.yaml:4: volume.gain_db" in process.errors()
    file.write_text(GRAPH + "  more: {type: audio_out, in: hiss, device: attic}\n")
    wait_until(lambda: "more: there is no audio device 'attic'" in process.errors())
    file.write_text(
        GRAPH.replace("gain_db: 0", "gain_db: -20") + "  late: {type: file_out, in: room, path: late.wav}\n"
    )
    wait_until(lambda: "started afresh: late" in process.errors())
    let_it_play()
    process.send_signal(signal.SIGHUP)
    wait_until(lambda: "every node goes on" in process.errors())
    let_it_play()
    assert {child.pid for child in psutil.Process(process.pid).children()} == hosts
    process.send_signal(signal.SIGINT)
    summary = json.loads(process.communicate(timeout=30)[0])
    assert (process.returncode, summary["live"]["reloads"]) == (0, 2)

    sent, played = read_wav("sent.wav")[:, 0], room.played()[:, 0]
    gain = sent / (0.1 * np.random.default_rng(0).standard_normal(len(sent)))
    assert gain[[0, -1]] == pytest.approx([1, 0.1])
    assert np.abs(np.diff(gain)).max() < 0.002
    played, fade = played[played != 0], RATE * 30 // 1000
    assert np.array_equal(played[RATE // 4 : -fade], sent[RATE // 4 : len(played) - fade])
    assert len(played) < len(sent)  # Ctrl-C does not wait for the buffer
    assert np.abs(played[-10:]).max() < 1e-3 * np.abs(played[-fade:]).max()
    succeed("replay", "kept", "-o", "again")
    for live, replayed in (("sent", "sent"), ("sent", "room"), ("late", "late")):
        assert np.array_equal(read_wav(f"{live}.wav"), read_wav(f"again/{replayed}.wav"))


def test_a_killed_server_ends_the_run_soon_and_its_files_are_whole(own_server, launch):
    Path("graph.yaml").write_text(GRAPH.replace("device: room", "device: system"))
    process = launch("run", "graph.yaml", "--record", "kept")
    let_it_play()
    children = psutil.Process(process.pid).children()
    own_server.process.kill()
    killed = time.time()
    own_server.process.wait()
    assert process.wait(30) == 1
    assert Path("sent.wav").stat().st_mtime - killed < 2.5
    assert "error: room: at " in process.errors()
    assert "'system' stopped running" in process.errors()
    assert not any(child.is_running() for child in children)
    assert len(read_wav("sent.wav")) >= 0.4 * RATE
    succeed("replay", "kept")
    assert np.array_equal(read_wav("kept/replayed/sent.wav"), read_wav("sent.wav"))


def test_a_frozen_server_is_waited_for_no_longer_than_asked(own_server):
    graph = Graph.from_yaml(GRAPH.replace("device: room", "device: system, on_fault: retry, retry_s: 0.5"))
    with graph.start() as run:
        run.observe(lambda run: own_server.process.send_signal(signal.SIGSTOP))
        try:
            with pytest.warns(StreamflowWarning), pytest.raises(RunError, match=r"not back within 0.5 s: .*not answer"):
                run.complete()
        finally:
            own_server.process.kill()
    assert len(read_wav("sent.wav")) >= 256


def test_with_retry_the_run_waits_for_the_server_and_a_killed_run_leaves_a_recording(own_server, launch):
    Path("graph.yaml").write_text(GRAPH.replace("device: room", "device: system, on_fault: retry"))
    process = launch("run", "graph.yaml", "--record", "kept")
    let_it_play()
    own_server.process.kill()
    own_server.process.wait()
    wait_until(lambda: "Waiting for it" in process.errors())
    own_server.start()
    wait_until(lambda: "'system' is back" in process.errors())
    let_it_play()
    children = psutil.Process(process.pid).children()
    process.kill()
    process.wait()
    wait_until(lambda: not any(child.is_running() and child.status() != "zombie" for child in children), 10)
    assert "identical to the live run, as far as this goes" in succeed("replay", "kept")
    assert len(read_wav("kept/replayed/room.wav")) == recorded_frames()
