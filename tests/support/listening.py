"""What a listener hears of a filter in a room, measured without the product's own smoothing."""

import numpy as np
from scipy import signal

from streamflow.lti import ChannelModel, Fir


def model_of(responses, rate, **more):
    """(time,) is one loudspeaker, and (time, n) is n of them at one microphone."""
    return ChannelModel(Fir(np.reshape(responses, (len(responses), 1, -1))), rate=rate, **more)


def gain_db(taps, hz, rate):
    return 20 * np.log10(np.abs(signal.freqz(taps, 1, np.atleast_1d(hz).astype(float), fs=rate)[1]))


def band_levels(taps, rate, low=80, high=10_000):
    """In dB, in bands a sixth of an octave wide that overlap by three quarters."""
    power = np.abs(np.fft.rfft(taps, 8 * rate)) ** 2  # eight bins a hertz
    centres = low * 2 ** np.arange(0, np.log2(min(high, 0.37 * rate) / low), 1 / 24)
    return np.array([10 * np.log10(power[round(8 * hz / 1.0595) : round(8 * hz * 1.0595)].mean()) for hz in centres])


def unevenness(places, taps, rate):
    """The mean over the places (time, n) of the spread of those levels."""
    return np.mean(
        [band_levels(signal.fftconvolve(h, taps), rate).std() for h in np.reshape(places, (len(places), -1)).T]
    )


def early_db(response, taps, rate):
    """The share of the energy over 200 Hz that comes more than 5 ms before the direct sound."""
    heard = signal.sosfilt(signal.butter(4, 200, "high", fs=rate, output="sos"), signal.fftconvolve(response, taps))
    direct = np.argmax(np.abs(response) > np.abs(response).max() / 5) + np.argmax(np.abs(taps))
    return 10 * np.log10(np.sum(heard[: max(0, direct - rate // 200)] ** 2) / np.sum(heard**2) + 1e-20)
