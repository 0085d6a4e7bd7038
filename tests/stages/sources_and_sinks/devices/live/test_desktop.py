"""On real PulseAudio and PipeWire servers. What a busy machine may delay is waited for, and never timed."""

import contextlib
import json
import re
import shlex
import signal
import socket
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from desktops import MICROPHONE, RATE, SERVERS, SPEAKER, boomy, level_db
from helpers import cli, succeed, write_wav
from rooms import wait_until
from scipy.signal import resample_poly
from system_packages import require_audio

from streamflow import ChannelModel, Graph, load_model, save_model
from streamflow.errors import RunError
from streamflow.io.devices import pulse
from streamflow.io.devices.system_sink import SINK
from streamflow.lti import Fir
from streamflow.stages.sources_and_sinks.devices import margin

SYSTEM = ["correct", "--system", "--buffer-ms", 200]
SAVED = [*SYSTEM, "--model", "mono.npz", "--no-microphone"]
COLD_START_S = 240


def save_mono_model():
    """Of the desktop's loudspeaker, but in mono and at half the server's rate."""
    taps = 2 * resample_poly(np.pad(boomy(), (64, 0)), 1, 2)
    save_model(ChannelModel(Fir(taps[:, None, None]), rate=RATE / 2), "mono.npz")


def wait_for_takeover(desktop, process):
    wait_until(lambda: desktop.default() == SINK or process.poll() is not None, COLD_START_S)
    assert process.poll() is None, process.errors()


def stop(process):
    process.send_signal(signal.SIGINT)
    assert process.wait(120) == 0, process.errors()


def test_devices_have_the_names_of_the_sound_settings_and_the_servers_rate_is_preferred(desktop):
    lines = succeed("devices").splitlines()
    assert [re.split(r"  +", line)[1] for line in lines if re.search(r"(Pulse|Pipe)\w+ +\w+put", line)] == [
        SPEAKER,
        MICROPHONE,
    ]
    write_wav("song.wav", np.zeros(9), 44100)
    words = ["correct", "song.wav", "--device", "desk", "--microphone-device", "measuring", "--print-graph"]
    for flags, rate in (([], RATE), (["--rate", 32000], 32000)):
        assert Graph.from_yaml(succeed(*words, *flags)).description.nodes["program"]["rate"] == rate
    nodes = Graph.from_yaml(succeed("correct", "--system", "--print-graph")).description.nodes
    assert (nodes["room"]["device"], nodes["room"]["microphone_device"]) == ("speaker", "mic")
    assert nodes["inverse"]["area"] == "seat"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--from", "default", "--device", "pulse"], "can howl"),
        (["--from", "mic", "--device", "pulse"], "can howl"),
        (["--from", "speaker.monitor", "--device", "default"], "use --system"),
        (["--from", "mic", "--device", "desk"], "--microphone-device"),
    ],
)
def test_a_loop_is_refused_under_any_names(desktop, words, message):
    outcome = cli("correct", *words)
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--system", "song.wav"], "either PROGRAM"),
        (["--system", "--no-microphone"], "name it with --model"),
        ([*SAVED[1:], "-o", "new.npz"], "-o needs a microphone"),
        (["--system"], "needs PipeWire or PulseAudio"),
    ],
)
def test_a_wrong_request_for_the_system_names_its_cause(tmp_path, monkeypatch, words, message):
    require_audio()
    monkeypatch.chdir(tmp_path)
    outcome = cli("correct", *words)
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err


def test_a_microphone_that_no_name_gives_away_is_muted_when_it_howls(open_desktop, launch):
    desktop = open_desktop("pulseaudio")
    desktop.pactl("set-source-volume", "mic", "200%")
    nodes = "{x: {type: audio_in, device: mic}, y: {type: audio_out, in: x, device: speaker, buffer_ms: 200}}"
    Path("graph.yaml").write_text(f"nodes: {nodes}")
    process = launch("run", "graph.yaml")
    wait_until(lambda: "streamflow" in desktop.pactl("list", "sink-inputs"), COLD_START_S)
    player = desktop.play_noise()
    wait_until(lambda: "feedback loop" in process.errors())
    player.terminate()
    assert f"what '{SPEAKER}' plays comes back through '{MICROPHONE}'" in process.errors()
    wait_until(lambda: level_db(desktop.listen(1)) < -100, 20)


def test_routing_that_turns_into_a_loop_in_mid_run_is_muted(open_desktop, launch):
    desktop = open_desktop("pipewire")
    desktop.add_sink("virtual", "Virtual")
    nodes = "{x: {type: audio_in, device: virtual.monitor}, y: {type: audio_out, in: x, buffer_ms: 200}}"
    Path("graph.yaml").write_text(f"nodes: {nodes}")
    process = launch("run", "graph.yaml")
    desktop.play(np.random.default_rng(0).normal(0, 0.02, 100 * RATE), "-d", "virtual")
    wait_until(desktop.hears_plain_noise, COLD_START_S)
    assert "loop" not in process.errors()
    desktop.choose("virtual")
    wait_until(lambda: "feedback loop" in process.errors())


