import numpy as np
import pytest
import soundfile
from scipy import signal

from streamflow.lti import synthetic
from streamflow.stages.sources_and_sinks.devices.loops import LoopGuard, State

RATE, BLOCK = 48000, 1024
WIRE = np.ones(1)


def reverberant(seed=0):
    """A room whose direct sound is 6 dB under the rest, with a gain of 1 at its strongest frequency."""
    taps = np.random.default_rng(seed).standard_normal(4096) * np.exp(-np.arange(4096) / 1000)
    taps[0] = np.linalg.norm(taps) / 2
    taps = signal.lfilter(*signal.butter(2, [80, 9000], "bandpass", fs=RATE), taps)
    return taps / np.abs(np.fft.rfft(taps, 1 << 16)).max()


def play(guard, outside, response, delay_s=0.1, closes_at_s=0.0, opens_at_s=np.inf, is_told=False):
    """What is played when the input is `outside` plus the output through `response`, clipped at both ends."""
    delay, played, muted_at = round(delay_s * RATE), np.zeros(len(outside)), None
    returning = np.zeros(len(outside) + delay + len(response))
    for at in range(0, len(outside) - BLOCK, BLOCK):
        block = np.clip(outside[at : at + BLOCK] + returning[at : at + BLOCK], -1, 1)[:, None]
        if is_told and at <= opens_at_s * RATE < at + BLOCK:
            guard.forget()
        guard.hear(block)
        played[at : at + BLOCK] = out = np.clip(guard.process(block)[:, 0], -1, 1)
        if closes_at_s <= at / RATE < opens_at_s:
            echo = signal.fftconvolve(out, response) if len(response) > 1 else out * response
            returning[at + delay :][: len(echo)] += echo
        muted_at = muted_at or (at / RATE if guard.state is State.MUTED else None)
    return played, muted_at


def hush(seconds, level=1e-4):
    return level * np.random.default_rng(1).standard_normal(round(seconds * RATE))


@pytest.mark.parametrize("delay_s", [0.03, 0.3])
@pytest.mark.parametrize(("response", "within_s"), [(4 * WIRE, 2.5), (10 * reverberant(), 3), (2 * reverberant(), 7)])
def test_a_howl_that_begins_in_mid_run_is_muted(response, within_s, delay_s):
    guard = LoopGuard(RATE, seed=0)
    played, muted_at = play(guard, hush(3 + within_s), response, delay_s, closes_at_s=2)
    assert 2 < muted_at < 2 + within_s
    assert not played[round((muted_at + 0.05) * RATE) :].any()


def test_a_faint_tick_is_muted_before_it_has_grown_to_full_scale():
    tick = 0.003 * signal.unit_impulse(4 * RATE, RATE)
    played, muted_at = play(LoopGuard(RATE, seed=0), tick, 8 * reverberant(), 0.25)
    assert muted_at
    assert np.sqrt(np.mean(played[: len(played) // 4800 * 4800].reshape(-1, 4800) ** 2, axis=1)).max() < 10 ** (
        -12 / 20
    )


@pytest.mark.parametrize("delay_s", [0.05, 1.5])
def test_music_that_is_routed_back_is_muted_and_the_round_trip_is_told(delay_s):
    guard, music = LoopGuard(RATE, seed=0), 0.2 * synthetic.music(10, RATE).ravel()
    _, muted_at = play(guard, music, 0.9 * WIRE, delay_s, closes_at_s=2)
    assert 2 < muted_at < 4.5 + 2 * delay_s
    assert guard.round_trip_s == pytest.approx(delay_s, abs=0.001)


def test_sound_comes_back_once_the_loop_is_gone_and_stays_quiet_while_it_is_not():
    for opens_at_s, loops in ((10, 1), (np.inf, 2)):
        guard, noise = LoopGuard(RATE, seed=0), hush(38, 0.02)
        played, _ = play(guard, noise, 3 * WIRE, opens_at_s=opens_at_s)
        assert guard.loops == loops
        last = slice(-RATE, -BLOCK)
        assert np.array_equal(played[last], noise[last] * (loops == 1))
        assert loops == 1 or played[20 * RATE :].std() < 0.01


def test_a_loop_that_the_routing_made_for_a_moment_and_has_undone_mutes_nothing():
    tone = 0.3 * np.sin(0.1 * np.arange(5 * RATE))
    moment = {"delay_s": 0.02, "closes_at_s": 1.25, "opens_at_s": 1.75}
    assert play(LoopGuard(RATE, seed=0), tone, 0.9 * WIRE, **moment)[1]
    assert not play(LoopGuard(RATE, seed=0), tone, 0.9 * WIRE, **moment, is_told=True)[1]


def test_an_echo_that_is_meant_stays_but_a_howl_does_not():
    assert play(LoopGuard(RATE, True, 0), hush(5, 0.02), 0.5 * WIRE)[1] is None
    assert play(LoopGuard(RATE, True, 0), hush(5, 0.02), 2 * WIRE)[1]


TIME = np.arange(8 * RATE) / RATE
LOOKALIKES = {
    "a loud tone": 0.9 * np.sin(2 * np.pi * 1000 * TIME),
    "a swelling tone": np.minimum(1e-3 * 10**TIME, 0.5) * np.sin(2 * np.pi * 440 * TIME),
    "a sample that repeats": np.tile(hush(0.4, 0.1), 20),
    "an echo effect": signal.lfilter([1], [1, -0.8], hush(8, 0.03).reshape(-1, 9600), axis=0).ravel(),
}


@pytest.mark.parametrize("name", LOOKALIKES)
def test_a_programme_that_looks_like_a_loop_is_tested_and_then_left_alone(name):
    guard, programme = LoopGuard(RATE, seed=0), LOOKALIKES[name]
    played, muted_at = play(guard, programme, 0 * WIRE)
    assert guard.tests
    assert muted_at is None
    assert np.array_equal(played[-RATE:-BLOCK], programme[-RATE:-BLOCK])


def test_recorded_music_is_never_muted_and_seldom_touched(data):
    for path in sorted((data / "audio").iterdir()):
        music, rate = soundfile.read(path, frames=20 * 44100, always_2d=True)
        guard, touched = LoopGuard(rate, seed=0), []
        for at in range(0, len(music), 4096):
            guard.hear(music[at : at + 4096])
            guard.process(music[at : at + 4096])
            touched.append(guard.is_altering)
        assert guard.loops == 0, path
        assert np.mean(touched) < 0.2, path  # one test of a second in a clip of seven
