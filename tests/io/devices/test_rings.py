import mmap
import tempfile
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamflow.io.devices import rings
from streamflow.io.devices.rings import Layout, Rings

LAYOUT = Layout(period=4, frames=24, outputs=2, inputs=2, refill=8, xrun_spacing=16)


def make_rings():
    with tempfile.TemporaryFile() as file:
        file.truncate(LAYOUT.size)
        made = Rings(file.fileno(), LAYOUT)
    made.counters[rings.RUNNING] = True
    return made


@given(st.lists(st.integers(0, 9), min_size=30, max_size=80))
def test_however_late_the_graph_is_no_frame_is_lost_and_each_capture_stays_beside_its_frame(writes):
    shared, played, silent = make_rings(), [], 0
    to_play, captured = (np.frombuffer(ring, np.float32).reshape(-1, 2) for ring in (shared.to_play, shared.captured))
    for count in writes:
        written, position = shared.counters[rings.WRITTEN], shared.counters[rings.POSITION]
        frames = np.arange(written, min(written + count, position + LAYOUT.frames))
        to_play[frames % LAYOUT.frames] = 1 + frames[:, None]
        shared.counters[rings.WRITTEN] += len(frames)
        buffer = bytearray(b"\xff" * 32)
        shared.callback(buffer, memoryview(buffer), False)  # a wire from the output to the input
        out = np.frombuffer(buffer, np.float32)[::2]
        silent += 4 * (not out.any() and bool(played))
        played += out[out != 0].tolist()
        assert captured[position % LAYOUT.frames, 0] == position + 1 or not out.any()
    assert played == list(range(1, shared.counters[rings.POSITION] + 1))
    assert shared.counters[rings.STARVED_FRAMES] == silent


def test_every_xrun_is_counted_but_a_storm_of_them_makes_few_breaks():
    shared = make_rings()
    for _ in range(10):
        shared.callback(bytes(32), None, True)
    assert (shared.counters[rings.XRUNS], shared.counters[rings.BREAKS]) == (10, 3)
    assert shared.counters[rings.FIRST_BREAK :][:3].tolist() == [0, 16, 32]


def test_an_xrun_is_counted_even_if_it_leaves_the_stream_out_of_place():
    shared = make_rings()
    shared.callback(bytes(32), None, False)
    shared.counters[rings.OUTPUT_ROUTE] = rings.Route.MOVED
    shared.callback(bytes(32), None, True)
    assert (shared.counters[rings.XRUNS], shared.counters[rings.BREAKS]) == (1, 1)


@given(st.lists(st.integers(1, 11), min_size=10, max_size=30))
def test_callbacks_of_any_size_play_and_capture_every_frame_in_order(sizes):
    shared, played = make_rings(), []
    to_play, captured = (np.frombuffer(ring, np.float32).reshape(-1, 2) for ring in (shared.to_play, shared.captured))
    for size in sizes:
        frames = np.arange(len(played), len(played) + 12)
        to_play[frames % LAYOUT.frames], shared.counters[rings.WRITTEN] = frames[:, None], frames[-1] + 1
        buffer = bytearray(8 * size)
        shared.callback(buffer, buffer, False)
        played += np.frombuffer(buffer, np.float32)[::2].tolist()
        assert captured[frames[:size] % LAYOUT.frames, 1].tolist() == played[-size:]
    assert played == list(range(sum(sizes)))


def test_an_underrun_fades_out_and_in_and_a_stream_that_was_moved_is_silent():
    layout = Layout(period=64, frames=256, outputs=1, inputs=0, refill=64, xrun_spacing=0, fades=True)
    shared, played = Rings(mmap.mmap(-1, layout.size), layout), []
    np.frombuffer(shared.to_play, np.float32)[:] = 1
    shared.counters[rings.RUNNING] = True
    for written, route in [(64, 0), (64, 0), (64, 0), (999, 0), (999, 0), (999, rings.Route.MOVED)]:
        shared.counters[rings.WRITTEN], shared.counters[rings.OUTPUT_ROUTE] = written, route
        shared.callback(None, buffer := bytearray(256), False)
        played.append(np.frombuffer(buffer, np.float32))
    assert [period.mean().round(1) for period in played] == [1, 0.5, 0, 0.5, 1, 0]
    assert np.abs(np.diff(np.concatenate(played[:-1]))).max() < 0.03


@pytest.mark.parametrize(
    ("callback_late_s", "graph_late_s", "underruns", "xruns"),
    [(0, 0.018, 0, 0), (0, 0.022, 1, 0), (0.015, 0.018, 0, 0), (0.015, 0.03, 1, 0), (0.038, 0, 0, 0), (0.042, 0, 0, 1)],
)
def test_a_callback_waits_for_a_late_graph_while_the_server_has_sound_and_knows_when_it_has_none(
    monkeypatch, callback_late_s, graph_late_s, underruns, xruns
):
    def sleep(seconds):
        clock.now += seconds
        shared.counters[rings.WRITTEN] = 20 if clock.now >= 0.01 + graph_late_s else 10

    clock = SimpleNamespace(now=0.0, sleep=sleep, perf_counter=lambda: clock.now, perf_counter_ns=int)
    monkeypatch.setattr(rings, "time", clock)
    layout = Layout(period=10, frames=40, outputs=1, inputs=0, refill=10, xrun_spacing=0, latency_s=0.04, rate=1000)
    shared = Rings(mmap.mmap(-1, layout.size), layout)
    shared.counters[rings.RUNNING], shared.counters[rings.WRITTEN] = True, 10
    shared.callback(None, bytearray(40), False)
    sleep(0.01 + callback_late_s)
    shared.callback(None, bytearray(40), False)
    counted = [shared.counters[counter] for counter in (rings.UNDERRUNS, rings.XRUNS, rings.POSITION)]
    assert counted == [underruns, xruns, 20 - 10 * underruns]