def test_the_correction_outlasts_a_new_default_and_an_unplugged_loudspeaker(desktop, launch):
    sinks = desktop.sinks()
    desktop.play_noise()
    process = launch(*SYSTEM, "-o", "learned.npz", "--json")
    wait_for_takeover(desktop, process)
    wait_until(desktop.hears_correction)

    hosts = [child for child in psutil.Process(process.pid).children() if "host_main" in child.cmdline()[-1]]
    for act in (psutil.Process.suspend, psutil.Process.resume):  # an xrun, which moves the round trip
        for host in hosts:
            act(host)
        time.sleep(0.5)
    time.sleep(5)  # in which the guard would withdraw the correction
    wait_until(desktop.hears_correction)

    desktop.choose("phones")
    wait_until(lambda: level_db(desktop.listen(0.5, "phones.monitor")) > -40 and level_db(desktop.listen(0.5)) < -100)
    wait_until(lambda: "another output was made the default" in process.errors())
    desktop.choose("speaker")
    wait_until(desktop.hears_plain_noise)
    desktop.choose(SINK)  # the server now moves our own output here too, which would be a loop
    wait_until(desktop.hears_correction)

    desktop.unplug()
    wait_until(lambda: desktop.default() not in (SINK, "speaker") and "Waiting for it" in process.errors())
    desktop.plug_in()
    wait_until(lambda: desktop.default() == SINK and "is back" in process.errors())
    wait_until(desktop.hears_correction)

    stop(process)
    assert (desktop.default(), desktop.sinks()) == ("speaker", sinks)
    wait_until(desktop.hears_plain_noise)
    figures = json.loads(process.stdout.read())["nodes"]
    assert (figures["room"]["loops"], figures["room"]["faults"], figures["learn"]["non_finite"]) == (0, 1, 0)
    assert (len(hosts), figures["inverse"]["withdrawals"], figures["room"]["xruns"] > 0) == (2, 0, True)
    assert load_model("learned.npz").inputs == 2


