import signal
import threading
import time
from pathlib import Path

import numba
import numpy as np
import pytest
from helpers import write_wav
from rooms import RATE, ROUND_TRIP, wait_until

from streamflow import ChannelModel, Graph, load_model, save_model
from streamflow.cli.running import status
from streamflow.cli.running.streaming import RunOptions, run_graph
from streamflow.io.devices import rings, stream
from streamflow.io.devices.selection import Request
from streamflow.lti import Fir
from streamflow.stages import FilterParams, Stage

pytestmark = pytest.mark.filterwarnings("ignore::streamflow.errors.StreamflowWarning")


def test_the_plain_programme_plays_while_a_stage_prepares_and_the_graph_goes_on_from_there(room):
    class SlowToPrepare(Stage):
        Params = FilterParams

        def prepare(self, context):
            wait_until(lambda: np.count_nonzero(room.played()) > RATE // 2)

        def process(self, block):
            return -block

    ramp = np.arange(1, 20 * RATE) / 2**19
    graph = Graph(256)
    graph.add("song", "file_in", path=write_wav("song.wav", ramp, RATE))
    graph.add("volume", "gain", in_="song", gain_db=20 * np.log10(0.5))
    graph.add("slow", SlowToPrepare, in_="volume")
    graph.add("room", "audio_duplex", in_="slow", device="room", fade_in_ms=20, plain_while_preparing=True)
    graph.add("sent", "array_out", in_="slow")
    graph.add("heard", "array_out", in_="room")
    room.change(plain=True)
    with graph.start() as run:
        run.observe(lambda run: run.progress()[0] > RATE // 2 and run.stop())
        outputs = run.complete().outputs
    played = room.played()[:, 0]
    plain, processed = played[played > 0], played[played < 0]
    assert plain[RATE // 4] == pytest.approx(0.5 * ramp[RATE // 4], rel=1e-3)
    assert plain[-1] < 0.01 * plain.max()
    assert -processed[-1] == pytest.approx(0.5 * ramp[len(plain) + len(processed)], rel=1e-3)
    sent, heard = outputs["sent"][RATE // 10 : RATE // 3], outputs["heard"][2 * (RATE // 10) + ROUND_TRIP :]
    assert np.median(np.abs(heard[: len(sent)] - sent)) < 1e-7  # the round trip is what it is without a prelude


def test_the_silence_after_the_last_fade_is_no_underrun(room):
    device = stream.DeviceStream(Request(RATE, 256, RATE, "room", 1, None, 0))
    device.open()
    device.run(True)
    device.fade_out(256)
    wait_until(lambda: device.counters[rings.UNDERRUNS])
    device.close()
    assert device.counts()["underruns"] == 0


@pytest.mark.parametrize("in_quick_succession", [False, True])
def test_a_second_ctrl_c_does_not_lose_the_model(room, in_quick_succession):
    def interrupt(run):
        for _ in range((run.progress()[0] >= RATE) * (1 + in_quick_succession)):
            signal.raise_signal(signal.SIGINT)

    class SlowToFinish(Stage):
        Params = FilterParams

        def process(self, block):
            return block

        def flush(self):
            signal.raise_signal(signal.SIGINT)

    save_model(ChannelModel(Fir(np.ones((3, 1, 1))), rate=RATE), "given.npz")
    graph = Graph(256)
    graph.add("hiss", "noise", rate=RATE, level_db=-20)
    graph.add("slow", SlowToFinish, in_="hiss")
    graph.add("room", "audio_duplex", in_="slow", device="room", buffer_ms=3000)
    graph.add("learn", "tib_identifier", input="slow", output="room", start_from="given.npz")
    graph.add("keep", "model_out", model="learn", path="kept.npz")
    with pytest.raises(KeyboardInterrupt):
        run_graph(graph, RunOptions(), observer=interrupt)
    assert load_model("kept.npz").rate == RATE
    assert not list(Path().glob(".*.part"))


def test_a_device_that_is_slow_to_give_its_first_callback_is_not_dead(own_server):
    device = stream.DeviceStream(Request(RATE, 256, 1600, "system", 1, None, 0))
    try:
        device.open()
        own_server.process.send_signal(signal.SIGSTOP)
        time.sleep(0.1)
        threading.Timer(stream.WATCHDOG_S + 1, own_server.process.send_signal, [signal.SIGCONT]).start()
        device.run(True)
        assert device.wait_for(256) > stream.WATCHDOG_S
        assert device.counters[rings.POSITION] >= 256
    finally:
        own_server.process.send_signal(signal.SIGCONT)
        device.close()


def test_compiling_is_shown(capsys, monkeypatch):
    def compiles_and_is_told():
        def kernel():
            return 1

        kernel.__module__ = "streamflow"
        numba.njit(kernel)()
        return "compiling kernels" in capsys.readouterr().err

    monkeypatch.setattr(status, "_QUIET_PREPARATION_S", 0)
    with status.showing_preparation(plays=True):
        wait_until(compiles_and_is_told)
