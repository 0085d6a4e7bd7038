import numpy as np
import pytest
from helpers import db, push_in_blocks, resume_halfway, write_wav
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from streamflow import ConfigError, Graph
from streamflow.stages.buffers.blocks import crossfade
from streamflow.stages.filters.convolver import Convolver, PartitionedFilter
from streamflow.stages.filters.fading_convolver import FadingConvolver

RATE = 8000


def chain(kind, channels=1, /, rate=RATE, block_size=1024, align=False, **params):
    graph = Graph(block_size)
    graph.add("x", "array_in", rate=rate, channels=channels)
    graph.add("node", kind, in_="x", **params)
    graph.add("y", "array_out", in_="node", align=align)
    return graph


def through(kind, x, /, **params):
    return chain(kind, x.shape[1], **params).run({"x": x}).outputs["y"]


def generated(kind, block_size=1024, **params):
    graph = Graph(block_size)
    graph.add("x", kind, rate=RATE, **params)
    graph.add("y", "array_out", in_="x")
    return graph.run().outputs["y"]


def convolved(x, taps):
    return sum(signal.fftconvolve(x[:, [i]], taps[:, :, i], axes=0) for i in range(x.shape[1]))[: len(x)]


def test_gain_delay_and_select(rng):
    x = rng.standard_normal((50, 3))
    np.testing.assert_allclose(through("gain", x, gain_db=20, invert=True), -10 * x)
    np.testing.assert_array_equal(through("select", x, channels=[3, 1, 1]), x[:, [2, 0, 0]])
    for block_size in (3, 100):
        np.testing.assert_array_equal(
            through("delay", x, delay_ms=1, block_size=block_size), np.pad(x, [(8, 0), (0, 0)])
        )


def test_noise_has_its_level_and_does_not_depend_on_blocks():
    x = generated("noise", seconds=4, channels=2, level_db=-20)
    np.testing.assert_allclose(np.cov(x.T), 0.01 * np.eye(2), atol=3e-4)
    np.testing.assert_array_equal(x, generated("noise", 7, seconds=4, channels=2, level_db=-20))


def test_the_sweep_is_scipys_logarithmic_chirp():
    x = generated("sweep", 7, seconds=1, silence_s=0.1, start_hz=30, end_hz=3000, level_db=0)[:, 0]
    expected = signal.chirp(np.arange(RATE) / RATE, 30, 1, 3000, "logarithmic", phi=-90)
    np.testing.assert_allclose(x[80:7920], expected[80:7920], atol=1e-9)
    np.testing.assert_array_equal(x[RATE:], np.zeros(800))


@given(
    st.sampled_from([1, 5, 64, 65, 512, 513, 700, 4096, 4097, 13000]),
    st.integers(1, 2),
    st.integers(1, 3),
    st.integers(1, 999),
)
def test_the_convolver_matches_scipy_and_is_exact_across_cuts(length, outputs, inputs, cut):
    rng = np.random.default_rng(cut)
    taps, x = rng.standard_normal((length, outputs, inputs)), rng.standard_normal((20000, inputs))
    whole = Convolver(PartitionedFilter(taps)).process(x)
    assert db(whole - convolved(x, taps), whole) < -280
    pieces = Convolver(PartitionedFilter(taps))
    cuts = np.split(x, np.sort(rng.integers(0, len(x), cut)))
    np.testing.assert_array_equal(np.concatenate([pieces.process(piece) for piece in cuts]), whole)


@pytest.mark.parametrize("at", [0, 300, 4096, 9001])
def test_a_swapped_filter_is_warm(rng, at):
    taps, x = rng.standard_normal((10000, 2, 2)), rng.standard_normal((15000, 2))
    first = Convolver(PartitionedFilter(np.zeros((1, 2, 2))), capacity=12000)
    first.process(x[:at])
    got = first.with_filter(PartitionedFilter(taps)).process(x[at:])
    np.testing.assert_allclose(got, convolved(x, taps)[at:], atol=1e-10)


def test_response_files_are_routed_by_their_channels(tmp_path, rng):
    h, x = rng.standard_normal((40, 2, 2)), rng.standard_normal((500, 2))
    left, right = (write_wav(tmp_path / f"{k}.wav", h[:, :, k]) for k in range(2))
    np.testing.assert_allclose(through("convolve", x, path=[left, right]), convolved(x, h), atol=1e-12)
    each = signal.fftconvolve(x, h[:, :, 0], axes=0)
    np.testing.assert_allclose(through("convolve", x, path=left, tail=True), each, atol=1e-12)
    np.testing.assert_allclose(through("convolve", x[:, :1], path=left), convolved(x[:, :1], h), atol=1e-12)
    with pytest.raises(ConfigError, match="2 channels but the signal has 3"):
        chain("convolve", 3, path=left).check()


@pytest.mark.parametrize("rate", [6000, 44100])
def test_a_response_at_another_rate_keeps_its_gain_and_timing(tmp_path, rate):
    path, tone = write_wav(tmp_path / "h.wav", [0.5, 0.25]), np.exp(2j * np.pi * 500 * np.arange(rate) / rate)
    got = through("convolve", tone.real[:, None], rate=rate, path=path, align=True)[:, 0]
    expected = (tone * (0.5 + 0.25 * np.exp(-2j * np.pi * 500 / RATE))).real
    np.testing.assert_allclose(got[1000:-1000], expected[1000:-1000], atol=1e-3)


@pytest.fixture
def changing(tmp_path):
    before, after = write_wav(tmp_path / "a.wav", [1.0, 0.5]), write_wav(tmp_path / "b.wav", [0.0, -1.0])
    return {"path": before, "change_to": after, "change_at_s": 1, "snr_db": 40, "delay_ms": 1}


def test_the_simulated_channel_changes_and_adds_its_noise(rng, changing):
    x = rng.standard_normal((2 * RATE, 1))
    got, late = through("channel", x, **changing)[8:, 0], x[:-8, 0]
    for part, taps in ((slice(500, RATE), [1, 0.5]), (slice(RATE + 100, None), [0, -1])):
        expected = signal.lfilter(taps, 1, late)[part]
        assert db(got[part] - expected, expected) == pytest.approx(-40, abs=1)


def test_the_simulated_channel_is_exact_across_cuts_and_restarts(rng, changing):
    graph, x = chain("channel", **changing), {"x": rng.standard_normal((2 * RATE, 1))}
    np.testing.assert_array_equal(push_in_blocks(graph, x, [7, 0, 1, 300])["y"], graph.run(x).outputs["y"])
    got, expected = resume_halfway(graph, x, 5000)
    np.testing.assert_array_equal(got["y"], expected["y"])


@pytest.mark.parametrize("at", [4000, 12288, 21000])
def test_both_filters_of_a_long_fade_keep_their_whole_past(rng, at):
    (old, new), x, fade = rng.standard_normal((2, 12288, 1, 1)), rng.standard_normal((45000, 1)), 20000
    fading = FadingConvolver(Convolver(PartitionedFilter(old)), fade)
    fading.process(x[:at])
    fading.change_to(PartitionedFilter(new))
    expected = crossfade(convolved(x, old)[at:], convolved(x, new)[at:], 0, fade)
    np.testing.assert_allclose(fading.process(x[at:]), expected, atol=1e-10)