@pytest.mark.filterwarnings("ignore::streamflow.errors.StreamflowWarning")
def test_a_duplex_plays_on_without_its_microphone_and_divides_out_a_change_of_volume(open_desktop):
    def heard_db():
        """Of the last of some half seconds."""
        return [level_db(run.push({"x": noise})["y"]) for _ in range(4)][-1]

    desktop, noise = open_desktop("pulseaudio"), np.random.default_rng(0).normal(0, 0.03, (RATE // 2, 2))
    graph = Graph(1024)
    graph.add("x", "array_in", rate=RATE, channels=2)
    graph.add("room", "audio_duplex", in_="x", device="desk", microphone_device="measuring", buffer_ms=300)
    graph.add("y", "array_out", in_="room")
    with graph.start() as run:
        wait_until(lambda: abs(heard_db() - level_db(np.convolve(noise[:, 0], boomy()))) < 4)
        usual = heard_db()
        desktop.unplug_microphone()
        wait_until(lambda: heard_db() < -150)  # and not what the source that the server fell back on hears
        desktop.plug_in_microphone()
        desktop.pactl("set-source-volume", "mic", "50%")
        wait_until(lambda: abs(heard_db() - usual) < 1)
        assert run.summary()["nodes"]["room"]["faults"] == 0


@pytest.mark.filterwarnings("ignore::streamflow.errors.StreamflowWarning")
def test_a_stream_that_ends_while_its_device_is_there_is_opened_anew_and_a_dead_server_is_a_fault(open_desktop):
    desktop, silence = open_desktop("pulseaudio"), {"x": np.zeros((RATE, 1))}
    graph = Graph(1024)
    graph.add("x", "array_in", rate=RATE)
    graph.add("room", "audio_out", in_="x", device="desk")
    with graph.start() as run, contextlib.closing(pulse.connect()) as server:
        run.push(silence)
        (ours,) = (one for one in server.sink_input_list() if pulse.STREAM_KEY in one.proplist)
        server.module_load("module-cli-protocol-unix", f"socket={desktop.home}/commands")
        with socket.socket(socket.AF_UNIX) as commands:
            commands.connect(f"{desktop.home}/commands")
            commands.sendall(f"kill-sink-input {ours.index}\n".encode())
            wait_until(lambda: all(one.index != ours.index for one in server.sink_input_list()))
        run.push(silence)
        assert [one.index > ours.index for one in server.sink_input_list() if pulse.STREAM_KEY in one.proplist] == [
            True
        ]
        assert run.summary()["nodes"]["room"]["faults"] == 0
        desktop.daemon.terminate()
        with pytest.raises(RunError, match="stopped running"):
            run.complete({"x": np.zeros((20 * RATE, 1))})


@pytest.mark.filterwarnings("ignore::streamflow.errors.StreamflowWarning")
def test_latency_that_breaks_have_added_is_given_back_in_a_pause_only(open_desktop, monkeypatch, rng):
    def latency_after(signal):
        run.push({"x": signal})
        return run.summary()["nodes"]["room"]["server_latency_ms"]

    open_desktop("pulseaudio")
    monkeypatch.setattr(margin, "_CALM_S", 0)
    monkeypatch.setattr(margin.Margin, "seconds", 0.02)
    monkeypatch.setattr(margin.Margin, "grows", lambda _: False)
    graph = Graph(1024)
    graph.add("x", "array_in", rate=RATE)
    graph.add("room", "audio_out", in_="x", device="desk", buffer_ms=200)
    with graph.start() as run:
        assert latency_after(rng.normal(0, 0.01, (RATE, 1))) >= 120
        assert latency_after(np.zeros((4 * RATE, 1))) == pytest.approx(100)


def test_a_pause_of_a_minute_is_no_fault_and_loses_nothing(open_desktop, launch):
    runs = []
    for server in SERVERS:  # side by side, to spend the minute once
        desktop = open_desktop(server)
        runs.append((desktop, desktop.play_noise(), launch(*SYSTEM, "--json")))
    for desktop, player, process in runs:
        wait_for_takeover(desktop, process)
        wait_until(desktop.hears_correction)
        player.terminate()
    time.sleep(60)
    for desktop, _, process in runs:
        assert not re.search("unplugged|zeros|loop", process.errors())
        desktop.play_noise()
        wait_until(lambda: level_db(desktop.listen(0.3)) > -50)  # noqa: B023
        assert desktop.hears_correction()
        stop(process)


def test_volume_keys_work_and_what_a_killed_run_leaves_is_cleared_by_the_next(desktop, launch):
    def heard_at(percent):
        """Whether the level is what the loudspeaker's own volume would give, which is cubic."""
        return abs(level_db(desktop.listen(0.5)) - at_half - 60 * np.log10(percent / 50)) < 1

    save_mono_model()
    sinks = desktop.sinks()
    desktop.pactl("set-sink-volume", "speaker", "50%")
    desktop.play_noise()
    wait_until(desktop.hears_plain_noise)
    plain = level_db(desktop.listen(0.5))
    killed = launch(*SAVED)
    wait_for_takeover(desktop, killed)
    refused = cli(*SAVED)
    assert (refused.code, "is running" in refused.err) == (2, True)
    for process in [*psutil.Process(killed.pid).children(), killed]:
        process.kill()
    killed.wait()
    assert desktop.default() == SINK

    left = desktop.pactl("list", "short", "sinks").splitlines()[-1].split()[:2]
    assert left[1] == SINK
    process = launch(*SAVED)
    wait_until(lambda: "\t".join(left) not in desktop.pactl("list", "short", "sinks"), COLD_START_S)
    wait_for_takeover(desktop, process)
    wait_until(desktop.hears_correction)
    at_half = max(level_db(desktop.listen(0.5)) for _ in range(3))
    assert not re.search("loop|another output", process.errors())
    assert (desktop.volume(SINK), abs(at_half - plain) < 3) == (50, True)
    for percent in (100, 30):
        desktop.pactl("set-sink-volume", "@DEFAULT_SINK@", f"{percent}%")
        wait_until(lambda: heard_at(percent))  # noqa: B023
    for muted in (1, 0):
        desktop.pactl("set-sink-mute", "@DEFAULT_SINK@", muted)
        wait_until(lambda: level_db(desktop.listen(0.5)) < -120 if muted else heard_at(30))  # noqa: B023

    process.kill()  # alone: its device's process then puts the desktop back
    wait_until(lambda: desktop.sinks() == sinks)
    assert (desktop.default(), desktop.volume("speaker")) == ("speaker", 30)
    wait_until(desktop.hears_plain_noise)


def test_the_commands_of_the_manual_run_on_pipewire(open_desktop, launch, rng):
    desktop = open_desktop("pipewire")
    page = (Path(__file__).parents[5] / "docs/speaker.md").read_text()
    commands = re.findall(r"^(?:ExecStart=\S*)?streamflow (correct .*)", page, re.MULTILINE)
    assert commands[0].startswith("correct --system")
    Path("Music").mkdir()
    write_wav("Music/1.wav", 0.03 * rng.standard_normal((100 * 44100, 2)), 44100, "PCM_16")
    for command in commands:
        player = desktop.play_noise() if "--system" in command else None
        process = launch(*shlex.split(command.replace("%h", ".")))
        wait_until(lambda: process.poll() is not None or desktop.hears_correction(), COLD_START_S)  # noqa: B023
        stop(process)
        if player:
            player.terminate()
