import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from streamflow.kernels import adaptation, fourier
from streamflow.stages.identification.adaptive_fir import AdaptiveFir


def split(spectra):
    """Complex (rows, ..., bins) in the kernels' layout."""
    return np.stack([spectra.real, spectra.imag], axis=-2).reshape(len(spectra), -1)


def complex_noise(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize("size", 2 ** np.arange(3, 16))
def test_the_bins_are_numpys_at_every_fourth_frequency_and_can_be_undone(rng, size):
    x = np.stack([signal.unit_impulse(2 * size, 1), rng.standard_normal(2 * size)])[None]
    spectra = fourier.spectra_of(x, int(size))
    roots, got = (real + 1j * imag for real, imag in spectra.reshape(2, 2, size))
    bins = np.round(np.angle(roots) * 2 * size / np.pi).astype(int) % (4 * size)
    assert sorted(bins) == list(range(1, 4 * size, 4))
    assert_allclose((fourier.bin_ranks(int(size)) + 0.5) * np.pi / size, np.abs(np.angle(roots)))
    assert_allclose(got, np.fft.fft(x[0, 1], 4 * size)[-bins], atol=1e-12)
    assert_allclose(fourier.samples_of(spectra, int(size)), x, atol=1e-14)


def test_partition_kernels_match_numpy(rng):
    x, bank, gains = (complex_noise(rng, *shape) for shape in [(2, 3, 16), (4, 3, 16), (2, 16)])
    shares, power, newest_first, moved = rng.random(3), np.ones(16), x[:, [1, 0, 2]], split(bank)
    tails = np.ones((2, 32))
    for q in (0, 2):
        adaptation.move_partition(split(x), 1, shares, split(gains), moved, q)
    adaptation.move_and_predict(split(x), 1, shares, split(gains), 2, moved, tails, power)
    expected = bank.reshape(2, 2, 3, 16) + np.einsum("q,iqk,ok->oiqk", shares, newest_first.conj(), gains)
    assert_allclose(moved, split(expected.reshape(bank.shape)))
    assert_allclose(fourier.transform(tails), split(np.einsum("oiqk,iqk->ok", expected[:, :, 1:], newest_first[:, :2])))
    adaptation.add_power(split(x), 2, shares[0], power)
    assert_allclose(power, np.einsum("q,iqk->k", shares, np.abs(x[:, [2, 1, 0]]) ** 2))


def test_kalman_gains_and_evidence_match_numpy(rng):
    error, x = complex_noise(rng, 2, 16), complex_noise(rng, 1, 16)
    power, belief, gains = rng.random(16), rng.random((4, 2, 16)), np.zeros((2, 32))
    variance, least, noise, recent = belief.copy()
    adaptation.kalman_gains(split(error), power, 0.5, 0.9, 0.1, 0.8, belief, gains)
    noise += 0.3 * (np.abs(error) ** 2 - noise)
    scale = np.maximum(power, recent + 0.2 * (power - recent)) + noise / variance
    gain = 1 / np.maximum(scale, 0.8 * scale.mean(axis=1, keepdims=True))
    assert_allclose(gains, split(gain * error))
    after = variance * (1 - 0.125 * gain * power)
    assert_allclose(belief[0], np.minimum(after / 0.9, np.minimum(least, after) / 0.1))
    trend = split(error / x)
    assert adaptation.lag_evidence(split(x), 0, split(error), gains, belief, trend) == pytest.approx(1)
    assert_allclose(trend, split(0.9 * error / x + x.conj() * gain * error))


def test_errors_fill_the_end_of_a_window(rng):
    errors, out = rng.standard_normal((4, 2)), np.ones((2, 16))
    adaptation.error_spectra(errors, out)
    assert_allclose(fourier.samples_of(out, 8)[:, 0], np.pad(errors.T, [(0, 0), (12, 0)]), atol=1e-14)


@pytest.mark.parametrize("index", [0, 1])
def test_trimming_clears_the_end_of_one_partition(rng, index):
    pieces, taps = rng.standard_normal((2, 2, 32)), np.zeros((2, 20))
    bank = fourier.spectra_of(pieces, 16)
    adaptation.trim_partition(bank, index, 16, 5)
    pieces[:, index, 5:] = 0
    assert_allclose(fourier.samples_of(bank, 16), pieces, atol=1e-14)
    adaptation.read_response(bank, 16, np.zeros((1, 32)), taps)
    assert_allclose(taps, pieces[:, :, :16].reshape(2, -1)[:, :20], atol=1e-14)


@pytest.mark.parametrize("length", [257, 1024, 2500])
@pytest.mark.parametrize("forgets", [False, True])
def test_a_long_first_partition_is_a_convolution_wherever_blocks_are_cut(rng, length, forgets):
    taps, x = rng.standard_normal((length, 2, 2)), rng.standard_normal((8192, 2))
    learner, out = AdaptiveFir(taps, 1024, 1e5), np.zeros((8192, 2))
    learner.warm(x[4096 - learner.warm_up_frames : 4096])
    for start in range(4096, 8192, 1024):
        for first, stop in ((0, 1), (1, 128), (128, 700), (700, 1024)):
            if forgets:  # as in a checkpoint of version 1
                learner.split = None
            learner.predict(x[start + first : start + stop], x, first, out[start + first : start + stop])
        learner.end_hop(x, x, x, learn=False)
    assert_allclose(out[4096:], signal.fftconvolve(x[:, None], taps, axes=0).sum(axis=2)[4096:8192], atol=1e-11)


@pytest.mark.parametrize(("hop", "length"), [(4, 3), (4, 10), (8, 8), (32, 100)])
def test_an_adaptive_fir_starts_warm_as_a_convolution_and_learns_another(rng, hop, length):
    first, second = rng.standard_normal((2, length, 2, 2))
    learner, x = AdaptiveFir(first, hop, 50.0 * length), rng.standard_normal((1500 * hop, 2))
    before, after = (
        signal.fftconvolve(x[:, None], taps, axes=0).sum(axis=2)[: len(x)].copy() for taps in (first, second)
    )
    learner.warm(x[: learner.warm_up_frames])
    for k, start in enumerate(range(learner.warm_up_frames, len(x) - hop, hop)):
        inputs, outputs, out = x[start : start + hop], after[start : start + hop], np.empty((hop, 2))
        learner.predict(inputs, outputs, 0, out)
        if k < 8:
            assert_allclose(out, before[start : start + hop], atol=1e-12)
        learner.end_hop(inputs, outputs, outputs - out, learn=k >= 8)
    assert_allclose(learner.system().taps, second, atol=1e-3)
