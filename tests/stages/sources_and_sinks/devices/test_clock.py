from types import SimpleNamespace

import numpy as np
import pytest
from helpers import db

from streamflow.stages import Context
from streamflow.stages.sources_and_sinks.devices import stage
from streamflow.stages.sources_and_sinks.devices.audio_in import AudioIn, AudioInParams
from streamflow.stages.sources_and_sinks.devices.clock import DriftControl, Interpolator
from streamflow.stages.sources_and_sinks.devices.margin import Margin

RATE, BLOCK = 48000, 2400


def follow(drift_ppm, seconds, steps_ms=(), silent=False):
    """The excess latency in ms at each block, the ratios, and the cuts. Each measurement is off by up to 1 ms."""
    control, random, excess, log = DriftControl(RATE), np.random.default_rng(0), 0.0, []
    steps = {round(at_s * RATE / BLOCK): size for at_s, size in steps_ms}
    for k in range(seconds * RATE // BLOCK):
        excess += BLOCK * (1 + 1e-6 * drift_ppm - control.ratio) + steps.get(k, 0) * RATE / 1000
        cut = control.observe(excess + random.uniform(-48, 48), BLOCK, silent)
        excess -= cut
        log.append((1000 * excess / RATE, 1e6 * (control.ratio - 1), cut))
    return np.array(log).T


@pytest.mark.parametrize("drift_ppm", [-500, -200, 0, 200, 500])
def test_drift_is_followed_for_ten_minutes_without_a_cut(drift_ppm):
    excess_ms, ratio_ppm, cuts = follow(drift_ppm, 600)
    assert not cuts.any()
    assert np.abs(excess_ms).max() < 4
    assert ratio_ppm[-2000:].mean() == pytest.approx(drift_ppm, abs=10)


@pytest.mark.parametrize(("step_ms", "cut_count"), [(700, 1), (-30, 1), (8, 0)])
def test_a_stall_is_cut_out_once_or_worked_off_and_does_not_upset_the_control(step_ms, cut_count):
    excess_ms, ratio_ppm, cuts = follow(200, 300, [(120, step_ms)])
    assert np.count_nonzero(cuts) == cut_count
    assert np.abs(ratio_ppm[2400:] - 200).max() < 350
    assert np.abs(excess_ms[3600:]).max() < 1


def test_steps_in_every_window_do_not_wind_the_drift_up():
    control = DriftControl(RATE)
    for excess_ms in [3, *[10, -4] * 200]:
        control.observe(excess_ms * RATE / 1000, RATE // 2)
    assert abs(control.drift) < 20e-6


def test_the_sawtooth_of_a_servers_bursts_is_not_taken_for_drift():
    control, excess_s = DriftControl(RATE), 0.0
    for k in range(600):
        excess_s -= (control.ratio - 1) / 2
        control.observe(RATE * (excess_s + 0.0015 * (k % 6)), RATE // 2, burst_s=0.01)
    assert abs(control.drift) < 30e-6


def test_a_slow_beat_of_bursts_hardly_moves_the_pitch_or_the_reported_drift():
    control, excess_s, ratios = DriftControl(RATE), 0.0, []
    for k in range(1200):
        excess_s += (1 + 200e-6 - control.ratio) / 2
        control.observe(RATE * (excess_s + 0.0015 * (k % 10 - 4.5)), RATE // 2, burst_s=0.02)
        ratios.append(control.ratio)
    assert np.ptp(ratios[600:]) < 500e-6  # under a cent
    assert control.mean_drift == pytest.approx(200e-6, abs=10e-6)


def test_in_silence_even_a_small_offset_is_cut():
    excess_ms, _, _ = follow(0, 10, [(5, 8)], silent=True)
    assert abs(excess_ms[-1]) < 1


@pytest.mark.parametrize("hertz", [100, 5000, 18000])
def test_a_resampled_tone_is_the_tone_at_the_new_times(hertz):
    def tone(frames):
        return np.sin(2 * np.pi * hertz / RATE * frames)[:, None]

    read = Interpolator().read(tone(np.arange(3000)), 16.3, 1.0002, 2900)
    wanted = tone(16.3 + 1.0002 * np.arange(2900))
    assert db(read - wanted, wanted) < -75


class TwoClocks:
    """The stream of an input that gives a tone, in simulated time, and a player with another clock."""

    output = input = None
    on_server, latency_s, RATE, PERIOD, QUEUE = False, 0.0, 8000, 64, 400

    def __init__(self, drift):
        self._drift, self.now = drift, 1.0  # in the player's frames
        playing = SimpleNamespace(queue=self.QUEUE, written=self.QUEUE, position=1, clock=lambda: self.now, counters=[])
        playing.latency_s = 0.0
        self.player = SimpleNamespace(stream=playing, is_lost=False, buffer=self.QUEUE)

    open = run = lambda self, *_, **__: None
    new_breaks, counts = list, dict

    def clock(self):
        return self.now * (1 + self._drift)

    @property
    def position(self):
        return int(self.clock()) // self.PERIOD * self.PERIOD

    def wait_for(self, position, _):
        self.now = max(self.now, (-(-position // self.PERIOD) * self.PERIOD + 1e-6) / (1 + self._drift))
        return 0.0

    def read(self, start, frames):
        return 0.5 * np.sin(0.1 * np.arange(start, start + frames))[:, None]

    def play(self, frames):
        """Returns how much was still queued. An underrun would make that negative."""
        playing = self.player.stream
        left, playing.written = playing.written - self.now, max(playing.written, self.now) + frames
        self.now = max(self.now, playing.written - self.QUEUE)
        return left


@pytest.mark.parametrize("drift_ppm", [-200, 200])
def test_an_input_is_unbroken_on_another_clock_and_a_stall_is_spliced(monkeypatch, drift_ppm):
    def played(seconds):
        blocks, left = [], []
        for _ in range(seconds * clocks.RATE // 128):
            blocks.append(source.read(128)[:, 0])
            left.append(clocks.play(128))
        return np.concatenate(blocks), min(left)

    clocks, source = TwoClocks(1e-6 * drift_ppm), AudioIn(AudioInParams(rate=TwoClocks.RATE))
    monkeypatch.setattr(stage, "DeviceStream", lambda request: clocks)
    source.plan([])
    source.prepare(Context("line", 128, None))
    source.load_resampler()
    source.feeds(clocks.player)
    source.follows_clock = True
    source.start()
    played(2)
    tone, least_queued = played(200)
    assert np.abs(np.convolve(tone, [1, -2 * np.cos(0.1), 1], "valid")).max() < 1e-4
    assert least_queued > clocks.QUEUE / 2
    assert source.summary()["drift_ppm"] == pytest.approx(drift_ppm, abs=5)
    clocks.now += 0.3 * clocks.RATE
    assert np.abs(np.diff(played(3)[0])).max() < 0.06  # the tone's own steepest step is 0.05
    assert source.summary()["backlog_ms"] < 30
    assert source.summary()["drift_ppm"] == pytest.approx(drift_ppm, abs=5)


def test_latency_grows_only_for_breaks_that_keep_coming_and_only_so_far():
    def margin_after(times_s):
        margin = Margin()
        for at_s in times_s:
            margin.note_break(at_s)
            margin.grows()
        return margin.seconds

    assert margin_after([5, 5.01, 5.02, 5.1]) == margin_after(range(0, 3600, 200)) == 0
    assert margin_after([5, 7, 9]) == margin_after([5, 100, 200]) == 0.02
    assert margin_after(range(100)) == 0.16


def test_latency_goes_back_step_by_step_once_the_breaks_have_stopped():
    margin = Margin()
    for at_s in range(6):
        margin.note_break(at_s)
        margin.grows()
    steps = [(at_s, margin.seconds) for at_s in range(6, 3600) if margin.shrinks(at_s)]
    assert steps == [(605, 0.02), (1205, 0)]
